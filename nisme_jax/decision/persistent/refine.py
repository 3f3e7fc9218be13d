"""Improving the search's pieces one at a time: join them, fit their shapes, move their edges."""

from collections.abc import Sequence

import numpy as np

from nisme_jax.decision.persistent.pieces import (
    ADAPTIVE,
    RAMP,
    SMOOTH,
    STEADY,
    WALK,
    WHITE,
    Piece,
)
from nisme_jax.decision.persistent.track import LARGEST, Channels
from nisme_jax.decision.persistent.trials import WIDTH, Change, Trials
from nisme_jax.decision.verdict import Progress

_WIDEST_GAP = 400
_OFFSETS = np.array([-11, -6, -3, -2, -1, 1, 2, 3, 6, 11])
_PLAUSIBLE = 6.0


def refine(trials: Trials, channels: Channels, progress: Progress) -> None:
    """Change `trials.pieces` for as long as that makes them more probable."""
    total = trials.total
    settled: set[Piece] = set()
    for sweep in range(2):
        for step, move in enumerate((_simplify, _polish)):
            done = set() if move is _simplify else settled
            while waiting := trials.pieces - done:
                piece = min(waiting, key=lambda piece: (piece.first, piece.target))
                progress("Refining", (2 * sweep + step) * total + piece.first, 4 * total)
                done |= move(trials, channels, piece)
    progress("Refining", 4 * total, 4 * total)


def _adopt(trials: Trials, changes: Sequence[Change], *, give_up: bool = False) -> Change | None:
    """Make the best of `changes`, if it is better than none."""
    changes = [change for change in changes if set(change.out) != set(change.into)]
    if not changes:
        return None
    scores = trials.score(changes, give_up=give_up)
    if scores.max() <= 0:
        return None
    trials.apply(best := changes[scores.argmax()])
    return best


def _neighbours(trials: Trials, piece: Piece) -> tuple[Piece | None, Piece | None]:
    same = [other for other in trials.pieces if other.target == piece.target]
    before = max((other for other in same if other.first < piece.first), default=None)
    return before, min((other for other in same if other.first > piece.first), default=None)


def _simplify(trials: Trials, channels: Channels, piece: Piece) -> set[Piece]:
    """Drop `piece`, or join it to the next one. Returns what needs no second look."""
    changes, after = [Change([piece])], _neighbours(trials, piece)[1]
    if after is not None and after.first - piece.stop <= _WIDEST_GAP:
        size = max(piece.size, after.size)
        shapes = {piece, after}
        if piece.target < trials.p:
            shapes.add(Piece(piece.target, 0, 0, ADAPTIVE))
        for shape in shapes:
            joined = shape._replace(first=piece.first, stop=after.stop, size=size)
            changes.append(Change([piece, after], [joined]))
    return set() if _adopt(trials, sorted(changes), give_up=True) else {piece}


def _polish(trials: Trials, channels: Channels, piece: Piece) -> set[Piece]:
    """Fit the shape and the edges in turn, again if an edge moved far."""
    for _ in range(3):
        start = piece
        if piece.target < trials.p:
            piece = _fit_shape(trials, channels, piece)
        for edge in ("first", "stop"):
            piece = _move_edge(trials, piece, edge)
        moved = abs(piece.first - start.first) + abs(piece.stop - start.stop)
        if moved <= 0.05 * (piece.stop - piece.first) and (moved == 0 or piece.shape <= SMOOTH):
            break
    return {piece}


def _fit_shape(trials: Trials, channels: Channels, piece: Piece) -> Piece:
    levels, length = np.nan_to_num(trials.levels(piece)), piece.stop - piece.first
    typical = float(np.clip(np.sqrt(np.mean(levels**2)), 1, LARGEST))
    size = float(np.clip(np.abs(levels[:8]).max(), channels.size[piece.target], LARGEST))
    roughest = max(float(np.diff(levels).std()) if length > 2 else 0.0, 0.1)

    def shaped(shape: int, step: float = 0.0) -> Change:
        slope = max(3 * typical / length, (typical * step) ** 0.5, channels.slope[piece.target])
        sloped, spread = shape in (RAMP, SMOOTH), typical if shape == WHITE else size
        new = Piece(*piece[:3], shape, spread, float(min(slope, size)) * sloped, float(step))
        return Change([piece], [new])

    bends = np.geomspace(min(10 / length**2, 0.01), 2 * roughest, 7)[1:-1]
    walks = np.geomspace(0.03, 2 * roughest, 5)[1::2]
    changes = [shaped(shape) for shape in (STEADY, RAMP, WHITE, ADAPTIVE)]
    changes += [shaped(SMOOTH, step) for step in bends] + [shaped(WALK, step) for step in walks]
    if best := _adopt(trials, changes):
        piece = best.into[0]
    if piece.shape in (SMOOTH, WALK, ADAPTIVE):
        finer = piece.step * np.array([0.2, 0.35, 0.6, 1.7, 3, 5])
        changes = [shaped(piece.shape, step) for step in finer if step]
        changes += [shaped(WALK, step) for step in roughest * np.array([0.3, 0.6, 1.2])]
        changes += [shaped(SMOOTH, step) for step in roughest * np.array([0.3, 1.0])]
        if best := _adopt(trials, changes):
            piece = best.into[0]
    return piece


def _move_edge(trials: Trials, piece: Piece, edge: str) -> Piece:
    """Try rows around one edge: ever wider while far ones are plausible, then ever closer."""
    stride, widening = 1, True
    for _ in range(16):
        here = getattr(piece, edge)
        rows = set((here + stride * _OFFSETS).tolist())
        rows = {row for row in rows if 1 <= row <= trials.total} | _landmarks(
            trials, piece, here, 11 * stride
        )
        moves = {
            row: change
            for row in sorted(rows - {here})
            if (change := _moved(trials, piece, edge, row))
        }
        if len(moves) >= WIDTH:
            moves = dict(
                sorted(
                    moves.items(), key=lambda move: abs(move[0] - here) in (2 * stride, 6 * stride)
                )[: WIDTH - 1]
            )
        if moves:
            scores = trials.score(list(moves.values()))
            best = int(scores.argmax())
            distance = np.abs(np.array(list(moves)) - here)
            far = (scores > max(scores[best], 0) - _PLAUSIBLE) & (distance >= 11 * stride)
            if scores[best] > 0:
                change = list(moves.values())[best]
                trials.apply(change)
                piece = change.into[0]
            if widening and far.any() and stride < 64:
                stride *= 4
                continue
            if stride == 1 and scores[best] > 0 and distance[best] > 3:
                widening = False
                continue
        if stride == 1:
            break
        stride, widening = stride // 4, False
    return piece


def _landmarks(trials: Trials, piece: Piece, here: int, reach: int) -> set[int]:
    """The two nearest rows at which something else changes, or the recording starts or ends."""
    rows = {1, trials.total}
    for other in trials.near(here - reach, here + reach):
        shift = trials.lagging[piece.target] - trials.lagging[other.target]
        rows |= {row + shift for row in other[1:3] if other != piece and 1 < row < trials.total}
    close = [row for row in rows if 0 < abs(row - here) <= reach and 1 <= row <= trials.total]
    return {int(row) for row in sorted(close, key=lambda row: abs(row - here))[:2]}


def _moved(trials: Trials, piece: Piece, edge: str, row: int) -> Change | None:
    """`piece` with one edge at `row`. A piece that adjoins it, or is in its way, moves too."""
    new = piece._replace(**{edge: row})  # type: ignore[arg-type]
    if new.first >= new.stop:
        return None
    other, facing = (
        _neighbours(trials, piece)[edge == "stop"],
        "stop" if edge == "first" else "first",
    )
    if other is None:
        return Change([piece], [new])
    overlaps = other.stop > row if edge == "first" else other.first < row
    if not overlaps and getattr(other, facing) != getattr(piece, edge):
        return Change([piece], [new])
    pushed = other._replace(**{facing: row})  # type: ignore[arg-type]
    return Change([piece, other], [new, pushed]) if pushed.first < pushed.stop else None
