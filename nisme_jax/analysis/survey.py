"""Linearisations of a plant at several points, so that no unlucky one decides a verdict."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np

from nisme_jax.backend.compiling import program
from nisme_jax.errors import InputError
from nisme_jax.model.linearise import Linear, linear_dynamics, linear_measurement
from nisme_jax.model.modes import Mode
from nisme_jax.model.noise import variances_of
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem, advance, observe
from nisme_jax.model.trace import Recording, Row, read_rows, row_at

SAMPLED_ROWS = 32
NUDGES = (1e-2, 3e-2, 1e-3, 1e-2, 1e-4)
"""How far each point of a nonlinear model lies from its centre, relative to each signal's size."""
_ROWS_WITHOUT_TRACE = 1000
_SCAN = 8192
_UNDEFINED = (
    "model: its functions or their derivatives are NaN or infinite all around initial.mean. Give "
    "an initial.mean at which the model is defined."
)


class Point(NamedTuple):
    """A linearisation. `dynamics` is of the derivative if time is continuous."""

    dynamics: Linear
    measurement: Linear


class Survey:
    """Where a plant is linearised for rows `start` to `stop` of a recording, or with none.

    Attributes:
        dt: the given sample period, or else the rows' median; None if there is neither.
        present: whether each output has a sample anywhere in the recording.
        nonlinear, time_varying: what the linearisations made so far have shown.
    """

    def __init__(
        self,
        problem: Problem,
        recording: Recording | None = None,
        start: int = 0,
        stop: int | None = None,
        dt: float | None = None,
    ) -> None:
        self.problem, self.dt = problem, dt
        self.nonlinear = self.time_varying = False
        # Read as a discrete map, a continuous model gives its derivative, free of the integrator.
        self._flow = replace(problem, model=replace(problem.model, time="discrete"))
        self.present = np.ones(len(problem.model.outputs), bool)
        if recording is None or not len(recording):
            self.rows = _imagined_rows(problem, dt or 1.0)
        else:
            self.rows = _sampled_rows(recording, start, stop)
            self.present = _present(recording)
            if dt is None and len(recording) > 1:
                self.dt = float(np.median([row.dt for row in self.rows]))
        self._places = self._nudged_places()

    def points(self, opened: Mode) -> list[Point]:
        """The finite linearisations with these switches attacked; one if they are all alike."""
        places, row = self._places, self.rows[0]
        first, second = (self.at(row, state, opened) for _, state in places[:2])
        if _is_linear(first, second, places[1][1] - places[0][1]):
            points = [self.at(row, places[0][1], opened) for row in self.rows]
            if all(_same_slopes(first, point) for point in points):
                return [first]
            self.time_varying = True
        else:
            self.nonlinear = True
            points = self.nearby(opened)
        if points := [point for point in points if is_finite(point)]:
            return points
        raise InputError(_UNDEFINED)

    def operating_point(self) -> Point:
        """A finite linearisation, by preference at the initial mean moved toward a recorded row.

        After the channels' columns come the switches': what opening each one changes.
        """
        mean, covariance = (np.asarray(part, float) for part in self.problem.initial)
        fitted = self._fitted(self.rows[-1], mean, np.sqrt(variances_of(covariance)))
        for row, state in [(self.rows[-1], fitted), *self._places[::-1]]:
            if is_finite(point := self.at(row, state, ())):
                with arithmetic():
                    widened = _with_switch_columns(point, _switch_changes(self._flow, row, state))
                return jax.tree.map(np.asarray, widened)
        raise InputError(_UNDEFINED)

    def idle_switches(self) -> list[str]:
        """Those that change nothing at the initial mean."""
        with arithmetic():
            changes = _switch_changes(self._flow, self.rows[0], self.problem.initial.mean)
        idle = [not column.any() for column in np.vstack(changes).T]
        return list(compress(self.problem.model.switches, idle))

    def nearby(self, opened: Mode) -> list[Point]:
        """Linearisations at a few states and inputs that are the same for every switch state."""
        return [self.at(row, state, opened) for row, state in self._places]

    def at(self, row: Row, state: np.ndarray, opened: Mode) -> Point:
        """The linearisation at one row and state."""
        switches = np.array([name in opened for name in self.problem.model.switches], float)
        with arithmetic():
            return jax.tree.map(np.asarray, _linearise(self._flow, row, state, switches))

    def _nudged_places(self) -> list[tuple[Row, np.ndarray]]:
        """Two places by the initial mean, then some by the states that the outputs suggest."""
        mean, covariance = (np.asarray(part, float) for part in self.problem.initial)
        spread = np.sqrt(variances_of(covariance))
        input_size = np.abs([row.inputs for row in self.rows]).max(0)
        random = np.random.default_rng(0)

        def nudged(centre: np.ndarray, fallback: np.ndarray, size: float) -> np.ndarray:
            scale = np.where(centre != 0, np.abs(centre), np.where(fallback > 0, fallback, 1.0))
            signs = random.choice([-1, 1], len(centre)) if index % 2 else 1
            return centre + size * scale * signs * random.uniform(0.3, 1, len(centre))

        places: list[tuple[Row, np.ndarray]] = []
        for index, size in enumerate(NUDGES):
            row = self.rows[index * (len(self.rows) - 1) // (len(NUDGES) - 1)]
            inputs = nudged(row.inputs, input_size, size)
            row = row._replace(inputs=inputs, held_inputs=inputs)
            centre = mean if index < 2 else self._fitted(row, places[0][1], spread)
            places.append((row, nudged(centre, spread, size)))
        return places

    def _fitted(self, row: Row, state: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """`state`, moved toward the row's outputs as by a Kalman update."""
        seen = np.isfinite(row.outputs)
        if not seen.any() or not is_finite(point := self.at(row, state, ())):
            return state
        value, slope, _, noise = point.measurement
        sigma = np.sqrt(variances_of(noise))
        seen &= sigma > 0
        slope = slope[seen] * spread / sigma[seen, None]
        normal = slope.T @ slope
        normal += np.diag(1 + 1e-12 * np.diag(normal))
        error = (row.outputs - value)[seen] / sigma[seen]
        return state + spread * np.linalg.solve(normal, slope.T @ error)


def is_finite(point: Point) -> bool:
    """Whether the model and its derivatives are defined at this point."""
    return all(np.isfinite(part).all() for linear in point for part in linear)


@program
def _linearise(flow: Problem, row: Row, state: jax.Array, switches: jax.Array) -> Point:
    arguments = (flow, row, state, jax.numpy.zeros(len(flow.channels)), switches)
    return Point(linear_dynamics(*arguments), linear_measurement(*arguments))


@program
def _switch_changes(flow: Problem, row: Row, state: jax.Array) -> list[jax.Array]:
    count, quiet = len(flow.model.switches), jax.numpy.zeros(len(flow.channels))
    states = jax.numpy.eye(count + 1, count, -1)
    values = (jax.vmap(partial(f, flow, row, state, quiet))(states) for f in (advance, observe))
    return [(table[1:] - table[0]).T for table in values]


@jax.jit
def _with_switch_columns(point: Point, changes: list[jax.Array]) -> Point:
    columns = (jax.numpy.nan_to_num(change) for change in changes)
    pairs = zip(point, columns, strict=True)
    return Point(*(one._replace(attack=jax.numpy.hstack([one.attack, new])) for one, new in pairs))


def _same_slopes(one: Point, other: Point) -> bool:
    return all(
        np.array_equal(a.state, b.state) and np.array_equal(a.attack, b.attack)
        for a, b in zip(one, other, strict=True)
    )


def _is_linear(one: Point, other: Point, move: np.ndarray) -> bool:
    if not (is_finite(one) and is_finite(other) and _same_slopes(one, other)):
        return False
    return all(
        (
            np.abs(b.value - a.value - a.state @ move)
            <= 1e-9 * (np.abs(a.value) + np.abs(a.state) @ np.abs(move))
        ).all()
        for a, b in zip(one, other, strict=True)
    )


def _spread_over(start: int, stop: int) -> list[int]:
    """Rows from all parts of a stretch, unevenly spaced so that no period can hide from them."""
    if stop - start <= SAMPLED_ROWS:
        return list(range(start, stop))
    edges = np.linspace(start, stop, SAMPLED_ROWS + 1).astype(int)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:]).tolist()


def _sampled_rows(recording: Recording, start: int, stop: int | None) -> list[Row]:
    stop = len(recording) if stop is None else min(stop, len(recording))
    indices = _spread_over(start, max(stop, start + 1))
    return [row_at(read_rows(recording, index, 1), 0) for index in indices]


def _imagined_rows(problem: Problem, dt: float) -> list[Row]:
    """Rows with small inputs that are not zero, and no outputs."""
    inputs = np.random.default_rng(1).uniform(0.03, 0.1, len(problem.model.inputs))
    outputs = np.full(len(problem.model.outputs), np.nan)
    step = np.float64(dt)
    return [
        Row(index * step, (index + 1) * step, step, inputs, inputs, outputs)
        for index in _spread_over(0, _ROWS_WITHOUT_TRACE)
    ]


def _present(recording: Recording) -> np.ndarray:
    seen = np.isfinite(recording.window(0, 64).outputs).any(0)
    for start in range(0, len(recording), _SCAN):
        if seen.all():
            break
        seen |= np.isfinite(recording.window(start, start + _SCAN).outputs).any(0)
    return seen
