"""From the chosen pieces to rows of estimates and a summary."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from nisme_jax.model.problem import Problem, target_names
from nisme_jax.model.trace import Recording
from nisme_jax.persistent.judge import Finding
from nisme_jax.persistent.pieces import WHITE, from_table
from nisme_jax.persistent.smooth import Smoothed
from nisme_jax.persistent.track import Channels
from nisme_jax.persistent.views import View
from nisme_jax.results import checkpoint, events, health
from nisme_jax.results.verdict import Estimates, ModeScore, Part, Progress, Summary


class Decided(NamedTuple):
    """A checkpoint after the search.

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


class Results:
    """The results of one recording."""

    def __init__(self, problem: Problem, recording: Recording) -> None:
        self.problem, self.recording, self.total = problem, recording, len(recording)
        self.names, self.p = target_names(problem), len(problem.channels)

    def as_table(self, findings: list[Finding]) -> np.ndarray:
        """For `Decided`."""
        targets = range(len(self.names))
        rows = [(*found[:4], *(t in found.alternatives for t in targets)) for found in findings]
        return np.array(rows, float).reshape(len(findings), 4 + len(self.names))

    def _rows_of(self, decided: Decided, stretch: np.ndarray) -> tuple[slice, int]:
        """The rows and the target of a piece or finding, whose edges are steps."""
        target, first, stop = map(int, stretch[:3])
        lag = int(decided.channels.lagging[target])
        return slice(first - lag if first > 1 else 0, stop - lag * (stop < self.total)), target

    def acting(self, decided: Decided, smoothed: Smoothed) -> np.ndarray:
        """For each row, the attacks and then the switches, reported or not."""
        on = np.zeros((self.total, len(self.names)))
        for piece in decided.pieces:
            on[self._rows_of(decided, piece)] = 1
        return np.hstack([smoothed.attack, on[:, self.p :]])

    def parts(
        self, view: View, decided: Decided, smoothed: Smoothed, progress: Progress
    ) -> Iterator[Part]:
        """The rows not yet written, then the summary."""
        p, acting = self.p, self.acting(decided, smoothed)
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
        notes += self._cautions(decided)
        if noisy := self._white_throughout(decided):
            verdict = replace(verdict, fits=False)
            notes.append(
                f"The attack on {', '.join(noisy[:6])} is like white noise and hardly ever stops. "
                "More likely the noise is set too low: run `nisme tune` on a clean recording."
            )
        changes = np.flatnonzero(np.append(True, (active[1:] != active[:-1]).any(1)))
        shares: Counter[tuple[str, ...]] = Counter()
        for row, length in zip(changes, np.diff(changes, append=self.total), strict=True):
            shares[tuple(compress(self.names, active[row]))] += int(length)
        modes = tuple(ModeScore(mode, rows / self.total) for mode, rows in shares.most_common())
        return Summary("persistent", self.total, tuple(found), modes, verdict, tuple(notes))

    def _cautions(self, decided: Decided) -> list[str]:
        channels, notes = decided.channels, []
        sizes = zip(self.problem.channels, channels.smallest * channels.sigma, strict=True)
        raised = [
            f"{channel.name} {size:.2g}" for channel, size in sizes if channel.min_size is None
        ]
        if raised and channels.erring:
            notes.append(
                "The innovations are not white, so the model errs, and small offsets were taken "
                f"for its errors: below {', '.join(raised[:6])}. Set attack.min_size to choose."
            )
        if channels.widening:
            notes.append(
                "The first rows contradict initial.mean, so it was set aside. Correct it, or raise "
                "initial.covariance."
            )
        return notes

    def _white_throughout(self, decided: Decided) -> list[str]:
        rows = np.zeros(len(self.names))
        for piece in from_table(decided.pieces):
            rows[piece.target] += (piece.stop - piece.first) * (piece.shape == WHITE)
        return list(compress(self.names, rows > 0.7 * self.total))
