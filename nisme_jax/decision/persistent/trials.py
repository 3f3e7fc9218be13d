"""Scoring changes to a set of pieces by running the filter on each, side by side."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nisme_jax.decision.persistent.pieces import Limits, Piece, allowed, prior_cost, regimes
from nisme_jax.decision.persistent.system import System
from nisme_jax.decision.persistent.track import Channels, Regime, Track, start_track, step_track
from nisme_jax.filter.compiling import program

BLOCK = 32
_WIDTH = 12
_HOPELESS = 60.0
_WORTHWHILE = 0.1
_LONGEST_TAIL = 8
_REMEMBERED = 64


class Change(NamedTuple):
    """Pieces to take out and to put in, and a cost in nats on top of their prior."""

    out: Sequence[Piece] = ()
    into: Sequence[Piece] = ()
    cost: float = 0.0


class Trials:
    """The present pieces, with the filter's track under them at the start of each block.

    `rows(first, count)` reads the system's steps.
    """

    def __init__(
        self,
        system: System,
        channels: Channels,
        limits: Limits,
        rows: Callable[[int, int], Any],
        total: int,
        pieces: Sequence[Piece],
    ) -> None:
        self.system, self.channels = jax.device_put((system, channels))
        self.limits, self.total, self.lagging = limits, total, channels.lagging.astype(int)
        self.p, self.s = len(channels.sigma), len(channels.toll) - len(channels.sigma)
        self.pieces = set(pieces)
        self.rows = lru_cache(256)(lambda block: jax.device_put(rows(1 + block * BLOCK, BLOCK)))
        self._tracks = [jax.tree.map(lambda t: np.array(t)[None], _start(system, channels))]
        self._latest: tuple[list[Change], int, list[Track]] = [], 0, []

    def near(self, first: int, stop: int) -> list[Piece]:
        """The pieces that touch steps `first` to `stop`."""
        return [piece for piece in self.pieces if piece.first <= stop and piece.stop >= first]

    def neighbours(self, piece: Piece) -> tuple[Piece | None, Piece | None]:
        """The pieces before and after `piece` on its target."""
        same = [other for other in self.pieces if other.target == piece.target]
        before = max((other for other in same if other.first < piece.first), default=None)
        return before, min((other for other in same if other.first > piece.first), default=None)

    def adopt(self, changes: Sequence[Change], scores: np.ndarray) -> Change | None:
        """Make the best of `changes`, if it is clearly better than none."""
        if scores.max(initial=0) <= _WORTHWHILE:
            return None
        self.apply(best := changes[scores.argmax()])
        return best

    def apply(self, change: Change) -> None:
        """Make `change`."""
        del self._tracks[_block_of(_extent([change])[0]) + 1 :]
        self.pieces = self.pieces - set(change.out) | set(change.into)
        tried, block, tracks = self._latest
        if change in tried:  # its tracks are known already
            lane = tried.index(change)
            for later in tracks[len(self._tracks) - 1 - block :]:
                self._tracks.append(
                    Track(*(np.array(np.asarray(t)[lane : lane + 1]) for t in later))
                )
        self._latest = [], 0, []

    def levels(self, piece: Piece) -> np.ndarray:
        """The filtered level of `piece` on each of its steps."""
        first, last = _block_of(piece.first), _block_of(piece.stop - 1)
        plan, track, found = (
            self.near(piece.first - BLOCK, piece.stop + BLOCK),
            self._track(first),
            [],
        )
        for block in range(first, last + 1):
            track, (_, levels) = self._run(track, [plan], block)
            found.append(levels)
            if len(self._tracks) == block + 1:
                self._tracks.append(jax.device_get(track))
        start = piece.first - 1 - first * BLOCK
        levels = np.concatenate(found)[start : start + piece.stop - piece.first, 0, piece.target]
        return np.nan_to_num(levels)

    def score(self, changes: Sequence[Change], *, give_up: bool = False) -> np.ndarray:
        """The log posterior of each change less that of none; −∞ for one that is not allowed.

        With `give_up`, the run ends once every change is far behind.
        """
        groups = [changes[i : i + _WIDTH - 1] for i in range(0, len(changes), _WIDTH - 1)]
        return np.concatenate([[], *(self._score(group, give_up) for group in groups)])

    def _score(self, changes: Sequence[Change], give_up: bool) -> np.ndarray:
        first, stop = _extent(changes)
        present = set(self.near(first - BLOCK, stop + (_LONGEST_TAIL + 2) * BLOCK))
        changes = [Change(), *changes]
        plans = [list(present - set(change.out) | set(change.into)) for change in changes]
        scores = -np.array(
            [
                c.cost + prior_cost(plan, self.lagging, self.total)
                for c, plan in zip(changes, plans, strict=True)
            ]
        )
        plans += plans[:1] * (_WIDTH - len(plans))
        block, last = _block_of(first), _block_of(min(stop, self.total - 1))
        track = jax.tree.map(lambda leaf: leaf.repeat(_WIDTH, 0), self._track(block))
        self._latest = changes, block, []
        while block <= min(last + _LONGEST_TAIL, _block_of(self.total - 1)):
            track, (likelihoods, _) = self._run(track, plans, block)
            if len(self._latest[2]) < _REMEMBERED:
                self._latest[2].append(track)
            gained = np.asarray(likelihoods)[: self.total - 1 - block * BLOCK, : len(scores)].sum(0)
            scores = scores + gained
            contending = scores > scores.max() - 15
            if give_up and (scores[1:] < scores[0] - _HOPELESS).all() or not contending.any():
                break
            over = 1 + (block + 1) * BLOCK >= stop + BLOCK // 2
            if over and np.ptp(gained[contending]) < 0.7:
                break
            block += 1
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(scores[1:] - scores[0], nan=-np.inf, neginf=-np.inf, posinf=1e300)

    def _track(self, block: int) -> Track:
        if len(self._tracks) <= block:
            plan = self.near(len(self._tracks) * BLOCK - BLOCK, block * BLOCK + 1)
            while len(self._tracks) <= block:
                track, _ = self._run(self._tracks[-1], [plan], len(self._tracks) - 1)
                self._tracks.append(jax.device_get(track))
        return self._tracks[block]

    def _run(self, tracks: Track, plans: Sequence[Sequence[Piece]], block: int) -> Any:
        table = regimes(plans, 1 + block * BLOCK, BLOCK, self.p, self.s)
        return _run_block(self.system, self.channels, self.limits, tracks, table, self.rows(block))


def _block_of(step: int) -> int:
    return (step - 1) // BLOCK


def _extent(changes: Sequence[Change]) -> tuple[int, int]:
    """The steps outside which `changes` alter nothing."""
    edges: list[int] = []
    for change in changes:
        out, into = set(change.out) - set(change.into), set(change.into) - set(change.out)
        for piece in out | into:
            twins = [
                o
                for o in (into if piece in out else out)
                if (o[0], *o[3:]) == (piece[0], *piece[3:])
            ]
            edges += [piece.first] * all(twin.first != piece.first for twin in twins)
            edges += [piece.stop] * all(twin.stop != piece.stop for twin in twins)
    return min(edges or [changes[0].out[0].first]), max(edges or [changes[0].out[0].first])


_start = jax.jit(start_track)


@program
def _run_block(
    system: System, channels: Channels, limits: Limits, tracks: Track, table: Regime, rows: Any
) -> Any:
    p, q = len(channels.sigma), tracks.mean.shape[1]

    def step(tracks: Track, inputs: tuple[Regime, Any]) -> Any:
        tracks, steps = jax.vmap(step_track, (None, None, 0, 0, None))(
            system, channels, tracks, *inputs
        )
        return tracks, (steps.log_likelihood, tracks.mean[:, q - 2 * p : q - p])

    tracks, (likelihoods, levels) = jax.lax.scan(step, tracks, (table, rows))
    return tracks, (jnp.where(allowed(limits, table.on, p), likelihoods, -jnp.inf), levels)
