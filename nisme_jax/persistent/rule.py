"""The stages of the persistent rule, in order, with their checkpoints."""

from collections.abc import Generator, Iterator, Mapping
from functools import partial

import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.model.modes import membership, requested_modes
from nisme_jax.model.options import Options
from nisme_jax.model.problem import Problem, target_names
from nisme_jax.model.trace import Recording
from nisme_jax.persistent import calibrate
from nisme_jax.persistent.forward import Forward, Searching, begin
from nisme_jax.persistent.judge import judge
from nisme_jax.persistent.pieces import Limits, as_table, from_table
from nisme_jax.persistent.projection import ProjectedView, projection_basis
from nisme_jax.persistent.refine import refine
from nisme_jax.persistent.results import Decided, Results
from nisme_jax.persistent.search import Beam, Choices, best_path
from nisme_jax.persistent.smooth import Smoothed, smooth
from nisme_jax.persistent.track import Channels, Track
from nisme_jax.persistent.trials import Trials
from nisme_jax.persistent.views import View, WholeView
from nisme_jax.results import checkpoint
from nisme_jax.results.verdict import Part, Progress

_ROUNDS = 4
_MOST_TARGETS = 32


class PersistentRule:
    """One recording under the persistent rule."""

    def __init__(self, problem: Problem, recording: Recording, options: Options) -> None:
        self.problem, self.recording, self.total = problem, recording, len(recording)
        self.names, self.p = target_names(problem), len(problem.channels)
        if len(self.names) > _MOST_TARGETS:
            raise InputError(
                f"attack: {len(self.names)} channels and switches are too many for the memory and "
                f"time of the persistent rule; its limit is {_MOST_TARGETS}. Keep those that "
                'matter, or set decision.rule = "paper" with bank.max_attacked or a reduced bank.'
            )
        listed = not isinstance(options.modes, str)
        modes = requested_modes(problem, options) if listed else [self.names]
        most = self.p if options.max_attacked is None or listed else options.max_attacked
        self.limits = Limits(most, membership(problem, modes))
        self.results = Results(problem, recording)
        self.hold = options.gains == "auto"

    def run(self, resume: Mapping[str, np.ndarray] | None, progress: Progress) -> Iterator[Part]:
        """The parts of the result; the last holds the summary."""
        stored = (Searching, Decided, Beam, Track, Choices, Channels)
        saved = None if resume is None else checkpoint.unpack(resume, stored)
        view: View = WholeView(self.problem, self.recording)
        if (basis := projection_basis(self.problem, self.recording)) is not None:
            view = ProjectedView(self.problem, self.recording, basis, self.hold)
        if isinstance(saved, Decided):
            decided = saved
            view.linearise(decided.reference)
            smoothed = self._smooth(view, decided)
        else:
            view.linearise(None)
            decided, smoothed = yield from self._decide(view, saved, progress)
            yield Part(checkpoint=partial(checkpoint.pack, decided))
        yield from self.results.parts(view, decided, smoothed, progress)

    def _decide(
        self, view: View, saved: Searching | None, progress: Progress
    ) -> Generator[Part, None, tuple[Decided, Smoothed]]:
        """Search, refine and smooth; again while the view proves too far from the result."""
        forward = self._begin(view, saved, progress)
        channels, reference = forward.channels, None
        for attempt in range(_ROUNDS):
            for _ in forward.chunks(progress):
                if attempt == 0:
                    yield Part(checkpoint=partial(_packed, forward))
            pieces = best_path(*forward.so_far())
            forward = Forward(view, self.recording, self.limits, channels)
            trials = Trials(view.system, channels, self.limits, view.rows, self.total, pieces)
            refine(trials, channels, progress)
            findings = self.results.as_table(judge(trials, channels))
            decided = Decided(channels, as_table(sorted(trials.pieces)), findings, reference, 0)
            smoothed = self._smooth(view, decided)
            reference = self.results.acting(decided, smoothed)
            if attempt == _ROUNDS - 1 or not view.relinearise(reference):
                break
        return decided, smoothed

    def _begin(self, view: View, saved: Searching | None, progress: Progress) -> Forward:
        if saved is not None:
            return Forward(view, self.recording, self.limits, saved)
        opening = view.rows(1, calibrate.ROWS)
        calibrated = partial(
            calibrate.calibrate, self.problem, view.system, opening, self.total - 1
        )
        return begin(view, self.recording, self.limits, calibrated, progress)

    def _smooth(self, view: View, decided: Decided) -> Smoothed:
        pieces = from_table(decided.pieces)
        return smooth(view.system, decided.channels, view.rows, self.total, pieces)


def _packed(forward: Forward) -> dict[str, np.ndarray]:
    return checkpoint.pack(forward.so_far())
