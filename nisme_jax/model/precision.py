"""Arithmetic settings, for the length of one call."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def arithmetic(precision: str = "float64") -> Iterator[None]:
    """Compute in `precision`, and forbid a GPU's reduced-precision matrix products."""
    with jax.enable_x64(precision == "float64"), jax.default_matmul_precision("highest"):
        yield
