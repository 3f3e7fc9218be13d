"""Each event against its rivals: nothing, a burst of noise, or the same on another channel."""

from typing import NamedTuple

import numpy as np

from nisme_jax.decision.persistent.pieces import BURST, Piece
from nisme_jax.decision.persistent.track import LARGEST, Channels
from nisme_jax.decision.persistent.trials import Change, Trials

_BURST_ROW = 0.15
"""Nats for each row of a burst of noise: bursts are short."""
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
    findings, done = [], set[Piece]()
    while waiting := trials.pieces - done:
        event = _event_from(min(waiting, key=lambda piece: (piece.first, piece.target)), waiting)
        target, first, stop = event[0].target, event[0].first, event[-1].stop
        toll = channels.toll[target] * (stop - first)
        rivals, levels = [Change(event, (), -toll)], None
        if target < trials.p:
            levels = np.nan_to_num(np.concatenate([trials.levels(piece) for piece in event]))
            typical = float(np.clip(np.sqrt(np.mean(levels**2)), 1, LARGEST))
            for size in (typical, 2 * typical):
                burst = Piece(target, first, stop, BURST, size)
                rivals.append(Change(event, [burst], _BURST_ROW * (stop - first)))
        innocent = len(rivals)
        rivals += [Change(event, pieces) for pieces in _elsewhere(trials, event)]
        scores = trials.score(rivals, give_up=True)
        if scores.max() > _ALIKE or scores[:innocent].max() > 0:
            best = rivals[scores.argmax() if scores.max() > _ALIKE else scores[:innocent].argmax()]
            trials.apply(best)
            done |= {piece for piece in best.into if piece.shape == BURST}
            continue
        done |= set(event)
        if levels is not None and typical < channels.smallest[target]:
            continue
        weights = np.exp(
            np.concatenate(
                [[scores[0], scores[1:innocent].max(initial=-np.inf)], scores[innocent:]]
            )
        )
        alike = [
            rivals[i].into[0].target for i in range(innocent, len(rivals)) if scores[i] > -_ALIKE
        ]
        findings.append(Finding(target, first, stop, float(1 / (1 + weights.sum())), tuple(alike)))
    return findings


def _event_from(piece: Piece, pieces: set[Piece]) -> list[Piece]:
    """`piece` and those that follow it without a gap."""
    starts = {other.first: other for other in pieces if other.target == piece.target}
    event = [piece]
    while event[-1].stop in starts:
        event.append(starts[event[-1].stop])
    return event


def _elsewhere(trials: Trials, event: list[Piece]) -> list[list[Piece]]:
    """The same pieces on each other target of their kind that is free then."""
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
    return copies
