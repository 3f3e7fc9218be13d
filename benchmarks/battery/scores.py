"""One run's result against its truth."""

from collections.abc import Sequence
from typing import Any, Protocol

import nisme_jax as nisme
from benchmarks import scoring
from benchmarks.battery.runs import Run, TrueEvent

SURE, LIKELY = 0.99, 0.9
LEAST_EXACT = 0.9


class Stretch(Protocol):
    @property
    def first_row(self) -> int: ...

    @property
    def last_row(self) -> int: ...


def score(run: Run, result: nisme.Result) -> dict[str, Any]:
    """A reported event is true if it overlaps a simulated attack on the channel that it names.

    Returns:
        exact: the share of rows with every listed channel named rightly.
        events: `(probability, whether it is true)` for each reported event.
        attacks: for each simulated attack, the highest probability of an event on it, or None.
        kinds: for each simulated attack, the kind of the longest event on it, or None.
        false_events: how many reported events are not true.
        wrong: whether there is a false event, or under 90% of rows are exact.
        anomalies: how many were reported.
        anomaly, suspected: whether one overlaps an attack, and has its channel as first suspect.
        coverage: the share of true states inside their 95% bands.
        truth, found: the attacks and the findings, in words.
    """
    events, anomalies = result.summary.events, getattr(result.summary, "anomalies", ())
    matches = [[e.name == a.name and _overlap(e, a) for a in run.events] for e in events]
    false_events = sum(not any(row) for row in matches)
    best = [
        max((e.probability for e, row in zip(events, matches, strict=True) if row[k]), default=None)
        for k in range(len(run.events))
    ]
    overlapping = [(seen, a) for seen in anomalies for a in run.events if _overlap(seen, a)]
    exact = scoring.detection(run.problem, run.trace, result.estimates.active, run.truth).exact
    return {
        "run": run.label,
        "exact": exact,
        "events": [(e.probability, any(row)) for e, row in zip(events, matches, strict=True)],
        "attacks": best,
        "kinds": [_kind(a, events) for a in run.events],
        "false_events": false_events,
        "wrong": bool(false_events or exact < LEAST_EXACT),
        "anomalies": len(anomalies),
        "anomaly": bool(overlapping),
        "suspected": any(tuple(seen.suspects[:1]) == (a.name,) for seen, a in overlapping),
        "coverage": scoring.errors(
            run.problem, run.trace, result.estimates, run.truth
        ).state_coverage,
        "truth": _truth(run),
        "found": _listed(
            [f"{e.name} {_rows(e)} p={e.probability:.3f}" for e in events]
            + [f"anomaly {_rows(seen)} ({' '.join(seen.suspects[:3])})" for seen in anomalies]
        ),
    }


def failure(run: Run, error: Exception) -> dict[str, Any]:
    """The score of a run that gave no result: nothing found, and no row right."""
    return {
        "run": run.label,
        "exact": 0.0,
        "events": [],
        "attacks": [None] * len(run.events),
        "kinds": [None] * len(run.events),
        "false_events": 0,
        "wrong": True,
        "anomalies": 0,
        "anomaly": False,
        "suspected": False,
        "coverage": 0.0,
        "truth": _truth(run),
        "found": type(error).__name__,
        "error": str(error),
    }


def _kind(attack: TrueEvent, events: Sequence[Any]) -> str | None:
    own = [event for event in events if event.name == attack.name and _overlap(event, attack)]
    return max(own, key=lambda e: e.last_row - e.first_row).kind if own else None


def _truth(run: Run) -> str:
    return _listed([f"{a.name} {_rows(a)} {a.size:.1f}σ" for a in run.events])


def _overlap(one: Stretch, other: Stretch) -> bool:
    return one.first_row <= other.last_row and other.first_row <= one.last_row


def _rows(stretch: Stretch) -> str:
    return f"{stretch.first_row}-{stretch.last_row}"


def _listed(phrases: Sequence[str]) -> str:
    return ", ".join(phrases) or "nothing"
