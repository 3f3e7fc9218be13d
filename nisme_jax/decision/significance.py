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
    passed, eye = np.zeros(len(delta), bool), np.eye(delta.shape[1])
    for part in (usable & is_direct, usable & ~is_direct):
        rows = np.where(part[:, :, None], root, 0)
        sd = np.where(part, np.linalg.norm(rows, axis=2), 1)
        rows, scores = rows / sd[:, :, None], np.where(part, delta / sd, 0)
        correlation = rows @ rows.mT + eye * (~part[:, :, None] + 1e-14)
        statistic = (scores * np.linalg.solve(correlation, scores[:, :, None])[:, :, 0]).sum(1)
        limits = chdtri(np.arange(1, delta.shape[1] + 2), 1 - confidence)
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
