"""From a page's explanation to events, anomalies, outliers and what fell below `min_size`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nisme_jax.detect import freezes
from nisme_jax.detect.freezes import Run
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.model.problem import target_names
from nisme_jax.model.trace import runs_of
from nisme_jax.persistent.anomalies import AnomalyRows, as_anomaly, crowds_of
from nisme_jax.persistent.kinds import Kind, gains_among, kind_of
from nisme_jax.persistent.page import Page
from nisme_jax.persistent.prior import SHAPES, Segment

EVEN_ODDS = 0.5
"""An event is reported from this probability on; and has no more if the model may be the cause."""


class Attack(NamedTuple):
    """A listed channel or switch, by its place in `target_names`, and its signal on its rows."""

    target: int
    first: int
    stop: int
    probability: float
    alternatives: tuple[str, ...]
    signal: Float[np.ndarray, "rows"]
    variance: Float[np.ndarray, "rows"]
    kind: Kind

    @property
    def rows(self) -> int:
        return self.stop - self.first

    def overlaps(self, first: int, stop: int) -> bool:
        return self.first < stop and first < self.stop

    def on(self, first: int, stop: int) -> "Attack":
        """The part on these rows."""
        own = slice(first - self.first, stop - self.first)
        return self._replace(
            first=first, stop=stop, signal=self.signal[own], variance=self.variance[own]
        )

    def doubted(self) -> "Attack":
        return self._replace(probability=min(self.probability, EVEN_ODDS))


@dataclass
class Findings:
    """`small` would be attacks, but for their channel's `min_size`."""

    outliers: Bool[np.ndarray, "rows m"]
    attacks: list[Attack] = field(default_factory=list)
    small: list[Attack] = field(default_factory=list)
    anomalies: list[AnomalyRows] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def findings_of(page: Page) -> Findings:
    """Whatever is not reported stays out of the state all the same."""
    screened = page.explanation.screened
    found = Findings(screened.stray.copy())
    segments = set(page.explanation.signals)
    for crowd in crowds_of(page):
        found.anomalies.append(as_anomaly(page, crowd))
        segments -= crowd
    for event in _events(sorted(segments)):
        _add_event(found, page, event)
    for run in screened.repeats:
        if not freezes.is_pause(page.nominal, run) and freezes.has_moved(
            page.nominal, page.found, run
        ):
            _add_run(found, page, run, Kind("frozen"), "repeats one value")
    for run in _off_the_scale(page):
        found.outliers[run.first : run.stop, run.output] = False
        _add_run(found, page, run, Kind("other"), "is far off its scale")
    offsets = {}
    for index, attack in enumerate(found.attacks):
        source = page.catalogue.source_of(attack.target)
        found.outliers[attack.first : attack.stop, source : source + 1] = False
        if attack.kind.name == "offset" and attack.rows >= SETTINGS.context_rows:
            offsets[Segment(source, attack.first, attack.stop)] = index
    for gain in gains_among(page, list(offsets)):
        found.attacks[offsets[gain]] = found.attacks[offsets[gain]]._replace(kind=Kind("gain"))
    return found


def _events(segments: Sequence[Segment]) -> Iterator[list[Segment]]:
    """Those that touch on one source. They are in order."""
    for _, own in groupby(segments, key=lambda segment: segment.source):
        event: list[Segment] = []
        for segment in own:
            if event and segment.first > max(other.stop for other in event):
                yield event
                event = []
            event.append(segment)
        yield event


def _add_event(found: Findings, page: Page, event: Sequence[Segment]) -> None:
    catalogue = page.catalogue
    source, first, stop = event[0].source, event[0].first, max(s.stop for s in event)
    main = max(event, key=lambda segment: segment.rows)
    verdict = page.explanation.verdicts[main]
    signal, variance = np.zeros((2, stop - first))
    for segment in event:
        rows = slice(segment.first - first, segment.stop - first)
        signal[rows] += page.bands.signals[segment] * catalogue.unit[source]
        variance[rows] += page.bands.variances[segment] * catalogue.unit[source] ** 2

    where = f"the {catalogue.kind(source)} {catalogue.name(source)}"
    names = tuple(_reported_name(page, other) for other in verdict.alternatives)
    suspects = (catalogue.name(source), *names)
    if _is_glitch(page, main, first, stop, signal):
        found.outliers[first:stop, source] |= page.found.present[first:stop, source]
    elif not catalogue.is_listed(source):
        size = f"{signal.mean():.2g} on average, {np.abs(signal).max():.2g} at most"
        note = f"The best explanation is a signal on {where}, which is no listed channel: {size}."
        if verdict.any_attack > 1 - np.exp(-SETTINGS.alternative_nats):
            found.anomalies.append(AnomalyRows(first, stop, suspects, note))
    elif catalogue.errs and SHAPES[main.shape].noise and _is_brief(page, stop - first, main.shape):
        note = f"A burst of noise on {where}, too brief to tell from a jolt or a gust."
        found.anomalies.append(AnomalyRows(first, stop, suspects, note))
    elif catalogue.is_switch(source) and round(signal.mean()) != 1:
        note = f"The effect is {signal.mean():.2g} times that of {where}."
        found.anomalies.append(AnomalyRows(first, stop, suspects, note))
    else:
        kind = kind_of(page, Segment(source, first, stop, main.shape, knee=main.knee), signal)
        target = int(catalogue.target[source])
        attack = Attack(target, first, stop, verdict.probability, names, signal, variance, kind)
        _add_attack(found, page, attack, verdict.other_side)


def doubted_if_brief(page: Page, attack: Attack) -> Attack:
    """For a model that no clean trace vouches for: its lags look like brief attacks on inputs."""
    is_input = page.catalogue.kind(page.catalogue.source_of(attack.target)) == "input"
    return attack.doubted() if is_input and _is_brief(page, attack.rows) else attack


def _is_glitch(page: Page, main: Segment, first: int, stop: int, signal: np.ndarray) -> bool:
    """What honest sensors do too: a sample or two of any size, or a brief and moderate shake."""
    catalogue, source = page.catalogue, main.source
    if catalogue.kind(source) != "sensor":
        return False
    present = page.found.present[first:stop, source]
    if present.sum() < SETTINGS.fewest_samples:
        return True
    own_sigma = np.max(page.found.smoothed.information[first:stop, source]) ** -0.5
    shakes = SHAPES[main.shape].noise and signal[present].std() > abs(signal[present].mean())
    is_jolt = main.shape != "offset" and stop - first < SETTINGS.glitch_rows
    shakes = shakes or (catalogue.errs and is_jolt)
    is_moderate = (
        np.sqrt(np.mean(signal[present] ** 2)) < _widened(page, SETTINGS.typical_sigmas) * own_sigma
    )
    return bool(shakes and is_moderate and _is_brief(page, present.sum(), main.shape))


def _is_brief(page: Page, samples: int, shape: str = "noise") -> bool:
    """Vibration may last longer than a jolt."""
    longest = SETTINGS.glitch_rows
    return samples < (_widened(page, longest) if shape == "noise" else longest)


def _widened(page: Page, bound: float) -> float:
    """Real sensors do worse than an exact model's."""
    return bound * (SETTINGS.margin if page.catalogue.errs else 1)


def _add_attack(found: Findings, page: Page, attack: Attack, other_side: Segment | None) -> None:
    problem, time = page.nominal.problem, page.nominal.rows.time
    name = target_names(problem)[attack.target]
    least = problem.channels[attack.target].min_size if attack.kind.name != "switch" else None
    if np.mean(attack.signal**2) < (least or 0.0) ** 2:
        found.small.append(attack)
        return
    if other_side:
        sides = (f"{time[s.first]:.13g} to {time[s.stop - 1]:.13g}" for s in (attack, other_side))
        found.notes.append(
            f"{name} jumps, and the data cannot tell on which side of the jump it was wrong: from "
            f"time {', or from '.join(sides)}. The states' bands cover both."
        )
    if attack.rows >= SETTINGS.fills_share * len(time) and not page.nominal.first:
        attack = attack.doubted()
        if attack.first <= SETTINGS.context_rows:
            found.notes.append(
                f"The signal on {name} is there from the start and hardly ends, so it may be an "
                "error of calibration, of the model or of initial.mean, and no attack. Run "
                "`nisme tune` on a clean trace."
            )
    found.attacks.append(attack)


def _off_the_scale(page: Page) -> Iterator[Run]:
    """Stray samples that follow each other, and so are no lone outliers."""
    stray = page.explanation.screened.off_scale
    for output in np.flatnonzero(stray.any(0)).tolist():
        rows = np.flatnonzero(page.nominal.sampled[:, output])
        for first, stop in runs_of(stray[rows, output]):
            if stop - first >= SETTINGS.fewest_samples:
                yield Run(output, int(rows[first]), int(rows[stop - 1]) + 1)


def _add_run(found: Findings, page: Page, run: Run, kind: Kind, what: str) -> None:
    """Such a run has no rival: no other source does that to one sensor."""
    catalogue, first, stop = page.catalogue, run.first, run.stop
    if not catalogue.is_listed(run.output):
        name = catalogue.name(run.output)
        note = f"The sensor {name}, which is no listed channel, {what}."
        found.anomalies.append(AnomalyRows(first, stop, (name,), note))
        return

    target = int(catalogue.target[run.output])
    others = []
    for attack in found.attacks:
        if attack.target != target or not attack.overlaps(first, stop):
            others.append(attack)
            continue
        others += [attack.on(attack.first, first)] if attack.first < first else []
        others += [attack.on(stop, attack.stop)] if stop < attack.stop else []
    signal, variance = freezes.departure(page.nominal, page.found, run)
    found.attacks = [*others, Attack(target, first, stop, 1.0, (), signal, variance, kind)]


def _reported_name(page: Page, source: int) -> str:
    """Its channel's name, if it is listed."""
    if page.catalogue.is_listed(source):
        return target_names(page.nominal.problem)[page.catalogue.target[source]]
    return page.catalogue.name(source)
