"""Choosing how a piece's level changes: not at all, as a ramp, smoothly, or roughly."""

import numpy as np

from nisme_jax.persistent.pieces import (
    ADAPTIVE,
    NEAR_ZERO,
    RAMP,
    SMOOTH,
    STEADY,
    WALK,
    WHITE,
    Piece,
)
from nisme_jax.persistent.track import LARGEST, Channels
from nisme_jax.persistent.trials import Change, Trials


def fit_shape(trials: Trials, channels: Channels, piece: Piece) -> Piece:
    """Try each shape, with a ladder of step sizes, and keep the most probable."""
    levels, length = trials.levels(piece), piece.stop - piece.first
    typical = typical_level(levels)
    size = float(np.clip(np.abs(levels[:8]).max(), channels.size[piece.target], LARGEST))
    roughest = max(float(np.diff(levels).std()) if length > 2 else 0.0, 0.1)

    def shaped(shape: int, step: float = 0.0) -> Change:
        slope = max(3 * typical / length, (typical * step) ** 0.5, channels.slope[piece.target])
        sloped, spread = shape in (RAMP, SMOOTH), typical if shape == WHITE else size
        new = Piece(*piece[:3], shape, spread, float(min(slope, size)) * sloped, float(step))
        return Change([piece], [new])

    bends = np.geomspace(min(10 / length**2, 0.01), 2 * roughest, 7)[1:-1]
    walks = np.geomspace(0.03, 2 * roughest, 5)[1::2]
    changes = [shaped(SMOOTH, step) for step in bends] + [shaped(WALK, step) for step in walks]
    changes += [shaped(shape) for shape in (STEADY, RAMP, WHITE)]
    changes.append(
        Change([piece], [changes[-2].into[0]._replace(size=NEAR_ZERO)])
    )  # a ramp from zero
    scores = trials.score(changes)
    best = int(scores.argmax())
    if 0 < best < len(bends) - 1 and scores[best] > 0:  # the top of a parabola through three
        below, above = (scores[best] - scores[[best - 1, best + 1]]).clip(1e-9, 50)
        step = bends[best] * (bends[1] / bends[0]) ** ((below - above) / (below + above) / 2)
        trials.apply(top := shaped(SMOOTH, step))
        return top.into[0]
    if change := trials.adopt(changes, scores):
        piece = change.into[0]
    if piece.shape in (SMOOTH, WALK, ADAPTIVE):
        finer = piece.step * np.array([0.2, 0.35, 0.6, 1.7, 3, 5])
        changes = [shaped(piece.shape, step) for step in finer if step]
        changes += [shaped(WALK, step) for step in roughest * np.array([0.3, 0.6, 1.2])]
        changes += [shaped(SMOOTH, step) for step in roughest * np.array([0.3, 1.0])]
        if change := trials.adopt(changes, trials.score(changes)):
            piece = change.into[0]
    return piece


def typical_level(levels: np.ndarray) -> float:
    """The root mean square, kept within what the filter can take as a standard deviation."""
    return float(np.clip(np.sqrt(np.mean(levels**2)), 1, LARGEST))
