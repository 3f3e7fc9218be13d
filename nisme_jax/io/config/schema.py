"""The keys that a config may hold, and the check of one table against them.

A table that stands for a dataclass takes its keys and types from that dataclass.
"""

import json
import reprlib
import types
import typing
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from pydantic import TypeAdapter, ValidationError

from nisme_jax.errors import InputError, suggest
from nisme_jax.model.options import Options

Keys = Mapping[str, Any]
Table = dict[str, Any]
Matrix = list[list[float]]
Variances = float | list[float] | Matrix


def keys_of(cls: Any) -> dict[str, Any]:
    return typing.get_type_hints(cls)


TOP: Keys = {
    "version": int,
    **dict.fromkeys(("arrays", "model", "noise", "initial", "bank", "decision"), Table),
    "attack": list[Table],
    **dict.fromkeys(("mismatch", "trace", "tune", "simulation"), Table),
}
_ANY_MODEL = {
    "kind": str,
    "time": str,
    "integrator": str,
    "switches": list[str],
    "angles": list[str],
}
_NAMED_MODEL = {
    **_ANY_MODEL,
    **dict.fromkeys(("states", "inputs", "outputs"), list[str]),
    "uneven_rows": bool,
}
MODELS: Mapping[str, Keys] = {
    "linear": _NAMED_MODEL
    | dict.fromkeys("ABCD", Matrix)
    | dict.fromkeys(("constant", "output_constant"), list[float]),
    "python": _NAMED_MODEL
    | {"file": str, "params": Table, "process_noises": int, "measurement_noises": int},
    "grid": _ANY_MODEL
    | {"lines": list[list[int]], "generators": list[int], "case": str, "params": Table},
}
NOISE: Keys = {"process": Variances, "measurement": Variances}
INITIAL: Keys = {"mean": float | list[float] | dict[str, float], "covariance": Variances}
DECISION: Keys = {key: keys_of(Options)[key] for key in ("rule", "confidence", "floor")}
BANK: Keys = {key: kind for key, kind in keys_of(Options).items() if key not in DECISION}

_HOMES = {
    "at the top of the file, above the first table": {"version": int},
    "in [noise]": NOISE,
    "in [initial]": INITIAL,
    "in [bank]": BANK,
    "in [decision]": DECISION,
    "in [model]": _ANY_MODEL,
    **{f'in [model], with kind = "{kind}"': keys for kind, keys in MODELS.items()},
}
_WORDS = {
    float: ("a number", "numbers"),
    int: ("a whole number", "whole numbers"),
    str: ("text in quotes", "names in quotes"),
    bool: ("true or false", "true or false"),
}


def checked(place: str, table: Table, keys: Keys, required: Iterable[str] = ()) -> Table:
    """The table's values in their declared types, or an error that names the key."""
    prefix, values = f"{place}." if place else "", {}
    for key, value in table.items():
        if key not in keys:
            home = next((home for home, known in _HOMES.items() if key in known), None)
            hint = f"It belongs {home}." if home else suggest(key, keys)
            raise InputError(f"{prefix}{key} is not a known key. {hint}")
        values[key] = typed(prefix + key, value, keys[key])
    for key in required:
        if key not in values:
            raise InputError(f"{prefix}{key} is missing. Give {_describe(keys[key])}.")
    return values


def typed(key: str, value: Any, kind: Any) -> Any:
    """`value` as `kind`. Nothing is converted that could be a slip: "1" and true are no numbers."""
    if kind == Table and isinstance(value, dict):
        return value
    try:
        return TypeAdapter(kind).validate_json(json.dumps(value, default=str), strict=True)
    except ValidationError as error:
        if kind == list[Table]:
            raise InputError(f"{key} must be a list of tables. Head each with [[{key}]].") from None
        deepest = max(error.errors(), key=lambda found: len(found["loc"]))
        entry = ", ".join(str(step + 1) for step in deepest["loc"] if isinstance(step, int))
        found = f"holds {reprlib.repr(deepest['input'])} at entry {entry}"
        problem = found if entry else f"cannot be {reprlib.repr(value)}"
        raise InputError(f"{key} {problem}. Give {_describe(kind)}.") from None


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any `InputError` that lacks it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}:"):
            raise
        raise InputError(f"{place}: {error}") from None


def _describe(kind: Any, plural: bool = False) -> str:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        words = (_describe(part, plural) for part in parts if part is not type(None))
        return ", or ".join(dict.fromkeys(words))
    if origin is typing.Literal:
        return " or ".join(json.dumps(part) for part in parts)
    if origin in (list, tuple, Sequence):
        return f"{'lists' if plural else 'a list'} of {_describe(parts[0], True)}"
    return _WORDS.get(kind, ("a table", "tables"))[plural]
