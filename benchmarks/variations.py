"""Changing the default rule's settings, and finding where each is read."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import jax

from nisme_jax.backend import compiling
from nisme_jax.detect.settings import SETTINGS

Changes = Mapping[str, float]


@dataclass
class Reads:
    """The settings that were read; and those read under JAX, which a program may have baked in."""

    names: set[str] = field(default_factory=set)
    traced: set[str] = field(default_factory=set)


def halved_and_doubled(name: str, value: float) -> list[float]:
    """A count stays whole and at least 1. A share above a half is measured from 1."""
    if isinstance(value, int):
        values = [max(value // 2, 1), max(2 * value, 1)]
    elif name.endswith("_share") and value > 0.5:
        values = [1 - (1 - value) / 2, 1 - (1 - value) * 2]
    else:
        values = [value / 2, value * 2]
    return [each for each in dict.fromkeys(values) if each != value]


def parsed(text: str) -> tuple[str, float]:
    """Of "name=value", with the value in the setting's own type."""
    name, _, value = text.partition("=")
    known = asdict(SETTINGS)
    if name not in known:
        raise ValueError(f"{name} is no setting. They are: {', '.join(known)}.")
    return name, type(known[name])(float(value))


@contextmanager
def changed(changes: Changes, recompile: bool = False) -> Iterator[None]:
    """With `recompile`, no program that was compiled on one side is used on the other."""

    def put(values: Changes) -> None:
        vars(SETTINGS).update(values)
        if recompile:
            jax.clear_caches()
            compiling._executable.cache_clear()

    before = asdict(SETTINGS)
    put(changes)
    try:
        yield
    finally:
        put(before)


@contextmanager
def watched() -> Iterator[Reads]:
    """Record the reads within. Those of a program that has been compiled before pass unseen."""
    reads, names, plain = Reads(), set(asdict(SETTINGS)), type(SETTINGS)

    def read(self: Any, name: str) -> Any:
        if name in names:
            reads.names.add(name)
            if _is_traced():
                reads.traced.add(name)
        return object.__getattribute__(self, name)

    SETTINGS.__class__ = type("Watched", (plain,), {"__getattribute__": read})
    try:
        yield reads
    finally:
        SETTINGS.__class__ = plain


def _is_traced() -> bool:
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        if frame.f_globals.get("__name__") == "jax._src.interpreters.partial_eval":
            return True
    return False
