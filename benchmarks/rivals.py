"""The usual alternatives: an EKF with a χ² alarm, and filterpy's IMM.

Both get the same model and noise as the bank. Their own settings are taken from the truth of the
runs they are scored on, which no user has: their figures are the best that they can expect.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, IMMEstimator
from scipy.linalg import block_diag

from benchmarks.reference_plants import square
from benchmarks.scoring import Truth, detection, true_attacks
from nisme_jax.estimate import estimate
from nisme_jax.model.linearise import linear_dynamics, linear_measurement
from nisme_jax.model.options import Options
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row, Trace, read_rows, row_at
from nisme_jax.results.verdict import Estimates

Run = tuple[Trace, Truth]
_dynamics, _measurement = jax.jit(linear_dynamics), jax.jit(linear_measurement)


def chi_square_alarm(problem: Problem, runs: Sequence[Run]) -> list[Estimates]:
    """The attack-free EKF. `active` is an alarm: χ² per degree of freedom, averaged over a window.

    The window and the threshold are those that are right on the most rows of `runs`.
    """
    plain, options = replace(problem, channels=()), Options(modes=[[]], rule="paper")
    results = [estimate(plain, trace, options).estimates for trace, _ in runs]
    attacked = np.concatenate([true_attacks(problem, t, len(r))[1].any(1) for r, t in runs])
    candidates = []
    for window in (1, 3, 10, 30, 100):
        kernel = np.ones(window) / window
        levels = [np.convolve(np.nan_to_num(e.misfit), kernel)[: len(e.time)] for e in results]
        pooled = np.concatenate(levels)
        for threshold in np.quantile(pooled, np.linspace(0, 1, 501)):
            candidates.append((np.mean((pooled > threshold) == attacked), threshold, levels))
    _, threshold, levels = max(candidates, key=lambda candidate: candidate[0])
    sizes = [np.full((len(trace), len(problem.channels)), np.nan) for trace, _ in runs]
    return [
        result._replace(active=level > threshold, attack=size, attack_sd=size)
        for result, level, size in zip(results, levels, sizes, strict=True)
    ]


class _Prior(NamedTuple):
    """The modes that occur, the variances of attacks and their steps, and the rate of changes."""

    modes: np.ndarray
    size: np.ndarray
    drift: np.ndarray
    changes: float


def imm(problem: Problem, runs: Sequence[Run]) -> list[Estimates]:
    """filterpy's IMM over only the modes that occur, with each attack as a random-walk state."""
    tables = [true_attacks(problem, truth, len(trace)) for trace, truth in runs]
    sizes, active = (np.concatenate(columns) for columns in zip(*tables, strict=True))
    on = active[:, : sizes.shape[1]] & (sizes != 0)
    lasting = on[1:] & on[:-1]
    size = np.where(on.any(0), (sizes**2).sum(0) / on.sum(0).clip(1), 1.0)
    drift = (np.diff(sizes, axis=0) ** 2 * lasting).sum(0) / lasting.sum(0).clip(1)
    modes = np.unique(np.vstack([np.zeros_like(active[:1]), active]), axis=0)
    changes = max((active[1:] != active[:-1]).any(1).mean(), 1 / len(active))
    prior = _Prior(modes, size, np.maximum(drift, 1e-8 * size), changes)
    with arithmetic():
        results = [_run_imm(problem, trace, prior) for trace, _ in runs]

    def exact(choice: list[Estimates]) -> float:
        return sum(
            detection(problem, trace, result.active, truth).exact
            for (trace, truth), result in zip(runs, choice, strict=True)
        )

    shares = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5)
    return max(([_above(r, share * size**0.5) for r in results] for share in shares), key=exact)


def _above(result: Estimates, least: np.ndarray) -> Estimates:
    """`result` without attacks smaller than `least`: a mode can linger at a size near zero."""
    kept, active = np.abs(result.attack) >= least, result.active.copy()
    active[:, : len(least)] &= kept
    sizes = {"attack": result.attack * kept, "attack_sd": result.attack_sd * kept}
    return result._replace(active=active, **sizes)


class _ModeFilter(ExtendedKalmanFilter):
    """The state and the attacks in one mode. An idle attack does nothing, and forgets its size."""

    def __init__(self, problem: Problem, mode: np.ndarray, prior: _Prior) -> None:
        self.n, p = len(problem.model.states), len(problem.channels)
        super().__init__(self.n + p, len(problem.model.outputs))
        self.problem, self.on, self.switches = (
            jax.device_put(problem),
            1.0 * mode[:p],
            1.0 * mode[p:],
        )
        self.wander = np.diag(np.where(mode[:p], prior.drift, prior.size))
        self.x = np.append(problem.initial.mean, np.zeros(p))
        self.P = block_diag(square(problem.initial.covariance), np.diag(prior.size))

    def _linear(self, function: Any, row: Row) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, attack = self.x[: self.n], self.on * self.x[self.n :]
        value, *slopes, noise = map(
            np.asarray, function(self.problem, row, x, attack, self.switches)
        )
        return value, np.hstack([slopes[0], slopes[1] * self.on]), square(noise)

    def predict_x(self, row: Row) -> None:
        value, slopes, noise = self._linear(_dynamics, row)
        self.F = np.vstack([slopes, np.pad(np.diag(self.on), ((0, 0), (self.n, 0)))])
        self.Q, self.x = (
            block_diag(noise, self.wander),
            np.append(value, self.on * self.x[self.n :]),
        )

    def update(self, row: Row) -> None:
        """Outputs are in units of their noise, or the likelihood would overflow."""
        value, slopes, noise = self._linear(_measurement, row)
        if not (present := ~np.isnan(row.outputs)).any():
            self._log_likelihood, self._likelihood = 0.0, 1.0
            return
        scale = np.eye(len(present))[present] / noise.diagonal() ** 0.5
        C, R = scale @ slopes, scale @ noise @ scale.T
        super().update(scale @ np.nan_to_num(row.outputs), lambda _: C, lambda _: scale @ value, R)
        # filterpy's own density takes a wide S for a singular one.
        self._log_likelihood = -(self.y @ self.SI @ self.y + np.linalg.slogdet(self.S)[1]) / 2


def _run_imm(problem: Problem, trace: Trace, prior: _Prior) -> Estimates:
    count, n, p = len(prior.modes), len(problem.model.states), len(problem.channels)
    moves = np.where(np.eye(count), 1 - prior.changes, prior.changes / (count - 1))
    filters = [_ModeFilter(problem, mode, prior) for mode in prior.modes]
    bank, rows, saved = IMMEstimator(filters, np.ones(count), moves), read_rows(trace), []
    for k in range(len(trace)):
        if k:
            bank.predict(row_at(rows, k))
            bank.update(row_at(rows, k))
        best = int(bank.mu.argmax())
        saved.append((prior.modes[best], filters[best].x, filters[best].P.diagonal() ** 0.5))
    active, mean, sd = map(np.array, zip(*saved, strict=True))
    attack, attack_sd = mean[:, n:] * active[:, :p], sd[:, n:] * active[:, :p]
    # What acts through the state is learnt a row late, and stands in the row before.
    late = np.array([not c.sensor for c in problem.channels] + [True] * len(problem.model.switches))
    for table in (active, attack, attack_sd):
        columns = late[: table.shape[1]]
        table[:-1, columns] = table[1:, columns]
    unknown = np.full(len(trace), np.nan)
    return Estimates(
        trace.time, mean[:, :n], sd[:, :n], attack, attack_sd, active, unknown, unknown
    )
