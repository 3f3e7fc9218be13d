"""A ridge ARX model, whose order and penalties are chosen on held-out blocks.

    y[k] = Σ_{i ≥ 1} A_i y[k−i] + Σ_{i ≥ 0} B_i u[k−i] + c + e[k]        e ~ N(0, Σ)

A column that wanders enters by its changes alone. The ridge pulls toward each column's own
autoregression, and Σ toward its diagonal, so that more columns than rows do no harm.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, ndimage

from nisme_jax.learning.samples import Samples

MOST_ORDER = 2
_MOST_STATES = 110
"""The second order is tried only while the model stays this small, and so quick."""
_RIDGES = (1e-5, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_SHRINKAGES = (0.0, 1e-3, 1e-2, 0.1, 0.3, 0.6, 1.0)
_OWN_RIDGE, _LEAST_FREEDOM = 1e-4, 1e-3
_DEGREES = 50.0
"""Of the Student's t by which held-out rows are scored, so that a few wild ones decide nothing."""
_WORTHWHILE = 0.005
"""In nats for each sample: what a higher order, or a direct term, must gain."""
_CHOOSING_ROWS = 10_000


class Form(NamedTuple):
    """`direct` says whether there is a B_0."""

    order: int
    direct: bool
    wanders: Bool[np.ndarray, "m"]
    ridge: float = 1e-2
    shrinkage: float = 0.1


class Arx(NamedTuple):
    """In the standard units of `Samples`. `A` starts at lag 1, and `B` at lag 0."""

    A: Float[np.ndarray, "lags m m"]
    B: Float[np.ndarray, "lags m k"]
    c: Float[np.ndarray, "m"]
    covariance: Float[np.ndarray, "m m"]


class Fit(NamedTuple):
    """The model, and for each fold one that has not seen it.

    Attributes:
        residuals, white: each row's e under its fold's model, and that whitened; 0 if not used.
    """

    form: Form
    whole: Arx
    folds: list[Arx]
    residuals: Float[np.ndarray, "rows m"]
    white: Float[np.ndarray, "rows m"]


class _Table(NamedTuple):
    regressors: np.ndarray
    targets: np.ndarray
    folds: np.ndarray


class _Validated(NamedTuple):
    """For each fold, the weights and Σ from the others; and each row's error under its fold's."""

    weights: list[np.ndarray]
    errors: Float[np.ndarray, "rows m"]
    covariances: list[np.ndarray]


def usable(samples: Samples, folds: Int[np.ndarray, "rows"]) -> Bool[np.ndarray, "rows"]:
    """The rows that have all the earlier ones that any order needs."""
    sound = (folds >= 0) & samples.known[:, : len(samples.noise)].any(1)
    linked = sound & np.roll(sound, 1) & samples.linked
    past = MOST_ORDER + 1
    return ndimage.minimum_filter1d(linked, past, mode="constant", origin=(past - 1) // 2)


def fit_arx(samples: Samples, wanders: np.ndarray, folds: Int[np.ndarray, "rows"]) -> Fit:
    """`folds` gives each row's held-out block, or −1 if it is set aside."""
    rows = np.flatnonzero(usable(samples, folds))
    some, best = rows[:: 1 + len(rows) // _CHOOSING_ROWS], None
    for form in _forms(samples, wanders):
        score, form = _with_penalties(_table(samples, form, some, folds), form, samples.noise)
        if best is None or score > best[0] + _WORTHWHILE:
            best = score, form
    assert best is not None
    table = _table(samples, form := best[1], rows, folds)
    weights, errors, plain = _cross_validated(table, form)
    covariances = [_shrunk(covariance, form.shrinkage) for covariance in plain]
    residuals, white = np.zeros((2, *samples.outputs.shape))
    residuals[rows], white[rows] = (
        errors,
        _whitened(errors, table.folds, covariances, samples.noise)[0],
    )
    k = samples.inputs.shape[1]
    fitted, covariance = _ridge(table.regressors, table.targets, form)
    whole = fitted, _shrunk(covariance, form.shrinkage)
    each = [_arx(*pair, form, k) for pair in zip(weights, covariances, strict=True)]
    return Fit(form, _arx(*whole, form, k), each, residuals, white)


def _forms(samples: Samples, wanders: np.ndarray) -> Iterator[Form]:
    varying = int(np.count_nonzero(np.ptp(samples.values, axis=0)))
    orders = range(int(np.clip(_MOST_STATES // max(varying, 1), 1, MOST_ORDER)) + 1)
    for order, direct in product(orders, (False, True)[: 1 + bool(samples.inputs.size)]):
        yield Form(order, direct, wanders)


def _with_penalties(table: _Table, form: Form, noise: np.ndarray) -> tuple[float, Form]:
    """The best held-out log-likelihood of a sample, by one penalty at a time."""
    validated = cache(lambda ridge: _cross_validated(table, form._replace(ridge=ridge)))

    @cache
    def score(ridge: float, shrinkage: float) -> float:
        _, errors, plain = validated(ridge)
        covariances = [_shrunk(covariance, shrinkage) for covariance in plain]
        white, log_det = _whitened(errors, table.folds, covariances, noise)
        tails = (_DEGREES + len(noise)) * np.log1p((white**2).sum(1) / _DEGREES)
        return float(-(log_det + tails.mean()) / (2 * len(noise)))

    ridge, shrinkage = form.ridge, form.shrinkage
    for _ in range(2):
        shrinkage = max(_SHRINKAGES, key=lambda value: score(ridge, value))
        ridge = max(_RIDGES, key=lambda value: score(value, shrinkage))
    return score(ridge, shrinkage), form._replace(ridge=ridge, shrinkage=shrinkage)


def _table(samples: Samples, form: Form, rows: np.ndarray, folds: np.ndarray) -> _Table:
    y, u = samples.outputs, samples.inputs
    past = [y[rows - lag] - form.wanders * y[rows - lag - 1] for lag in range(form.order + 1)]
    inputs = [u[rows - lag] for lag in _input_lags(form)]
    return _Table(np.hstack([*past[1:], *inputs]), past[0], folds[rows])


def _input_lags(form: Form) -> range:
    return range(1 - form.direct, max(form.order, 1) + 1)


def _ridge(
    regressors: np.ndarray, targets: np.ndarray, form: Form
) -> tuple[np.ndarray, np.ndarray]:
    """The weights, with the constant in the last row; and Σ.

    Σ is that of the leave-one-out errors, e / (1 − leverage) (Allen, 1974).
    """
    mean, (rows, m) = regressors.mean(0), targets.shape
    scale = np.where(np.ptp(regressors, axis=0) > 0, regressors.std(0), np.inf)
    standard = (regressors - mean) / scale
    gram, cross = standard.T @ standard / rows, standard.T @ targets / rows
    own, weights = np.arange(m)[:, None] + m * np.arange(form.order), np.zeros_like(cross)
    alone = gram[own[:, :, None], own[:, None]] + _OWN_RIDGE * np.eye(form.order)
    there = own, np.arange(m)[:, None]
    weights[there] = np.linalg.solve(alone, cross[there][:, :, None])[:, :, 0]
    inverse = np.linalg.inv(gram + form.ridge * np.eye(len(gram)))
    weights += inverse @ (cross - gram @ weights)
    leverage = (1 + (standard @ inverse * standard).sum(1, keepdims=True)) / rows
    errors = (targets - targets.mean(0) - standard @ weights) / (1 - leverage).clip(_LEAST_FREEDOM)
    weights /= scale[:, None]
    return np.vstack([weights, targets.mean(0) - mean @ weights]), errors.T @ errors / rows


def _cross_validated(table: _Table, form: Form) -> _Validated:
    regressors, targets, folds = table
    found = _Validated([], np.zeros_like(targets), [])
    for held in (folds == fold for fold in np.unique(folds)):
        weights, covariance = _ridge(regressors[~held], targets[~held], form)
        found.errors[held] = targets[held] - regressors[held] @ weights[:-1] - weights[-1]
        found.weights.append(weights)
        found.covariances.append(covariance)
    return found


def _shrunk(covariance: np.ndarray, shrinkage: float) -> np.ndarray:
    """A trace of shrinkage keeps rounding errors from making it indefinite."""
    share = max(shrinkage, 1e-9)
    return (1 - share) * covariance + share * np.diag(covariance.diagonal().clip(0))


def _whitened(
    errors: np.ndarray, folds: np.ndarray, covariances: list[np.ndarray], noise: np.ndarray
) -> tuple[np.ndarray, float]:
    """And the mean of log |Σ + R|."""
    white, log_det = np.zeros_like(errors), 0.0
    for fold, covariance in zip(np.unique(folds), covariances, strict=True):
        root, held = np.linalg.cholesky(covariance + np.diag(noise)), folds == fold
        white[held] = linalg.solve_triangular(root, errors[held].T, lower=True).T
        log_det += 2 * np.log(root.diagonal()).sum() * held.mean()
    return white, log_det


def _arx(weights: np.ndarray, covariance: np.ndarray, form: Form, k: int) -> Arx:
    """The weights on changes become weights on levels."""
    m, order, lags = len(covariance), form.order, _input_lags(form)
    A, B = np.zeros((order + 1, m, m)), np.zeros((lags.stop, m, k))
    on_past = weights[: order * m].reshape(order, m, m).mT
    A[0] += np.diag(form.wanders)
    A[:-1] += on_past
    A[1:] -= on_past * form.wanders
    B[lags.start :] = weights[order * m : -1].reshape(len(lags), k, m).mT
    return Arx(A, B, weights[-1], covariance)
