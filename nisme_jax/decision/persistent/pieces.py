"""A hypothesis about the whole recording, as pieces of attack, and its prior cost in nats."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nisme_jax.decision.persistent.track import Regime

MOMENT = 7.0
"""For each row on which anything changes. Changes on one row share it."""
UNDER_WAY = 3.0
"""Instead, for a recording that starts under attack."""
ONSET = 4.0
"""For each piece."""
RELEASE = 1.0
"""For each piece that ends with none to follow it."""

NEAR_ZERO = 0.05
"""The first level's standard deviation in a ramp from zero."""

STEADY, RAMP, SMOOTH, WALK, WHITE, ADAPTIVE, BURST = range(7)
_SHAPE_COSTS = (0.0, 1.5, 3.0, 3.0, 8.0, 6.0, 0.0)


class Piece(NamedTuple):
    """One channel or switch, on for the steps `first` to `stop`, with one shape.

    Attributes:
        size, slope: standard deviations of its first level and slope.
        step: of the slope's random step (SMOOTH), or the level's (WALK).
    """

    target: int
    first: int
    stop: int
    shape: int = ADAPTIVE
    size: float = 1.0
    slope: float = 0.0
    step: float = 0.0


class Limits(NamedTuple):
    """What may be attacked at once: at most `most` channels, all within one row of `modes`."""

    most: int
    modes: np.ndarray


def allowed(limits: Limits, on: np.ndarray, channels: int) -> np.ndarray:
    """Whether each row of `on` keeps within `limits`. It takes JAX arrays too."""
    within = (~on[..., None, :] | limits.modes).all(-1).any(-1)
    return within & (on[..., :channels].sum(-1) <= limits.most)


def prior_cost(pieces: Iterable[Piece], lagging: np.ndarray, total: int) -> float:
    """−log prior of `pieces`, in a recording of `total` rows."""
    pieces = list(pieces)
    starts = {(piece.target, piece.first) for piece in pieces}
    moments, cost = set(), 0.0
    for piece in pieces:
        ends = piece.stop < total and (piece.target, piece.stop) not in starts
        cost += ONSET + _SHAPE_COSTS[piece.shape] + RELEASE * ends
        moments |= {row - lagging[piece.target] for row in piece[1:3] if 1 < row < total}
    return cost + MOMENT * len(moments) + UNDER_WAY * any(piece.first == 1 for piece in pieces)


def regimes(plans: Sequence[Sequence[Piece]], first: int, count: int, p: int, s: int) -> Regime:
    """The regimes of steps `first` on; their axes are (rows, plans, targets)."""
    shape = (count, len(plans), p + s)
    on, fresh, adaptive = np.zeros((3, *shape), bool)
    size, slope, wander, bend = values = np.zeros((4, *shape))
    size += 1
    for index, plan in enumerate(plans):
        for piece in plan:
            if piece.stop <= first or piece.first >= first + count:
                continue
            at = slice(max(piece.first - first, 0), piece.stop - first), index, piece.target
            on[at], adaptive[at] = True, piece.shape == ADAPTIVE
            fresh[at] = piece.shape in (WHITE, BURST)
            if piece.first >= first:
                fresh[piece.first - first, index, piece.target] = True
            size[at], slope[at] = piece.size, piece.slope
            if piece.shape in (SMOOTH, WALK):
                (bend if piece.shape == SMOOTH else wander)[at] = piece.step
    return Regime(on, fresh[..., :p], *values[..., :p], adaptive[..., :p])


def as_table(pieces: Sequence[Piece]) -> np.ndarray:
    """For a checkpoint."""
    return np.array(pieces, float).reshape(-1, len(Piece._fields))


def from_table(table: np.ndarray) -> list[Piece]:
    """The reverse of `as_table`."""
    return [Piece(int(t), int(a), int(b), int(k), *sizes) for t, a, b, k, *sizes in table.tolist()]
