"""The exact bank as pure functions, for use row by row or inside your own JAX program."""

from nisme_jax.bank.pure import init, scan, scan_traces, step
from nisme_jax.bank.split import make_bank
from nisme_jax.model.trace import Row, read_rows

__all__ = ["Row", "init", "make_bank", "read_rows", "scan", "scan_traces", "step"]
