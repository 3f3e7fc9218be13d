"""The stages of the persistent rule, in order, with their checkpoints."""

from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np

from nisme_jax.decision import checkpoint, events, health
from nisme_jax.decision.persistent import calibrate
from nisme_jax.decision.persistent.judge import Finding, judge
from nisme_jax.decision.persistent.pieces import Limits, as_table, from_table
from nisme_jax.decision.persistent.projection import ProjectedView, projection_basis
from nisme_jax.decision.persistent.refine import refine
from nisme_jax.decision.persistent.search import Beam, Choices, best_path, search, start_beam
from nisme_jax.decision.persistent.smooth import Smoothed, smooth
from nisme_jax.decision.persistent.track import Channels, Track
from nisme_jax.decision.persistent.trials import Trials
from nisme_jax.decision.persistent.views import View, WholeView
from nisme_jax.decision.verdict import Estimates, ModeScore, Part, Progress, Summary
from nisme_jax.errors import InputError
from nisme_jax.model.modes import membership, requested_modes
from nisme_jax.model.options import Options
from nisme_jax.model.problem import Problem, target_names
from nisme_jax.model.trace import Recording

_SEARCH_ROWS = 512
_ROUNDS = 4
_MOST_TARGETS = 32


class Searching(NamedTuple):
    """A checkpoint within the first search."""

    beam: Beam
    choices: Choices


class Decided(NamedTuple):
    """A checkpoint after it.

    Attributes:
        findings: a row for each: target, first, stop, probability, then a flag for each target
            that is an alternative.
        reference: the attacks and switches that the view was last linearised around, if any.
        written: the parts of the result that were handed out.
    """

    channels: Channels
    pieces: np.ndarray
    findings: np.ndarray
    reference: np.ndarray | None
    written: int


class PersistentRule:
    """One recording under the persistent rule."""

    def __init__(self, problem: Problem, recording: Recording, options: Options) -> None:
        self.problem, self.recording, self.total = problem, recording, len(recording)
        self.names, self.p = target_names(problem), len(problem.channels)
        if len(self.names) > _MOST_TARGETS:
            raise InputError(
                f"attack: {len(self.names)} channels and switches are too many for the memory and "
                f"time of the persistent rule; its limit is {_MOST_TARGETS}. Keep those that matter, "
                'or set decision.rule = "paper" with bank.max_attacked or bank.modes = "reduced".'
            )
        listed = not isinstance(options.modes, str)
        modes = requested_modes(problem, options) if listed else [self.names]
        most = self.p if options.max_attacked is None or listed else options.max_attacked
        self.limits = Limits(most, membership(problem, modes))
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
        yield from self._results(view, decided, smoothed, progress)

    def _decide(
        self, view: View, saved: Searching | None, progress: Progress
    ) -> Generator[Part, None, tuple[Decided, Smoothed]]:
        """Search, refine and smooth; again while the view proves too far from the result."""
        opening = view.rows(1, calibrate.ROWS)
        channels = calibrate.calibrate(self.problem, view.system, opening, self.total - 1)
        reference = None
        for attempt in range(_ROUNDS):
            searched = yield from self._search(view, channels, saved, progress, attempt == 0)
            pieces, saved = best_path(*searched, channels), None
            del searched
            trials = Trials(view.system, channels, self.limits, view.rows, self.total, pieces)
            refine(trials, channels, progress)
            findings = self._as_table(judge(trials, channels))
            decided = Decided(channels, as_table(sorted(trials.pieces)), findings, reference, 0)
            smoothed = self._smooth(view, decided)
            reference = self._acting(decided, smoothed)
            if attempt == _ROUNDS - 1 or not view.relinearise(reference):
                break
        return decided, smoothed

    def _search(
        self,
        view: View,
        channels: Channels,
        saved: Searching | None,
        progress: Progress,
        keep: bool,
    ) -> Generator[Part, None, Searching]:
        beam, made = (
            (saved.beam, [saved.choices]) if saved else (start_beam(view.system, channels), [])
        )

        def so_far() -> Searching:
            made[:] = [Choices(*map(np.concatenate, zip(*made, strict=True)))]
            return Searching(jax.device_get(beam), made[0])

        for first in range(1 + sum(len(part.parent) for part in made), self.total, _SEARCH_ROWS):
            progress("Searching", first, self.total)
            rows, count = view.rows(first, _SEARCH_ROWS), min(_SEARCH_ROWS, self.total - first)
            beam, choices = search(view.system, channels, self.limits, beam, rows, first, count)
            made.append(Choices(*(part[:count] for part in jax.device_get(choices))))
            if np.isneginf(beam.score).all():
                start, end = self.recording.window(first, first + count).time[[0, -1]]
                raise InputError(
                    f"model: the filter left the finite numbers between times {start:g} and "
                    f"{end:g}, whichever attack it assumed. Check the dynamics and the measurement "
                    "there (a root or logarithm of a negative number, a step too long for the "
                    "integrator) and initial.mean."
                )
            if keep:
                yield Part(checkpoint=lambda: checkpoint.pack(so_far()))
        progress("Searching", self.total, self.total)
        return so_far()

    def _smooth(self, view: View, decided: Decided) -> Smoothed:
        pieces = from_table(decided.pieces)
        return smooth(view.system, decided.channels, view.rows, self.total, pieces)

    def _as_table(self, findings: list[Finding]) -> np.ndarray:
        targets = range(len(self.names))
        rows = [(*found[:4], *(t in found.alternatives for t in targets)) for found in findings]
        return np.array(rows, float).reshape(len(findings), 4 + len(self.names))

    def _rows_of(self, decided: Decided, stretch: np.ndarray) -> tuple[slice, int]:
        """The rows and the target of a piece or finding, whose edges are steps."""
        target, first, stop = map(int, stretch[:3])
        lag = int(decided.channels.lagging[target])
        return slice(first - lag if first > 1 else 0, stop - lag * (stop < self.total)), target

    def _acting(self, decided: Decided, smoothed: Smoothed) -> np.ndarray:
        """For each row, the attacks and then the switches, reported or not."""
        on = np.zeros((self.total, len(self.names)))
        for piece in decided.pieces:
            on[self._rows_of(decided, piece)] = 1
        return np.hstack([smoothed.attack, on[:, self.p :]])

    def _results(
        self, view: View, decided: Decided, smoothed: Smoothed, progress: Progress
    ) -> Iterator[Part]:
        p, acting = self.p, self._acting(decided, smoothed)
        active, probability = np.zeros(acting.shape, bool), np.ones(self.total)
        for finding in decided.findings:
            rows, target = self._rows_of(decided, finding)
            active[rows, target] = True
            probability[rows] = np.minimum(probability[rows], finding[3])
        first, stretches = 0, events.no_stretches()
        tally = health.empty_tally(len(self.problem.model.outputs))
        for number, states in enumerate(view.states(acting, smoothed), 1):
            rows = slice(first, first + len(states.mean))
            trace, on = self.recording.window(rows.start, rows.stop), active[rows]
            estimates = Estimates(
                time=trace.time,
                state=states.mean,
                state_sd=np.sqrt(states.variance),
                attack=np.where(on[:, :p], smoothed.attack[rows], 0.0),
                attack_sd=np.where(on[:, :p], np.sqrt(smoothed.attack_variance[rows]), 0.0),
                active=on,
                probability=probability[rows],
                misfit=states.chi2 / np.where(states.dof > 0, states.dof, np.nan),
            )
            innovation = np.where(np.isnan(trace.outputs), np.nan, states.innovation)
            tally = health.add_rows(
                tally, trace.time, states.chi2, states.dof, innovation, ~on.any(1)
            )
            stretches, first = events.add_stretches(stretches, first, estimates), rows.stop
            progress("Smoothing", first, self.total)
            if number > decided.written:
                yield Part(estimates, partial(checkpoint.pack, decided._replace(written=number)))
        yield Part(summary=self._summary(decided, active, stretches, tally))

    def _summary(
        self, decided: Decided, active: np.ndarray, stretches: np.ndarray, tally: health.Tally
    ) -> Summary:
        verdict, notes = health.judge(tally)
        judged = {}
        for finding in decided.findings:
            rows, target = self._rows_of(decided, finding)
            judged[self.names[target], rows.start] = (
                finding[3],
                tuple(compress(self.names, finding[4:])),
            )
        found = []
        for event in events.as_events(stretches, self.names):
            probability, others = judged[event.name, event.first_row]
            found.append(replace(event, probability=float(probability), alternatives=others))
        if doubtful := [event for event in found if event.alternatives]:
            notes.append(
                f"{len(doubtful)} of {len(found)} events have another explanation that fits as "
                f"well: {doubtful[0].name} from time {doubtful[0].start:g} could be "
                f"{' or '.join(doubtful[0].alternatives)}. Only another sensor can tell them apart."
            )
        channels = decided.channels
        if raised := [
            f"{channel.name} {size:.2g}"
            for channel, size, sigma in zip(
                self.problem.channels,
                channels.smallest * channels.sigma,
                channels.sigma,
                strict=True,
            )
            if channel.min_size is None and size > sigma
        ]:
            notes.append(
                "The innovations are not white, so the model errs, and small offsets were taken "
                f"for its errors: below {', '.join(raised[:6])}. Set attack.min_size to choose."
            )
        changes = np.flatnonzero(np.append(True, (active[1:] != active[:-1]).any(1)))
        shares: Counter[tuple[str, ...]] = Counter()
        for row, length in zip(changes, np.diff(changes, append=self.total), strict=True):
            shares[tuple(compress(self.names, active[row]))] += int(length)
        modes = tuple(ModeScore(mode, rows / self.total) for mode, rows in shares.most_common())
        return Summary("persistent", self.total, tuple(found), modes, verdict, tuple(notes))
