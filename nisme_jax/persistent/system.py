"""What the persistent rule's filter runs on: the plant itself, or its small stand-in."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nisme_jax.backend.linalg import diagonal
from nisme_jax.bank.nise import innovation_of
from nisme_jax.kalman.update import whitener
from nisme_jax.model.linearise import Linear, linear_dynamics, linear_measurement
from nisme_jax.model.noise import as_matrix
from nisme_jax.model.problem import Problem, wrap


class Sensed(NamedTuple):
    """A row's innovation and its Jacobians, whitened; 0 for a missing sensor."""

    innovation: Float[Array, "m"]
    state: Float[Array, "m n"]
    attack: Float[Array, "m p"]
    present: Bool[Array, "m"]
    log_det: Float[Array, ""]
    raw: Float[Array, "m"]


class System(Protocol):
    """A pytree with these methods. Its rows have the fields `dt` and `outputs`."""

    def initial(self) -> tuple[Array, Array]:
        """The mean and covariance at the first row."""

    def move(self, row: Any, state: Array, attack: Array, switches: Array) -> Linear:
        """The step into `row`."""

    def sense(self, row: Any, state: Array, attack: Array, switches: Array) -> Sensed:
        """The outputs of `row`."""

    def describe(self, row: Any, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """What to keep of the smoothed (state, attack): the state, and its uncertainty."""


class Plant(NamedTuple):
    """The problem's own equations, linearised anew for each hypothesis."""

    problem: Problem

    def initial(self) -> tuple[Array, Array]:
        return jnp.asarray(self.problem.initial.mean), as_matrix(self.problem.initial.covariance)

    def move(self, row: Any, state: Array, attack: Array, switches: Array) -> Linear:
        motion = linear_dynamics(self.problem, row, state, attack, switches)
        return motion._replace(value=self._wrapped(motion.value))

    def sense(self, row: Any, state: Array, attack: Array, switches: Array) -> Sensed:
        output = linear_measurement(self.problem, row, state, attack, switches)
        raw, present = innovation_of(self.problem, row, output.value)
        white = whitener(output.noise, present)
        whitened = white(raw), white(output.state), white(output.attack)
        return Sensed(*whitened, present, white.log_det, raw)

    def describe(self, row: Any, mean: Array, covariance: Array) -> tuple[Array, Array]:
        n = len(self.problem.model.states)
        return self._wrapped(mean[:n]), diagonal(covariance)[:n]

    def _wrapped(self, state: Array) -> Array:
        return wrap(self.problem.model, self.problem.model.states, state)
