"""Levels and states given all the rows, by the backward recursion that inverts no matrix."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nisme_jax.backend.compiling import program, write_row
from nisme_jax.backend.linalg import diagonal, mm
from nisme_jax.persistent.pieces import Piece, as_regime, regime_table
from nisme_jax.persistent.system import System
from nisme_jax.persistent.track import Channels, Regime, Track, start_track, step_track


class Smoothed(NamedTuple):
    """For each row. `state` and `doubt` are as `System.describe` gives them."""

    state: Any
    doubt: Any
    attack: Any
    attack_variance: Any
    chi2: Any
    dof: Any
    innovation: Any


def smooth(
    system: System,
    channels: Channels,
    rows: Callable[[int, int], Any],
    total: int,
    pieces: Sequence[Piece],
) -> Smoothed:
    """Only each chunk's first track is kept; the backward pass runs the chunk forward again."""
    p, track = len(channels.sigma), start_track(system, channels)
    q = len(track.mean)
    length = int(np.clip(2**20 // q**2, 16, 512))
    firsts, tracks = range(1, total, length), [track]
    adjoint = np.zeros(q), np.zeros((q, q))

    def run(first: int, track: Track, backward: bool) -> Any:
        table = as_regime(regime_table([pieces], first, length, len(channels.toll))[0], p)
        count = min(length, total - first)
        return _chunk(system, channels, track, table, rows(first, length), count, backward, adjoint)

    for first in firsts[:-1]:
        tracks.append(run(first, tracks[-1], False)[0])
    result = None
    for first in reversed(firsts):
        _, adjoint, chunk = run(first, tracks.pop(), True)
        result = result or Smoothed(*(np.zeros((total, *part.shape[1:])) for part in chunk))
        for whole, part in zip(result, jax.device_get(chunk), strict=True):
            whole[first - 1 : first + length] = part[: total - first + 1]
    assert result is not None
    return _aligned(result, channels.lagging[:p])


def _aligned(result: Smoothed, lagging: np.ndarray) -> Smoothed:
    """Put each attack on the row from which it acted."""
    for table in (result.attack, result.attack_variance):
        table[0] = table[1]
        table[:-1, lagging] = table[1:, lagging]
    return result


@program
def _chunk(
    system: System,
    channels: Channels,
    track: Track,
    table: Regime,
    rows: Any,
    count: Any,
    backward: Any,
    adjoint: tuple[Array, Array],
) -> tuple[Track, tuple[Array, Array], Smoothed]:
    """The results start at the row before the chunk, whose own χ² belongs to the chunk before."""
    p, q = len(channels.sigma), len(track.mean)

    def forward(track: Track, inputs: tuple[Regime, Any]) -> Any:
        track, step = step_track(system, channels, track, *inputs)
        return track, (track, step)

    last, (tracks, steps) = jax.lax.scan(forward, track, (table, rows))

    def through_sensor(adjoint: tuple[Array, Array], sensor: Any) -> Any:
        (pull, weight), (sensing, gain, residual, precision) = adjoint, sensor
        along = (weight * gain[:, None]).sum(0)
        along = along - sensing * ((along * gain).sum() + precision) / 2
        weight = weight - sensing[:, None] * along - along[:, None] * sensing
        return (pull + sensing * (residual * precision - (gain * pull).sum()), weight), None

    def through_row(index: Array, carry: Any) -> Any:
        at = count - 1 - index
        step = jax.tree.map(lambda leaf: leaf[at], steps)
        sensors = step.sensing, step.gains, step.residuals, step.precisions
        (pull, weight), _ = jax.lax.scan(through_sensor, carry[0], sensors, reverse=True)
        before = mm(step.transition.T, pull), mm(mm(step.transition.T, weight), step.transition)
        return before, write_row(carry[1], at, before)

    every = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(rows.dt) + 1, *a.shape)), adjoint)
    adjoint, every = jax.lax.fori_loop(0, count * backward, through_row, (adjoint, every))

    def describe(track: Track, pull: Array, weight: Array, row: Any) -> Any:
        mean = track.mean + mm(track.covariance, pull)
        covariance = track.covariance - mm(mm(track.covariance, weight), track.covariance)
        floor = 1e-10 * diagonal(track.covariance)  # below this, the difference is rounding
        covariance += jnp.diag((floor - diagonal(covariance)).clip(0))
        unit = jnp.concatenate([jnp.ones(q - 2 * p), channels.sigma])
        mean, covariance = unit * mean[: q - p], unit * unit[:, None] * covariance[: q - p, : q - p]
        attack = mean[q - 2 * p :], diagonal(covariance)[q - 2 * p :]
        return *system.describe(row, mean, covariance), *attack

    def after(first: Any, rest: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)

    first_row = jax.tree.map(lambda leaf: leaf[0], rows)
    described = jax.vmap(describe)(after(track, tracks), every[0], every[1], after(first_row, rows))
    fit = steps.chi2, steps.dof, steps.innovation
    return last, adjoint, Smoothed(*described, *after([0 * part[0] for part in fit], list(fit)))
