"""The free values as one unconstrained vector θ, which is 0 at the start.

A variance is floor + start · exp θ. A full matrix adds correlations, from a triangular factor with
rows of unit length. A parameter is start · exp θ, which keeps its sign; from 0, it is sinh θ.

All this is NumPy, differentiated by a complex step, so that a new fit compiles nothing for it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import reduce
from itertools import compress
from typing import Any

import jax
import numpy as np

from nisme_jax.errors import InputError, suggest
from nisme_jax.model.mismatch import Mismatch
from nisme_jax.model.names import matching
from nisme_jax.model.noise import Noise
from nisme_jax.model.plant import unchecked
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace
from nisme_jax.tuning.candidates import ErrorStates
from nisme_jax.tuning.settings import TuneSettings

Values = dict[str, Any]
"""Arrays under their config keys: `noise.process`, `noise.measurement`, `model.params.NAME`.

Under `mismatch` is a row for each of the problem's error states: its size, its seconds and
the weights of a shared one.
"""

PARAMS, MISMATCH = "model.params.", ErrorStates.key

_STEP = 1e-30j  # f′(θ) = Im f(θ + ih) / h, with no cancellation
_SHARPNESS = 4.0  # of the soft floor: a variance at twice its floor is raised by 1.5%


class NothingFree(InputError):
    """The settings leave no value to fit."""


def with_values(problem: Problem, values: Values) -> Problem:
    """`problem` with `values` in place, unchecked: they may be traced."""
    model, params = problem.model, jax.tree.map(lambda leaf: leaf, dict(problem.model.params))
    for key in (key for key in values if key.startswith(PARAMS)):
        *tables, name = key.removeprefix(PARAMS).split(".")
        reduce(dict.__getitem__, tables, params)[name] = values[key]
    mismatch = problem.mismatch
    if MISMATCH in values:
        pairs = zip(mismatch.states, values[MISMATCH], strict=True)
        states = tuple(
            replace(e, size=row[0], seconds=row[1], weights=row[2:] if e.weights else ())
            for e, row in pairs
        )
        mismatch = replace(mismatch, states=states)
    return unchecked(
        Problem,
        model=unchecked(type(model), **{**vars(model), "params": params}),
        noise=Noise(*(values.get(f"noise.{k}", v) for k, v in problem.noise._asdict().items())),
        initial=problem.initial,
        channels=problem.channels,
        mismatch=mismatch,
    )


class Covariance:
    """One covariance. `groups` share a factor; `floors` are the least variances."""

    def __init__(
        self, key: str, given: Any, names: Sequence[str], form: Any, floors: np.ndarray
    ) -> None:
        self.key, self.given = key, np.asarray(given)
        self.variances = np.diag(given) if self.given.ndim == 2 else self.given
        if form == "auto":
            equal = (self.variances == self.variances[0]).all()
            form = "full" if self.given.ndim == 2 else "scale" if equal else "diagonal"
        live = self.variances > 0
        groups = {label: rows & live for label, rows in _groups(key, form, names).items()}
        groups = {label: rows for label, rows in groups.items() if rows.any()}
        self.held = [label for label, rows in groups.items() if np.isnan(floors[rows]).all()]
        groups = {label: rows for label, rows in groups.items() if label not in self.held}
        self.member = np.array(list(groups.values()), float).reshape(len(groups), len(names))
        self.base, self.floor = self.variances.copy(), np.zeros(len(names))
        for rows in groups.values():
            if not isinstance(form, str):
                self.base[rows] = np.exp(np.log(self.base[rows]).mean())
            self.floor[rows] = self.base[rows] * np.nanmin(floors[rows] / self.base[rows])
        self.base = np.maximum(self.base - self.floor, self.floor)

        spread = np.sqrt(np.where(live, self.variances, 1))
        matrix = self.given if self.given.ndim == 2 else np.diag(self.given)
        self.correlation = matrix / np.outer(spread, spread) + np.diag(~live)
        free = self.member.any(0) & (form == "full")
        self.pairs = np.nonzero(np.tril(np.outer(free, free), -1))
        self.matrix = self.given.ndim == 2 or form == "full"
        self.variance_count = len(groups)
        pairs = [f"{key}[{names[j]} ~ {names[i]}]" for i, j in np.transpose(self.pairs)]
        self.labels = [*groups, *pairs]
        self.least = np.full(len(groups), -np.inf)

    def with_floor(self, floors: np.ndarray) -> "Covariance":
        """With a soft floor under each group's θ, where its first entry reaches `floors`."""
        other, excess = copy(self), np.nan_to_num(floors - self.floor) / self.base
        with np.errstate(divide="ignore"):
            other.least = np.log([excess[rows > 0].min().clip(0) for rows in self.member])
        return other

    def value(self, theta: np.ndarray) -> np.ndarray:
        logs = np.stack([theta[: self.variance_count], self.least])
        top = logs.real.max(0)
        powers = np.exp(_SHARPNESS * (logs[0] - top)) + np.exp(_SHARPNESS * (self.least - top))
        factors = np.exp((top + np.log(powers) / _SHARPNESS) @ self.member)
        variances = self.floor + self.base * factors
        if not self.matrix:
            return variances
        live = self.variances > 0
        spread = np.sqrt(np.where(live, variances, 1)) * live
        return np.outer(spread, spread) * self._correlation(theta)

    def shown(self, value: np.ndarray) -> np.ndarray:
        """Each group's mean variance, then the correlations."""
        variances = np.diag(value) if value.ndim == 2 else value
        means = self.member @ variances / self.member.sum(1)
        i, j = self.pairs
        pairs = value[i, j] / np.sqrt(variances[i] * variances[j]) if value.ndim == 2 else 0.0 * i
        return np.concatenate([means, pairs])

    def _correlation(self, theta: np.ndarray) -> np.ndarray:
        if not len(self.pairs[0]):
            return np.asarray(self.correlation)
        eye = np.eye(len(self.correlation))
        lower = np.linalg.cholesky(self.correlation + 1e-3 * eye)  # a singular start can move
        angles = np.arcsinh(lower / np.diag(lower)[:, None])
        angles = angles.astype(theta.dtype)
        angles[self.pairs] += theta[self.variance_count :]
        rows = np.sinh(angles)
        rows /= np.sqrt((rows * rows).sum(1, keepdims=True))
        return (rows @ rows.T + 1e-9 * eye) / (1 + 1e-9)


class Parameter:
    """One entry of `model.params`. The zeros of an array that has other entries stay zero."""

    variance_count = 0
    held: Sequence[str] = ()

    def __init__(self, name: str, params: Mapping[str, Any]) -> None:
        known = dict(_flattened(params))
        if name not in known:
            raise InputError(
                f"tune.params: model.params has no {name!r} that JAX can vary. "
                f"{suggest(name, known)}"
            )
        if isinstance(known[name], list) or np.asarray(known[name]).dtype.kind not in "fiu":
            raise InputError(f"tune.params: {name!r} is no number or array of numbers. Remove it.")
        self.key, self.given = PARAMS + name, np.asarray(known[name], float)
        self.entries = np.flatnonzero(self.given if self.given.any() else self.given + 1)
        places = (np.unravel_index(entry, self.given.shape) for entry in self.entries)
        self.labels = [self.key + "".join(f"[{i + 1}]" for i in place) for place in places]

    def value(self, theta: np.ndarray) -> np.ndarray:
        start = self.given.ravel()[self.entries]
        value = np.zeros(self.given.shape, theta.dtype)
        value.flat[self.entries] = start * np.exp(theta) if start.any() else np.sinh(theta)
        return value

    def shown(self, value: np.ndarray) -> np.ndarray:
        return value.ravel()[self.entries]


class Free:
    """All that `settings` lets vary. `is_variance` marks the logarithms of variances in θ."""

    def __init__(self, problem: Problem, settings: TuneSettings, traces: Sequence[Trace]) -> None:
        model = problem.model
        states = [f"w{i + 1}" for i in range(model.process_noises)] or model.states
        outputs = [f"v{i + 1}" for i in range(model.measurement_noises)] or model.outputs
        floors = np.zeros(len(outputs))
        if not model.measurement_noises:
            floors = np.array([_least(c) for c in np.vstack([t.outputs for t in traces]).T])
        process, measurement = problem.noise
        parts: list[Covariance | Parameter] = [
            Covariance("noise.process", process, states, settings.process, np.zeros(len(states))),
            Covariance("noise.measurement", measurement, outputs, settings.measurement, floors),
            *(Parameter(name, model.params) for name in settings.params),
        ]
        self.problem, self.held = problem, [label for part in parts for label in part.held]
        self.errors: ErrorStates | None = None
        self._arrange([part for part in parts if part.labels])
        if not self.labels:
            raise NothingFree(
                "Nothing is free to tune: a variance of 0 stays 0, and a sensor that never changes "
                "keeps its own. Free something in tune.process, tune.measurement or tune.params."
            )

    def with_errors(self, errors: ErrorStates) -> "Free":
        """With these error states at the end of θ, in the place of any others."""
        other = copy(self)
        other.errors = errors
        other._arrange([*(part for part in self.parts if part.key != MISMATCH), errors])
        return other

    def with_floor(self, floors: np.ndarray) -> "Free":
        """With soft floors under the outputs' variances, if their noise is additive."""
        other, additive = copy(self), not self.problem.model.measurement_noises
        other.parts = [
            part.with_floor(floors)
            if additive and isinstance(part, Covariance) and part.key == "noise.measurement"
            else part
            for part in self.parts
        ]
        return other

    def above_floor(self, theta: np.ndarray) -> np.ndarray:
        """θ, raised to its floors. Far below them it has no gradient."""
        return np.maximum(theta, self._least())

    def at_floor(self, theta: np.ndarray) -> np.ndarray:
        """Which values the floors decide."""
        return theta <= self._least()

    def values(self, theta: np.ndarray) -> Values:
        return {part.key: part.value(piece) for part, piece in self._pieces(theta)}

    def shown(self, values: Values) -> np.ndarray:
        """The number that each label names."""
        return np.concatenate([part.shown(values[part.key]) for part in self.parts])

    def gradient(self, theta: np.ndarray, slopes: Values) -> np.ndarray:
        """By θ, from the gradient by the values."""
        return np.array(
            [
                np.sum(derivative * slopes[part.key])
                for part, piece in self._pieces(theta)
                for derivative in derivatives(part.value, piece)
            ]
        )

    def given(self) -> Values:
        """The user's own values, in the shapes of `values`."""
        shapes = self.values(np.zeros(len(self.labels)))
        return {
            part.key: np.diag(part.given) if part.given.ndim < shapes[part.key].ndim else part.given
            for part in self.parts
        }

    def checked(self, theta: np.ndarray) -> Problem:
        """The problem at θ, with plain numbers and the error states that are in use."""
        values = {k: v if v.ndim else float(v) for k, v in self.values(theta).items()}
        if self.errors is None:
            return replace(with_values(self.problem, values))
        values[MISMATCH] = np.asarray(values[MISMATCH])[self.errors.active].tolist()
        mismatch = Mismatch(tuple(compress(self.errors.states, self.errors.active)))
        return replace(with_values(replace(self.problem, mismatch=mismatch), values))

    def _arrange(self, parts: "Sequence[Covariance | Parameter | ErrorStates]") -> None:
        self.parts = parts
        self.labels = [label for part in parts for label in part.labels]
        self.is_variance = np.array(
            [index < part.variance_count for part in parts for index in range(len(part.labels))]
        )
        self.is_parameter = np.array([label.startswith(PARAMS) for label in self.labels])
        self.is_error = np.array([label.startswith(MISMATCH) for label in self.labels])

    def _least(self) -> np.ndarray:
        least = np.full(len(self.labels), -np.inf)
        for part, piece in self._pieces(least):
            if isinstance(part, Covariance):
                piece[: part.variance_count] = part.least
        return least

    def _pieces(self, theta: np.ndarray) -> Any:
        ends = np.cumsum([len(part.labels) for part in self.parts])
        return zip(self.parts, np.split(theta, ends[:-1]), strict=True)


def derivatives(function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray) -> Iterator[Any]:
    """Of an analytic function, by each entry of θ in turn."""
    for index in range(len(theta)):
        yield function(theta + _STEP * (np.arange(len(theta)) == index)).imag / _STEP.imag


def _groups(key: str, form: Any, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Each group's label, and which entries it has."""
    eye, place = np.eye(len(names), dtype=bool), key.replace("noise", "tune")
    if form in ("fixed", "scale"):
        return {key: np.ones(len(names), bool)} if form == "scale" else {}
    if isinstance(form, str):
        return {f"{key}[{name}]": row for name, row in zip(names, eye, strict=True)}
    groups, taken = {}, np.zeros(len(names), bool)
    for patterns in form:
        rows = np.zeros(len(names), bool)
        for pattern in patterns:
            found = np.isin(names, matching(pattern, names))
            if not found.any():
                raise InputError(f"{place}: nothing matches {pattern!r}. {suggest(pattern, names)}")
            rows |= found
        if (rows & taken).any():
            name = names[int((rows & taken).argmax())]
            raise InputError(f"{place}: {name!r} is in two groups. Leave it in one.")
        groups[f"{key}[{', '.join(patterns)}]"], taken = rows, taken | rows
    return groups


def _least(samples: np.ndarray) -> float:
    """A sensor's least variance: that of its rounding. NaN if its samples never change."""
    samples = samples[~np.isnan(samples)]
    gaps = np.diff(np.unique(samples))
    if not len(gaps):
        return np.nan
    steps = gaps / gaps.min()
    near = steps[steps < 100]
    lattice = (np.abs(near - near.round()) < 0.05).all() and (
        len(gaps) < 0.9 * len(samples) or (len(near) > 20 and np.median(near) > 1.5)
    )
    rounding = gaps.min() ** 2 / 12 if lattice else 0.0
    return max(rounding, (1e-13 * np.abs(samples).max()) ** 2)


def _flattened(params: Mapping[str, Any], prefix: str = "") -> Any:
    for name, value in params.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
