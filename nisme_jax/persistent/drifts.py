"""Looking back for a slow drift, on a channel where a steady offset leaves no trace.

Such a drift drags the state along. The search may see only its sudden end, and take that for the
start of an opposite attack; or it may notice the drift long after it began.
"""

import numpy as np

from nisme_jax.persistent.pieces import NEAR_ZERO, RAMP, Piece
from nisme_jax.persistent.track import LARGEST, Channels
from nisme_jax.persistent.trials import Change, Trials

_TRIES = 11


def find_drift(trials: Trials, channels: Channels, piece: Piece) -> Piece:
    """`piece`, or a more probable ramp from zero that ends where it starts or where it stops."""
    before = trials.neighbours(piece)[0]
    earliest = 1 if before is None else before.stop
    levels = np.abs(trials.levels(piece)).clip(1, LARGEST)

    def ramps(stop: int, height: float, firsts: np.ndarray) -> list[Change]:
        rows = sorted({int(first) for first in firsts if earliest <= first < stop - 1})
        made = (
            Piece(piece.target, row, stop, RAMP, NEAR_ZERO, height / (stop - row)) for row in rows
        )
        return [Change([piece], [ramp]) for ramp in made]

    length, room = piece.stop - piece.first, max(piece.first - earliest, 1)
    back = np.geomspace(min(16, room), room, _TRIES)
    around = piece.first + length * np.linspace(-1, 0.25, _TRIES)
    changes = ramps(piece.first, float(np.median(levels[:16])), piece.first - back)
    changes += ramps(piece.stop, float(levels[-1]), around.clip(earliest))
    change = trials.adopt(changes, trials.score(changes))
    return change.into[0] if change else piece
