"""One hypothesis: a robust extended Kalman filter on the state and each attack's level and slope.

Levels are in each channel's own σ, and time is in typical rows, so nothing here has a unit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nisme_jax.backend.linalg import add_noise, diagonal, mm
from nisme_jax.persistent.system import System

OUTLIER = 3.0
"""Noise is Gaussian up to this many σ, and has a power-law tail beyond."""
LARGEST = 1e7
"""The largest level that float64 can learn in one row."""
_SLOWEST = float(np.log(1e-5))


class Channels(NamedTuple):
    """What is settled before the search, mostly about the channels.

    Attributes:
        sigma: the steady attack that moves one row's innovation by one standard deviation at most.
        size: a typical level.
        slope: a typical change of level in a row; 0 if the user gave none.
        smallest: the level below which an offset is model error.
        suspect: the level up to which a channel pays its whole toll; from twice that, none.
        toll: the log-likelihood that a row gains from the smallest offset; channels, switches.
        fading: the filter absorbs a steady offset, until nothing shows of it.
        lagging: acts only through the state. Its level at a row is that of the row before.
        period: seconds in a typical row.
        erring: the innovations show that the model errs.
        widening: how many times its variances are added to the initial covariance.
    """

    sigma: Float[Any, "p"]
    size: Float[Any, "p"]
    slope: Float[Any, "p"]
    smallest: Float[Any, "p"]
    suspect: Float[Any, "p"]
    toll: Float[Any, "p+s"]
    fading: Bool[Any, "p"]
    lagging: Bool[Any, "p+s"]
    period: Any
    erring: Any
    widening: Any


class Regime(NamedTuple):
    """How each channel behaves on one row. All but `on` are for channels alone.

    Attributes:
        on: for channels, then switches.
        fresh: the level and slope are drawn anew, with standard deviations `size` and `slope`.
        wander, bend: otherwise they take random steps of these sizes.
        adaptive: the steps, and a fresh slope, follow the recent innovations instead.
    """

    on: Bool[Any, "p+s"]
    fresh: Bool[Any, "p"]
    size: Float[Any, "p"]
    slope: Float[Any, "p"]
    wander: Float[Any, "p"]
    bend: Float[Any, "p"]
    adaptive: Bool[Any, "p"]


class Track(NamedTuple):
    """The filter's belief in (state, levels, slopes), and what the adaptive steps follow.

    Attributes:
        rate: the logarithm of the adaptive step.
        trend: a short and a long average of the level's standardised corrections.
        age: rows since the level was drawn; 0 when off.
    """

    mean: Float[Array, "q"]
    covariance: Float[Array, "q q"]
    rate: Float[Array, "p"]
    trend: Float[Array, "2 p"]
    age: Float[Array, "p"]


class Step(NamedTuple):
    """What a row did. The last five fields are for the smoother.

    Attributes:
        surprise: the largest standardised innovation.
        residuals, precisions: of the sensors, taken one after another.
    """

    log_likelihood: Float[Array, ""]
    surprise: Float[Array, ""]
    chi2: Float[Array, ""]
    dof: Float[Array, ""]
    innovation: Float[Array, "m"]
    transition: Float[Array, "q q"]
    sensing: Float[Array, "m q"]
    gains: Float[Array, "m q"]
    residuals: Float[Array, "m"]
    precisions: Float[Array, "m"]


def noise_cost(z2: Any) -> Array:
    """−log density of a squared standardised residual, up to a constant."""
    return jnp.minimum(z2, OUTLIER**2) / 2 + jnp.log(jnp.maximum(z2 / OUTLIER**2, 1))


def tolls(channels: Channels, levels: Any) -> Any:
    """What a row costs each channel that is on: its toll near zero, nothing well above."""
    nearness = 2 - abs(levels) / (channels.suspect + 1e-30)
    return channels.toll[: len(channels.sigma)] * nearness.clip(0, 1)


@jax.jit
def start_track(system: System, channels: Channels) -> Track:
    """At the first row, with every channel off."""
    (mean, covariance), p = system.initial(), len(channels.sigma)
    quiet, covariance = (
        jnp.zeros(p),
        add_noise(covariance, channels.widening * diagonal(covariance)),
    )
    return Track(
        jnp.pad(mean, (0, 2 * p)), jnp.pad(covariance, (0, 2 * p)), quiet, jnp.zeros((2, p)), quiet
    )


def step_track(
    system: System, channels: Channels, track: Track, regime: Regime, row: Any
) -> tuple[Track, Step]:
    """Advance to `row` under `regime`."""
    p, q = len(channels.sigma), len(track.mean)
    n, on, switches = q - 2 * p, regime.on[:p], regime.on[p:] * 1.0
    lagging, span = channels.lagging[:p], row.dt / channels.period
    keep, fresh = on & ~regime.fresh, on & regime.fresh

    hurried = jnp.where((track.age > 0) & (track.age < 8), track.rate + 2, _SLOWEST)
    rate = jnp.where(fresh, jnp.maximum(hurried, jnp.log(regime.size) - 11), track.rate)
    step = jnp.maximum(jnp.exp(rate), channels.slope / 100)
    first_slope = jnp.maximum(jnp.minimum(1000 * step, regime.size), channels.slope)
    wander, bend = (jnp.where(regime.adaptive, step, v) for v in (regime.wander, regime.bend))
    slope = jnp.where(regime.adaptive, first_slope, regime.slope)
    level_noise = fresh * regime.size**2 + keep * span * wander**2
    slope_noise = fresh * slope**2 + keep * span * bend**2

    def levels(columns: Array) -> tuple[Array, Array, Array]:
        """The new levels, the new slopes, and the levels that drive the step."""
        old, slopes = columns[n : n + p], keep[:, None] * columns[n + p :]
        new = keep[:, None] * old + span * slopes
        return new, slopes, jnp.where(lagging[:, None], new, old)

    new, slopes, driving = (part[:, 0] for part in levels(track.mean[:, None]))
    motion = system.move(row, track.mean[:n], channels.sigma * driving, switches)
    push = motion.attack * channels.sigma
    jacobian = jnp.concatenate([motion.state, push], 1)

    def move(columns: Array) -> Array:
        new, slopes, driving = levels(columns)
        return jnp.concatenate([mm(jacobian, jnp.concatenate([columns[:n], driving])), new, slopes])

    entry = jnp.concatenate([push * lagging, np.eye(2 * p, p)])
    covariance = move(move(track.covariance).T) + mm(entry * level_noise, entry.T)
    covariance = add_noise(covariance, jnp.pad(slope_noise, (n + p, 0)))
    covariance = add_noise((covariance + covariance.T) / 2, jnp.pad(motion.noise, (0, 2 * p)))

    sensed = system.sense(row, motion.value, channels.sigma * new, switches)
    sensing = jnp.concatenate([sensed.state, sensed.attack * channels.sigma], 1)
    (change, covariance), (pulls, residuals, variances) = jax.lax.scan(
        _one_sensor, (jnp.zeros(q), covariance), (sensing, sensed.innovation)
    )
    z2 = residuals**2 / variances
    precisions = 1 / (variances * jnp.maximum(z2 / OUTLIER**2, 1))
    cost = (noise_cost(z2) + jnp.log(variances) / 2).sum() + sensed.log_det / 2

    on_level = pulls[:, n : n + p] / variances[:, None]
    spread = jnp.sqrt((on_level**2 * variances[:, None]).sum(0))
    score = keep * (on_level * residuals[:, None]).sum(0) / jnp.where(spread > 0, spread, 1)
    rate, trend = _adapt(rate, keep * track.trend, score, spread > 0)
    mean = jnp.concatenate([motion.value, new, slopes]) + change
    return Track(mean, covariance, rate, trend, on + keep * track.age), Step(
        log_likelihood=jnp.where(jnp.isfinite(cost + mean.sum()), -cost, -jnp.inf),
        surprise=jnp.sqrt(z2.max()),
        chi2=z2.sum(),
        dof=sensed.present.sum(),
        innovation=sensed.raw,
        transition=move(jnp.eye(q)),
        sensing=jnp.pad(sensing, ((0, 0), (0, p))),
        gains=pulls * precisions[:, None],
        residuals=residuals,
        precisions=precisions,
    )


def _one_sensor(carry: tuple[Array, Array], sensor: tuple[Array, Array]) -> Any:
    """A scalar update. An outlier's variance is widened until it lies at `OUTLIER`."""
    (change, covariance), (sensing, innovation) = carry, sensor
    k = len(sensing)
    pull = (covariance[:k] * sensing[:, None]).sum(0)
    variance = 1 + jnp.maximum((pull[:k] * sensing).sum(), 0)
    residual = innovation - (change[:k] * sensing).sum()
    precision = 1 / jnp.maximum(variance, residual**2 / OUTLIER**2)
    updated = change + pull * residual * precision, covariance - pull[:, None] * pull * precision
    return updated, (pull, residual, variance)


def _adapt(rate: Array, trend: Array, score: Array, seen: Array) -> tuple[Array, Array]:
    """Raise the step at once when the level is left behind; lower it slowly otherwise."""
    memory = np.array([[0.7], [0.96]])
    trend = jnp.where(seen, memory * trend + (1 - memory**2) ** 0.5 * score.clip(-3, 3), trend)
    behind = (jnp.abs(trend) - 2.3).clip(0) * np.array([[0.5], [0.1]])
    jolt = jnp.log((jnp.abs(score) / 2.7).clip(1, 20))
    return (rate + seen * (behind.sum(0) + jolt - 0.015)).clip(_SLOWEST, np.log(LARGEST)), trend
