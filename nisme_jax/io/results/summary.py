"""summary.json: strict JSON, in which a number that is not finite is null."""

import dataclasses
import json
import math
import types
import typing
from typing import Any

import numpy as np

from nisme_jax.results.verdict import Summary

VERSION = 1


def summary_to_json(summary: Summary, **more: Any) -> str:
    return to_json({"version": VERSION, **more, **dataclasses.asdict(summary)})


def summary_from_json(text: str) -> Summary:
    """Raises `ValueError` if the text is damaged, or of another version.

    Keys that an earlier release did not write take their defaults.
    """
    try:
        record = json.loads(text)
        if record["version"] != VERSION:
            raise ValueError(f"it has version {record['version']}, not {VERSION}")
        return _revived(Summary, record)
    except (KeyError, TypeError) as error:
        raise ValueError(f"it is not a summary: {error!r}") from None


def to_json(value: Any) -> str:
    return json.dumps(_plain(value), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _revived(kind: Any, value: Any) -> Any:
    if isinstance(kind, types.UnionType):  # X | None
        return None if value is None else _revived(typing.get_args(kind)[0], value)
    if dataclasses.is_dataclass(kind):
        build: Any = kind
        given = [field for field in dataclasses.fields(kind) if field.name in value]
        return build(**{field.name: _revived(field.type, value[field.name]) for field in given})
    if typing.get_origin(kind) is tuple:
        return tuple(_revived(typing.get_args(kind)[0], entry) for entry in value)
    if typing.get_origin(kind) is dict:
        return {key: _revived(typing.get_args(kind)[1], entry) for key, entry in value.items()}
    return math.nan if kind is float and value is None else value
