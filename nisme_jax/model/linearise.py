"""Jacobians of one step, by `jax.jacfwd`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nisme_jax.model.noise import as_matrix
from nisme_jax.model.problem import Problem, advance, observe
from nisme_jax.model.trace import Row


class Linear(NamedTuple):
    """A function of state and attack near one point.

    For the dynamics these are the paper's (x̄, A, G, Q); for the measurement, (ŷ, C, H, R).
    `noise` is a diagonal where the problem gives one and the noise is additive.
    """

    value: Float[Array, "k"]
    state: Float[Array, "k n"]
    attack: Float[Array, "k p"]
    noise: Float[Array, "k"] | Float[Array, "k k"]


def linear_dynamics(
    problem: Problem, row: Row, state: Array, attack: Array, switches: Array
) -> Linear:
    """The step into `row`, linearised at the state and attack of the row before."""

    def step(x: Array, d: Array) -> Array:
        return advance(problem, row, x, d, switches)

    by_state, by_attack = jax.jacfwd(step, (0, 1))(state, attack)
    noise = process_covariance(problem, row, state, attack, switches)
    return Linear(step(state, attack), by_state, by_attack, noise)


def linear_measurement(
    problem: Problem, row: Row, state: Array, attack: Array, switches: Array
) -> Linear:
    """The outputs of `row`, linearised at its state and attack."""

    def outputs(x: Array, d: Array) -> Array:
        return observe(problem, row, x, d, switches)

    by_state, by_attack = jax.jacfwd(outputs, (0, 1))(state, attack)
    noise = measurement_covariance(problem, row, state, attack, switches)
    return Linear(outputs(state, attack), by_state, by_attack, noise)


def process_covariance(
    problem: Problem, row: Row, state: Array, attack: Array, switches: Array
) -> Array:
    """The covariance that one step adds to the state."""
    model, covariance = problem.model, jnp.asarray(problem.noise.process)
    span = row.dt if model.time == "continuous" else 1.0
    if not model.process_noises:
        return covariance * span
    quiet = jnp.zeros(model.process_noises)
    gain = jax.jacfwd(lambda w: advance(problem, row, state, attack, switches, w))(quiet)
    return gain @ as_matrix(covariance / span) @ gain.T


def measurement_covariance(
    problem: Problem, row: Row, state: Array, attack: Array, switches: Array
) -> Array:
    """The covariance of the noise on the outputs."""
    model, covariance = problem.model, jnp.asarray(problem.noise.measurement)
    if not model.measurement_noises:
        return covariance
    quiet = jnp.zeros(model.measurement_noises)
    gain = jax.jacfwd(lambda v: observe(problem, row, state, attack, switches, v))(quiet)
    return gain @ as_matrix(covariance) @ gain.T
