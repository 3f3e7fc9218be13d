"""Each channel's natural size, from how an attack on it moves the attack-free filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nisme_jax.decision.persistent.system import System
from nisme_jax.decision.persistent.track import LARGEST, OUTLIER, Channels, noise_cost
from nisme_jax.filter.compiling import program
from nisme_jax.filter.kalman import correct, kalman
from nisme_jax.filter.linalg import add_noise, cholesky, gram, mm
from nisme_jax.filter.split import feedthrough
from nisme_jax.model.problem import Problem

ROWS = 1536
_SETTLING, _SETTLED = 128, slice(256, 384)
_TYPICAL = 10.0
_MODEL_ERROR, _LARGEST_ERROR = 0.8, 5.0
_SWITCH_TOLL = 0.005


def calibrate(problem: Problem, system: System, rows: Any, steps: int) -> Channels:
    """`rows` are the recording's first `ROWS` steps, of its `steps`.

    What the user gave overrides the defaults.
    """
    p, s = len(problem.channels), len(problem.model.switches)
    response = _step_response(system, rows, np.zeros(p), np.zeros(s))
    information, scores = (np.nan_to_num(part, posinf=0, neginf=0) for part in response)
    errors = _model_error(scores[_SETTLING:steps])
    best, period = information[: _SETTLED.stop].max(0), float(np.mean(rows.dt[:steps]))
    best = np.where(best > 0, best, information.max(0))

    def given(key: str, default: Any) -> np.ndarray:
        values = np.array([getattr(channel, key) for channel in problem.channels], float)
        return np.where(np.isnan(values), default, values)

    sigma = np.where(
        best > 0, np.where(best > 0, best, 1) ** -0.5, given("scale", _TYPICAL) / _TYPICAL
    )
    smallest = given("min_size", errors.clip(_MODEL_ERROR) * sigma)
    settled = information[_SETTLED]
    direct = feedthrough(problem)
    return Channels(
        sigma=sigma,
        size=(given("scale", _TYPICAL * sigma) / sigma).clip(1, LARGEST),
        slope=given("rate", 0.0) * period / sigma,
        smallest=smallest / sigma,
        suspect=smallest / sigma * (2.5 if errors.any() else 1.1),
        toll=np.concatenate([np.mean(_costs(settled * smallest**2), 0), np.full(s, _SWITCH_TOLL)]),
        fading=settled.mean(0) < 0.05 * best,
        lagging=~np.concatenate([direct.channels.any(0), direct.switches]),
        period=period,
    )


def _model_error(scores: np.ndarray) -> np.ndarray:
    """For each channel, the level in σ that the model's errors may reach; 0 if none show.

    They show as innovations whose slow changes are too large for white noise, on most channels.
    Second differences and medians keep attacks out of the measure.
    """
    slow, coloured = np.full(scores.shape[1], np.nan), []
    for channel, column in enumerate(scores.T):
        if len(column := column[column != 0]) >= 100:
            means = np.convolve(column, np.full(8, 8**-0.5), "valid")
            bends = means[16:] - 2 * means[8:-8] + means[:-16], np.diff(column, 2)
            slow[channel], fast = (np.median(np.abs(bend)) / (0.6745 * 6**0.5) for bend in bends)
            coloured.append(slow[channel] > fast * (1 + 8 / len(column) ** 0.5))
    if sum(coloured) <= len(coloured) / 2:
        return np.zeros(len(slow))
    return (3 * np.fmax(slow, np.nanmedian(slow))).clip(max=_LARGEST_ERROR)


_costs = jax.jit(noise_cost)


@program
def _step_response(system: System, rows: Any, quiet: Array, closed: Array) -> tuple[Array, Array]:
    """For a unit step on each channel, once the filter has settled: the χ² that it adds to each
    row, and the row's standardised innovation in the direction in which it shows.
    """

    def step(carry: tuple[Array, Array, Array], inputs: Any) -> Any:
        (mean, covariance, bias), (row, index) = carry, inputs
        motion = system.move(row, mean, quiet, closed)
        predicted = add_noise(mm(mm(motion.state, covariance), motion.state.T), motion.noise)
        bias = mm(motion.state, bias) + motion.attack * (index > _SETTLING)
        sensed = system.sense(row, motion.value, quiet, closed)
        prior = cholesky(predicted)
        update = kalman(prior, mm(sensed.state, prior))
        effects = mm(sensed.state, bias) + sensed.attack * (index >= _SETTLING)
        limit = OUTLIER * jnp.sqrt(1 + (update.sensed**2).sum(1))
        innovation = sensed.innovation.clip(-limit, limit)
        moved, left = correct(update, jnp.column_stack([innovation, effects]))
        after = motion.value + moved[:, 0], gram(update.root().T), bias - moved[:, 1:]
        information = (left[:, 1:] ** 2).sum(0)
        shows = jnp.where(information > 0, information, jnp.inf) ** -0.5
        return after, (information, mm(left[:, 1:].T, left[:, 0]) * shows)

    mean, covariance = system.initial()
    start = mean, covariance, jnp.zeros((len(mean), len(quiet)))
    return jax.lax.scan(step, start, (rows, jnp.arange(ROWS)))[1]
