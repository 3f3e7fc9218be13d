"""Improving the search's pieces one at a time: join them, fit their shapes, move their edges."""

from nisme_jax.persistent.drifts import find_drift
from nisme_jax.persistent.edges import Edge, moments, move_edges
from nisme_jax.persistent.pieces import ADAPTIVE, Piece
from nisme_jax.persistent.shapes import fit_shape
from nisme_jax.persistent.track import Channels
from nisme_jax.persistent.trials import Change, Trials
from nisme_jax.results.verdict import Progress

_WIDEST_GAP = 400


def refine(trials: Trials, channels: Channels, progress: Progress) -> None:
    """Change `trials.pieces` while that makes them more probable."""
    total = trials.total
    polished: set[Piece] = set()
    for stage, move in enumerate((_simplify, _polish) * 2):
        done = polished if move is _polish else set()
        for _ in range(4 * len(trials.pieces)):
            if not (waiting := trials.pieces - done):
                break
            piece = min(waiting, key=lambda piece: (piece.first, piece.target))
            progress("Refining", stage * total + piece.first, 4 * total)
            done |= move(trials, channels, piece)
    for row in sorted(moments(trials)):
        if len(edges := moments(trials).get(row, [])) > 1:
            move_edges(trials, edges)
    progress("Refining", 4 * total, 4 * total)


def _simplify(trials: Trials, channels: Channels, piece: Piece) -> set[Piece]:
    """Drop `piece`, or join it to the next one. Returns what needs no second look."""
    changes, after = [Change([piece])], trials.neighbours(piece)[1]
    if after is not None and after.first - piece.stop <= _WIDEST_GAP:
        shapes, size = {piece, after}, max(piece.size, after.size)
        if piece.target < trials.p:
            shapes.add(Piece(piece.target, 0, 0, ADAPTIVE))
        joined = {s._replace(first=piece.first, stop=after.stop, size=size) for s in shapes}
        if after.first == piece.stop:  # the shorter may be only a blurred edge of the longer
            for share in (0.25, 0.5, 0.75):
                first, stop = (p.first + int(share * (p.stop - p.first)) for p in (piece, after))
                leading = piece.stop - piece.first < after.stop - after.first
                joined.add(after._replace(first=first) if leading else piece._replace(stop=stop))
        gap = trials.lingering[piece.target] * (after.first - piece.stop)
        changes += [Change([piece, after], [whole], gap) for whole in sorted(joined)]
    return set() if trials.adopt(changes, trials.score(changes, give_up=True)) else {piece}


def _polish(trials: Trials, channels: Channels, piece: Piece) -> set[Piece]:
    """Fit the shape and the edges in turn, again if the piece grew or shrank much."""
    for attempt in range(3):
        start = piece
        if piece.target < trials.p:
            piece = fit_shape(trials, channels, piece)
            if channels.fading[piece.target] and attempt == 0:
                piece = find_drift(trials, channels, piece)
        for is_stop in (False, True):
            (piece,) = move_edges(trials, [Edge(piece, is_stop)])
        moved = abs(piece.first - start.first) + abs(piece.stop - start.stop)
        rough = piece.step > 0.03 or piece.shape == ADAPTIVE
        if moved <= (0 if rough else 0.2 * (piece.stop - piece.first)):
            break
    return {piece}
