"""Rows on which something is wrong, and no one source can be named."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nisme_jax.detect.settings import SETTINGS
from nisme_jax.model.trace import runs_of
from nisme_jax.persistent.bank import SLOTS
from nisme_jax.persistent.page import Page
from nisme_jax.persistent.prior import SHAPES, Segment, depth_of


class AnomalyRows(NamedTuple):
    """An anomaly on rows `first` to `stop`."""

    first: int
    stop: int
    suspects: tuple[str, ...]
    note: str


def crowds_of(page: Page) -> list[set[Segment]]:
    """Related segments that fill the bank's slots at once, several of which wander.

    So many free signals can fit anything. They show that the model fails there, and not where.
    """
    segments, crowds = page.explanation.signals, list[set[Segment]]()
    wandering = {segment for segment in segments if SHAPES[segment.shape].noise}
    for one in sorted(wandering):
        related = page.catalogue.related(one.source)
        crowd = {other for other in segments if related[other.source] and other.coincides(one)}
        if depth_of(crowd) >= SLOTS and len({s.source for s in crowd & wandering}) > 1:
            joined = crowd.union(*(other for other in crowds if other & crowd))
            crowds = [*(other for other in crowds if not other & crowd), joined]
    return crowds


def as_anomaly(page: Page, crowd: set[Segment]) -> AnomalyRows:
    ranked = sorted(crowd, key=lambda segment: (-page.explanation.verdicts[segment].nats, segment))
    suspects = tuple(dict.fromkeys(page.catalogue.name(segment.source) for segment in ranked))
    note = "Only many signals at once explain these rows, so the model probably fails here."
    return AnomalyRows(min(s.first for s in crowd), max(s.stop for s in crowd), suspects, note)


def misfits(page: Page) -> Iterator[AnomalyRows]:
    """Where most rows' χ² is far too large, with all that was found taken out."""
    found, catalogue = page.found, page.catalogue
    sensors = found.present.shape[1]
    allowed = SETTINGS.chance_sigmas**2 * found.present @ catalogue.inflation[0, :sensors]
    rows = np.flatnonzero(allowed)
    is_gross = ndimage.median_filter(found.chi2[rows] > allowed[rows], SETTINGS.glitch_rows)
    for first, stop in runs_of(is_gross):
        own = slice(rows[first], rows[stop - 1] + 1)
        squares = (found.steps.innovation[own] ** 2).sum(0)
        worst = np.argsort(-squares)[: (squares > SETTINGS.comparable_share * squares.max()).sum()]
        note = "The trace departs from the model here, in a way that no signal explains."
        yield AnomalyRows(int(own.start), int(own.stop), tuple(map(catalogue.name, worst)), note)
