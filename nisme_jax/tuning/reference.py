"""A reference trajectory from the attack-free EKF, and the plant linearised about it."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nisme_jax.backend.compiling import program
from nisme_jax.backend.linalg import add_noise, diagonal, mm
from nisme_jax.model.linearise import Linear, linear_dynamics, linear_measurement
from nisme_jax.model.mismatch import Mismatch
from nisme_jax.model.noise import as_matrix
from nisme_jax.model.plant import unchecked
from nisme_jax.model.problem import Problem, wrap
from nisme_jax.model.sources import with_every_source
from nisme_jax.model.trace import Row
from nisme_jax.tuning.likelihood import Moments, Table, independent, row_loss, update
from nisme_jax.tuning.scores import DIVERGED, Step

_LAPACK = re.compile(r"= (lu|cholesky|triangular_solve|eigh?|svd|qr|geqrf|schur)\b")


class Reference(NamedTuple):
    """For each step: the estimate that it starts from, its prediction, and the update's change.

    `variance` is that of the prediction.
    """

    start: Float[Array | np.ndarray, "steps n"]
    predicted: Float[Array | np.ndarray, "steps n"]
    correction: Float[Array | np.ndarray, "steps n"]
    variance: Float[Array | np.ndarray, "steps n"]


def disturbed(problem: Problem) -> Problem:
    """The plant with a channel on each state and no other, so that its G is Γ."""
    channels = tuple(c for c in with_every_source(problem).channels if c.name.startswith("state."))
    return unchecked(Problem, **{**vars(problem), "channels": channels, "mismatch": Mismatch()})


@program
def track(problem: Problem, rows: Row, first: Bool[Array, "steps"]) -> tuple[Reference, Step]:
    """The EKF on all rows. It starts afresh at each `first`, and if it leaves the finite numbers."""
    model = problem.model
    start = Moments(jnp.asarray(problem.initial.mean), as_matrix(problem.initial.covariance))

    def step(belief: Moments, given: tuple[Row, Array]) -> tuple[Moments, tuple[Reference, Step]]:
        row, fresh = given
        x, P = jax.tree.map(lambda a, b: jnp.where(fresh, a, b), start, belief)
        motion = linear_dynamics(problem, row, x, *_quiet(problem))
        output, present = _output(problem, row, motion.value), ~jnp.isnan(row.outputs)
        P = add_noise(mm(mm(motion.state, P), motion.state.T), motion.noise)
        sensors = independent(output.value, output.state, output.noise, present)
        (correction, updated), updates = update(Moments(jnp.zeros_like(x), P), sensors)
        after = Moments(wrap(model, model.states, motion.value + correction), updated)
        loss = row_loss(updates, present)
        finite = jnp.isfinite(loss + after.mean.sum() + updated.sum())
        chi2 = (updates.innovation**2 / updates.variance).sum()
        result = Step(jnp.where(finite, loss, DIVERGED), chi2, 1.0 * present.sum(), output.value)
        after = jax.tree.map(lambda a, b: jnp.where(finite, a, b), after, start)
        return after, (Reference(x, motion.value, correction, diagonal(P)), result)

    return jax.lax.scan(step, start, (rows, first))[1]


def tabulate(problem: Problem, rows: Row, reference: Reference, restart: Array) -> Table:
    """Every step about `reference`. At a `restart`, x is drawn anew with the reference's variance."""

    def one(given: tuple[Row, Reference, Array]) -> Table:
        row, point, diffuse = given
        motion = linear_dynamics(problem, row, jnp.asarray(point.start), *_quiet(problem))
        motion = motion._replace(value=motion.value - point.predicted)
        wide = point.variance if motion.noise.ndim == 1 else as_matrix(point.variance)
        anew = jax.tree.map(jnp.zeros_like, motion)._replace(noise=wide)
        motion = jax.tree.map(lambda a, b: jnp.where(diffuse, a, b), anew, motion)
        return Table(motion, _output(problem, row, jnp.asarray(point.predicted)))

    return _each(one, (rows, reference, restart))


def _output(problem: Problem, row: Row, state: Array) -> Linear:
    """The measurement, with the innovation for its value: 0 where a sample is missing."""
    output = linear_measurement(problem, row, state, *_quiet(problem))
    innovation = jnp.where(jnp.isnan(row.outputs), 0, row.outputs - output.value)
    innovation = wrap(problem.model, problem.model.outputs, innovation)
    return output._replace(value=innovation, attack=output.attack[:, :0])


def _quiet(problem: Problem) -> tuple[Array, Array]:
    """No attack, and every switch closed."""
    return jnp.zeros(len(problem.channels)), jnp.zeros(len(problem.model.switches))


def _each(function: Callable[[Any], Table], steps: Any) -> Table:
    """`vmap`; but a loop if the model calls LAPACK, which can deadlock on a batch."""
    function = jax.jit(function)
    traced = jax.make_jaxpr(function)(jax.tree.map(lambda leaf: leaf[0], steps))
    if _LAPACK.search(str(traced)):
        return jax.lax.map(function, steps)
    return jax.vmap(function)(steps)
