"""A run's progress as plain arrays, which can be stored without pickling."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nisme_jax.errors import InputError

VERSION = 4


def pack(progress: tuple[object, ...]) -> dict[str, np.ndarray]:
    """Nested named tuples of arrays, numbers and None, as named arrays."""
    arrays: dict[str, np.ndarray] = {}

    def outline(node: object, path: str) -> object:
        if isinstance(node, tuple):
            fields = node._asdict().items()  # type: ignore[attr-defined]
            parts = {key: outline(value, f"{path}.{key}") for key, value in fields}
            return {"type": type(node).__name__, "fields": parts}
        if node is None or isinstance(node, int | float):
            return node
        arrays[path] = np.asarray(node)
        return path

    described = json.dumps({"version": VERSION, "progress": outline(progress, "run")})
    return {**arrays, "outline": np.frombuffer(described.encode(), np.uint8)}


def unpack(arrays: Mapping[str, np.ndarray], types: Iterable[type]) -> Any:
    """The reverse of `pack`; `types` are the named tuples that may occur."""
    described = json.loads(arrays["outline"].tobytes())
    known = {kind.__name__: kind for kind in types}
    if described["version"] != VERSION:
        raise InputError(
            f"the checkpoint has version {described['version']}, and this release reads version "
            f"{VERSION}. Delete the checkpoint, or pass --fresh, to start again."
        )

    def build(node: object) -> object:
        if isinstance(node, dict):
            return known[node["type"]](**{key: build(v) for key, v in node["fields"].items()})
        return np.array(arrays[node]) if isinstance(node, str) else node

    return build(described["progress"])
