"""Moving the rows at which pieces start and stop to where they are most probable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nisme_jax.persistent.pieces import Piece
from nisme_jax.persistent.trials import Change, Trials

_OFFSETS = np.array([-10, -5, -2, -1, 1, 2, 5, 10])
_PLAUSIBLE = 5.0
_WIDEST_STRIDE = 64


class Edge(NamedTuple):
    """A piece's start, or its stop."""

    piece: Piece
    is_stop: bool

    @property
    def row(self) -> int:
        return self.piece.stop if self.is_stop else self.piece.first

    def at(self, row: int) -> Piece:
        return self.piece._replace(stop=row) if self.is_stop else self.piece._replace(first=row)


def move_edges(trials: Trials, edges: Sequence[Edge]) -> list[Piece]:
    """Move `edges` as one: try wider while far rows are plausible, then closer."""
    stride, widest, moved, tried = 1, 0, 0, {0}
    for _ in range(24):
        landmarks = _landmarks(trials, edges, stride)
        offsets = {*(stride * _OFFSETS).tolist(), *landmarks}
        moves = {k: _moved(trials, edges, k) for k in sorted(offsets) if moved + k not in tried}
        changes = {k: change for k, change in moves.items() if change is not None}
        scores, distance = trials.score(list(changes.values())), np.abs(list(changes))
        tried |= {moved + k for k in offsets}
        step, reach = 0, stride * _OFFSETS[-1]
        if change := trials.adopt(list(changes.values()), scores):
            step = list(changes)[scores.argmax()]
            edges = [
                Edge(piece, edge.is_stop) for piece, edge in zip(change.into, edges, strict=False)
            ]
            moved += step
        plausible = scores > scores.max(initial=0) - _PLAUSIBLE
        if step in landmarks and plausible.sum() == 1:  # it joined another change, clearly
            break
        pushing = all(len(change.out) > len(edges) for change in changes.values())
        open_ended = (plausible & (distance >= reach)).any() and stride > widest and not pushing
        if stride < _WIDEST_STRIDE and (abs(step) >= reach or open_ended):
            widest, stride = max(widest, stride), stride * 4
        elif stride > 1:
            widest, stride = _WIDEST_STRIDE, stride // 4
        elif abs(step) < 2:
            break
    return [edge.piece for edge in edges]


def moments(trials: Trials) -> dict[int, list[Edge]]:
    """The edges at each row of the recording; one for each target."""
    found: dict[int, dict[int, Edge]] = {}
    for piece in sorted(trials.pieces):
        for edge in (Edge(piece, False), Edge(piece, True)):
            if 1 < edge.row < trials.total:
                found.setdefault(edge.row - int(trials.lagging[piece.target]), {})[piece.target] = (
                    edge
                )
    return {row: list(edges.values()) for row, edges in found.items()}


def _landmarks(trials: Trials, edges: Sequence[Edge], stride: int) -> list[int]:
    """The offsets to the nearest rows where something else changes, or the recording ends."""
    here, reach, rows = edges[0].row, 20 * stride, {1, trials.total}
    for other in set(trials.near(here - reach, here + reach)) - {edge.piece for edge in edges}:
        shift = int(trials.lagging[edges[0].piece.target] - trials.lagging[other.target])
        rows |= {row + shift for row in (other.first, other.stop) if 1 < row < trials.total}
    return sorted((row - here for row in sorted(rows) if 0 < abs(row - here) <= reach), key=abs)[:3]


def _moved(trials: Trials, edges: Sequence[Edge], offset: int) -> Change | None:
    """`edges` moved by `offset`. A piece that adjoins one, or is in its way, moves too."""
    moves = [(edge, edge.row + offset) for edge in edges]
    for edge, row in list(moves):
        if (other := trials.neighbours(edge.piece)[edge.is_stop]) is not None:
            facing = Edge(other, not edge.is_stop)
            if facing.row == edge.row or (facing.row < row if edge.is_stop else facing.row > row):
                moves.append((facing, row))
    into = [edge.at(row) for edge, row in moves]
    if not all(1 <= piece.first < piece.stop <= trials.total for piece in into):
        return None
    cost = sum(
        (row - edge.row) * (1 if edge.is_stop else -1) * trials.lingering[edge.piece.target]
        for edge, row in moves
    )
    return Change([edge.piece for edge, _ in moves], into, cost)
