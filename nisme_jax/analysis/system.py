"""Linear systems in a form that depends on neither the units nor the sample period."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nisme_jax.analysis.survey import Point
from nisme_jax.errors import InputError

TOLERANCE = 1e-9
"""A singular value below this share of its matrix's size is zero."""
_ROUNDING = 8 * np.finfo(float).eps


class Units(NamedTuple):
    """The size of one balanced unit of each signal, and of a rate."""

    states: np.ndarray
    outputs: np.ndarray
    channels: np.ndarray
    rate: float


@dataclass(frozen=True, eq=False)
class System:
    """`x⁺ = x + step (F x + G d)` and `y = C x + H d`; with `step` 0, `x' = F x + G d`.

    Unlike `A = I + step F`, this form loses no digits as the step shrinks. `rounding` is the error
    in F's diagonal where the model gave A.
    """

    F: np.ndarray
    G: np.ndarray
    C: np.ndarray
    H: np.ndarray
    step: float = 0.0
    rounding: float = 0.0

    @cached_property
    def sensing(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Orthonormal bases of C's range and of its null space, and its pseudo-inverse."""
        left, values, right = np.linalg.svd(self.C, full_matrices=len(self.C) < len(self.F))
        rank = int((values > TOLERANCE * size(self.C)).sum())
        left = left[:, :rank]
        return left, right[rank:].T, right[:rank].T / values[:rank] @ left.T

    def sampled(self, step: float, integrator: str) -> "System":
        """This continuous system, sampled exactly or by Euler's step."""
        if integrator == "euler":
            return replace(self, step=step)
        mean = mean_transition(step * self.F)
        return replace(self, F=mean @ self.F, G=mean @ self.G, step=step)


def mean_transition(move: np.ndarray) -> np.ndarray:
    """The mean of e^{Fs} over a step, with `move` = step F. It makes Euler's step exact."""
    from scipy.linalg import expm  # slow to import, and most runs never come here

    n = len(move)
    with np.errstate(all="ignore"):
        mean = expm(np.block([[move, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
        if np.isfinite(mean**2).all():
            return mean
    raise InputError(
        "model: the plant is so unstable that its state overflows within one sample period. "
        "Check the signs in its dynamics, and that its time is in seconds."
    )


def sampled_noise(F: np.ndarray, density: np.ndarray, step: float) -> np.ndarray:
    """Q_d = ∫ e^{Fs} Q e^{Fᵀs} ds, by Van Loan's block exponential.

    That holds e^{−Fh}, so it is taken over an h with |F| h ≤ 1 and doubled: Q_d ← Q_d + A Q_d Aᵀ.
    """
    from scipy.linalg import expm

    n, scale = len(F), size(density) or 1.0
    doublings = int(np.ceil(np.log2(max(step * np.linalg.norm(F, 1), 1))))
    h = step / 2**doublings
    block = expm(np.block([[-h * F, density / scale], [np.zeros((n, n)), h * F.T]]))
    A = block[n:, n:].T
    noise = h * scale * A @ block[:n, n:]
    for _ in range(doublings):
        A, noise = A @ A, noise + A @ noise @ A.T
    return (noise + noise.T) / 2


def size(matrix: np.ndarray) -> float:
    """The largest entry."""
    return float(np.abs(matrix).max(initial=0.0))


def balanced(
    points: Sequence[Point], present: np.ndarray, discrete: bool
) -> tuple[list[System], Units]:
    """The points' systems, without the absent outputs, in units that bring the entries near 1."""
    raw = []
    for dynamics, measurement in points:
        rates = np.array(dynamics.state)
        if discrete:
            diagonal = np.diag(rates) - 1
            np.fill_diagonal(rates, np.where(np.abs(diagonal) > _ROUNDING, diagonal, 0.0))
        raw.append(
            (rates, dynamics.attack, measurement.state[present], measurement.attack[present])
        )
    units = _units(*(np.abs(matrices).max(0) for matrices in zip(*raw, strict=True)))
    x, y, d, rate = units
    timing = (rate, _ROUNDING / rate) if discrete else (0.0, 0.0)
    per_x, per_y = 1 / (rate * x[:, None]), 1 / y[:, None]
    return [
        System(per_x * F * x, per_x * G * d, per_y * C * x, per_y * H * d, *timing)
        for F, G, C, H in raw
    ], units


def _units(F: np.ndarray, G: np.ndarray, C: np.ndarray, H: np.ndarray) -> Units:
    """Least squares on the logarithms of the entries, whose residuals no change of units alters.

    Entries that stay far below 1 are harmless, so later passes give them little weight.
    """
    n, m = len(F), len(C)
    count = n + m + G.shape[1] + 1
    whole = np.block([[F, G], [C, H]])
    rows, columns = np.nonzero(whole)
    logs = np.log(whole[rows, columns])
    # An entry is multiplied by its column's unit, and divided by its row's and, in F and G, a rate.
    unknowns = np.stack([np.where(columns < n, columns, columns + m), rows, 0 * rows + count - 1])
    signs = np.stack([np.ones(len(rows)), -np.ones(len(rows)), -1.0 * (rows < n)])
    cells = (unknowns[:, None] * count + unknowns).ravel()
    solution, residuals, weights = np.zeros(count), logs, np.ones(len(rows))
    for _ in range(12):
        normal = np.bincount(cells, (signs[:, None] * signs * weights).ravel(), count**2)
        pull = np.bincount(unknowns.ravel(), (signs * weights * residuals).ravel(), count)
        solution -= np.linalg.solve(normal.reshape(count, count) + 1e-8 * np.eye(count), pull)
        before, residuals = residuals, logs + (signs * solution[unknowns]).sum(0)
        if residuals.max(initial=0.0) < 3 or size(residuals - before) < 0.3:
            break
        weights = 1 / (1 + np.minimum(residuals, 0) ** 2)
    scales = np.exp(solution)
    return Units(scales[:n], scales[n : n + m], scales[n + m : -1], float(scales[-1]))
