"""Traces, from files as people save them and from data frames."""

from nisme_jax.io.traces.format import Column, TraceFormat
from nisme_jax.io.traces.read import open_trace, read_truth, trace_from_frame
from nisme_jax.io.traces.store import TraceFile

__all__ = ["Column", "TraceFile", "TraceFormat", "open_trace", "read_truth", "trace_from_frame"]
