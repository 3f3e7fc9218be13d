"""The misfit of all sensors together, and the stretches on which it is too large.

With ν̄ the mean of the whitened innovations over a few rows, scaled to unit variance:

    misfit = log(ν̄ᵀ ν̄ / m)        z = (misfit − centre) / spread

Each row gains z − reference for being in a stretch, as in a CUSUM test (Page, 1954). The best
on/off path is found by dynamic programming (Viterbi, 1967), with a cost for each change.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special

from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import Pass
from nisme_jax.model.learnt import Learnt

_TINY = 1e-12
"""Keeps the logarithm finite."""


def averaged(white: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "rows m"]:
    """ν̄. An entry of exactly 0 is no sample, in `white` and in the result."""
    box = np.ones(SETTINGS.misfit_rows)
    sums = ndimage.convolve1d(white, box, 0, mode="constant")
    counts = ndimage.convolve1d(1.0 * (white != 0), box, 0, mode="constant")
    return sums / np.sqrt(counts.clip(1))


def misfit_of(means: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "rows"]:
    """From ν̄; NaN on a row with no sample near."""
    count = np.count_nonzero(means, axis=1)
    return np.log((means**2).sum(1) / np.where(count, count, np.nan) + _TINY)


def of_pass(found: Pass) -> Float[np.ndarray, "rows"]:
    return misfit_of(averaged(found.steps.white * found.present))


def calibrated_chi2(found: Pass, learnt: Learnt) -> Float[np.ndarray, "rows"]:
    """The χ² that is as rare as each row's misfit was in the clean traces."""
    return special.chdtri(found.present.sum(1).clip(1), special.ndtr(-z_of(of_pass(found), learnt)))


def z_of(misfit: np.ndarray, learnt: Learnt) -> np.ndarray:
    """0 where the misfit is NaN."""
    most = SETTINGS.misfit_sigmas
    return np.nan_to_num((misfit - learnt.centre) / learnt.spread).clip(-most / 2, most)


def alarmed(misfit: Float[np.ndarray, "rows"], learnt: Learnt) -> Bool[np.ndarray, "rows"]:
    """The best path. A stretch pays for both its changes, even at an end of the trace."""
    gains = z_of(misfit, learnt) - learnt.reference
    change = learnt.change
    lead = -np.inf  # of the best path that is on, over the best that is off
    leads = []
    for gain in gains.tolist():
        lead = min(max(lead, -change), change) + gain
        leads.append(lead)
    on = lead > change
    path = np.zeros(len(gains), bool)
    for row in reversed(range(len(gains))):
        on = leads[row] > (-change if on else change)
        path[row] = on
    return path


def excursions(gains: Float[np.ndarray, "rows"]) -> list[tuple[float, int, int]]:
    """The CUSUM's peaks, largest first, each with the rows that it sums."""
    total = np.append(0, np.cumsum(gains))
    cusum = total - np.minimum.accumulate(total)
    labels, count = ndimage.label(cusum > 0)
    peaks = ndimage.maximum_position(cusum, labels, range(1, count + 1)) if count else []
    starts = (own.start - 1 for (own,) in ndimage.find_objects(labels))
    found = (
        (float(cusum[stop]), first, int(stop)) for first, (stop,) in zip(starts, peaks, strict=True)
    )
    return sorted(found, reverse=True)
