"""Whether a model describes a page at all.

An attack leaves part of the trace alone, and a few segments explain it. A wrong model misfits
everywhere, or needs weak signals that wander for a long time.
"""

import numpy as np

from nisme_jax.detect.misfit import averaged
from nisme_jax.detect.scan import Scan, level_of, threshold
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import is_large
from nisme_jax.kalman.signatures import ratio
from nisme_jax.persistent.page import Page
from nisme_jax.persistent.prior import SHAPES, cost


def is_coloured(page: Page) -> bool:
    """Whether a sensor's innovations are correlated where all is calm, before any search.

    That is so of most real sensors, and a search that took them for white would follow every
    ripple. This is a variance-ratio test on each calm tile of rows, and a vote among the tiles.
    """
    found, rows = page.found, 2 * SETTINGS.context_rows
    tiles = len(found) // rows
    if tiles < SETTINGS.fewest_windows or is_large(page.nominal.problem):
        return False
    white = (found.steps.white * found.present)[: tiles * rows]
    short, long = (
        (table**2 * (white != 0)).reshape(tiles, rows, -1) for table in (white, averaged(white))
    )
    is_calm = long.max((1, 2)) < 2 * threshold(*white.shape)
    if is_calm.sum() < SETTINGS.fewest_windows:
        return False
    ratios = ratio(long.sum(1), short.sum(1))[is_calm]
    return bool(
        np.quantile(ratios, SETTINGS.comparable_share, axis=0).max() > 1 + SETTINGS.excess_variance
    )


def is_adequate(page: Page) -> bool:
    return not (_needs_weak_signals(page) or _is_overdispersed(page))


def _needs_weak_signals(page: Page) -> bool:
    """That is how a lag, a load or a wrong parameter shows. A large plant's cannot be learnt."""
    catalogue, verdicts = page.catalogue, page.explanation.verdicts
    weak, any_size = np.zeros((2, len(catalogue.sources)))
    faint, lags = 0, list[float]()
    for segment, signal in page.explanation.signals.items():
        if catalogue.is_switch(segment.source):
            continue
        size, share = np.sqrt(np.mean(signal**2)), segment.rows / catalogue.rows
        is_push = catalogue.kind(segment.source) != "sensor"
        is_load = is_push and share > SETTINGS.fills_share
        any_size[segment.source] += share
        if SHAPES[segment.shape].noise:
            weak[segment.source] += share * (is_load or size < SETTINGS.chance_sigmas)
            lags += [share] * is_push
        is_marginal = SETTINGS.comparable_share * verdicts[segment].nats < cost(
            catalogue, [segment]
        )
        faint += size < 1 or (is_push and is_marginal)
    if (any_size > SETTINGS.fills_share).sum() > 1:
        return True
    recur = faint >= SETTINGS.fewest_samples
    recur |= len(lags) >= SETTINGS.fewest_samples and sum(lags) > 1 / 2
    last = weak.sum() > 1 / 2 or (weak > SETTINGS.lasting_share).sum() > 1
    return bool(recur or last) and not is_large(page.nominal.problem)


def _is_overdispersed(page: Page) -> bool:
    """Whether a source's tests vary more than chance allows where nothing was found.

    A variance from n windows has a standard error of √(2 / n).
    """
    catalogue = page.catalogue
    quiet = np.ones(catalogue.rows, bool)
    for segment in page.explanation.signals:
        quiet[segment.first : segment.stop] = False
    if quiet.mean() < 1 - SETTINGS.fills_share:
        quiet[:] = True
    is_sensor = catalogue.scanned < page.found.present.shape[1]
    sources = catalogue.scanned[is_sensor | (not is_large(page.nominal.problem))]
    variance, windows, _ = Scan(catalogue.signatures, page.found, sources).dispersion(quiet)
    by_chance = SETTINGS.excess_sigmas * np.sqrt(ratio(np.full_like(variance, 2), windows))
    is_excessive = variance - 1 > np.maximum(SETTINGS.excess_variance, by_chance)
    return bool((is_excessive & (windows > 0))[: level_of(SETTINGS.context_rows)].any())
