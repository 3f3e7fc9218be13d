"""The recordings as one complete table in standard units, for regression."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from nisme_jax.model.trace import Trace

_BREAK = 3.0
"""A step this many times the usual one starts a new run, as a new file does."""
_CONSTANT = 1e-3
"""A constant column's noise, as a share of its value; or itself, if the value is 0."""
_LEAST_VARIANCE = 1e-6
"""Of a sensor's noise, as a share of its column's. It keeps duplicated columns apart."""
_SPIKE, _UNEXPLAINED = 8.0, 0.5
"""A spike stands 8 usual steps from both neighbours, and the other columns explain under half."""
_ROUNDS, _SWEEPS = 5, 12
_RIDGE = 1e-4


class Samples(NamedTuple):
    """The outputs and then the inputs, as (value − mean) / scale.

    Attributes:
        linked: the row follows the one before, in one file and with no long gap.
        known: the value was recorded, and is no spike. The others were filled in.
        noise: for each output, the variance of its rounding.
    """

    values: Float[np.ndarray, "rows m+k"]
    mean: Float[np.ndarray, "m+k"]
    scale: Float[np.ndarray, "m+k"]
    linked: Bool[np.ndarray, "rows"]
    known: Bool[np.ndarray, "rows m+k"]
    noise: Float[np.ndarray, "m"]

    @property
    def outputs(self) -> Float[np.ndarray, "rows m"]:
        return self.values[:, : len(self.noise)]

    @property
    def inputs(self) -> Float[np.ndarray, "rows k"]:
        return self.values[:, len(self.noise) :]


def samples_of(traces: Sequence[Trace]) -> Samples:
    """Every column needs a sample."""
    raw = np.vstack([np.hstack([trace.outputs, trace.inputs]) for trace in traces])
    steps = np.concatenate([np.diff(trace.time, prepend=-np.inf) for trace in traces])
    linked = steps <= _BREAK * np.quantile(steps[np.isfinite(steps)], 0.9)
    raw[_spikes(_interpolated(_standard(raw)[0]))] = np.nan
    values, mean, scale = _standard(raw)
    outputs = values[:, : traces[0].outputs.shape[1]]
    noise = [
        _rounding(column, -m / s) for column, m, s in zip(outputs.T, mean, scale, strict=False)
    ]
    return Samples(_filled(values), mean, scale, linked, ~np.isnan(raw), np.array(noise))


def _standard(raw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    low, high = np.nanmin(raw, 0), np.nanmax(raw, 0)
    mean = np.where(high > low, np.nanmean(raw, 0), low)
    constant = _CONSTANT / _LEAST_VARIANCE**0.5 * np.where(low, np.abs(low), 1)
    scale = np.where(high > low, np.nanstd(raw, 0), constant)
    return (raw - mean) / scale, mean, scale


def _rounding(column: np.ndarray, zero: float) -> float:
    """step² / 12 (Sheppard, 1898). On and off are exact."""
    levels = np.unique(column[~np.isnan(column)])
    if len(levels) < 2 or (len(levels) == 2 and np.isclose(levels, zero).any()):
        return _LEAST_VARIANCE
    return max(float(np.diff(levels).min() ** 2 / 12), _LEAST_VARIANCE)


def _spikes(values: np.ndarray) -> np.ndarray:
    jumps = values - ndimage.median_filter(values, (3, 1), mode="mirror")
    usual = np.quantile(np.abs(np.diff(values, axis=0)), 0.68, axis=0)
    lone = (np.abs(jumps) > _SPIKE * usual) & (usual > 0)
    if not lone.any():
        return lone
    window = _with_neighbours(values)
    residual = window @ _given_the_rest(window)[:, : values.shape[1]]
    return lone & (residual * np.sign(jumps) > _UNEXPLAINED * np.abs(jumps))


def _filled(values: np.ndarray) -> np.ndarray:
    """Missing values are drawn from their law given the rest: stochastic EM (Celeux, 1985).

    They start from the other columns on their row, plus what those miss on the nearest samples.
    """
    missing, filled = np.isnan(values), _interpolated(values)
    if not missing.any():
        return values
    gappy, random = np.flatnonzero(missing.any(0)), np.random.default_rng(0)
    for _ in range(_ROUNDS):
        weights = _given_the_rest(filled)
        for column in gappy:
            residual = filled @ weights[:, column]
            wanted = _interpolated(np.where(missing[:, column], np.nan, residual)[:, None])[:, 0]
            filled[:, column] += wanted - residual
    padded = np.pad(filled, ((1, 1), (0, 0)), "edge")
    for _ in range(_SWEEPS):
        weights = _given_the_rest(window := _with_neighbours(padded[1:-1]))
        residuals = window @ weights[:, gappy]
        for column, residual in zip(gappy, residuals.T, strict=True):
            sd, own = residual[~missing[:, column]].std(), np.flatnonzero(missing[:, column])
            for rows in (1 + own[own % 2 == parity] for parity in (0, 1)):  # no two are neighbours
                around = np.hstack([padded[rows], padded[rows - 1], padded[rows + 1]])
                padded[rows, column] += (
                    random.normal(0, sd, len(rows)) - around @ weights[:, column]
                )
    return padded[1:-1]


def _interpolated(values: np.ndarray) -> np.ndarray:
    rows, known = np.arange(len(values)), ~np.isnan(values.T)
    pairs = zip(values.T, known, strict=True)
    return np.column_stack([np.interp(rows, rows[own], column[own]) for column, own in pairs])


def _with_neighbours(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, ((1, 1), (0, 0)), "edge")
    return np.hstack([values, padded[:-2], padded[2:]])


def _given_the_rest(table: np.ndarray) -> np.ndarray:
    """`table` times this is each column's residual from a ridge regression on all the others."""
    rows, width = table.shape
    ridge = _RIDGE + (width / rows) ** 2
    precision = np.linalg.inv(table.T @ table / rows + ridge * np.eye(width))
    return precision / precision.diagonal()
