"""Square roots of semi-definite matrices, on the host."""

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dpstrf

NEGLIGIBLE = 1e-12
"""Of the largest variance. A direction with less is rounding error."""


def low_rank_root(
    matrix: Float[np.ndarray, "n n"], sizes: Float[np.ndarray, "n"] | None = None
) -> Float[np.ndarray, "n rank"]:
    """L with L Lᵀ = `matrix`, by Cholesky's method with pivots.

    Args:
        sizes: the units in which the rank is judged; by default each entry's own deviation.
    """
    sizes = np.sqrt(matrix.diagonal().clip(0)) if sizes is None else sizes
    sizes = np.where(sizes > 0, sizes, 1)[:, None]
    scaled = matrix / sizes / sizes.T
    lower, pivots, rank, _ = dpstrf(scaled, NEGLIGIBLE * scaled.diagonal().max(), lower=True)
    return sizes * np.tril(lower[:, :rank])[np.argsort(pivots)]
