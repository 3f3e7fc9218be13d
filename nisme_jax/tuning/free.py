"""The free values as one unconstrained vector θ, which is 0 at the start.

A variance is floor + start · exp θ. A full matrix adds correlations, from a triangular factor with
rows of unit length. A parameter is start · exp θ, which keeps its sign; from 0, it is sinh θ.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nisme_jax.errors import InputError, suggest
from nisme_jax.model.noise import Noise
from nisme_jax.model.plant import unchecked
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace
from nisme_jax.tuning.settings import TuneSettings

Values = dict[str, Any]
"""Arrays under their config keys: `noise.process`, `noise.measurement`, `model.params.NAME`."""

PARAMS = "model.params."


def with_values(problem: Problem, values: Values) -> Problem:
    """`problem` with `values` in place, unchecked: they may be traced."""
    model, params = problem.model, jax.tree.map(lambda leaf: leaf, dict(problem.model.params))
    for key in (key for key in values if key.startswith(PARAMS)):
        *tables, name = key.removeprefix(PARAMS).split(".")
        reduce(dict.__getitem__, tables, params)[name] = values[key]
    return unchecked(
        Problem,
        model=unchecked(type(model), **{**vars(model), "params": params}),
        noise=Noise(*(values.get(f"noise.{k}", v) for k, v in problem.noise._asdict().items())),
        initial=problem.initial,
        channels=problem.channels,
        mismatch=problem.mismatch,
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

    def value(self, theta: Array) -> Array:
        variances = self.floor + self.base * jnp.exp(theta[: self.variance_count] @ self.member)
        if not self.matrix:
            return variances
        live = self.variances > 0
        spread = jnp.sqrt(jnp.where(live, variances, 1)) * live
        return jnp.outer(spread, spread) * self._correlation(theta)

    def shown(self, value: Array) -> Array:
        """Each group's mean variance, then the correlations."""
        variances = jnp.diag(value) if value.ndim == 2 else value
        means = self.member @ variances / self.member.sum(1)
        i, j = self.pairs
        pairs = value[i, j] / jnp.sqrt(variances[i] * variances[j]) if value.ndim == 2 else 0.0 * i
        return jnp.concatenate([means, pairs])

    def _correlation(self, theta: Array) -> Array:
        if not len(self.pairs[0]):
            return jnp.asarray(self.correlation)
        eye = np.eye(len(self.correlation))
        lower = np.linalg.cholesky(self.correlation + 1e-3 * eye)  # a singular start can move
        angles = np.arcsinh(lower / np.diag(lower)[:, None])
        rows = jnp.sinh(jnp.asarray(angles).at[self.pairs].add(theta[self.variance_count :]))
        rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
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

    def value(self, theta: Array) -> Array:
        start = self.given.ravel()[self.entries]
        moved = start * jnp.exp(theta) if start.any() else jnp.sinh(theta)
        return jnp.zeros(self.given.size).at[self.entries].set(moved).reshape(self.given.shape)

    def shown(self, value: Array) -> Array:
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
        self.parts = [part for part in parts if part.labels]
        self.labels = [label for part in self.parts for label in part.labels]
        if not self.labels:
            raise InputError(
                "Nothing is free to tune: a variance of 0 stays 0, and a sensor that never changes "
                "keeps its own. Free something in tune.process, tune.measurement or tune.params."
            )
        self.is_variance = np.concatenate(
            [np.arange(len(part.labels)) < part.variance_count for part in self.parts]
        )
        self.values, self.shown = jax.jit(self._values), jax.jit(self._shown)
        self.pull = jax.jit(lambda theta, slopes: jax.vjp(self._values, theta)[1](slopes)[0])

    def given(self) -> Values:
        """The user's own values, in the shapes of `values`."""
        shapes = self.values(np.zeros(len(self.labels)))
        return {
            part.key: np.diag(part.given) if part.given.ndim < shapes[part.key].ndim else part.given
            for part in self.parts
        }

    def checked(self, theta: np.ndarray) -> Problem:
        """The problem at θ, with plain numbers."""
        values = {k: np.asarray(v) if v.ndim else float(v) for k, v in self.values(theta).items()}
        return replace(with_values(self.problem, values))

    def _pieces(self, theta: Array) -> Any:
        ends = np.cumsum([len(part.labels) for part in self.parts])
        return zip(self.parts, jnp.split(theta, ends[:-1]), strict=True)

    def _values(self, theta: Array) -> Values:
        return {part.key: part.value(piece) for part, piece in self._pieces(theta)}

    def _shown(self, values: Values) -> Array:
        return jnp.concatenate([part.shown(values[part.key]) for part in self.parts])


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
            found = [n == pattern if pattern in names else fnmatchcase(n, pattern) for n in names]
            if not any(found):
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
