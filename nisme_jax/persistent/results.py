"""From a search and its findings to rows of estimates and a summary."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from nisme_jax.kalman.nominal import Nominal
from nisme_jax.model.problem import target_names, wrap
from nisme_jax.model.trace import Recording
from nisme_jax.persistent.anomalies import Unnamed
from nisme_jax.persistent.findings import Attack, Findings
from nisme_jax.persistent.learnt import calibrated_chi2
from nisme_jax.persistent.search import Search
from nisme_jax.results import health
from nisme_jax.results.verdict import Anomaly, Estimates, Event, Health, ModeScore, Summary

_ROWS = 8192


def estimates_of(search: Search, findings: Findings, fit: Nominal) -> Iterator[Estimates]:
    """All rows, a chunk at a time. `fit` is the pass whose χ² is reported."""
    problem, total = search.problem, search.total
    signal, variance = np.zeros((2, total, len(problem.channels)))
    active, probability = _active(search, findings.attacks), np.ones(total)
    for attack in findings.attacks:
        rows = slice(attack.first, attack.stop)
        probability[rows] = np.minimum(probability[rows], attack.probability)
        if attack.target < len(problem.channels):
            signal[rows, attack.target], variance[rows, attack.target] = (
                attack.signal,
                attack.variance,
            )
    state, state_variance = (
        search.passes.smoothed.state,
        search.found.widened(search.passes.smoothed.variance),
    )
    for first in range(0, total, _ROWS):
        rows = slice(first, first + _ROWS)
        yield Estimates(
            time=search.recording.window(rows.start, rows.stop).time,
            state=np.asarray(wrap(problem.model, problem.model.states, state[rows])),
            state_sd=np.sqrt(state_variance[rows]),
            attack=signal[rows],
            attack_sd=np.sqrt(variance[rows]),
            active=active[rows],
            probability=probability[rows],
            misfit=fit.chi2[rows] / np.where(fit.dof[rows] > 0, fit.dof[rows], np.nan),
        )


def summary_of(
    search: Search, findings: Findings, fit: Nominal, alone: Health, notes: Sequence[str]
) -> Summary:
    """`alone` is the health of the model with nothing taken out."""
    names, recording = target_names(search.problem), search.recording
    active = _active(search, findings.attacks)
    verdict, warnings = health_of(fit, ~np.any(active, axis=1), findings.anomalies)
    events = _events(search, findings.attacks)
    if doubtful := [event for event in events if event.alternatives]:
        warnings.append(
            f"{len(doubtful)} of {len(events)} events have another explanation that fits as "
            f"well: {doubtful[0].name} from time {doubtful[0].start:g} could be "
            f"{' or '.join(doubtful[0].alternatives)}. Only another sensor can tell them apart."
        )
    changes = np.flatnonzero(np.append(True, (active[1:] != active[:-1]).any(1)))
    shares = Counter[tuple[str, ...]]()
    for row, length in zip(changes, np.diff(changes, append=search.total), strict=True):
        shares[tuple(compress(names, active[row]))] += int(length)
    return Summary(
        rule="persistent",
        rows=search.total,
        events=events,
        modes=tuple(ModeScore(mode, rows / search.total) for mode, rows in shares.most_common()),
        health=verdict,
        notes=(*notes, *dict.fromkeys(findings.notes), *warnings),
        anomalies=tuple(
            Anomaly(*_span(recording, first, stop), suspects, note)
            for first, stop, suspects, note in findings.anomalies
        ),
        below_min_size=_events(search, findings.small),
        health_without_events=alone,
    )


def health_of(
    nominal: Nominal, quiet: np.ndarray, anomalies: Sequence[Unnamed] = ()
) -> tuple[Health, list[str]]:
    """Of one pass. Whiteness is judged on the `quiet` rows.

    A learnt model is held to its clean recordings, and only outside the `anomalies`.
    """
    chi2, dof = nominal.chi2, nominal.dof.copy()
    if learnt := nominal.problem.mismatch.learnt:
        chi2 = calibrated_chi2(nominal, learnt)
        for first, stop, _, _ in anomalies:
            dof[first:stop] = 0
    tally = health.empty_tally(nominal.ignored.shape[1])
    for first in range(0, nominal.total, _ROWS):
        rows = slice(first, min(first + _ROWS, nominal.total))
        trace = nominal.recording.window(rows.start, rows.stop)
        innovation = np.where(
            np.isnan(trace.outputs) | nominal.ignored[rows], np.nan, nominal.innovation[rows]
        )
        tally = health.add_rows(tally, trace.time, chi2[rows], dof[rows], innovation, quiet[rows])
    verdict, notes = health.judge(tally)
    # Tuning leaves the innovations small on purpose where it keeps a sensor's stated variance.
    return verdict, [] if nominal.problem.mismatch and verdict.fits else notes


def _active(search: Search, attacks: Sequence[Attack]) -> np.ndarray:
    active = np.zeros((search.total, len(target_names(search.problem))), bool)
    for attack in attacks:
        active[attack.first : attack.stop, attack.target] = True
    return active


def _events(search: Search, attacks: Sequence[Attack]) -> tuple[Event, ...]:
    names, events = target_names(search.problem), []
    for attack in sorted(attacks, key=lambda attack: (attack.first, attack.target)):
        signal = attack.signal if attack.target < len(search.problem.channels) else np.ones(1)
        size, peak = float(signal.mean()), float(signal[np.abs(signal).argmax()])
        span = _span(search.recording, attack.first, attack.stop)
        odds, (kind, row) = (attack.probability, attack.alternatives), attack.kind
        copied = None if row is None else _span(search.recording, row, row + 1)[0]
        event = Event(names[attack.target], *span, size, peak, *odds, kind=kind, replay_of=copied)
        events.append(event)
    return tuple(events)


def _span(recording: Recording, first: int, stop: int) -> tuple[float, float, int, int]:
    """The times and the numbers of the first and the last row."""
    start, end = (float(recording.window(row, row + 1).time[0]) for row in (first, stop - 1))
    return start, end, first, stop - 1
