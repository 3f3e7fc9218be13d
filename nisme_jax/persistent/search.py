"""The search over a whole recording, under one model of the plant and its errors.

Each round filters with the signals found so far taken out, scans what is left, and looks into
the stretches that stand out. A nonlinear plant is thereby linearised ever nearer to the truth.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nisme_jax.kalman.nominal import Nominal
from nisme_jax.kalman.scan import Scan, null_of
from nisme_jax.kalman.screening import screened
from nisme_jax.kalman.smoother import Smoothed, smooth
from nisme_jax.model.options import Options
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Recording
from nisme_jax.persistent import freezes, settings
from nisme_jax.persistent.attacks import Plan, Segment, events_of
from nisme_jax.persistent.explanation import Explanation
from nisme_jax.persistent.local import improved, planted
from nisme_jax.persistent.seeds import COMPARABLE, Seed, find_seeds
from nisme_jax.persistent.stretch import Cramped, Scope, Stretch
from nisme_jax.persistent.watch import watch_of

_MOST_ROUNDS = 10
_REACH, _WIDEST_REACH = 512, 8192
"""The rows on either side of a finding that its stretch takes in: at first, and at most."""
_NEIGHBOURING = 256
"""Events this near on the same source are decided together."""
_DECISIVE = 0.9999
_ALIKE_ROWS = 0.8
"""An event is the one that was confirmed if they share this much of their rows."""
_MOVED_SIGMAS = 0.1
"""The filter runs again if a signal has changed by this much in root mean square."""
_REFUSED = 1.5
"""A seed that led nowhere is tried again only if its test has grown by this factor."""


class Span(NamedTuple):
    """Where an event is."""

    source: int
    first: int
    stop: int


@dataclass
class Agenda:
    """What the search has yet to do, and what it need not do again.

    Attributes:
        seeds, doubtful: still to be looked into in this round.
        refiltered: the filter has run since the last scan.
    """

    rounds: int = 0
    seeds: list[Seed] = field(default_factory=list)
    doubtful: list[Span] = field(default_factory=list)
    confirmed: list[Span] = field(default_factory=list)
    refused: list[Seed] = field(default_factory=list)
    refiltered: bool = False


class Search:
    """`step` does one piece of work, until the search is `settled`.

    Args:
        margin: all evidence is divided by this, on top of the problem's limits.

    Attributes:
        nominal, smoothed: the latest pass, with the signals of `found` taken out.
        scan: the tests of the latest round's pass.
        freezes: the runs of one value that were left out.
        hopeless: says of a plan whether it is a sign of a wrong model. The search then stops.
    """

    def __init__(
        self, problem: Problem, recording: Recording, options: Options, margin: float
    ) -> None:
        self.problem, self.recording, self.total = problem, recording, len(recording)
        self.margin, self.agenda = margin, Agenda()
        self.hopeless: Callable[[Plan], bool] = lambda plan: False
        self._first_pass(hold=options.gains == "auto")
        self.found = Explanation(*self.smoothed.score.shape)
        period = float(np.median(np.diff(recording.window(0, _WIDEST_REACH).time)))
        self.watch = watch_of(problem, options, null_of(self.nominal, self.smoothed), period)
        self._start_round(rescan=True)
        self._unexplained = self.smoothed

    @property
    def settled(self) -> bool:
        return not (self.agenda.seeds or self.agenda.doubtful)

    def step(self) -> None:
        """Look into the next seed, or else again at an event that the last round left in doubt."""
        agenda = self.agenda
        if agenda.seeds:
            seed, before = agenda.seeds.pop(0), _spans(self.found.plan)
            self._look_into(Span(seed.source, seed.first, seed.stop), seed)
            if changed := _spans(self.found.plan) ^ before:
                related = self.watch.related(seed.source).tolist()
                agenda.seeds = [
                    s for s in agenda.seeds if s.source not in related or _apart(s, seed, changed)
                ]
            else:
                agenda.refused.append(seed)
        elif (span := agenda.doubtful.pop(0)) in self._unconfirmed():
            agenda.confirmed.append(span)
            self._look_into(span, None)
        if self.settled:
            if self._is_stale(range(self.total), self.watch.scanned):
                self._filter()
            self._start_round(rescan=agenda.refiltered)

    def restore(self, agenda: Agenda, found: Explanation, **nominal: np.ndarray) -> None:
        """Go on from a saved state. `nominal` is what the latest pass was given."""
        self.agenda, self.found, self.nominal = agenda, found, self.nominal.again(**nominal)
        self.smoothed = smooth(self.nominal)
        self.scan = Scan(self.watch.null, self.smoothed, self.watch.scanned)

    def _start_round(self, rescan: bool) -> None:
        agenda, seeds = self.agenda, []
        if rescan:
            self.nominal, self.smoothed = screened(self.nominal, self.smoothed)
            self.scan = Scan(self.watch.null, self.smoothed, self.watch.scanned)
            seeds = [s for s in find_seeds(self.watch, self.scan) if not self._was_refused(s)]
        agenda.rounds, agenda.refiltered = agenda.rounds + 1, False
        if agenda.rounds <= _MOST_ROUNDS:
            agenda.seeds, agenda.doubtful = seeds, self._unconfirmed()

    def _first_pass(self, hold: bool) -> None:
        """Leave out each long repeat, unless the plant proves to have been at rest."""
        self.freezes = list(freezes.repeats(self.recording))
        while True:
            ignored = np.zeros((self.total, len(self.problem.model.outputs)), bool)
            for freeze in self.freezes:
                ignored[freeze.first : freeze.stop, freeze.output] = True
            self.nominal = Nominal(self.problem, self.recording, ignored=ignored, hold=hold).run()
            self.smoothed = smooth(self.nominal)
            moved = [f for f in self.freezes if freezes.has_moved(self.nominal, self.smoothed, f)]
            if moved == self.freezes:
                return
            self.freezes = moved

    def _is_stale(self, rows: range, sources: Sequence[int] | np.ndarray) -> bool:
        """Whether what was found there differs from what the latest pass took out."""
        found, used = (
            t[rows.start : rows.stop, sources] for t in (self.found.signals, self.nominal.signals)
        )
        moved = (found - used) / self.watch.null.sigma[sources]
        return bool(
            (np.sum(moved**2, 0) > _MOVED_SIGMAS**2 * np.count_nonzero(moved, axis=0)).any()
        )

    def _filter(self) -> None:
        self.nominal = self.nominal.again(signals=self.found.signals.copy())
        self.smoothed, self.agenda.refiltered = smooth(self.nominal), True

    def _look_into(self, span: Span, seed: Seed | None) -> None:
        """Improve the plan around `span`, from `seed` if there is one."""
        related = self.watch.related(span.source).tolist()
        events = [event for event in events_of(self.found.plan) if event[0].source in related]
        near = [s for event in events if _within(event, span, 0) for s in event]
        own = (
            event for event in events if event[0].source in {span.source, *(s.source for s in near)}
        )
        live = {*near, *(s for event in own if _within(event, span, _NEIGHBOURING) for s in event)}
        suspects = list(
            dict.fromkeys(
                [span.source, *sorted(s.source for s in live), *self._ranked(related, span, seed)]
            )
        )
        suspects = suspects[: settings.SUSPECTS]
        old = Plan(segment for segment in live if segment.source in suspects)
        first, stop = min(s.first for s in (span, *old)), max(s.stop for s in (span, *old))
        reach, inflation = max(_REACH, (stop - first) // 2), self.margin * self._inflation(span)
        while True:
            rows = range(max(first - reach, 0), min(stop + reach, self.total))
            may_widen = reach < max(_WIDEST_REACH, 2 * (stop - first))
            scope = Scope(suspects, rows, self.found.plan - old, inflation, may_widen)
            if self._is_stale(rows, sorted(set(related) - set(suspects))):
                self._filter()
            known = self.found.fixed_signals(scope)
            stretch = Stretch(self.watch, self.nominal, self.smoothed, scope, known)
            try:
                new = planted(stretch, old, seed) if seed else old
                new, verdicts = improved(stretch, new, {*near, *(new - old)}, self.hopeless)
                break
            except Cramped:
                reach *= 4
        if near or new != old:
            self.found.replace(stretch, old, new, verdicts)
        for event in (event for event in events_of(new) if event[0] in verdicts):
            if self._is_final(event, stretch):
                self.agenda.confirmed.extend(_spans(event))

    def _ranked(self, related: list[int], span: Span, seed: Seed | None) -> list[int]:
        """`related` in turn by their likeness to the source of `span`, and by their tests in it."""
        if len(related) <= settings.SUSPECTS:
            return related
        smoothed = self.smoothed if seed else self._unexplained
        tests = self._strongest(smoothed, np.array(related), span).max(0)
        by_test = [related[index] for index in np.argsort(-tests, kind="stable")]
        return [source for pair in zip(by_test, related, strict=True) for source in pair]

    def _strongest(self, smoothed: Smoothed, sources: np.ndarray, span: Span) -> np.ndarray:
        """The largest test of each of `sources` around `span`, for each length of window."""
        slack = (span.stop - span.first) // 4 + 1
        rows = slice(max(span.first - slack, 0), span.stop + slack)
        return np.array([w.nats.max(0) for w in Scan(self.watch.null, smoothed, sources, rows)])

    def _is_final(self, event: Sequence[Segment], stretch: Stretch) -> bool:
        """Whether a second look, under a filter that knows of `event`, would tell nothing new."""
        (span,) = _spans(event)
        others = (s for s in stretch.fixed if s.source in stretch.suspects and s.model.hostile)
        if any(s.overlaps(span.first - 1, span.stop + 1) for s in others):
            return False
        known = np.mean(self.nominal.signals[span.first : span.stop, span.source] != 0)
        if known > _ALIKE_ROWS or not any(segment.model.hostile for segment in event):
            return True
        plain = self.problem.model.is_linear or not any(segment.model.supple for segment in event)
        return plain and self.found.odds[event[0]].probability > _DECISIVE

    def _unconfirmed(self) -> list[Span]:
        def alike(one: Span, other: Span) -> bool:
            shared = min(one.stop, other.stop) - max(one.first, other.first)
            whole = max(one.stop, other.stop) - min(one.first, other.first)
            return one.source == other.source and shared >= _ALIKE_ROWS * whole

        spans, confirmed = sorted(_spans(self.found.plan)), set(self.agenda.confirmed)
        return [s for s in spans if s not in confirmed and not any(alike(s, c) for c in confirmed)]

    def _was_refused(self, seed: Seed) -> bool:
        same = (old for old in self.agenda.refused if old.source == seed.source)
        near = (old for old in same if old.first < seed.stop and seed.first < old.stop)
        return any(seed.nats < _REFUSED * old.nats for old in near)

    def _inflation(self, span: Span) -> float:
        """By how much the limits lower the strongest test in `span`, with no signal taken out."""
        table = self.watch.inflation[:, span.source]
        if table.min() == table.max():
            return float(table[0])
        tests = self._strongest(self._unexplained, np.array([span.source]), span)
        strongest = tests[:, 0] + np.finfo(float).eps
        return float(strongest.max() / (strongest / table[: len(strongest)]).max())


def _spans(segments: Iterable[Segment]) -> set[Span]:
    return {Span(event[0].source, event[0].first, event[-1].stop) for event in events_of(segments)}


def _within(event: Sequence[Segment], span: Span, rows: int) -> bool:
    return event[0].first - rows <= span.stop and span.first <= event[-1].stop + rows


def _apart(other: Seed, seed: Seed, changed: set[Span]) -> bool:
    """Whether `other` is no echo of what `seed` led to. If it may be, the next round will tell."""
    gap = min(max(span.first - other.stop, other.first - span.stop) for span in changed)
    return gap > (_REACH if other.nats < COMPARABLE * seed.nats else 1)
