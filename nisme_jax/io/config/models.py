"""The `[model]` table, for each kind of model."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nisme_jax.errors import InputError, suggest
from nisme_jax.io.config.python_model import python_model
from nisme_jax.io.config.schema import MODELS, Table, checked, typed
from nisme_jax.model.plant import Model
from nisme_jax.plants.grid import Grid


class Plant(NamedTuple):
    """A model, and what comes with it.

    Attributes:
        files: those that it was read from.
        controller: given the initial state, the controller that a simulation uses, if any.
        rest: the initial mean for a config that gives none.
    """

    model: Model
    files: tuple[Path, ...] = ()
    controller: Callable[[np.ndarray], Callable[..., Any] | None] = lambda start: None
    rest: np.ndarray | None = None


def build_plant(table: Table, folder: Path, controlled: bool) -> Plant:
    """`controlled` says that a model file must define a controller too."""
    if "kind" not in table:
        # Names a misspelt `kind` as such.
        checked("model", table, {key: Any for keys in MODELS.values() for key in keys})
        raise InputError(f"model.kind is missing. Choose from: {', '.join(MODELS)}.")
    kind = typed("model.kind", table["kind"], str)
    if kind not in MODELS:
        raise InputError(f"model.kind cannot be {kind!r}. {suggest(kind, MODELS)}")
    required = {"linear": ("A", "C"), "python": ("file",)}.get(kind, ())
    required += ("states", "outputs") if required else ()
    values = checked("model", table, MODELS[kind], required)
    del values["kind"]
    _check_params("model.params", values.get("params", {}))
    if kind == "grid":
        return _grid(values, folder)
    if "time" not in values:
        raise InputError('model.time is missing. Give "discrete" or "continuous".')
    if kind == "linear":
        return Plant(Model.linear(**values))
    for key in ("process_noises", "measurement_noises"):
        if values.get(key, 0) < 0:
            raise InputError(f"model.{key} is {values[key]}. Give 0 or more.")
    loaded = python_model(find_file("model.file", values.pop("file"), folder), controlled, **values)
    return Plant(loaded.model, loaded.files, lambda start: loaded.controller)


def _grid(values: Table, folder: Path) -> Plant:
    if values.pop("time", "continuous") != "continuous":
        raise InputError('model.time must be "continuous" for the grid.')
    if ("lines" in values) == ("case" in values):
        raise InputError("A grid needs model.lines or model.case (a MATPOWER file), not both.")
    params, files, angles = values.pop("params", {}), [], {}
    if "case" in values:
        from nisme_jax.io.matpower import read_case

        files = [find_file("model.case", values.pop("case"), folder)]
        case = read_case(files[0])
        network = {"lines": case.lines, "generators": case.generators, "circuits": case.circuits}
        values = network | values
        params = {"coupling": case.coupling, **params}
        angles = dict(zip(case.buses, case.angles, strict=True))
    if "generators" not in values:
        raise InputError("model.generators is missing. List the buses that have a generator.")
    keys = "lines", "generators", "switches", "circuits"
    grid = Grid(**{key: values.pop(key, ()) for key in keys})
    buses = grid.buses
    rest = np.array([angles.get(bus, 0.0) for bus in buses] + [0.0] * len(buses))
    model = grid.model(params, **values)
    return Plant(model, tuple(files), lambda start: grid.controller(start[: len(buses)]), rest)


def find_file(key: str, written: str, folder: Path) -> Path:
    """The file that a config names, also with Windows' separators."""
    for spelling in (written, written.replace("\\", "/")):
        if written.isprintable() and (path := folder / Path(spelling).expanduser()).is_file():
            return path.resolve()
    raise InputError(
        f"{key}: there is no file {written!r} in {folder}. "
        "A path is relative to the config; separate its folders with /."
    )


def _check_params(key: str, value: Any) -> None:
    if isinstance(value, dict):
        for name, entry in value.items():
            _check_params(f"{key}.{name}", entry)
    elif isinstance(value, list):
        for entry in value:
            _check_params(key, entry)
    elif not isinstance(value, int | float | str) or value != value:
        raise InputError(f"{key} cannot be {value}. Give a number, text, a list or a table.")
