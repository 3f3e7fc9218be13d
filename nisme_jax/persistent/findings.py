"""From a search's plan to events, anomalies and what fell below `min_size`."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nisme_jax.kalman.scan import threshold
from nisme_jax.model.options import Options
from nisme_jax.model.problem import target_names
from nisme_jax.persistent import freezes, settings
from nisme_jax.persistent.attacks import Segment, events_of
from nisme_jax.persistent.odds import Odds
from nisme_jax.persistent.search import Search
from nisme_jax.persistent.seeds import find_seeds
from nisme_jax.persistent.watch import UNLISTED

_LIKELY = 0.5
_ANOMALOUS = 0.9
"""What names no listed channel is reported from this probability on."""
_LEFT_OVER = 4.0
"""A test that nothing explains is an anomaly if it is this many times the scan's threshold."""
_KINDS = {
    "sensor": "the sensor",
    "input": "the input",
    "state": "the state",
    "switch": "the switch",
    "channel": "the channel",
}


class Attack(NamedTuple):
    """A listed channel or switch, by its place in `target_names`, and its signal on its rows."""

    target: int
    first: int
    stop: int
    probability: float
    alternatives: tuple[str, ...]
    signal: np.ndarray
    variance: np.ndarray


class Unnamed(NamedTuple):
    """An anomaly on rows `first` to `stop`."""

    first: int
    stop: int
    suspects: tuple[str, ...]
    note: str


class Findings(NamedTuple):
    attacks: list[Attack]
    small: list[Attack]
    anomalies: list[Unnamed]
    notes: list[str]


def findings_of(search: Search, options: Options) -> Findings:
    """Glitches and doubtful segments are left out. They stay out of the state all the same."""
    found = Findings([], [], [], [])
    for event in events_of(search.found.plan):
        _add_event(found, search, event)
    for freeze in search.freezes:
        _add_freeze(found, search, freeze)
    _keep_within_limits(found, search, options)
    found.anomalies.extend(_left_over(search))
    return found._replace(anomalies=_merged(found.anomalies))


def _add_event(found: Findings, search: Search, event: Sequence[Segment]) -> None:
    watch, source = search.watch, event[0].source
    odds = search.found.odds.get(event[0], Odds(_LIKELY, _LIKELY))
    hostile = [segment for segment in event if segment.model.hostile]
    if not hostile or odds.anything < _LIKELY:
        return
    first, stop = hostile[0].first, hostile[-1].stop
    names = tuple(watch.sources[s].name for s in (source, *odds.alternatives))
    described = f"{_KINDS[watch.sources[source].kind]} {names[0]}"
    target, level = int(watch.target[source]), search.found.signals[first:stop, source].mean()
    fills = stop - first >= settings.FILLS * search.total
    if not odds.side_known and (first == 0) != (stop == search.total) and not fills:
        edge = stop if first == 0 else first
        note = (
            f"There is a jump on {described}. The data cannot tell whether it was wrong before the "
            "jump or after it."
        )
        if odds.anything >= _ANOMALOUS:
            found.anomalies.append(Unnamed(edge - 1, edge + 1, names, note))
    elif target == UNLISTED or (watch.is_switch(source) and abs(level - 1) > 0.5):
        why = (
            "which is not a listed channel"
            if target == UNLISTED
            else "though not that of opening it"
        )
        note = f"The best explanation is an effect of about {level:.2g} through {described}, {why}."
        if odds.anything >= _ANOMALOUS:
            found.anomalies.append(Unnamed(first, stop, names, note))
    else:
        channels = search.problem.channels
        least = (channels[target].min_size or 0.0) if target < len(channels) else 0.0
        large = [
            s
            for s in hostile
            if np.mean(search.found.signals[s.first : s.stop, source] ** 2) >= least**2
        ]
        if large:
            first, stop = large[0].first, large[-1].stop
        probability = odds.probability
        if fills and large and not watch.is_switch(source):
            probability = min(probability, settings.CALIBRATION)
            found.notes.append(
                f"The offset on {names[0]} fills the recording, so it may be an error of "
                "calibration, of the model or of initial.mean, and no attack. Run `nisme tune` on "
                "a clean recording."
            )
        signal, variance = (
            table[first:stop, source] for table in (search.found.signals, search.found.variances)
        )
        alternatives = tuple(_listed_name(search, other) for other in odds.alternatives)
        attack = Attack(target, first, stop, probability, alternatives, signal, variance)
        (found.attacks if large else found.small).append(attack)


def _add_freeze(found: Findings, search: Search, freeze: freezes.Freeze) -> None:
    """A freeze has no rival: no other source makes a sensor's noise vanish."""
    name, target = search.watch.sources[freeze.output].name, int(search.watch.target[freeze.output])
    if target == UNLISTED:
        note = f"The sensor {name}, which is not a listed channel, repeats one value."
        found.anomalies.append(Unnamed(freeze.first, freeze.stop, (name,), note))
        return
    departure = freezes.departure(search.nominal, search.smoothed, freeze)
    found.attacks[:] = [
        a
        for a in found.attacks
        if a.target != target or a.stop <= freeze.first or a.first >= freeze.stop
    ]
    found.attacks.append(Attack(target, freeze.first, freeze.stop, 1.0, (), *departure))


def _keep_within_limits(found: Findings, search: Search, options: Options) -> None:
    """What `bank.max_attacked` or `bank.modes` does not allow beside surer events is an anomaly."""
    names, channels = target_names(search.problem), len(search.problem.channels)
    kept: list[Attack] = []

    def allowed(targets: set[int]) -> bool:
        if not isinstance(options.modes, str):
            return any({names[t] for t in targets} <= set(mode) for mode in options.modes)
        return (
            options.max_attacked is None
            or sum(t < channels for t in targets) <= options.max_attacked
        )

    for attack in sorted(found.attacks, key=lambda a: (-round(a.probability, 2), a.first - a.stop)):
        beside = [
            other for other in kept if other.first < attack.stop and attack.first < other.stop
        ]
        crowded = _crowded(attack, beside, allowed)
        if 2 * crowded.sum() > len(crowded):
            name = names[attack.target]
            note = (
                f"{name} looks attacked too, but bank.max_attacked or bank.modes does not allow it."
            )
            found.anomalies.append(Unnamed(attack.first, attack.stop, (name,), note))
            continue
        edges = np.flatnonzero(np.diff(~crowded, prepend=False, append=False)).reshape(-1, 2)
        for a, b in edges.tolist():
            part = {"signal": attack.signal[a:b], "variance": attack.variance[a:b]}
            kept.append(attack._replace(first=attack.first + a, stop=attack.first + b, **part))
    found.attacks[:] = kept


def _crowded(
    attack: Attack, beside: Sequence[Attack], allowed: Callable[[set[int]], bool]
) -> np.ndarray:
    """For each row of `attack`, whether it is not allowed there beside the others."""
    bounds = sorted(
        {
            min(max(row, attack.first), attack.stop)
            for a in (attack, *beside)
            for row in (a.first, a.stop)
        }
    )
    verdicts = [
        not allowed({a.target for a in (attack, *beside) if a.first <= row < a.stop})
        for row in bounds[:-1]
    ]
    return np.repeat(verdicts, np.diff(bounds))


def _left_over(search: Search) -> Iterator[Unnamed]:
    least = _LEFT_OVER * threshold(search.total, len(search.watch.scanned))
    for seed in find_seeds(search.watch, search.scan):
        chi2, dof = (
            sum(table[seed.first : seed.stop])
            for table in (search.nominal.chi2, search.nominal.dof)
        )
        if min(seed.nats, (chi2 - dof) / 2) > least:
            note = "The recording departs from the model here, in a way that no signal explains."
            yield Unnamed(seed.first, seed.stop, (search.watch.sources[seed.source].name,), note)


def _merged(anomalies: Sequence[Unnamed]) -> list[Unnamed]:
    """Those that overlap become one, under the note of the longest."""
    groups: list[list[Unnamed]] = []
    for anomaly in sorted(anomalies):
        if not groups or anomaly.first > max(other.stop for other in groups[-1]):
            groups.append([])
        groups[-1].append(anomaly)
    merged = []
    for group in groups:
        ranked = sorted(group, key=lambda anomaly: anomaly.first - anomaly.stop)
        suspects = tuple(dict.fromkeys(name for anomaly in ranked for name in anomaly.suspects))
        merged.append(Unnamed(group[0].first, max(a.stop for a in group), suspects, ranked[0].note))
    return merged


def _listed_name(search: Search, source: int) -> str:
    target = search.watch.target[source]
    return (
        search.watch.sources[source].name
        if target == UNLISTED
        else target_names(search.problem)[target]
    )
