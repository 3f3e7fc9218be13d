"""Whether standardised innovations have a mean, or more or less slow variance than white noise.

Cut N white samples into b blocks. The share of their sum of squares that lies in the blocks' means
follows Beta(b / 2, (N − b) / 2), whatever their variance. Heavy tails hardly change that.
"""

import numpy as np
from scipy.special import betainc

_LEAST_SAMPLES = 20


def p_values(white: np.ndarray) -> np.ndarray:
    """For each column, over blocks of 2, 4, 8, … samples and all of them. NaN is no sample."""
    return np.array([_p_value(column[np.isfinite(column)]) for column in white.T])


def _p_value(samples: np.ndarray) -> float:
    total, tails = len(samples), []
    if total < _LEAST_SAMPLES or not samples.any():
        return 1.0
    for blocks in total >> np.arange(1, total.bit_length()):
        starts = np.arange(blocks) * total // blocks
        between = np.add.reduceat(samples, starts) ** 2 / np.diff(starts, append=total)
        share = min(between.sum() / (samples @ samples), 1.0)
        a, b = blocks / 2, (total - blocks) / 2
        tails += [betainc(a, b, share), betainc(b, a, 1 - share)]
    return min(1.0, len(tails) * min(tails))  # Bonferroni
