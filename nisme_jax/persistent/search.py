"""One pass that proposes attacks: a Viterbi search that keeps a filter for each surviving path.

On each row the best path spawns challengers, each with one change. Of the paths that have the same
channels on, one survives; of those, the best few.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nisme_jax.backend.compiling import program, write_row
from nisme_jax.persistent.challengers import adaptive, challengers
from nisme_jax.persistent.pieces import (
    ADAPTIVE,
    MOMENT,
    ONSET,
    RELEASE,
    STEADY,
    UNDER_WAY,
    Limits,
    Piece,
    allowed,
)
from nisme_jax.persistent.system import System
from nisme_jax.persistent.track import (
    Channels,
    Track,
    start_track,
    step_track,
    tolls,
)

_HEAD_START = 1.5
"""Nats by which a challenger must beat the path it replaces, whose evidence may come late."""


class Beam(NamedTuple):
    """The surviving paths.

    Attributes:
        jumped: the path drew a new level for a channel that was on, and has not led since.
        surprise: its last row's largest standardised innovation, which sizes its challengers.
    """

    tracks: Track
    on: Bool[Array, "paths p+s"]
    score: Float[Array, "paths"]
    jumped: Bool[Array, "paths"]
    surprise: Float[Array, "paths"]


class Choices(NamedTuple):
    """For each row and surviving path: its parent, its channels on, and those drawn anew.

    `size` is what each channel was drawn at on that row.
    """

    parent: Any
    on: Any
    fresh: Any
    size: Any


@program
def start_beam(system: System, channels: Channels) -> Beam:
    """One path with nothing on, and room for the others."""
    targets = len(channels.toll)
    count = min(targets + 4, 2**targets + 1)
    tracks = jax.tree.map(lambda leaf: jnp.stack([leaf] * count), start_track(system, channels))
    score = jnp.zeros(count).at[1:].set(-jnp.inf)
    return Beam(tracks, jnp.zeros((count, targets), bool), score, score > 0, jnp.zeros(count))


@program
def search(
    system: System,
    channels: Channels,
    limits: Limits,
    beam: Beam,
    rows: Any,
    first: Any,
    count: Any,
) -> tuple[Beam, tuple[Choices, Array]]:
    """Extend the paths through `count` of `rows`, which start at step `first`.

    The leading path's standardised innovations come with the choices.
    """
    p, paths = len(channels.sigma), len(beam.score)
    n = beam.tracks.mean.shape[1] - 2 * p

    def step(index: Array, carry: Any) -> Any:
        beam, tables = carry
        best = beam.score.argmax()
        leader = jax.tree.map(lambda leaf: leaf[best], beam)
        row = jax.tree.map(lambda leaf: leaf[index], rows)
        changed, drawn, size = challengers(
            system, channels, limits, leader.tracks, leader.on, leader.surprise, row
        )
        parent = jnp.concatenate([jnp.arange(paths), jnp.full(len(changed), best)])
        on = jnp.concatenate([beam.on, changed])
        fresh = jnp.concatenate([jnp.zeros_like(beam.on), drawn])
        released = (beam.on[parent] & ~on).sum(1)
        cost = (
            ONSET * fresh.sum(1)
            + RELEASE * released
            + jnp.where(first + index > 1, MOMENT, UNDER_WAY)
        )
        real = (fresh.any(1) | (released > 0)) & allowed(limits, on, p)
        is_new = np.arange(len(parent)) >= paths
        cost = jnp.where(is_new, jnp.where(real, cost, jnp.inf), 0)

        def one(track: Track, on: Array, fresh: Array) -> Any:
            return step_track(system, channels, track, adaptive(on, fresh, size), row)

        tracks, steps = jax.vmap(one)(jax.tree.map(lambda t: t[parent], beam.tracks), on, fresh)
        cost += (tolls(channels, tracks.mean[:, n : n + p]) * on[:, :p]).sum(1)
        cost += (channels.toll[p:] * on[:, p:]).sum(1)
        score = beam.score[parent] - cost + steps.log_likelihood
        jumped = jnp.where(is_new, (fresh & leader.on).any(1), beam.jumped[parent])
        jumped &= score < score.max()
        kept, score = _survivors(jnp.column_stack([on, jumped]), score, is_new, paths)
        beam = jax.tree.map(
            lambda leaf: leaf[kept], Beam(tracks, on, score, jumped, steps.surprise)
        )
        innovations = (steps.residuals * jnp.sqrt(steps.precisions))[best]
        made = Choices(parent[kept], beam.on, fresh[kept], size)
        return beam, write_row(tables, index, (made, innovations))

    length = len(rows.dt)
    flags = jnp.zeros((length, *beam.on.shape), bool)
    blank = Choices(
        jnp.zeros((length, paths), jnp.int8), flags, flags, jnp.zeros((length, p), jnp.float32)
    )
    return jax.lax.fori_loop(0, count, step, (beam, (blank, jnp.zeros(rows.outputs.shape))))


def _survivors(keys: Array, score: Array, is_new: np.ndarray, count: int) -> tuple[Array, Array]:
    """The best `count` candidates with distinct keys, and the scores, −∞ for the beaten."""
    rank, order = score - _HEAD_START * is_new, np.arange(len(score))
    ahead = (rank > rank[:, None]) | ((rank == rank[:, None]) & (order < order[:, None]))
    beaten = ((keys == keys[:, None]).all(-1) & ahead).any(1)
    score = jnp.where(beaten, -jnp.inf, score)
    return jax.lax.top_k(score, count)[1], score


def best_path(channels: Channels, beam: Beam, choices: Choices) -> list[Piece]:
    """The pieces of the leading path. `choices` covers steps 1 on."""
    steps, path = len(choices.parent), int(np.argmax(beam.score))
    taken, parents = np.zeros(steps, int), choices.parent.tobytes()
    for index in range(steps - 1, -1, -1):
        taken[index], path = path, parents[index * len(beam.score) + path]
    on, fresh = (table[np.arange(steps), taken] for table in (choices.on, choices.fresh))
    pieces = []
    for target in range(on.shape[1]):
        ends = np.append(np.flatnonzero(fresh[:, target] | ~on[:, target]), steps)
        for first in np.flatnonzero(fresh[:, target]).tolist():
            piece = Piece(
                target, first + 1, int(ends[np.searchsorted(ends, first, "right")]) + 1, STEADY
            )
            if target < len(channels.size):
                piece = piece._replace(shape=ADAPTIVE, size=float(choices.size[first, target]))
            pieces.append(piece)
    return pieces
