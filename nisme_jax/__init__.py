"""Find sensor, actuator and switching attacks in recordings of a plant.

The names below, with `nisme_jax.online`, `nisme_jax.losses` and `nisme_jax.report`,
are the public API. They load on first use, so that the command line can answer without JAX.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_HOMES = {
    "Model": "model.plant",
    "Channel": "model.channels",
    "Noise": "model.noise",
    "Initial": "model.noise",
    "Problem": "model.problem",
    "Trace": "model.trace",
    "Options": "model.options",
    "Grid": "plants.grid",
    "Scenario": "scenario",
    "Signal": "scenario",
    "simulate": "simulate",
    "check": "analysis",
    "estimate": "estimate",
    "Result": "estimate",
    "tune": "tune",
    "learn": "learn",
    "TuneSettings": "tuning.settings",
    "load_config": "io.config",
    "open_trace": "io.traces",
    "TraceFormat": "io.traces",
    "Column": "io.traces",
    "InputError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


class _Package(ModuleType):
    """Keeps `nisme_jax.estimate` the function once its module, of the same name, is imported."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
