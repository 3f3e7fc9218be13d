"""A hypothesis about the whole recording, as pieces of attack, and its prior cost in nats."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nisme_jax.persistent.track import Regime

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


def allowed(limits: Limits, on: Any, channels: int) -> Any:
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


def regime_table(plans: Sequence[Sequence[Piece]], first: int, count: int, targets: int) -> Any:
    """The fields of `Regime` for steps `first` on, with axes (plans, rows, targets, fields)."""
    table = np.zeros((len(plans), count, targets, len(Regime._fields)))
    for rows, plan in zip(table, plans, strict=True):
        for target, start, stop, shape, size, slope, step in plan:
            if stop > first and start < first + count:
                steps = step * (shape == WALK), step * (shape == SMOOTH)
                regime = Regime(
                    True, shape in (WHITE, BURST), size, slope, *steps, shape == ADAPTIVE
                )
                rows[max(start - first, 0) : stop - first, target] = regime
                if start >= first:
                    rows[start - first, target, Regime._fields.index("fresh")] = True
    return table


def as_regime(table: Any, p: int) -> Regime:
    """One plan's part of `regime_table`, for `p` channels."""
    _, fresh, size, slope, wander, bend, adaptive = (table[:, :p, i] for i in range(table.shape[2]))
    return Regime(table[:, :, 0] > 0, fresh > 0, size, slope, wander, bend, adaptive > 0)


def as_table(pieces: Sequence[Piece]) -> np.ndarray:
    """For a checkpoint."""
    return np.array(pieces, float).reshape(-1, len(Piece._fields))


def from_table(table: np.ndarray) -> list[Piece]:
    """The reverse of `as_table`."""
    return [Piece(int(t), int(a), int(b), int(k), *sizes) for t, a, b, k, *sizes in table.tolist()]
