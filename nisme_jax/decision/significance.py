"""The paper's tests: χ² on a mode's whole attack (Algorithm 2), or z on each channel (4)."""

import numpy as np
from scipy.special import chdtri, ndtri

from nisme_jax.filter.nise import Evidence


def chi_square_tests(evidence: Evidence, is_direct: np.ndarray, confidence: float) -> np.ndarray:
    """For each row: 1 if d̂1 or d̂2 is significant, 0 if neither, NaN if nothing was estimated.

    `is_direct` marks the entries of δ that belong to d̂1.
    """
    usable = evidence.delta_seen & ~evidence.diverged[:, None]
    root, delta = np.asarray(evidence.delta_root, float), np.asarray(evidence.delta, float)
    covariance, passed = (root @ root.mT).T, np.zeros(len(delta), bool)
    limits = chdtri(np.arange(1, delta.shape[1] + 2), 1 - confidence)
    for part in (usable & is_direct, usable & ~is_direct):
        left, errors = np.where(part.T[:, None] & part.T, covariance, 0), np.where(part, delta, 0).T
        statistic = np.zeros(len(delta))
        for _ in range(delta.shape[1]):  # elimination, with the rows on the last axis
            weights = left[0] / np.where(left[0, 0] > 0, left[0, 0], np.inf)
            statistic += errors[0] ** 2 / np.where(left[0, 0] > 0, left[0, 0], np.inf)
            left, errors = (
                left[1:, 1:] - weights[1:, None] * left[0, 1:],
                errors[1:] - weights[1:] * errors[0],
            )
        passed |= part.any(1) & (statistic >= limits[part.sum(1) - 1])
    return np.where(usable.any(1), passed, np.nan)


def z_tests(sizes: np.ndarray, sd: np.ndarray, confidence: float) -> np.ndarray:
    """Two-tailed, for each entry: 1 if significant, 0 if not, NaN where the size is unknown."""
    return np.where(np.isnan(sizes), np.nan, np.abs(sizes) >= ndtri((1 + confidence) / 2) * sd)


def held_through_gaps(verdicts: np.ndarray, before: np.ndarray) -> np.ndarray:
    """`verdicts` as booleans; a NaN takes the verdict of the row above, at first `before`."""
    table = np.vstack([before, verdicts])
    latest = np.maximum.accumulate(np.arange(len(table))[:, None] * ~np.isnan(table), 0)
    return np.take_along_axis(table, latest, 0)[1:] > 0
