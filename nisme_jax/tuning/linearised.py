"""The attack-free likelihood with error states, about a reference that is renewed between fits.

Steps that are not kept are left out of the filter. After them the plant's state is diffuse, since
an attack may have moved it, while the error states only age.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from nisme_jax.backend.compiling import program
from nisme_jax.backend.kernels import as_kernel
from nisme_jax.model.mismatch import ErrorModel, ErrorState, Mismatch
from nisme_jax.model.plant import unchecked
from nisme_jax.model.problem import Problem, errors_of
from nisme_jax.model.trace import Row, Trace, read_rows, row_at
from nisme_jax.tuning.free import MISMATCH, PARAMS, Values, with_values
from nisme_jax.tuning.likelihood import Filtered, Schedule, Smoothed, Table, backward, forward
from nisme_jax.tuning.reference import (
    Expanded,
    Path,
    Reference,
    Tabulated,
    disturbed,
    expand,
    restarted,
    track,
    track_and_tabulate,
)
from nisme_jax.tuning.scores import DIVERGED, Step

MOST_STATES = 40
"""Larger plants need held gains, which this likelihood lacks."""

_DIFFUSE = 1e6  # times the filter's own variance: a restart may be 1,000 deviations off
_ENTRIES = 5e6  # in the Jacobians of all steps of a fit: about 400 MB with their gradients
_MOST_ROWS = 50_000  # pin a variance to 1%
_WINDOW = 500  # rows in each stretch that stands for a longer recording

_Plant = Path | Tabulated | Expanded


class Residuals(NamedTuple):
    """On the steps of a fit; NaN where a sample is missing.

    Attributes:
        white: ν / √s, each sensor given the rows and the sensors before it.
        variance: s.
    """

    white: np.ndarray
    variance: np.ndarray
    smoothed: Smoothed


class _Layout(NamedTuple):
    """The steps of a fit, padded to one length. The first `len(steps)` are real."""

    steps: np.ndarray
    plant: tuple[_Plant, Array, Array]
    schedule: Schedule
    lost: float


class Linearised:
    """An `Objective`. A fit takes `size` steps at most, in stretches spread over those kept."""

    def __init__(self, problem: Problem, traces: Sequence[Trace], rows: int | None = None) -> None:
        n, m = len(problem.model.states), len(problem.model.outputs)
        steps = [row_at(read_rows(trace), slice(1, None)) for trace in traces]
        self.problem = self.erring = disturbed(problem)
        self.rows = Row(*map(np.concatenate, zip(*steps, strict=True)))
        self.trace = np.repeat(np.arange(len(steps)), [len(one.time) for one in steps])
        self.first = np.diff(self.trace, prepend=-1) > 0
        self.count = len(self.first)
        self.most = min(self.count, _MOST_ROWS, int(_ENTRIES / (n * (n + m))))
        self.size = min(self.most, rows or self.most)
        self.samples = self.size * m
        self._cached: tuple[bytes, _Layout] | None = None
        self.about: Values = {}
        self._expanded: tuple[np.ndarray, Expanded] | None = None
        self._tracked: tuple[bytes, tuple[Reference, Step, Tabulated | None]] | None = None

    def with_errors(self, states: Sequence[ErrorState], rows: int) -> "Linearised":
        """With these error states, about the present reference from now on."""
        other = copy(self)
        mismatch = Mismatch(tuple(states))
        other.erring = unchecked(Problem, **{**vars(self.problem), "mismatch": mismatch})
        other.size, other._cached = min(self.size, rows), None
        return other

    @property
    def expands(self) -> bool:
        return self._expanded is not None

    def prepare(self, values: Values) -> None:
        self.refine(values)
        if MISMATCH not in values:
            self.variance = np.median(self.reference.variance[self.finite], 0)

    def refine(self, values: Values) -> bool:
        params = {key: value for key, value in values.items() if key.startswith(PARAMS)}
        if MISMATCH not in values:
            self._follow(values)
        elif all(np.array_equal(value, self.about[key]) for key, value in params.items()):
            return False
        self.about, self._cached, self._expanded = _of_plant(values), None, None
        return True

    def sample(self, kept: np.ndarray) -> np.ndarray:
        return _thinned(kept, self.size)

    def value(self, values: Values, kept: np.ndarray) -> float:
        """The loss without its gradient."""
        layout = self._layout(kept, self.size)
        return float(np.sum(self._filter(values, layout)[0])) + layout.lost

    def evaluate(self, values: Values, kept: np.ndarray) -> tuple[float, Values]:
        layout = self._layout(kept, self.size)
        table, vjp = _tabulate(_of_plant(values), self.problem, *layout.plant)
        filtered = _forward(values, self.erring, table, layout.schedule)
        by_table, slopes, _ = _backward(values, self.erring, table, layout.schedule, filtered)
        slopes = jax.device_get(slopes)
        for key, slope in _apply(vjp, by_table).items():
            slopes[key] = slopes[key] + np.asarray(slope)
        return float(np.sum(np.asarray(filtered.loss))) + layout.lost, slopes

    def steps(self, values: Values, kept: np.ndarray) -> Step:
        if MISMATCH in values:
            return self._steps(values, kept)
        if kept.all():
            return self._track(values)[1]
        apart = copy(self)  # a descent that is under way keeps its reference
        apart.prepare(values)
        return apart._steps(values, kept)

    def _steps(self, values: Values, kept: np.ndarray) -> Step:
        layout = self._layout(kept, self.size if kept.sum() <= self.size else self.most)
        loss, innovation, (error, variance, _) = self._filter(values, layout)

        def spread(real: Any) -> Any:
            full = np.zeros((self.count, *real.shape[1:]))
            full[layout.steps] = real[: len(layout.steps)]
            return full

        chi2, dof = (error**2 / variance).sum(1), np.sum(layout.schedule.present, 1)
        return Step(
            spread(loss) + DIVERGED * ~self.finite, spread(chi2), spread(dof), spread(innovation)
        )

    def residuals(self, values: Values, kept: np.ndarray) -> Residuals:
        """What the filter and the smoother leave on the steps of a fit."""
        layout = self._layout(kept, self.size)
        table = _tabulate(_of_plant(values), self.problem, *layout.plant)[0]
        filtered = _forward(values, self.erring, table, layout.schedule)
        smoothed = _backward(values, self.erring, table, layout.schedule, filtered)[2]
        (error, variance, _), present, smoothed = jax.tree.map(
            lambda leaf: np.asarray(leaf)[: len(layout.steps)],
            (filtered.updates, layout.schedule.present, smoothed),
        )
        variance = np.where(present, variance, np.nan)
        smoothed = smoothed._replace(deletion=np.where(present, smoothed.deletion, np.nan))
        return Residuals(error / np.sqrt(variance), variance, smoothed)

    def _filter(self, values: Values, layout: _Layout) -> Any:
        table = _tabulate(_of_plant(values), self.problem, *layout.plant)[0]
        run = _forward if len(layout.schedule.first) == self.size else _forward_only
        return jax.device_get(run(values, self.erring, table, layout.schedule)[:3])

    def _track(self, values: Values) -> tuple[Reference, Step, Tabulated | None]:
        problem = with_values(self.problem, values)
        only_noise = all(key.startswith("noise.") for key in values)
        fits = only_noise and self._can_tabulate(values, self.count)
        run = track_and_tabulate if fits else track
        key = b"".join(np.asarray(value).tobytes() for value in values.values())
        if self._tracked is None or self._tracked[0] != key:
            self._tracked = key, jax.device_get(run(problem, self.rows, self.first))
        return self._tracked[1]

    def _can_tabulate(self, values: Values, rows: int) -> bool:
        """Whether the noise is diagonal and additive, and the Jacobians fit in memory."""
        model, noise = self.problem.model, with_values(self.problem, _of_plant(values)).noise
        n, m = len(model.states), len(model.outputs)
        params = sum(np.size(value) for key, value in values.items() if key.startswith(PARAMS))
        entries = rows * n * (n * len(noise.process) + m + params * (n + m))
        diagonal = all(np.ndim(covariance) == 1 for covariance in noise)
        return diagonal and not model.measurement_noises and entries <= _ENTRIES

    def _plant_at(self, index: np.ndarray) -> _Plant:
        """These steps. Those of a fit are expanded if the model has to be integrated."""
        plant = jax.tree.map(lambda leaf: leaf[index], self.plant)
        costly = isinstance(plant, Path) and self.problem.model.is_integrated
        if not (costly and self._can_tabulate(self.about, len(index))) or len(index) > self.size:
            return plant
        if self._expanded is None or not np.isin(index, self._expanded[0]).all():
            params = {key: value for key, value in self.about.items() if key.startswith(PARAMS)}
            problem = with_values(self.problem, self.about)
            self._expanded = index, jax.device_get(expand(plant, problem, params))
        known, expanded = self._expanded
        order = np.argsort(known)
        places = order[np.searchsorted(known, index, sorter=order)]
        return jax.tree.map(lambda leaf: leaf[places], expanded)

    def _follow(self, values: Values) -> None:
        self.reference, steps, tabulated = self._track(values)
        self.plant = tabulated or Path(self.rows, self.reference.start, self.reference.predicted)
        self.finite = np.asarray(steps.loss != DIVERGED)

    def _layout(self, kept: np.ndarray, size: int) -> _Layout:
        key = kept.tobytes() + str(size).encode()
        if self._cached is None or self._cached[0] != key:
            self._cached = key, self._lay_out(_thinned(kept, size), size)
        return self._cached[1]

    def _lay_out(self, kept: np.ndarray, size: int) -> _Layout:
        real = np.flatnonzero(kept & self.finite)
        index = np.append(real, np.full(size - len(real), real[0] if len(real) else 0))
        padding = np.arange(size) >= len(real)
        rows, reference = jax.tree.map(lambda leaf: leaf[index], (self.rows, self.reference))
        first = padding | (np.diff(self.trace[index], prepend=-1) > 0)
        restart = ~self.first[index] & (np.diff(index, prepend=-1) != 1)
        wide = _DIFFUSE * self.variance + reference.predicted[: max(len(real), 1)].var(0)
        elapsed = np.where(restart & ~first, np.diff(rows.time, prepend=0), rows.dt)
        present = ~np.isnan(rows.outputs) & ~padding[:, None]
        schedule = Schedule(first, elapsed, present, reference.correction)
        plant, schedule = jax.device_put(((self._plant_at(index), restart, wide), schedule))
        return _Layout(real, plant, schedule, DIVERGED * (kept.sum() - len(real)))


def _thinned(kept: np.ndarray, size: int) -> np.ndarray:
    """At most `size` of the kept steps, in stretches that are evenly spread among them."""
    index = np.flatnonzero(kept)
    if len(index) <= size:
        return kept
    count = max(size // _WINDOW, 1)
    starts = np.linspace(0, len(index) - size // count, count).astype(int)
    chosen = np.zeros_like(kept)
    chosen[index[starts[:, None] + np.arange(size // count)]] = True
    return chosen


def _of_plant(values: Values) -> Values:
    return {key: value for key, value in values.items() if key != MISMATCH}


def _errors(values: Values, problem: Problem) -> ErrorModel:
    return errors_of(with_values(problem, values))


@program
def _tabulate(
    values: Values, problem: Problem, plant: _Plant, restart: Array, variance: Array
) -> tuple[Table, Callable[..., Any]]:
    def table(values: Values) -> Table:
        return restarted(plant.table(with_values(problem, values), values), restart, variance)

    return jax.vjp(table, values)


@program
def _apply(vjp: Callable[..., Any], by_table: Table) -> Values:
    return vjp(by_table)[0]


@program
@as_kernel
def _forward(values: Values, problem: Problem, table: Table, schedule: Schedule) -> Filtered:
    return forward(table, _errors(values, problem), schedule, problem.initial.covariance)


@program
def _forward_only(values: Values, problem: Problem, table: Table, schedule: Schedule) -> Any:
    """Without the covariances that only a gradient needs, so that many rows fit in memory."""
    return _forward(values, problem, table, schedule)[:3]


@program
@as_kernel
def _backward(
    values: Values, problem: Problem, table: Table, schedule: Schedule, filtered: Filtered
) -> tuple[Table, Values, Smoothed]:
    errors, vjp = jax.vjp(lambda values: _errors(values, problem), values)
    by_table, by_errors, smoothed = backward(table, errors, schedule, filtered)
    return by_table, vjp(by_errors)[0], smoothed
