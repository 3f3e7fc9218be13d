"""Whatever a Python caller gives as a trace."""

from typing import Any

import numpy as np

from nisme_jax.io.traces.names import candidates, locate
from nisme_jax.io.traces.read import trace_from_frame
from nisme_jax.io.traces.table import naming
from nisme_jax.model.plant import Model
from nisme_jax.model.trace import Recording, Trace


def as_recording(given: Any, model: Model) -> Recording:
    """A `Trace` or an opened file as it is; a data frame or a dict of arrays, read."""
    if isinstance(given, Trace) and given.headers:
        tables = {key: _by_name(given, key, model) for key in ("inputs", "outputs")}
        return Trace(time=given.time, **tables)
    return given if hasattr(type(given), "window") else trace_from_frame(given, model)


def _by_name(trace: Trace, key: str, model: Model) -> np.ndarray:
    """Columns go by position only if none has a signal's name."""
    table, headers = getattr(trace, key), trace.headers.get(key, ())
    wanted = {name: name for name in getattr(model, key)}
    if not candidates(headers, wanted):
        return table
    with naming(f"trace.{key}"):
        found = locate(headers, wanted, list(wanted))
    return table[:, [found[name] for name in wanted]]
