"""Whether standardised innovations have a mean, or more or less slow variance than white noise.

Cut N white samples into b blocks. The share of their sum of squares that lies in the blocks' means
follows Beta(b / 2, (N − b) / 2), whatever their variance. Heavy tails hardly change that.
"""

import numpy as np
from scipy.special import betainc, ndtr, ndtri

_LEAST_SAMPLES = 20


def p_values(white: np.ndarray) -> np.ndarray:
    """For each column of `white`, in which NaN is no sample."""
    return _p_value(_z_scores(white))


def p_value(white: np.ndarray) -> float:
    """For all columns: that of the worst one, or of what they have in common (Stouffer's sum)."""
    z = _z_scores(white)
    pooled = z.sum(1) / np.sqrt(np.count_nonzero(z, 1).clip(1))
    return min(1.0, 2 * min(_p_value(z).min() * z.shape[1], float(_p_value(pooled))))


def _p_value(z: np.ndarray) -> np.ndarray:
    """Two-sided, with Bonferroni's bound over the lengths of a block."""
    return np.minimum(2 * len(z) * ndtr(-np.abs(z).max(0)), 1)


def _z_scores(white: np.ndarray) -> np.ndarray:
    """A row for blocks of 2, 4, 8, … samples, up to all of them. 0 where there are too few."""
    z = np.zeros((max(len(white).bit_length() - 1, 1), white.shape[1]))
    for column, samples in enumerate(column[np.isfinite(column)] for column in white.T):
        total = len(samples)
        if total < _LEAST_SAMPLES or not samples.any():
            continue
        for row, blocks in enumerate(total >> np.arange(1, total.bit_length())):
            starts = np.arange(blocks) * total // blocks
            between = np.add.reduceat(samples, starts) ** 2 / np.diff(starts, append=total)
            share = min(between.sum() / (samples @ samples), 1.0)
            above = betainc((total - blocks) / 2, blocks / 2, 1 - share)
            z[row, column] = -ndtri(np.clip(above, np.finfo(float).tiny, 1 - np.finfo(float).eps))
    return z
