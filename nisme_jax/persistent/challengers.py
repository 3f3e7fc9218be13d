"""The changes that the search tries on its leading path, on each row."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nisme_jax.backend.linalg import diagonal
from nisme_jax.persistent.pieces import Limits, allowed
from nisme_jax.persistent.system import System
from nisme_jax.persistent.track import LARGEST, Channels, Regime, Track, step_track

_SIGNIFICANT = 3.5


class Challengers(NamedTuple):
    """For each: what is on, and what is drawn anew; and the size that each channel is drawn at."""

    on: Bool[Array, "challengers p+s"]
    fresh: Bool[Array, "challengers p+s"]
    size: Float[Array, "p"]


def adaptive(on: Array, fresh: Array, size: Array) -> Regime:
    """The regime that the search runs under."""
    nothing = jnp.zeros_like(size)
    return Regime(on, fresh[: len(size)], size, nothing, nothing, nothing, nothing == 0)


def challengers(
    system: System,
    channels: Channels,
    limits: Limits,
    leader: Track,
    on: Array,
    surprise: Array,
    row: Any,
) -> Challengers:
    """Each target toggled; a new level for the most restless channel; and one joint change.

    Large attacks that start together would hide each other from single changes. So one filter
    frees every channel for this row, and the joint change follows what it finds.
    """
    p, eye = len(channels.sigma), np.eye(len(on), dtype=bool)
    if not p:
        return Challengers(on ^ eye, ~on & eye, channels.size)
    is_channel, at = np.arange(len(on)) < p, slice(-2 * p, -p)

    def padded(flags: Array) -> Array:
        return jnp.pad(flags, (0, len(on) - p))

    free = adaptive(on | is_channel, jnp.asarray(is_channel), jnp.full(p, LARGEST / 10))
    probe, _ = step_track(system, channels, leader, free, row)
    level, sd = probe.mean[at], jnp.sqrt(jnp.abs(diagonal(probe.covariance)[at]))
    strength = jnp.abs(level) / sd
    present = strength > _SIGNIFICANT
    moved = padded(jnp.abs(level - leader.mean[at]) > _SIGNIFICANT * sd)
    joint = jnp.where(moved, padded(present), on)
    rank = ((strength > strength[:, None]) & joint[:p]).sum(1)
    joint &= padded(rank < limits.most) | ~is_channel

    toggled = on ^ eye
    weakest = np.arange(len(on)) == jnp.where(on[:p], jnp.abs(leader.mean[at]), jnp.inf).argmin()
    for fallback in (toggled & ~weakest, eye):
        toggled = jnp.where(allowed(limits, toggled, p)[:, None], toggled, fallback)
    restless = jnp.where(on[:p], jnp.abs(leader.trend[0]) + 9 * moved[:p], -1).argmax()
    size = jnp.maximum(jnp.where(present, jnp.abs(level), surprise), channels.size)
    return Challengers(
        on=jnp.vstack([toggled, joint, on]),
        fresh=jnp.vstack([toggled & ~on, joint & moved, on & (np.arange(len(on)) == restless)]),
        size=size.clip(max=LARGEST),
    )
