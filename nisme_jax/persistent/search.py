"""The search over a whole recording, under one model of the plant and its errors.

Each round filters with the signals found so far taken out, scans what is left, and looks into
the stretches that stand out. A nonlinear plant is thereby linearised ever nearer to the truth.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from nisme_jax.model.options import Options
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Recording
from nisme_jax.persistent import pairing, settings
from nisme_jax.persistent.attacks import Plan, Segment, events_of
from nisme_jax.persistent.edges import fit_edges
from nisme_jax.persistent.explanation import Explanation
from nisme_jax.persistent.fitting import shapes
from nisme_jax.persistent.local import extended, improved, planted
from nisme_jax.persistent.passes import Passes, Span
from nisme_jax.persistent.seeds import COMPARABLE, Seed, may_echo, without_echoes
from nisme_jax.persistent.stretch import Cramped, Scope, Stretch

_MOST_ROUNDS, _MOST_TRIES = 10, 2
_REACH, _WIDEST_REACH = 512, 8192
"""The rows on either side of a finding that its stretch takes in: at first, and at most."""
_NEIGHBOURING = 256
"""Events this near on the same source are decided together."""
_PEAK = 2.0
"""A signal is taken to stay under this many times the size at which it was seen."""
_GROWTH = 20.0
"""The most by which an open line's effect is taken to grow, as its ends drift apart."""
_DECISIVE = 0.9999
_ALIKE_ROWS = 0.8
"""An event is the one that was confirmed if they share this much of their rows."""
_REFUSED = 1.5
"""A seed that led nowhere is tried again only if its test has grown by this factor."""


@dataclass
class Agenda:
    """What the search has yet to do, and what it need not do again.

    Attributes:
        seeds, doubtful: still to be looked into in this round.
        refiltered: the filter has run since the last scan.
        paired: edges have been paired anew since a seed last led to anything.
    """

    rounds: int = 0
    seeds: list[Seed] = field(default_factory=list)
    doubtful: list[Span] = field(default_factory=list)
    confirmed: list[Span] = field(default_factory=list)
    refused: list[Seed] = field(default_factory=list)
    followed: list[Seed] = field(default_factory=list)
    refiltered: bool = False
    paired: bool = True


class Search:
    """`step` does one piece of work, until the search is `settled`.

    Args:
        margin: all evidence is divided by this, on top of the problem's limits.

    Attributes:
        hopeless: says of a plan whether it is a sign of a wrong model. The search then stops.
    """

    def __init__(
        self, problem: Problem, recording: Recording, options: Options, margin: float
    ) -> None:
        self.problem, self.recording, self.total = problem, recording, len(recording)
        self.passes, self.margin = Passes(problem, recording, options), margin
        self.watch = self.passes.watch
        few = self.watch.is_wide and problem.mismatch.learnt
        self._most_suspects = settings.LEARNT_SUSPECTS if few else settings.SUSPECTS
        self.found = Explanation(self.total, len(self.watch.sources))
        self.agenda = Agenda(rounds=1, seeds=without_echoes(self.watch, self.passes.seeds))
        self.hopeless: Callable[[Plan], bool] = lambda plan: False

    @property
    def settled(self) -> bool:
        return not (self.agenda.seeds or self.agenda.doubtful)

    def step(self) -> None:
        """Look into the next seed, or else again at an event that the last round left in doubt."""
        agenda = self.agenda
        if agenda.seeds:
            self._follow(agenda.seeds.pop(0))
        elif self._is_doubtful(span := agenda.doubtful.pop(0)):
            agenda.confirmed.append(span)
            self._look_into(span, None)
        if self.settled:
            self._next_round()

    def probe(self, seed: Seed, inflation: float) -> tuple[Segment, float]:
        """The steady signal that suits `seed`, and the log odds for it. The plan stays as it is."""
        span = Span(seed.source, seed.first, seed.stop)
        scope = self._scope(span, [seed.source], Plan(), span.first - _REACH, span.stop + _REACH)
        stretch = self._stretch(scope._replace(inflation=inflation))
        steady = shapes(self.watch, *span, seed.amplitude)[0]
        plan, steady = fit_edges(stretch, Plan({steady}), steady)
        return steady, stretch.score(plan) - stretch.score(Plan())

    def _follow(self, seed: Seed) -> None:
        agenda, before = self.agenda, _spans(self.found.plan)
        span = Span(seed.source, seed.first, seed.stop)
        worthwhile = seed.test > settings.CHANGE_NATS * self.passes.inflation(span, self.margin)
        gain = self._look_into(span, seed) if worthwhile else 0.0
        if not (changed := _spans(self.found.plan) ^ before):
            agenda.refused.append(seed)
            agenda.seeds = [other for other in agenda.seeds if not self._recurs(other)]
            return
        agenda.followed.append(seed)
        causes, agenda.paired = {seed.source, *(span.source for span in changed)}, False
        agenda.seeds = [
            other
            for other in agenda.seeds
            if not may_echo(self.watch, other, causes, gain) or _apart(other, seed, changed)
        ]

    def _next_round(self) -> None:
        agenda = self.agenda
        if not agenda.paired:
            self._pair_anew()
        self._refilter_if_stale(range(self.total), self.watch.scanned.tolist())
        if agenda.refiltered:
            self.passes.rescan()
        agenda.rounds, agenda.refiltered = agenda.rounds + 1, False
        if agenda.rounds <= _MOST_ROUNDS:
            untried = [
                seed
                for seed in self.passes.seeds
                if not (self._was_refused(seed) or self._recurs(seed))
            ]
            agenda.seeds = without_echoes(self.watch, untried)
            agenda.doubtful = [s for s in sorted(_spans(self.found.plan)) if self._is_doubtful(s)]

    def _look_into(self, span: Span, seed: Seed | None) -> float:
        """Improve the plan around `span`, from `seed` if there is one. Returns the gain in nats."""
        related, room = self.watch.related(span.source), self.passes.room(span)
        events = events_of(s for s in self.found.plan if s.source in related and s.first in room)
        near = {
            segment
            for event in events
            if _within(event, span, settings.ADJOINING_ROWS)
            for segment in event
        }
        involved = {span.source, *(segment.source for segment in near)}
        neighbours = (
            e for e in events if e[0].source in involved and _within(e, span, _NEIGHBOURING)
        )
        rivals = self._rivals(span, seed)
        suspects = self._suspects(span, seed, involved, rivals)
        old = Plan(
            segment for event in neighbours for segment in event if segment.source in suspects
        )
        spans = {span, *_spans(old)}
        first, stop = min(s.first for s in spans), max(s.stop for s in spans)
        complete = len(rivals) <= self._most_suspects or not (seed or self.agenda.seeds)
        amplitude = _PEAK * max([*map(self._size, old), seed.amplitude if seed else 0.0])
        cell = self._cell(old, seed)
        reach = max(_REACH, (stop - first) // 2)
        while True:
            ahead = max(reach, self.watch.memory[span.source])
            scope = self._scope(span, suspects, old, first - reach, stop + ahead)
            whole = scope.rows == room and len(room) < self.total
            may_widen = reach < max(_WIDEST_REACH, 2 * (stop - first)) and not whole
            stretch = self._stretch(
                scope._replace(
                    may_widen=may_widen, complete=complete, amplitude=amplitude, cell=cell
                )
            )
            try:
                new = planted(stretch, old, seed) if seed else old
                if seed and new == old:
                    return 0.0
                new, verdicts = improved(stretch, new, near | (new - old), self.hopeless)
                if stretch.is_spent:  # what is left is reported as an anomaly
                    self.agenda.followed += [seed] * _MOST_TRIES if seed else []
                    return 0.0
                finer = max(self.passes.inflation(s, self.margin, most=np.inf) for s in spans)
                if (sharp := stretch.at_most(finer)) is not stretch:
                    new, verdicts = extended(sharp, new, verdicts)
                break
            except Cramped:
                reach *= 4
        self.found.replace(stretch, old, new, verdicts)
        for event in events_of(new):
            if event[0] in verdicts and self._is_final(event, stretch):
                self.agenda.confirmed.extend(_spans(event))
        return stretch.score(new) - stretch.score(old)

    def _pair_anew(self) -> None:
        """Events that change have no odds, so the next round fits and judges them."""
        self.agenda.paired = True
        for source, segments in list(pairing.groups(self.watch, self.found.plan)):
            span = Span(source, segments[0].first, max(segment.stop for segment in segments))
            is_split = self.passes.upset[span.first : span.stop].any()
            if is_split or not (old := Plan(segments)) <= self.found.plan:
                continue
            suspects = list(dict.fromkeys([source, *(segment.source for segment in segments)]))
            scope = self._scope(span, suspects, old, span.first - _REACH, span.stop + _REACH)
            stretch = self._stretch(scope)
            if (new := stretch.best(old, pairing.pairings(stretch, old, source))) != old:
                self.found.replace(stretch, old, new, {})

    def _size(self, segment: Segment) -> float:
        signal = self.found.signals[segment.first : segment.stop, segment.source]
        return float(np.abs(signal).max() / self.watch.null.sigma[segment.source])

    def _cell(self, segments: Iterable[Segment], seed: Seed | None = None) -> int:
        cells = [self.watch.cell(s.source, self._size(s), s.rows) for s in segments]
        if seed:
            cells.append(self.watch.cell(seed.source, seed.amplitude, seed.stop - seed.first))
        return min(cells, default=1)

    def _rivals(self, span: Span, seed: Seed | None) -> list[int]:
        """Those related, less switches far too weak. Among many, their tests must come near."""
        watch = self.watch
        least = seed.amplitude / _GROWTH if seed and not watch.memory[span.source] else 0.0
        rivals = [other for other in watch.related(span.source) if watch.largest[other] >= least]
        if not watch.is_wide:
            return rivals
        own, *tests = self.passes.tests([span.source, *rivals], span, unexplained=seed is None)
        return list(compress(rivals, np.greater_equal(tests, COMPARABLE * own)))

    def _suspects(
        self, span: Span, seed: Seed | None, involved: set[int], rivals: list[int]
    ) -> list[int]:
        """Those `involved`, and then in turn the most alike and those with the largest tests."""
        if len(rivals) > self._most_suspects:
            tests = self.passes.tests(rivals, span, unexplained=seed is None)
            by_test = [rivals[index] for index in np.argsort(-tests, kind="stable")]
            rivals = [source for pair in zip(by_test, rivals, strict=True) for source in pair]
        seeded = [other.source for other in seed.others] if seed else []
        ranked = dict.fromkeys([span.source, *sorted(involved), *seeded, *rivals])
        return list(ranked)[: self._most_suspects]

    def _scope(self, span: Span, suspects: list[int], old: Plan, first: int, stop: int) -> Scope:
        room = self.passes.room(span)
        rows = range(max(first, room.start), min(stop, room.stop))
        inflation = max(self.passes.inflation(one, self.margin) for one in {span, *_spans(old)})
        return Scope(suspects, rows, self.found.plan - old, inflation)

    def _stretch(self, scope: Scope) -> Stretch:
        """A stretch corrects the filter for its suspects alone, so it must know of the others."""
        related = self.watch.related(scope.suspects[0])
        self._refilter_if_stale(scope.rows, [s for s in related if s not in scope.suspects])
        known = self.found.fixed_signals(scope)
        return Stretch(self.watch, self.passes.nominal, self.passes.smoothed, scope, known)

    def _refilter_if_stale(self, rows: range, sources: Sequence[int]) -> None:
        if self.passes.is_stale(self.found.signals, rows, sources):
            self.passes.refilter(signals=self.found.signals.copy())
            self.agenda.refiltered = True

    def _is_final(self, event: Sequence[Segment], stretch: Stretch) -> bool:
        """Whether a second look, under a filter that knows of `event`, would tell nothing new."""
        ((source, first, stop),) = _spans(event)
        others = (s for s in stretch.fixed if s.source in stretch.suspects and s.model.hostile)
        if any(segment.overlaps(first - 1, stop + 1) for segment in others):
            return False
        if stretch.cell > self._cell(event):
            return False
        known = np.mean(self.passes.nominal.signals[first:stop, source] != 0)
        if known > _ALIKE_ROWS or not any(segment.model.hostile for segment in event):
            return True
        on_switch = self.watch.is_switch(source)
        if stretch.complete and not on_switch and self.passes.nominal.is_straight(stretch.rows):
            return True
        # A supple shape may only have been following the error of a poor linearisation.
        plain = self.problem.model.is_linear or not any(segment.model.supple for segment in event)
        return plain and self.found.odds[event[0]].probability > _DECISIVE

    def _is_doubtful(self, span: Span) -> bool:
        """Whether `span` is still an event's, and that event lacks its odds or a second look."""

        def alike(other: Span) -> bool:
            shared = min(span.stop, other.stop) - max(span.first, other.first)
            return shared >= _ALIKE_ROWS * (
                max(span.stop, other.stop) - min(span.first, other.first)
            )

        events = events_of(s for s in self.found.plan if s.source == span.source)
        event = next((event for event in events if span in _spans(event)), None)
        confirmed = any(
            other.source == span.source and alike(other) for other in self.agenda.confirmed
        )
        return event is not None and not (confirmed and event[0] in self.found.odds)

    def _recurs(self, seed: Seed) -> bool:
        """Whether a large or learnt model has lost its way here, so that more looks are wasted."""
        limited = self.watch.is_wide or self.problem.mismatch.learnt
        related = self.watch.related(seed.source) if limited else []
        same = (old for old in self.agenda.followed if old.source in related)
        return sum(old.first < seed.stop and seed.first < old.stop for old in same) >= _MOST_TRIES

    def _was_refused(self, seed: Seed) -> bool:
        same = (old for old in self.agenda.refused if old.source == seed.source)
        near = (old for old in same if old.first < seed.stop and seed.first < old.stop)
        return any(seed.nats < _REFUSED * old.nats for old in near)


def _spans(segments: Iterable[Segment]) -> set[Span]:
    return {Span(event[0].source, event[0].first, event[-1].stop) for event in events_of(segments)}


def _within(event: Sequence[Segment], span: Span, rows: int) -> bool:
    return event[0].first - rows <= span.stop and span.first <= event[-1].stop + rows


def _apart(other: Seed, seed: Seed, changed: set[Span]) -> bool:
    """Whether `other` is no echo of what `seed` led to. If it may be, the next round will tell."""
    gap = min(max(span.first - other.stop, other.first - span.stop) for span in changed)
    return gap > (_REACH if other.nats < COMPARABLE * seed.nats else 1)
