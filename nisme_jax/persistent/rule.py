"""The persistent rule over a whole trace: page after page, with a checkpoint for each part."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from nisme_jax.backend.memory import require_memory
from nisme_jax.detect import misfit
from nisme_jax.kalman.gains import Prediction
from nisme_jax.kalman.nominal import Nominal, Pass, is_large, size_of
from nisme_jax.model.options import Options
from nisme_jax.model.problem import Problem
from nisme_jax.model.sources import sources_of
from nisme_jax.model.trace import Recording
from nisme_jax.persistent import anomalies, cautions, learnt
from nisme_jax.persistent.findings import Findings, doubted_if_brief, findings_of
from nisme_jax.persistent.modes import keep_within_limits
from nisme_jax.persistent.page import Page, explained, opened
from nisme_jax.persistent.results import Ledger, estimates_of
from nisme_jax.results import checkpoint, health
from nisme_jax.results.health import Tally
from nisme_jax.results.verdict import Estimates, Part, Progress

_PART_ROWS = 8192
_PAGE_ROWS = (4096, 32_768)
"""The least and the most. In between, a page has as many rows as `_PAGE_NUMBERS` allow."""
_PAGE_NUMBERS = 100e6


class Bookmark(NamedTuple):
    """All that the pages before row `first` hand on.

    Attributes:
        start: the prediction for that row; None for row 0.
        fit, unexplained: the health so far, with and without the events.
        ledger: as `Ledger.to_array`.
        parts: those of the next page that have been handed out.
    """

    first: int
    start: Prediction | None
    fit: Tally
    unexplained: Tally
    ledger: np.ndarray
    parts: int = 0


class PersistentRule:
    """One trace under the persistent rule, with the model taken at its word."""

    def __init__(self, problem: Problem, recording: Recording, options: Options) -> None:
        self.options = options
        self.recording, self.notes = cautions.without_held(problem, recording)
        self.stated = self.problem = learnt.suited(problem, self.recording)
        self.notes += cautions.out_of_range(problem, self.recording)

    def run(self, resume: Mapping[str, np.ndarray] | None, progress: Progress) -> Iterator[Part]:
        """As in `results.rule.Rule`."""
        total, empty = len(self.recording), health.empty_tally(len(self.problem.model.outputs))
        mark = Bookmark(0, None, empty, empty, Ledger().to_array())
        if resume is not None:
            mark = checkpoint.unpack(resume, [Bookmark, Prediction, Tally])
        progress("Filtering", 0, 1)
        page: Page | None = self.first_page(progress)  # it may change the problem
        while mark.first < total:
            if mark.first or page is None:
                progress("Searching", mark.first, total)
                page = None  # so that two are never in memory
                page = explained(self.opened(mark.first, mark.start), lambda *_: None)
            estimates, after = self._read(page, mark)
            for number, first in enumerate(range(0, len(estimates.time), _PART_ROWS), 1):
                if number > mark.parts:
                    rows = Estimates(*(table[first : first + _PART_ROWS] for table in estimates))
                    is_last = first + _PART_ROWS >= len(estimates.time)
                    saved = after if is_last else mark._replace(parts=number)
                    yield Part(rows, partial(checkpoint.pack, saved))
            mark = after

        (fit, warnings), (unexplained, _) = map(health.judge, (mark.fit, mark.unexplained))
        # Tuning leaves the innovations small on purpose where it keeps a sensor's stated variance.
        warnings = [] if self.stated.mismatch and fit.fits else warnings
        ledger = Ledger.from_array(mark.ledger)
        ledger.notes[:0] = self.notes
        yield Part(summary=ledger.summary(fit, unexplained, warnings))

    def first_page(self, progress: Progress) -> Page:
        return explained(self.opened(0, None), progress)

    def opened(self, first: int, start: Prediction | None) -> Page:
        hold = self.options.gains == "auto"
        rows = _page_rows(self.problem, len(self.recording) - first, hold)
        nominal = Nominal(self.problem, self.recording, range(first, first + rows), start, hold)
        return opened(nominal, self.options, misfits=self.problem is not self.stated)

    def passes(self, page: Page) -> tuple[Pass, Pass]:
        """Those that the health is judged on: with the signals taken out, and without."""
        return page.found, page.unexplained

    def _read(self, page: Page, mark: Bookmark) -> tuple[Estimates, Bookmark]:
        """The rows up to where the next page starts."""
        cautions.require_defined(page)
        is_last = mark.first + page.catalogue.rows == len(self.recording)
        stop = page.catalogue.rows if is_last else page.turning_row()
        findings = self._findings(page)
        fit, unexplained = self.passes(page)
        estimates = Estimates(*(table[:stop] for table in estimates_of(page, findings, fit)))
        ledger = Ledger.from_array(mark.ledger)
        ledger.add(page, findings, estimates)

        judged, every = np.ones((2, stop), bool)
        for anomaly in findings.anomalies if self.stated.mismatch.learnt else ():
            judged[anomaly.first : anomaly.stop] = False
        quiet = estimates.active.sum(1) == 0
        return estimates, Bookmark(
            first=mark.first + stop,
            start=None if is_last else page.prediction(stop),
            fit=self._tallied(mark.fit, fit, estimates.time, judged, quiet),
            unexplained=self._tallied(mark.unexplained, unexplained, estimates.time, every, every),
            ledger=ledger.to_array(),
        )

    def _findings(self, page: Page) -> Findings:
        findings = findings_of(page)
        if model := self.problem.mismatch.learnt:
            learnt.allow_for_learning(findings, page, model)
        else:
            findings.anomalies += anomalies.misfits(page)
        if self.problem is not self.stated:
            findings.attacks = [doubted_if_brief(page, attack) for attack in findings.attacks]
        keep_within_limits(findings, self.problem, self.options)
        findings.notes[:0] = cautions.notes_of(page)
        return findings

    def _tallied(
        self, tally: Tally, found: Pass, time: np.ndarray, judged: np.ndarray, quiet: np.ndarray
    ) -> Tally:
        """A learnt model is held to its clean traces. Whiteness is judged on the `quiet` rows."""
        rows, model = slice(len(time)), self.stated.mismatch.learnt
        chi2 = misfit.calibrated_chi2(found, model) if model else found.chi2
        innovation = np.where(found.present[rows], found.steps.innovation[rows], np.nan)
        dof = found.present[rows].sum(1) * judged
        return health.add_rows(tally, time, chi2[rows], dof, innovation, quiet)


def _page_rows(problem: Problem, left: int, hold: bool) -> int:
    """Of the next page, when so many rows are `left`. Raises `InputError` if it would not fit."""
    q, m, sources = size_of(problem), len(problem.model.outputs), len(sources_of(problem))
    gains = (q + m) * (q + sources) + 2 * q**2
    holds = hold and is_large(problem)
    by_row = 20 * sources + 70 * q + 4 * gains * (not holds)
    rows = min(int(np.clip(_PAGE_NUMBERS / by_row, *_PAGE_ROWS)), left)
    sets = 5 * gains * (40 + rows // 256) * holds
    what = f"{rows:,} rows of {len(problem.model.states):,} states and {m:,} outputs"
    require_memory(rows * by_row + sets, what, "Model a part of the plant at a time.")
    return rows
