"""Whatever a Python caller gives as a trace."""

from typing import Any

from nisme_jax.io.traces.read import trace_from_frame
from nisme_jax.model.plant import Model
from nisme_jax.model.trace import Recording


def as_recording(given: Any, model: Model) -> Recording:
    """A `Trace` or an opened file as it is; a data frame or a dict of arrays, read."""
    return given if hasattr(type(given), "window") else trace_from_frame(given, model)
