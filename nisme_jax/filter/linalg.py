"""Matrix kernels. Small ones are unrolled, so that XLA fuses them instead of calling LAPACK."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

_UNROLLED = 6
_FUSED_PRODUCT = 800


def mm(a: Array, b: Array) -> Array:
    """The product of a matrix with a matrix or a vector."""
    if b.ndim == 1:
        return mm(a, b[:, None])[:, 0]
    if not 0 < a.size * b.shape[1] <= _FUSED_PRODUCT:
        return jnp.matmul(a, b, precision="highest")
    return (a[:, :, None] * b).sum(1)


def gram(a: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """aᵀa."""
    return mm(a.T, a)


def add_noise(matrix: Float[Array, "n n"], noise: Array) -> Float[Array, "n n"]:
    """`matrix` plus a covariance that may be stored as its diagonal."""
    return matrix + (noise * np.eye(len(matrix)) if noise.ndim == 1 else noise)


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower factor of a positive semi-definite matrix.

    The diagonal is raised by its own rounding error. That lets a singular matrix through and,
    unlike a fixed jitter, does not depend on units.
    """
    n, limits = len(matrix), jnp.finfo(matrix.dtype)
    eye = np.eye(n, dtype=matrix.dtype)
    matrix = matrix * (1 + eye * (n + 4) * limits.eps) + eye * limits.tiny**0.5
    if not 0 < n <= _UNROLLED:
        return jnp.linalg.cholesky(matrix, symmetrize_input=False)
    columns: list[Array] = []
    for j in range(n):
        column = matrix[:, j] - sum(done * done[j] for done in columns)
        columns.append(column * (np.arange(n) >= j) / jnp.sqrt(column[j]))
    return jnp.stack(columns, 1)


def solve_lower(lower: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """lower⁻¹ right."""
    if not 0 < len(lower) <= _UNROLLED:
        return solve_triangular(lower, right, lower=True)
    rows: list[Array] = []
    for i in range(len(lower)):
        known = sum(lower[i, j] * done for j, done in enumerate(rows))
        rows.append((right[i] - known) / lower[i, i])
    return jnp.stack(rows)


def invert_lower(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """lower⁻¹."""
    return solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))


def log_det(lower: Float[Array, "n n"]) -> Float[Array, ""]:
    """The log-determinant of the matrix whose Cholesky factor is `lower`."""
    return 2 * jnp.log(diagonal(lower)).sum()


def diagonal(matrix: Array) -> Array:
    """The diagonal of a matrix; a vector is taken to be a diagonal already."""
    if matrix.ndim == 1:
        return matrix
    return (matrix * np.eye(len(matrix), dtype=matrix.dtype)).sum(1)
