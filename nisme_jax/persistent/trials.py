"""Scoring changes to a set of pieces by the filter's likelihood over the rows that they touch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nisme_jax.persistent.lanes import BLOCK, LANES, Block, Lanes, block_of
from nisme_jax.persistent.pieces import Limits, Piece, prior_cost
from nisme_jax.persistent.system import System
from nisme_jax.persistent.track import Channels, Track

_HOPELESS = 60.0
_CONTENDING = 15.0
_WORTHWHILE = 0.1
_LONGEST_TAIL = 8
_REMEMBERED = 64


class Change(NamedTuple):
    """Pieces to take out and to put in, and a cost in nats on top of their prior."""

    out: Sequence[Piece] = ()
    into: Sequence[Piece] = ()
    cost: float = 0.0


class Trials:
    """The present pieces, with the filter's track under them at the start of each block."""

    def __init__(
        self,
        system: System,
        channels: Channels,
        limits: Limits,
        rows: Callable[[int, int], Any],
        total: int,
        pieces: Sequence[Piece],
    ) -> None:
        self.total, self.lagging, self.pieces = total, channels.lagging.astype(int), set(pieces)
        self.p, self.s = len(channels.sigma), len(channels.toll) - len(channels.sigma)
        # Nats for each row that an edge gains, so that a piece does not spread over rows that
        # say nothing, nor over the model's errors.
        self.lingering = 0.01 + channels.erring * channels.toll.clip(max=0.6)
        self._lanes = Lanes(system, channels, limits, rows)
        self._tracks = [self._lanes.first_track]
        self._levels = np.zeros((total + BLOCK, self.p), np.float32)
        self._latest: tuple[list[Change], int, list[Block]] = [], 0, []

    def near(self, first: int, stop: int) -> list[Piece]:
        """The pieces that touch steps `first` to `stop`."""
        return [piece for piece in self.pieces if piece.first <= stop and piece.stop >= first]

    def neighbours(self, piece: Piece) -> tuple[Piece | None, Piece | None]:
        """The pieces before and after `piece` on its target."""
        same = [other for other in self.pieces if other.target == piece.target]
        before = max((other for other in same if other.first < piece.first), default=None)
        return before, min((other for other in same if other.first > piece.first), default=None)

    def levels(self, piece: Piece) -> np.ndarray:
        """The level of `piece` on each of its steps, as the filter last had it."""
        levels = self._levels[piece.first : piece.stop, piece.target]
        if len(unknown := piece.first + np.flatnonzero(levels == 0)) > 0.02 * len(levels):
            del self._tracks[block_of(unknown[0]) + 1 :]
            self._track(block_of(unknown[-1]) + 1)
        return np.nan_to_num(levels).astype(float)

    def score(self, changes: Sequence[Change], *, give_up: bool = False) -> np.ndarray:
        """The log posterior of each change less that of none; −∞ for one that is not allowed.

        With `give_up`, the run ends once every change is far behind.
        """
        groups = [changes[i : i + LANES - 1] for i in range(0, len(changes), LANES - 1)]
        return np.concatenate([[], *(self._score(group, give_up) for group in groups)])

    def adopt(self, changes: Sequence[Change], scores: np.ndarray) -> Change | None:
        """Make the best of `changes`, if it is clearly better than none."""
        if scores.max(initial=0) <= _WORTHWHILE:
            return None
        self.apply(best := changes[int(scores.argmax())])
        return best

    def apply(self, change: Change) -> None:
        """Make `change`."""
        first, stop = _extent([change])
        del self._tracks[block_of(first) + 1 :]
        self.pieces = self.pieces - set(change.out) | set(change.into)
        if any(piece.size < 1 for piece in change.into):  # a ramp from zero sets other levels
            self._levels[first:stop] = 0
        (tried, block, results), self._latest = self._latest, ([], 0, [])
        if change in tried:
            for result in results[len(self._tracks) - 1 - block :]:
                self._keep(result, tried.index(change))

    def _score(self, changes: Sequence[Change], give_up: bool) -> np.ndarray:
        """Run past the changes until the contenders gain alike, or for `_LONGEST_TAIL` blocks."""
        first, stop = _extent(changes)
        present = set(self.near(first - BLOCK, stop + (_LONGEST_TAIL + 2) * BLOCK))
        changes = [Change(), *changes]
        plans = [list(present - set(change.out) | set(change.into)) for change in changes]
        scores = -np.array([prior_cost(plan, self.lagging, self.total) for plan in plans])
        scores -= [change.cost for change in changes]
        plans += plans[:1] * (LANES - len(plans))
        start, past = block_of(first), block_of(stop + BLOCK // 2 - 1)
        last = min(past + _LONGEST_TAIL, block_of(self.total - 1))
        tracks = jax.tree.map(lambda leaf: leaf.repeat(LANES, 0), self._track(start))
        self._latest, ahead = (changes, start, []), None
        for block in range(start, last + 1):
            result = ahead or self._lanes.run(tracks, plans, block)
            tracks, eager = (
                result.tracks,
                block < min(past, last) and (block > start or not give_up),
            )
            ahead = self._lanes.run(tracks, plans, block + 1) if eager else None
            if block - start < _REMEMBERED:
                self._latest[2].append(result)
            rows = self.total - 1 - block * BLOCK
            gained = np.asarray(result.log_likelihood)[: len(scores), :rows].sum(1)
            scores = scores + gained
            contending = scores > scores.max() - _CONTENDING
            if not contending.any() or (give_up and (scores[1:] < scores[0] - _HOPELESS).all()):
                break
            if block >= past and np.ptp(gained[contending]) < 0.7:
                break
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(scores[1:] - scores[0], nan=-np.inf, neginf=-np.inf, posinf=1e300)

    def _track(self, block: int) -> Track:
        known = len(self._tracks) - 1
        if known < block:
            plan, tracks, waiting = (
                self.near(known * BLOCK, block * BLOCK + 1),
                self._tracks[-1],
                None,
            )
            for index in range(known, block):
                result = self._lanes.run(tracks, [plan], index)
                if waiting:
                    self._keep(waiting, 0)
                tracks, waiting = result.tracks, result
            self._keep(result, 0)
        return self._tracks[block]

    def _keep(self, result: Block, lane: int) -> None:
        first = 1 + (len(self._tracks) - 1) * BLOCK
        self._levels[first : first + BLOCK] = np.asarray(result.levels)[lane]
        self._tracks.append(jax.tree.map(lambda t: np.array(t)[[lane]], result.tracks))


def _extent(changes: Sequence[Change]) -> tuple[int, int]:
    """The steps outside which `changes` alter nothing."""
    edges: list[int] = []
    for change in changes:
        out, into = set(change.out) - set(change.into), set(change.into) - set(change.out)
        for pieces, others in ((out, into), (into, out)):
            for piece in pieces:
                twins = [
                    o for o in others if o._replace(first=piece.first, stop=piece.stop) == piece
                ]
                edges += [piece.first] * all(twin.first != piece.first for twin in twins)
                edges += [piece.stop] * all(twin.stop != piece.stop for twin in twins)
    edges = edges or [changes[0].out[0].first]
    return min(edges), max(edges)
