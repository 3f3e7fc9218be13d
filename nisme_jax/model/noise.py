"""The noise and the initial estimate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.errors import InputError
from nisme_jax.model.plant import as_floats


class Noise(NamedTuple):
    """Variances: each a number (times the identity), a diagonal or a matrix.

    For a continuous model, `process` is a density: variance per second.
    """

    process: Any
    measurement: Any


class Initial(NamedTuple):
    """The estimate at the first row. `covariance` is a number, a diagonal or a matrix."""

    mean: Any
    covariance: Any


def as_matrix(covariance: Any) -> Float[Array, "n n"]:
    """A covariance that may be stored as its diagonal, as a matrix."""
    return jnp.diag(covariance) if jnp.ndim(covariance) == 1 else jnp.asarray(covariance)


def variances_of(covariance: Any) -> Any:
    """The diagonal of a covariance that may be stored as its diagonal, NumPy or JAX as given."""
    return covariance if covariance.ndim == 1 else covariance.diagonal()


def plus_variances(covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A covariance with `variances` added to its diagonal, stored as it was."""
    return covariance + (variances if covariance.ndim == 1 else np.diag(variances))


def checked_covariance(key: str, given: Any, size: int, *, definite: bool = False) -> Any:
    """`given` as a diagonal or a matrix of `size`. A traced value has only its shape checked."""
    traced = isinstance(given, jax.core.Tracer)
    value = given if traced else as_floats(key, given)
    if value.ndim == 0:
        value = value * np.ones(size)
    if value.shape not in ((size,), (size, size)):
        raise InputError(
            f"{key} has shape {value.shape}. "
            f"Give one number, a list of {size}, or a {size} by {size} matrix."
        )
    if traced:
        return value
    variances = variances_of(value)
    if (variances <= 0 if definite else variances < 0).any():
        raise InputError(
            f"{key} has the variance {variances.min():g} at entry {variances.argmin() + 1}. "
            f"Make it {'positive' if definite else 'zero or more'}."
        )
    if value.ndim == 1:
        return value
    spread = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = value / np.outer(spread, spread)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-8):
        raise InputError(f"{key} is not symmetric. Make entry (i, j) equal entry (j, i).")
    if np.linalg.eigvalsh(correlation)[0] < (1e-13 if definite else -1e-9):
        raise InputError(
            f"{key} is not positive {'' if definite else 'semi-'}definite. "
            "Make its off-diagonal entries smaller."
        )
    return (value + value.T) / 2
