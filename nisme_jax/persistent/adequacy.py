"""Whether a model describes a page at all.

An attack leaves part of the trace alone, and a few segments explain it. A wrong model misfits
everywhere, or needs weak signals that wander for a long time.
"""

import numpy as np

from nisme_jax.detect.scan import Scan
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.persistent.page import Page
from nisme_jax.persistent.prior import SHAPES


def is_adequate(page: Page) -> bool:
    return not (_needs_weak_signals(page) or _is_overdispersed(page))


def _needs_weak_signals(page: Page) -> bool:
    catalogue = page.catalogue
    weak, any_size = np.zeros((2, len(catalogue.sources)))
    faint = 0
    for segment, signal in page.explanation.signals.items():
        source = segment.source
        if catalogue.is_switch(source):
            continue
        size = np.sqrt(np.mean(signal**2))
        any_size[source] += segment.rows / catalogue.rows
        if SHAPES[segment.shape].noise and size < SETTINGS.chance_sigmas:
            weak[source] += segment.rows / catalogue.rows
        faint += size < 1
    permanent = (any_size > SETTINGS.fills_share).sum()
    return bool(
        permanent > 1
        or weak.sum() > 1 / 2
        or (weak > 0.1).sum() > 1
        or faint >= 3
        and not catalogue.signatures.N.shape[0] > 35
    )


def _is_overdispersed(page: Page) -> bool:
    """Whether a sensor's tests vary more than chance allows where nothing was found.

    A variance from n windows has a standard error of √(2 / n).
    """
    catalogue = page.catalogue
    quiet = np.ones(catalogue.rows, bool)
    for segment in page.explanation.signals:
        quiet[segment.first : segment.stop] = False
    if quiet.mean() < 1 - SETTINGS.fills_share:
        quiet[:] = True
    sensors = catalogue.scanned[catalogue.scanned < page.found.present.shape[1]]
    variance, windows, _ = Scan(catalogue.signatures, page.found, sensors).dispersion(quiet)
    error = np.sqrt(2 / windows.clip(1e-9))
    allowed = 1 + np.maximum(0.4, 5 * error)
    return bool((variance > allowed)[:6].any())
