"""Each event against its rivals: nothing, a burst of noise, or the same on another channel."""

from typing import NamedTuple

import numpy as np

from nisme_jax.persistent.pieces import ADAPTIVE, BURST, WHITE, Piece
from nisme_jax.persistent.shapes import typical_level
from nisme_jax.persistent.track import Channels, tolls
from nisme_jax.persistent.trials import Change, Trials

_BURST_ROW = 0.15
"""Nats for each row of a burst of noise: bursts are short."""
_LONGEST_BURST = 128
_BRIEF, _BRIEF_COST = 30, 10.0
"""Attacks last: one of under 30 rows needs up to 10 nats more evidence."""
_ALIKE = 3.0


class Finding(NamedTuple):
    """An attack on `target` for steps `first` to `stop`, and other targets that fit as well."""

    target: int
    first: int
    stop: int
    probability: float
    alternatives: tuple[int, ...]


def judge(trials: Trials, channels: Channels) -> list[Finding]:
    """The events to report. Noise and model error stay in `trials.pieces`, to protect the state."""
    findings, done, replaced = [], set[Piece](), set[Piece]()
    while waiting := trials.pieces - done:
        event = _event_from(min(waiting, key=lambda piece: (piece.first, piece.target)), waiting)
        if fringe := _fringe(trials, channels, event):
            done |= fringe
            continue
        target, first, stop = event[0].target, event[0].first, event[-1].stop
        innocent, others, small = _rivals(trials, channels, event)
        rivals = [*innocent, *others]
        scores = trials.score(rivals, give_up=True)
        harmless, different = scores[: len(innocent)], scores[len(innocent) :]
        if different.max(initial=0) > max(_ALIKE, harmless.max()) and not replaced >= set(event):
            trials.apply(rivals[scores.argmax()])
            replaced |= set(event)
            continue
        if harmless.max() > 0:
            trials.apply(innocent[harmless.argmax()])
            done |= set(innocent[harmless.argmax()].into)
            continue
        done |= set(event)
        odds = {other.into[0].target: -np.inf for other in others}
        for other, score in zip(others, different, strict=True):
            odds[other.into[0].target] = max(odds[other.into[0].target], score)
        odds[target] = harmless.max()
        alike = tuple(t for t, score in odds.items() if t != target and score > -_ALIKE)
        probability = np.exp(-np.logaddexp.reduce([0, *odds.values()]))
        if not small:
            findings.append(Finding(target, first, stop, float(probability), alike))
    return findings


def _rivals(
    trials: Trials, channels: Channels, event: list[Piece]
) -> tuple[list[Change], list[Change], bool]:
    """Explanations with no attack, those with another, and whether the event is too small."""
    target, first, stop = event[0].target, event[0].first, event[-1].stop
    others = [Change(event, pieces) for pieces in _elsewhere(trials, event)]
    if target >= trials.p:
        return [Change(event, (), -channels.toll[target] * (stop - first))], others, False
    levels = np.concatenate([trials.levels(piece) for piece in event])
    typical, toll = typical_level(levels), tolls(channels, levels[:, None])[:, target].sum()
    brevity = _BRIEF_COST * max(1 - (stop - first) / _BRIEF, 0)
    innocent = [Change(event, (), -toll - brevity)]
    for size in (typical, 2 * typical) if stop - first <= _LONGEST_BURST else ():
        burst = Piece(target, first, stop, BURST, size)
        innocent.append(Change(event, [burst], _BURST_ROW * (stop - first) - brevity))
    if len(event) > 1:
        others.append(Change(event, [Piece(target, first, stop, WHITE, typical)]))
    return innocent, others, np.sqrt(np.mean(levels**2)) < channels.smallest[target]


def _fringe(trials: Trials, channels: Channels, event: list[Piece]) -> set[Piece]:
    """A first or last piece that is model error, and only happens to touch an attack."""
    if len(event) == 1 or event[0].target >= trials.p:
        return set()
    smallest = channels.smallest[event[0].target]
    return {p for p in (event[0], event[-1]) if np.mean(trials.levels(p) ** 2) < smallest**2}


def _event_from(piece: Piece, pieces: set[Piece]) -> list[Piece]:
    """`piece` and those that follow it without a gap."""
    starts = {other.first: other for other in pieces if other.target == piece.target}
    event = [piece]
    while event[-1].stop in starts:
        event.append(starts[event[-1].stop])
    return event


def _elsewhere(trials: Trials, event: list[Piece]) -> list[list[Piece]]:
    """The same pieces, and one that adapts, on each other free target of their kind."""
    target, first, stop = event[0].target, event[0].first, event[-1].stop
    busy = {piece.target for piece in trials.near(first, stop)}
    kind = range(trials.p) if target < trials.p else range(trials.p, trials.p + trials.s)
    copies = []
    for other in sorted(set(kind) - busy):
        shift = int(trials.lagging[other] - trials.lagging[target])

        def at(row: int, shift: int = shift) -> int:
            return row if row in (1, trials.total) else max(row + shift, 1)

        moved = [
            piece._replace(target=other, first=at(piece.first), stop=at(piece.stop))
            for piece in event
        ]
        if all(piece.first < piece.stop for piece in moved):
            copies.append(moved)
            if other < trials.p:
                size = max(10.0, *(piece.size for piece in event))
                copies.append([Piece(other, moved[0].first, moved[-1].stop, ADAPTIVE, size)])
    return copies
