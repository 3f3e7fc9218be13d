"""The stages of the persistent rule, in order, with their checkpoints.

The search first takes the model at its word. If what it finds, or leaves, speaks of a wrong model,
the model's errors are fitted to the recording itself and the search starts again.
"""

from collections.abc import Generator, Iterator, Mapping
from functools import partial

import numpy as np

from nisme_jax.backend.memory import require_memory
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.model.options import Options
from nisme_jax.model.problem import Problem
from nisme_jax.model.sources import sources_of
from nisme_jax.model.trace import Recording
from nisme_jax.persistent import adequacy, cautions, learnt, saving
from nisme_jax.persistent.findings import findings_of
from nisme_jax.persistent.refit import refitted
from nisme_jax.persistent.results import estimates_of, health_of, summary_of
from nisme_jax.persistent.saving import Attempt, Saved
from nisme_jax.persistent.search import Search
from nisme_jax.persistent.settings import MISMATCH_MARGIN
from nisme_jax.results import checkpoint
from nisme_jax.results.verdict import Part, Progress

_PROGRESS = 4.0
"""While no part of the recording fits, each round must lower the misfit by this factor."""


def _require_room(problem: Problem, rows: int) -> None:
    """The counts of tables are those of the 300-bus grid, whose clean run peaks at 2.2 GB."""
    n, m, sources = len(problem.model.states), len(problem.model.outputs), len(sources_of(problem))
    by_row, gains = rows * (8 * sources + 4 * (n + m)), 16 * (n + m) * (2 * n + m + sources)
    cure = "Split the trace." if by_row > gains else "Model a part of the plant at a time."
    what = f"{rows:,} rows of {n:,} states and {m:,} outputs"
    require_memory(by_row + gains + 4 * sources**2, what, cure)


class PersistentRule:
    """One recording under the persistent rule."""

    def __init__(self, problem: Problem, recording: Recording, options: Options) -> None:
        _require_room(problem, len(recording))
        self.problem, self.options = problem, options
        self.recording, self._notes = cautions.without_held(problem, recording)
        self._search: Search
        self._attempt: Attempt
        self._misfit = 0.0

    def run(self, resume: Mapping[str, np.ndarray] | None, progress: Progress) -> Iterator[Part]:
        """The parts of the result; the last holds the summary."""
        recording = self.recording
        progress("Filtering", 0, 1)
        problem = learnt.suited(self.problem, recording)
        wider, is_learnt = (
            adequacy.with_wider_start(problem, recording),
            bool(problem.mismatch.learnt),
        )
        margin = MISMATCH_MARGIN if problem.mismatch.states or is_learnt else 1.0
        self._begin(wider or problem, Attempt(margin, widened=wider is not None, last=is_learnt))
        stated = self._search.problem
        alone = health_of(self._search.passes.nominal, np.ones(len(recording), bool))[0]
        saved = None if resume is None else checkpoint.unpack(resume, [Saved])
        if saved is not None:
            attempt, misfit = saving.terms_of(saved)
            self._begin(saving.with_saved_errors(stated, saved), attempt)
            saving.restore(self._search, saved)
            self._misfit = misfit

        finished = yield from self._searched(progress)
        cautions.require_defined(self._search)
        if not self._attempt.last and self._begin_again(finished, progress):
            yield from self._searched(progress)

        search, fit = self._search, self._search.passes.nominal
        if self._attempt.refitted:  # health speaks of the user's model
            given = search.found.signals, fit.ignored
            fit = Nominal(stated, recording, *given, hold=fit.holds).run()
        findings = findings_of(search, self.options, self._attempt.refitted)
        for number, estimates in enumerate(estimates_of(search, findings, fit), 1):
            if saved is None or number > saved.written:
                yield self._part(number)._replace(estimates=estimates)
        notes = [*self._notes, *cautions.notes_of(stated, search, self._attempt)]
        yield Part(summary=summary_of(search, findings, fit, alone, notes))

    def _begin(self, problem: Problem, attempt: Attempt) -> None:
        self._search, self._attempt = (
            Search(problem, self.recording, self.options, attempt.margin),
            attempt,
        )
        if not attempt.last:
            self._search.looks.hopeless = partial(adequacy.is_swamped, rows=len(self.recording))
        self._misfit = adequacy.quiet_misfit(self._search)

    def _searched(self, progress: Progress) -> Generator[Part, None, bool]:
        """Run the search. Returns False if it was given up."""
        search, agenda = self._search, self._search.agenda
        if not (search.settled or self._attempt.last) and adequacy.is_coloured(search):
            return False
        while not search.settled:
            rounds, at = agenda.rounds, (agenda.seeds or agenda.doubtful)[0].first
            progress(f"Searching, round {rounds}", at, search.total)
            search.step()
            if search.looks.hopeless(search.found.plan) or (
                not self._attempt.last and adequacy.wanders(search)
            ):
                return False
            if agenda.rounds > rounds and not self._attempt.last:
                before, self._misfit = self._misfit, adequacy.quiet_misfit(search)
                if self._misfit > max(1, before / _PROGRESS):
                    return False
            yield self._part(0)
        return True

    def _begin_again(self, finished: bool, progress: Progress) -> bool:
        """Start a last search that allows for the model's errors, if the first showed any."""
        problem, attempt = self._search.problem, self._attempt._replace(last=True)
        excess = adequacy.overdispersion(self._search) if finished else np.inf
        if excess <= attempt.margin:
            return False
        if excess <= MISMATCH_MARGIN:
            self._begin(problem, attempt._replace(margin=excess))
            return True
        progress("Fitting the model's errors", 0, 1)
        attempt = attempt._replace(margin=MISMATCH_MARGIN, refitted=True)
        self._begin(refitted(problem, self.recording), attempt)
        return True

    def _part(self, written: int) -> Part:
        def arrays() -> dict[str, np.ndarray]:
            return checkpoint.pack(saving.save(self._search, self._attempt, self._misfit, written))

        return Part(checkpoint=arrays)
