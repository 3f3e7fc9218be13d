"""The search within one stretch: from a seed to segments that no move improves."""

from collections.abc import Callable, Iterable, Sequence

from nisme_jax.persistent.attacks import (
    NOISE,
    WALK,
    Plan,
    Segment,
    event_of,
    events_of,
    in_order,
    inserted,
)
from nisme_jax.persistent.edges import Edge, grown
from nisme_jax.persistent.fitting import fit, shapes
from nisme_jax.persistent.odds import Verdict, judge
from nisme_jax.persistent.rivals import rivals_of
from nisme_jax.persistent.seeds import Seed
from nisme_jax.persistent.stretch import Stretch

_AROUND = 24
"""A seed shorter than this is also tried with this many rows on either side."""
_PROMISING_NATS = 12.0
"""A seed is taken up if it starts within this of paying for itself: one edge and a push's cost."""
_MOST_MOVES = 10
"""After this many, events are only judged. The next round takes up what is left."""


def planted(stretch: Stretch, plan: Plan, seed: Seed) -> Plan:
    """`plan` with the best segment that `seed` suggests, or as it is if none is promising."""
    watch, rows, (_, source, first, stop, amplitude) = stretch.watch, stretch.rows, seed
    covered = [s for s in in_order(plan) if s.source == source and s.overlaps(first, stop)]
    amplitude = max([amplitude, *(stretch.amplitude(plan, [s]) for s in covered)])
    segments = shapes(watch, source, first, stop, amplitude)
    steady = segments[0]
    if stop - first < _AROUND:
        low, high = max(first - _AROUND, rows.start), min(stop + _AROUND, rows.stop)
        for span in ((low, stop), (first, high), (low, high)):
            segments += [
                s for s in shapes(watch, source, *span, amplitude) if s.model in (WALK, NOISE)
            ]
    for old in covered:
        segments += shapes(watch, source, min(first, old.first), max(stop, old.stop), amplitude)
    trials = [inserted(plan, [segment]) for segment in segments]
    least = stretch.scores([plan, *trials])[0] - _PROMISING_NATS
    if watch.fading[source] and not covered and stretch.score(trials[0]) > least:
        # Only one edge may be in the window. A steady signal ends where the sensor agrees again.
        trials += grown(stretch, plan, [Edge(steady, is_stop) for is_stop in (True, False)])
    scores = stretch.scores(trials)
    return trials[int(scores.argmax())] if scores.max() > least else plan


def improved(
    stretch: Stretch, plan: Plan, waiting: Iterable[Segment], hopeless: Callable[[Plan], bool]
) -> tuple[Plan, dict[Segment, Verdict]]:
    """Fit, join, drop and exchange the `waiting` segments, and any that this disturbs.

    It stops at a plan that is `hopeless`. Returns the plan, and the verdict on each event that was looked at, under its first segment.
    """
    waiting, verdicts = set(waiting), {}
    for move in range(2 * _MOST_MOVES):
        if not (waiting := waiting & plan) or hopeless(plan):
            break
        before, event = plan, event_of(plan, in_order(waiting)[0])
        for segment in event:
            if segment in plan & waiting:
                plan, last = fit(stretch, plan, segment)
        event = event_of(plan, last)
        moved = {s for s in plan - before if s.source != last.source}
        waiting = (waiting | moved) - set(event)
        may_change = move < _MOST_MOVES
        better = stretch.best(plan, _simpler(stretch, plan, event) if may_change else [])
        if better == plan:
            rivals = rivals_of(stretch, plan, event)
            better = stretch.best(plan, rivals.all() if may_change else [])
            verdicts[event[0]] = judge(stretch, plan, event, rivals)
        changed = better ^ plan
        waiting |= {s for s in better if any(s.overlaps(c.first - 1, c.stop + 1) for c in changed)}
        plan = better
    return plan, {event[0]: verdicts[event[0]] for event in events_of(plan) if event[0] in verdicts}


def _simpler(stretch: Stretch, plan: Plan, event: Sequence[Segment]) -> list[Plan]:
    """`plan` without one of the event's segments, or with neighbours on its source joined."""
    source = event[0].source
    same = in_order(s for s in plan if s.source == source)
    low = same.index(event[0])
    near = same[max(low - 1, 0) : low + len(event) + 1]
    runs = [near[at : at + 2] for at in range(len(near) - 1)] + [list(event)] * (len(event) > 2)
    plans = [plan - {segment} for segment in event if len(event) > 1]
    for run in runs:
        first, stop = run[0].first, run[-1].stop
        joined = [segment._replace(first=first, stop=stop) for segment in run]
        if stop - first < 1.5 * sum(segment.rows for segment in run):
            joined += shapes(stretch.watch, source, first, stop, stretch.amplitude(plan, run))
        plans += [plan - set(run) | {segment} for segment in joined]
    return plans
