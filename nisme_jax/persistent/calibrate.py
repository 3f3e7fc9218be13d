"""Each channel's natural size, from how an attack on it moves the attack-free filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nisme_jax.backend.compiling import program
from nisme_jax.backend.linalg import add_noise, cholesky, gram, mm
from nisme_jax.bank.split import feedthrough
from nisme_jax.kalman.update import correct, kalman
from nisme_jax.model.problem import Problem
from nisme_jax.persistent.system import System
from nisme_jax.persistent.track import LARGEST, OUTLIER, Channels, noise_cost

ROWS = 1536
_SETTLING = 128
_TYPICAL = 10.0
_MODEL_ERROR, _LARGEST_ERROR = 0.8, 5.0
_SWITCH_TOLL = 0.005


def calibrate(problem: Problem, system: System, rows: Any, steps: int, error: float) -> Channels:
    """`rows` are the recording's first `ROWS` steps, of its `steps`; `error` is `slow_error`.

    What the user gave overrides the defaults.
    """
    p, s = len(problem.channels), len(problem.model.switches)
    information = np.nan_to_num(_step_response(system, rows, np.zeros(p), np.zeros(s)), posinf=0)
    information = information[: max(steps, 3 * _SETTLING)]
    best, period = information.max(0), float(np.mean(rows.dt[:steps]))

    def given(key: str, default: Any) -> np.ndarray:
        values = np.array([getattr(channel, key) for channel in problem.channels], float)
        return np.where(np.isnan(values), default, values)

    sigma = np.where(
        best > 0, np.where(best > 0, best, 1) ** -0.5, given("scale", _TYPICAL) / _TYPICAL
    )
    negligible = (given("scale", 0.0) / sigma / 20).clip(_MODEL_ERROR, 2)
    smallest = given("min_size", np.maximum(negligible, min(3 * error, _LARGEST_ERROR)) * sigma)
    settled = information[2 * _SETTLING :]
    direct = feedthrough(problem)
    return Channels(
        sigma=sigma,
        size=(given("scale", _TYPICAL * sigma) / sigma).clip(1, LARGEST),
        slope=given("rate", 0.0) * period / sigma,
        smallest=smallest / sigma,
        suspect=smallest / sigma * (2.5 if error else 1.1),
        toll=np.concatenate([np.mean(_costs(settled * smallest**2), 0), np.full(s, _SWITCH_TOLL)]),
        fading=settled.mean(0) < 0.05 * best,
        lagging=~np.concatenate([direct.channels.any(0), direct.switches]),
        period=period,
        widening=np.array(0.0),
        erring=np.array(error > 0),
    )


_costs = jax.jit(noise_cost)


@program
def _step_response(system: System, rows: Any, quiet: Array, closed: Array) -> Array:
    """The χ² that a unit step on each channel, once the filter has settled, adds to each row."""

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
        return after, (left[:, 1:] ** 2).sum(0)

    mean, covariance = system.initial()
    start = mean, covariance, jnp.zeros((len(mean), len(quiet)))
    return jax.lax.scan(step, start, (rows, jnp.arange(ROWS)))[1]
