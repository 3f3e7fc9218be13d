"""A large plant's stand-in: the few directions in which attacks bias its attack-free filter.

The filter runs once with the attacks found so far taken out. Its innovations then measure the bias
that the rest would leave, through a small linear system, and the search runs on that.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nisme_jax.backend.linalg import mm
from nisme_jax.bank.base import Basis
from nisme_jax.bank.basis import bias_directions, find_basis, whitened_system
from nisme_jax.bank.plan import exact_cost
from nisme_jax.bank.split import feedthrough
from nisme_jax.model.linearise import Linear
from nisme_jax.model.noise import variances_of
from nisme_jax.model.problem import Problem, advance, wrap
from nisme_jax.model.trace import Recording, Row, read_rows, row_at
from nisme_jax.persistent.epochs import Epoch, epochs
from nisme_jax.persistent.lag import lagged
from nisme_jax.persistent.smooth import Smoothed
from nisme_jax.persistent.system import Sensed
from nisme_jax.persistent.views import States

_WORTH_PROJECTING = 50_000
_CUTOFF = 0.1
_WINDOW, _MISMATCH = 16, 0.3


class BiasRow(NamedTuple):
    """One step of the bias ζ, which is `transition` (ζ, attack) + `switching` switches + `offset`.

    `outputs` is `sensing` (ζ, attack) plus white noise, and `project` gives the updated bias.
    """

    dt: Any
    transition: Any
    switching: Any
    offset: Any
    sensing: Any
    outputs: Any
    project: Any


class Bias(NamedTuple):
    """The small linear system. It has no noise of its own, and starts at `zero`."""

    zero: Any

    def initial(self) -> tuple[Array, Array]:
        return self.zero, jnp.diag(self.zero)

    def move(self, row: BiasRow, state: Array, attack: Array, switches: Array) -> Linear:
        both = jnp.concatenate([state, attack])
        value = mm(row.transition, both) + mm(row.switching, switches) + row.offset
        by_state, by_attack = jnp.split(row.transition, [len(state)], 1)
        return Linear(value, by_state, by_attack, self.zero)

    def sense(self, row: BiasRow, state: Array, attack: Array, switches: Array) -> Sensed:
        error = row.outputs - mm(row.sensing, jnp.concatenate([state, attack]))
        jacobians = row.sensing[:, : len(state)], row.sensing[:, len(state) :]
        return Sensed(error, *jacobians, jnp.ones(len(error), bool), jnp.zeros(()), error[:0])

    def describe(self, row: BiasRow, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return mean[:0], mm(mm(row.project, covariance), row.project.T)


def projection_basis(problem: Problem, recording: Recording) -> Basis | None:
    """The directions to project on, or None where projecting would gain little or be wrong."""
    model = problem.model
    if exact_cost(problem, 1) < _WORTH_PROJECTING or feedthrough(problem).switches.any():
        return None
    if model.process_noises or model.measurement_noises:
        return None
    row, mean = row_at(read_rows(recording, 1, 1), 0), np.asarray(problem.initial.mean)
    closed = np.zeros((1, len(model.switches)))
    A, G, Q, C, H = (
        np.asarray(part[0])
        for part in jax.device_get(whitened_system(problem, row, mean[None], closed))
    )
    nearby = mean + 0.1 * (np.abs(mean) + 0.1) * np.random.default_rng(0).normal(
        size=(3, len(mean))
    )
    flips = np.asarray(_switch_effects(problem, row, nearby)).reshape(-1, len(mean)).T
    system = A, np.hstack([G, flips]), Q, C, np.pad(H, ((0, 0), (0, flips.shape[1])))
    covariance = np.asarray(problem.initial.covariance)
    directions = bias_directions(
        system, np.diag(covariance) if covariance.ndim == 1 else covariance
    )
    basis = Basis(*(part[0] for part in find_basis([directions], _CUTOFF)))
    return basis if len(basis.dual) < len(mean) else None


@jax.jit
def _switch_effects(problem: Problem, row: Row, states: Array) -> Array:
    count, quiet = len(problem.model.switches), jnp.zeros(len(problem.channels))
    ahead = jax.vmap(
        lambda x: jax.vmap(lambda s: advance(problem, row, x, quiet, s))(
            jnp.eye(count + 1, count, -1)
        )
    )(states)
    return ahead[:, 1:] - ahead[:, :1]


class ProjectedView:
    """A `View` whose system is `Bias`."""

    def __init__(self, problem: Problem, recording: Recording, basis: Basis, hold: bool) -> None:
        self.problem, self.recording, self.basis, self.hold = problem, recording, basis, hold
        self.system, self.p = Bias(np.zeros(len(basis.dual))), len(problem.channels)
        direct = feedthrough(problem).channels.any(0)
        self._informative = np.concatenate([np.ones(len(basis.dual), bool), direct])
        self._steps: BiasRow
        self._matrix_of: np.ndarray

    def rows(self, first: int, count: int) -> BiasRow:
        at = np.arange(first - 1, first - 1 + count).clip(max=len(self._matrix_of) - 1)
        shared = ("transition", "sensing", "project")
        return BiasRow(
            *(
                part[self._matrix_of[at] if key in shared else at]
                for key, part in self._steps._asdict().items()
            )
        )

    def linearise(self, acting: np.ndarray | None) -> None:
        p, r = self.p, len(self.basis.dual)
        if acting is None:
            acting = np.zeros((len(self.recording), p + len(self.problem.model.switches)))
        matrices: list[tuple[np.ndarray, ...]] = []
        project, matrix_of, parts, first = np.eye(r, r + p), [], [], 1
        for epoch in self._epochs(acting, robust=False):
            count, sensing = len(epoch.rows.mean), np.asarray(epoch.base.sensing)[self._informative]
            predict, switching = np.asarray(epoch.predict), epoch.rows.switching
            matrix_of.append(len(matrices) + (np.arange(count) > 0))
            for before in (project, project := np.asarray(epoch.project))[:count]:
                transition = predict[:, :r] @ before + np.pad(predict[:, r:], ((0, 0), (r, 0)))
                matrices.append((transition, sensing, project))
            earlier, now = acting[first - 1 : first - 1 + count], acting[first : first + count]
            pushes = np.stack([matrices[index][0][:, r:] for index in matrix_of[-1]])
            offset = -(np.concatenate([pushes, switching], 2) @ earlier[:, :, None])[:, :, 0]
            outputs = epoch.rows.compressed[:, self._informative] + now[:, :p] @ sensing[:, r:].T
            parts.append((read_rows(self.recording, first, count).dt, switching, offset, outputs))
            first += count
        transition, sensing, project = map(np.stack, zip(*matrices, strict=True))
        dt, switching, offset, outputs = map(np.concatenate, zip(*parts, strict=True))
        self._steps = BiasRow(dt, transition, switching, offset, sensing, outputs, project)
        self._matrix_of = np.concatenate(matrix_of)

    def relinearise(self, acting: np.ndarray) -> bool:
        if not acting.any():
            return False
        expected, before = self._left_over(acting), (self._steps, self._matrix_of)
        self.linearise(acting)
        apart = np.linalg.norm(self._left_over(acting) - expected, axis=1)
        windows = np.pad(apart, (0, -len(apart) % _WINDOW), "edge").reshape(-1, _WINDOW)
        if np.median(windows, 1).max() > _MISMATCH:
            return True
        self._steps, self._matrix_of = before
        return False

    def states(self, acting: np.ndarray, smoothed: Smoothed) -> Iterator[States]:
        """The smoother with the attacks taken out; their own doubt adds to its variance."""
        model, columns = self.problem.model, np.asarray(self.basis.columns)
        mean, covariance = (np.asarray(part) for part in self.problem.initial)
        variance = variances_of(covariance)
        nothing = np.zeros((1, len(model.outputs)))
        parts, first = [States(mean[None], variance[None], np.zeros(1), np.zeros(1), nothing)], 1
        for epoch, means, variances in lagged(self._epochs(acting, robust=True)):
            if sum(len(part.mean) for part in parts) >= 1024:
                yield States(*map(np.concatenate, zip(*parts, strict=True)))
                parts = []
            doubt = smoothed.doubt[first : first + len(means)]
            variances = variances + ((columns @ doubt) * columns).sum(2).clip(0)
            dof = np.full(len(means), np.count_nonzero(np.asarray(epoch.base.white.present)))
            means = np.asarray(wrap(model, model.states, means))
            parts.append(States(means, variances, epoch.rows.chi2, dof, epoch.rows.innovation))
            first += len(means)
        yield States(*map(np.concatenate, zip(*parts, strict=True)))

    def _epochs(self, acting: np.ndarray, robust: bool) -> Iterator[Epoch]:
        return epochs(self.problem, self.basis, self.recording, acting, robust, self.hold)

    def _left_over(self, acting: np.ndarray) -> np.ndarray:
        """The innovations that the present system predicts once `acting` is taken out."""
        bias, left, total = self.system.zero, [], len(acting)
        for first in range(1, total, 1024):
            around = acting[np.arange(first - 1, first + 1024).clip(max=total - 1)]
            bias, errors = _replay(self.system, self.rows(first, 1024), around, bias)
            left.append(errors)
        return np.concatenate(left)[: total - 1]


@jax.jit
def _replay(system: Bias, rows: BiasRow, acting: Array, bias: Array) -> tuple[Array, Array]:
    p = rows.transition.shape[2] - len(bias)

    def step(bias: Array, inputs: tuple[BiasRow, Array, Array]) -> tuple[Array, Array]:
        row, before, now = inputs
        bias = system.move(row, bias, before[:p], before[p:]).value
        return bias, system.sense(row, bias, now[:p], now[p:]).innovation

    return jax.lax.scan(step, bias, (rows, acting[:-1], acting[1:]))
