"""From pages and their findings to rows of estimates, and to one summary of them all."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from nisme_jax.kalman.nominal import Pass
from nisme_jax.model.problem import target_names, wrap
from nisme_jax.model.trace import runs_of
from nisme_jax.persistent.findings import Attack, Findings
from nisme_jax.persistent.page import Page
from nisme_jax.results.verdict import (
    Anomaly,
    Estimates,
    Event,
    Health,
    ModeScore,
    Outliers,
    Summary,
)


def estimates_of(page: Page, findings: Findings, fit: Pass) -> Estimates:
    """All rows of the page. `fit` is the pass whose χ² is reported."""
    problem, rows = page.nominal.problem, page.catalogue.rows
    model, channels = problem.model, len(problem.channels)
    signal, variance = np.zeros((2, rows, channels))
    active = np.zeros((rows, len(target_names(problem))), bool)
    probability = np.ones(rows)
    for attack in findings.attacks:
        own = slice(attack.first, attack.stop)
        active[own, attack.target] = True
        probability[own] = np.minimum(probability[own], attack.probability)
        if attack.target < channels:
            signal[own, attack.target], variance[own, attack.target] = (
                attack.signal,
                attack.variance,
            )
    states, dof = slice(len(model.states)), fit.present.sum(1)
    return Estimates(
        time=page.nominal.rows.time,
        state=np.asarray(wrap(model, model.states, page.bands.state[:, states])),
        state_sd=np.sqrt(page.bands.variance[:, states]),
        attack=signal,
        attack_sd=np.sqrt(variance),
        active=active,
        probability=probability,
        misfit=fit.chi2 / np.where(dof > 0, dof, np.nan),
    )


@dataclass
class Ledger:
    """What the pages so far have found.

    Attributes:
        outliers: for each sensor, the first and last row of each stretch of them.
        modes: the rows of each set of targets, whose names are joined as JSON.
    """

    events: list[Event] = field(default_factory=list)
    small: list[Event] = field(default_factory=list)
    anomalies: list[Anomaly] = field(default_factory=list)
    outliers: dict[str, list[list[int]]] = field(default_factory=dict)
    modes: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    settled: bool = True

    def add(self, page: Page, findings: Findings, estimates: Estimates) -> None:
        """The first rows of a page: those of `estimates`."""
        problem, time, start = page.nominal.problem, estimates.time, page.nominal.first
        for events, attacks in ((self.events, findings.attacks), (self.small, findings.small)):
            for attack in sorted(attacks, key=lambda attack: (attack.first, attack.target)):
                if attack.first < len(time):
                    event = _event(page, attack.on(attack.first, min(attack.stop, len(time))))
                    _append(events, event, goes_on=attack.first == 0)
        for first, stop, suspects, note in findings.anomalies:
            if first <= (last := min(stop, len(time)) - 1):
                times, rows = time[[first, last]].tolist(), (start + first, start + last)
                self.anomalies.append(Anomaly(times[0], times[1], *rows, suspects, note))
        for name, column in zip(
            problem.model.outputs, findings.outliers[: len(time)].T, strict=True
        ):
            for first, stop in (start + runs_of(column)).tolist():
                self.outliers.setdefault(name, []).append([first, stop - 1])

        active = estimates.active
        changes = np.flatnonzero(np.append(True, (active[1:] != active[:-1]).any(1)))
        for row, length in zip(changes, np.diff(changes, append=len(active)).tolist(), strict=True):
            mode = json.dumps(list(compress(target_names(problem), active[row])))
            self.modes[mode] = self.modes.get(mode, 0) + length
        self.notes += findings.notes
        self.settled &= not page.explanation.unsettled

    def summary(self, health: Health, without_events: Health, warnings: Sequence[str]) -> Summary:
        notes, rows = [*dict.fromkeys(self.notes), *warnings], sum(self.modes.values())
        if ambiguous := [event for event in self.events if event.alternatives]:
            example, *_ = ambiguous
            notes.append(
                f"{len(ambiguous)} of {len(self.events)} events have another explanation that fits "
                f"as well: {example.name} from time {example.start:g} could be "
                f"{' or '.join(example.alternatives)}. Only another sensor can tell them apart."
            )
        return Summary(
            rule="persistent",
            rows=rows,
            events=tuple(self.events),
            modes=tuple(
                ModeScore(tuple(json.loads(mode)), count / rows)
                for mode, count in Counter(self.modes).most_common()
            ),
            health=health,
            notes=tuple(notes),
            anomalies=_merged(self.anomalies),
            below_min_size=tuple(self.small),
            health_without_events=without_events,
            outliers=tuple(
                Outliers(name, sum(b + 1 - a for a, b in runs), tuple((a, b) for a, b in runs))
                for name, runs in self.outliers.items()
            ),
            settled=self.settled,
        )

    def to_array(self) -> np.ndarray:
        """For a checkpoint."""
        return np.frombuffer(json.dumps(asdict(self)).encode(), np.uint8)

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Ledger":
        def revived(kind: type, fields: dict[str, Any]) -> Any:
            return kind(
                **{key: tuple(v) if isinstance(v, list) else v for key, v in fields.items()}
            )

        fields = json.loads(array.tobytes())
        for key, kind in (("events", Event), ("small", Event), ("anomalies", Anomaly)):
            fields[key] = [revived(kind, entry) for entry in fields[key]]
        return cls(**fields)


def _event(page: Page, attack: Attack) -> Event:
    time, start, copied = page.nominal.rows.time, page.nominal.first, attack.kind.copied
    signal = np.ones(1) if attack.kind.name == "switch" else attack.signal
    return Event(
        name=target_names(page.nominal.problem)[attack.target],
        start=float(time[attack.first]),
        end=float(time[attack.stop - 1]),
        first_row=start + attack.first,
        last_row=start + attack.stop - 1,
        size=float(signal.mean()),
        peak=float(signal[np.abs(signal).argmax()]),
        probability=attack.probability,
        alternatives=attack.alternatives,
        kind=attack.kind.name,
        replay_of=None if copied is None else float(time[copied]),
    )


def _append(events: list[Event], event: Event, goes_on: bool) -> None:
    """One that `goes_on` from the page before is joined to its part there."""
    for index, before in enumerate(events if goes_on else []):
        if (before.name, before.last_row + 1) == (event.name, event.first_row):
            rows = [one.last_row + 1 - one.first_row for one in (before, event)]
            events[index] = replace(
                before,
                end=event.end,
                last_row=event.last_row,
                size=float(np.average([before.size, event.size], weights=rows)),
                peak=max(before.peak, event.peak, key=abs),
                probability=min(before.probability, event.probability),
            )
            return
    events.append(event)


def _merged(anomalies: Iterable[Anomaly]) -> tuple[Anomaly, ...]:
    """In order. Those that touch become one, under the note of the longest."""
    merged: list[Anomaly] = []
    for anomaly in sorted(anomalies, key=lambda anomaly: anomaly.first_row):
        if not merged or anomaly.first_row > merged[-1].last_row + 1:
            merged.append(anomaly)
            continue
        before = merged[-1]
        longer, shorter = sorted((before, anomaly), key=lambda one: one.first_row - one.last_row)
        merged[-1] = replace(
            before,
            end=max(before.end, anomaly.end),
            last_row=max(before.last_row, anomaly.last_row),
            suspects=tuple(dict.fromkeys(longer.suspects + shorter.suspects)),
            note=longer.note,
        )
    return tuple(merged)
