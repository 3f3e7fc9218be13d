"""One page of a trace, from its rows to its explanation, in a bounded number of rounds.

A trace is one page if memory allows. A longer one has pages that overlap, and each starts from the
state that the one before found.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nisme_jax.detect.screening import first_pass
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.gains import Prediction
from nisme_jax.kalman.nominal import Nominal, Pass
from nisme_jax.model.noise import plus_variances
from nisme_jax.model.options import Options
from nisme_jax.persistent import search
from nisme_jax.persistent.catalogue import Catalogue, catalogue_of
from nisme_jax.persistent.posterior import Bands, bands_of
from nisme_jax.persistent.prior import Segment
from nisme_jax.persistent.search import Explanation
from nisme_jax.results.verdict import Progress

_OVERLAP = 1 / 16
"""The least share of a page that the next one judges again, with the rows that follow in view."""


@dataclass(frozen=True, eq=False)
class Page:
    """Rows are counted from its first.

    Attributes:
        unexplained: the first pass, with no signal taken out.
        widened: the first rows contradicted the initial estimate.
    """

    nominal: Nominal
    catalogue: Catalogue
    unexplained: Pass
    explanation: Explanation
    widened: bool

    @property
    def found(self) -> Pass:
        """The last pass."""
        return self.explanation.screened.found

    @cached_property
    def bands(self) -> Bands:
        verdicts = self.explanation.verdicts
        rival = {
            other for own, verdict in verdicts.items() for other in verdict.rival or [_later(own)]
        }
        return bands_of(self.catalogue, self.found, self.explanation.signals, tuple(sorted(rival)))

    def turning_row(self) -> int:
        """Where the next page should start: outside segments, and far from their edges."""
        rows, overlap = self.catalogue.rows, int(_OVERLAP * self.catalogue.rows)
        choices = np.arange(rows - overlap, rows - 2 * overlap, -1)
        distance = np.full(len(choices), SETTINGS.context_rows)
        inside = np.zeros(len(choices), bool)
        spans = [segment[1:3] for segment in self.explanation.signals]
        for first, stop in spans + [run[1:3] for run in self.explanation.screened.repeats]:
            inside |= (first <= choices) & (choices < stop)
            for edge in (first, stop):
                distance = np.minimum(distance, np.abs(choices - edge))
        return int(choices[np.argmax(distance / (1 + inside))])

    def prediction(self, row: int) -> Prediction:
        """For `row`, with the uncertainty of the signals."""
        found, bands = self.found, self.bands
        mean = found.steps.mean[row] + bands.state[row] - found.state[row]
        added = bands.variance[row] - found.smoothed.variance[row]
        return Prediction(mean, plus_variances(found.system.P[found.gains[row]], added))


def _later(segment: Segment) -> Segment:
    """A drift's start is vague, so the bands also cover one that starts later by its slack."""
    if segment.shape != "drift" or segment.knee:
        return segment
    return segment._replace(first=segment.first + int(min(np.exp(segment.slack), segment.rows / 2)))


def opened(nominal: Nominal, options: Options, misfits: bool = False) -> Page:
    """Filtered once, with nothing explained yet. `misfits` is as in `catalogue_of`."""
    screened, widened = first_pass(nominal, may_widen=not nominal.first)
    catalogue = catalogue_of(nominal, options, screened.found, misfits)
    return Page(nominal, catalogue, screened.found, search.init(screened), widened)


def explained(page: Page, progress: Progress) -> Page:
    """Round after round, until one changes nothing."""
    explanation = page.explanation
    for number in range(SETTINGS.rounds):
        progress("Searching", number, SETTINGS.rounds)
        explanation = search.step(page.nominal, page.catalogue, explanation)
        if explanation.is_done:
            break
    return replace(page, explanation=explanation)
