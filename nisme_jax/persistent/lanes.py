"""Running the filter under several sets of pieces side by side, a block of rows at a time."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from nisme_jax.backend.compiling import program
from nisme_jax.backend.devices import WHOLE, mesh_for, place, spread
from nisme_jax.persistent.pieces import Limits, Piece, allowed, as_regime, regime_table
from nisme_jax.persistent.system import System
from nisme_jax.persistent.track import Channels, Track, start_track, step_track

BLOCK = 32
LANES = 12
_WORTH_SPREADING = 16
"""The size of a track from which a second device saves more than it costs to feed."""


class Block(NamedTuple):
    """For each lane: the track after the block, and each row's log-likelihood and levels."""

    tracks: Track
    log_likelihood: Any
    levels: Any


class Lanes:
    """`rows(first, count)` reads the system's steps."""

    def __init__(
        self, system: System, channels: Channels, limits: Limits, rows: Callable[[int, int], Any]
    ) -> None:
        self.first_track = jax.tree.map(lambda t: np.array(t)[None], start_track(system, channels))
        self._targets = len(channels.toll)
        large = self.first_track.mean.size >= _WORTH_SPREADING
        self._meshes = {1: mesh_for(1), LANES: mesh_for(LANES if large else 1)}
        fixed = system, channels, limits
        self._fixed = {mesh: place(fixed, mesh, WHOLE) for mesh in self._meshes.values()}
        self._rows = lru_cache(256)(
            lambda block, mesh: place(rows(1 + block * BLOCK, BLOCK), mesh, WHOLE)
        )

    def run(self, tracks: Track, plans: Sequence[Sequence[Piece]], block: int) -> Block:
        """One block for 1 or `LANES` plans. It returns at once; reading the result waits."""
        mesh = self._meshes[len(plans)]
        if isinstance(tracks.mean, np.ndarray):
            tracks = place(tracks, mesh)
        table = regime_table(plans, 1 + block * BLOCK, BLOCK, self._targets)
        return _run_block(self._fixed[mesh], tracks, table, self._rows(block, mesh), mesh)


def block_of(step: int) -> int:
    """The block that holds `step`."""
    return (step - 1) // BLOCK


@program
def _run_block(fixed: Any, tracks: Track, table: Any, rows: Any, mesh: Mesh) -> Block:
    def on_device(split: Any, whole: Any) -> tuple[Block, None]:
        (system, channels, limits), rows = whole
        p, q = len(channels.sigma), split[0].mean.shape[1]

        def lane(track: Track, table: Any) -> Block:
            def step(track: Track, inputs: Any) -> Any:
                track, step = step_track(system, channels, track, *inputs)
                return track, (step.log_likelihood, track.mean[q - 2 * p : q - p])

            regimes = as_regime(table, p)
            track, (likelihoods, levels) = jax.lax.scan(step, track, (regimes, rows))
            permitted = allowed(limits, regimes.on, p)
            return Block(track, jnp.where(permitted, likelihoods, -jnp.inf), levels)

        return jax.vmap(lane)(*split), None

    return spread(on_device, mesh)((tracks, table), (fixed, rows))[0]
