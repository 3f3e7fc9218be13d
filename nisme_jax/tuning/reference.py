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
from nisme_jax.tuning.free import Values, with_values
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


class Path(NamedTuple):
    """Steps to be linearised about a reference, for any values of the plant."""

    rows: Row
    start: Float[Array | np.ndarray, "steps n"]
    predicted: Float[Array | np.ndarray, "steps n"]

    def table(self, problem: Problem, values: Values) -> Table:
        def one(step: Path) -> Table:
            motion = linear_dynamics(problem, step.rows, jnp.asarray(step.start), *_quiet(problem))
            output = _output(problem, step.rows, jnp.asarray(step.predicted))
            return Table(motion._replace(value=motion.value - step.predicted), output)

        return _each(one, self)


class Expanded(NamedTuple):
    """Steps to first order in the parameters, as in Gauss-Newton, and linear in the process noise.

    A gradient then integrates nothing. The noise's own change with the parameters is left out,
    so that it stays positive; free variances take it up.
    """

    noise: "Tabulated"
    by_params: dict[str, Table]
    params: Values

    def table(self, problem: Problem, values: Values) -> Table:
        table = self.noise.table(problem, values)
        for key, slopes in self.by_params.items():
            change = values[key] - self.params[key][0]
            moved = jax.tree.map(
                lambda a, b, change=change: a + jnp.tensordot(b, change, change.ndim), table, slopes
            )
            table = Table(
                *(new._replace(noise=old.noise) for new, old in zip(moved, table, strict=True))
            )
        return table


class Tabulated(NamedTuple):
    """Steps that the EKF has linearised already, for fits that change only diagonal noise.

    A step's noise is linear in the process variances, with the Jacobian `by_process`. That saves
    compiling the model twice more, and running it for each gradient.
    """

    given: Table
    by_process: Float[Array, "steps ... w"]

    def table(self, problem: Problem, values: Values) -> Table:
        (motion, output), (process, measurement) = self.given, problem.noise
        return Table(
            motion._replace(noise=(self.by_process * process).sum(-1)),
            output._replace(noise=jnp.broadcast_to(measurement, output.noise.shape)),
        )


def disturbed(problem: Problem) -> Problem:
    """The plant with a channel on each state and no other, so that its G is Γ."""
    channels = tuple(c for c in with_every_source(problem).channels if c.name.startswith("state."))
    return unchecked(Problem, **{**vars(problem), "channels": channels, "mismatch": Mismatch()})


@program
def track(problem: Problem, rows: Row, first: Bool[Array, "steps"]) -> tuple[Reference, Step, None]:
    """The EKF on all rows. It starts afresh at each `first`, and after a step that diverged."""
    return *_track(problem, rows, first)[:2], None


@program
def track_and_tabulate(
    problem: Problem, rows: Row, first: Bool[Array, "steps"]
) -> tuple[Reference, Step, Tabulated]:
    """The same, keeping each step's Jacobians."""
    return _track(problem, rows, first)


@program
def expand(path: Path, problem: Problem, params: Values) -> Expanded:
    """`path` about `params`, if the noise is diagonal and the sensors' is additive."""

    def table(values: Values) -> tuple[Table, Table]:
        return (path.table(with_values(problem, values), values),) * 2

    slopes, given = jax.jacfwd(table, has_aux=True)(
        params | {"noise.process": problem.noise.process}
    )

    def by(key: str) -> Table:
        return jax.tree.map(lambda _, slope: slope[key], given, slopes)

    each = {key: jnp.broadcast_to(v, (len(path.start), *v.shape)) for key, v in params.items()}
    noise = Tabulated(given, by("noise.process").motion.noise)
    return Expanded(noise, {key: by(key) for key in params}, each)


def restarted(table: Table, restart: Bool[Array, "steps"], variance: Float[Array, "n"]) -> Table:
    """At each `restart`, x is drawn anew about the reference, with `variance`."""
    wide = variance if table.motion.noise.ndim == 2 else as_matrix(variance)

    def one(motion: Linear, diffuse: Array) -> Linear:
        anew = jax.tree.map(jnp.zeros_like, motion)._replace(noise=wide)
        return jax.tree.map(lambda a, b: jnp.where(diffuse, a, b), anew, motion)

    return table._replace(motion=jax.vmap(one)(table.motion, restart))


def _track(problem: Problem, rows: Row, first: Array) -> tuple[Reference, Step, Tabulated]:
    model = problem.model
    start = Moments(jnp.asarray(problem.initial.mean), as_matrix(problem.initial.covariance))

    def step(belief: Moments, given: tuple[Row, Array]) -> tuple[Moments, tuple]:
        row, fresh = given
        x, P = jax.tree.map(lambda a, b: jnp.where(fresh, a, b), start, belief)

        def moved(process: Array) -> tuple[Array, Linear]:
            noisy = unchecked(
                Problem, **{**vars(problem), "noise": problem.noise._replace(process=process)}
            )
            motion = linear_dynamics(noisy, row, x, *_quiet(problem))
            return motion.noise, motion

        by_process, motion = jax.jacfwd(moved, has_aux=True)(problem.noise.process)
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
        table = Tabulated(Table(motion._replace(value=jnp.zeros_like(x)), output), by_process)
        return after, (Reference(x, motion.value, correction, diagonal(P)), result, table)

    return jax.lax.scan(step, start, (rows, first))[1]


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
