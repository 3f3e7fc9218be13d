"""Lone outliers, from the deletion residuals (de Jong and Penzer, 1998; see `kalman.smoother`)."""

import numpy as np
from jaxtyping import Bool

from nisme_jax.detect.scan import deletion_residuals, threshold
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import Pass
from nisme_jax.kalman.signatures import ratio


def outliers(found: Pass) -> Bool[np.ndarray, "rows m"]:
    """Samples whose deletion residual is large, and explains those of its neighbours.

    An outlier pulls the samples before and after it alike, and away from itself. An attack's edge,
    even one that the filter absorbs at once, pulls them opposite ways.
    """
    z = deletion_residuals(found)
    lone = np.zeros(z.shape, bool)
    largest = np.abs(z).argmax(1)
    large = np.flatnonzero(z[np.arange(len(z)), largest] ** 2 > 2 * threshold(*z.shape))
    near = np.maximum(large[:, None] - [0, 1], 0)
    of_any_source = ratio(found.smoothed.score[near] ** 2, found.smoothed.information[near])
    candidates = large, largest[large]
    lone[candidates] = z[candidates] ** 2 > SETTINGS.comparable_share * of_any_source.max((1, 2))

    reach = SETTINGS.guard_rows
    for output in np.flatnonzero(lone.any(0)):
        rows = np.flatnonzero(z[:, output])
        at = np.flatnonzero(lone[rows, output])
        padded = np.pad(z[rows, output], reach, "reflect")
        around = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1)[at]
        around = around * np.sign(around[:, [reach]])
        before, size, after = around[:, reach - 1 : reach + 2].T
        slack = SETTINGS.chance_sigmas + SETTINGS.comparable_share * size
        is_even = (np.abs(after - before) < slack) & (np.maximum(before, after) < slack)
        is_alone = size > SETTINGS.outlier_sigmas * np.median(np.abs(around), 1)
        is_prominent = size**2 >= SETTINGS.comparable_share * (around**2).max(1)
        lone[rows[at], output] = is_even & is_alone & is_prominent
    return lone
