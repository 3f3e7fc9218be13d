"""The paper's Algorithm 1 in NumPy, line by line: the tests' reference and the speed baseline.

It shares no code with the package. A, G and Q are those of a whole step, so they already hold the
paper's ε and its I + εA. There are two corrections: line 3 keeps M2 in its d1 terms, and the
reported d̂2 also uses z3, which makes it the minimum-variance estimate. A missing sensor's row is
deleted before the splits. Splits are kept for as long as what they depend on stays the same.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import logsumexp

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Plant(NamedTuple):
    """A plant with its own Jacobians.

    Attributes:
        motion: (x, u, d, switches, t, dt) -> the next state, A, G, Q.
        sensing: (x, u, switches, t) -> the outputs without attack, C, H, R.
    """

    motion: Callable[..., Matrices]
    sensing: Callable[..., Matrices]
    mean: np.ndarray
    covariance: np.ndarray


class Step(NamedTuple):
    """One row's results. Attacks are in the channels' own coordinates, 0 outside the mode.

    Attributes:
        direct: V1 d̂1 at this row.
        delayed: V2 d̂2 at the row before.
    """

    state: np.ndarray
    covariance: np.ndarray
    direct: np.ndarray
    direct_covariance: np.ndarray
    delayed: np.ndarray
    delayed_covariance: np.ndarray
    log_likelihood: float


class _FirstSplit:
    """The SVD of H, and the transformation T, over the sensors present."""

    def __init__(self, H: np.ndarray, R: np.ndarray, present: np.ndarray, own: np.ndarray) -> None:
        self.key = (H, R, present)
        H, R = H[present] @ own, R[np.ix_(present, present)]
        self.T1, self.T2, self.M1, V2 = _decompose(H, R, np.linalg.norm(H))
        self.M1, self.V2 = own @ self.M1, own @ V2
        self.R1, self.R_bar = self.T1 @ R @ self.T1.T, self.T2 @ R @ self.T2.T


class _SecondSplit:
    """The SVD of T2 C G V2, and the transformation T̄. The length of G2 does not change T̄."""

    def __init__(self, first: _FirstSplit, C: np.ndarray, direction: np.ndarray) -> None:
        self.first, self.C, self.direction = first, C, direction
        C = C[first.key[2]]
        rest = first.T2 @ C
        upper, lower, self.M2, _ = _decompose(rest @ direction, first.R_bar, np.linalg.norm(C))
        self.to_z2, self.to_z3 = upper @ first.T2, lower @ first.T2
        self.C1, self.C2, self.C3 = first.T1 @ C, upper @ rest, lower @ rest
        self.R2, self.R3 = upper @ first.R_bar @ upper.T, lower @ first.R_bar @ lower.T

    def serves(self, first: _FirstSplit, C: np.ndarray, direction: np.ndarray) -> bool:
        return (
            first is self.first
            and _same(C, self.C)
            and direction.shape == self.direction.shape
            and bool((abs(direction - self.direction) < 1e-15).all())
        )


def _decompose(effect: np.ndarray, noise: np.ndarray, size: Any) -> Matrices:
    """Uncorrelated outputs that do and do not show `effect`; then V1 Σ⁻¹, and V2."""
    U, strengths, Vt = np.linalg.svd(effect)
    rank = int((strengths > 1e-11 * size).sum())
    U1, U2 = U[:, :rank], U[:, rank:]
    upper = U1.T
    if rank:
        upper = upper - np.linalg.solve(U2.T @ noise @ U2, U2.T @ (noise @ U1)).T @ U2.T
    return upper, U2.T, Vt[:rank].T / strengths[:rank], Vt[rank:].T


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a is b or np.array_equal(a, b)


def nise(
    plant: Plant, channels: Sequence[int], switches: Sequence[float], trace: Any
) -> Iterator[Step]:
    """One mode's filter. `trace` has `time`, `inputs` and `outputs`; row 0 gives only d̂1."""
    time, u, y, j = trace.time, trace.inputs, trace.outputs, np.asarray(switches, float)
    x, P, eye = plant.mean, plant.covariance, np.eye(len(plant.mean))
    expected, C, H, R = plant.sensing(x, u[0], j, time[0])
    own, present = np.eye(H.shape[1])[:, list(channels)], ~np.isnan(y[0])
    first, second = _FirstSplit(H, R, present, own), None
    d1 = first.M1 @ (first.T1 @ (y[0] - expected)[present])
    M1C1, M1R1M1 = first.M1 @ first.T1 @ C[present], first.M1 @ first.R1 @ first.M1.T
    Pd1, Pxd1 = M1C1 @ P @ M1C1.T + M1R1M1, -P @ M1C1.T
    yield Step(x, P, d1, Pd1, 0 * d1, 0 * Pd1, 0.0)

    for k in range(1, len(time)):
        drift, A, G, Q = plant.motion(x, u[k - 1], d1, j, time[k - 1], time[k] - time[k - 1])
        expected, C, H, R = plant.sensing(drift, u[k], j, time[k])
        V2, present = first.V2, ~np.isnan(y[k])
        G2 = G @ V2
        length = np.linalg.norm(G) or 1.0
        if not all(map(_same, (H, R, present), first.key)):
            first = _FirstSplit(H, R, present, own)
        if second is None or not second.serves(first, C, G2 / length):
            second = _SecondSplit(first, C, G2 / length)
        C3, R3 = second.C3, second.R3

        # Lines 1 to 3: the attack that shows through the state.
        M2 = second.M2 / length
        d2 = M2 @ (second.to_z2 @ (y[k] - expected)[present])
        M2C2, M2R2M2 = M2 @ second.C2, M2 @ second.R2 @ M2.T
        MA, MG = M2C2 @ A, M2C2 @ G
        lead = (MA @ P + MG @ Pxd1.T) @ A.T + (MA @ Pxd1 + MG @ Pd1) @ G.T + M2C2 @ Q
        Pd2 = lead @ M2C2.T + M2R2M2

        # Lines 4 and 5: the prediction.
        predicted = drift + G2 @ d2
        A_bar, Q_bar = A - G @ M1C1, Q + G @ M1R1M1 @ G.T
        if len(d2):
            A_bar = A_bar - G2 @ (M2C2 @ A_bar)
            Q_bar = Q_bar - G2 @ (M2C2 @ Q_bar)
            Q_bar = Q_bar - (Q_bar @ M2C2.T - G2 @ M2R2M2) @ G2.T
        P_predicted = A_bar @ P @ A_bar.T + Q_bar

        # Lines 6 to 8, with lines 13 and 14, which they share.
        nu = second.to_z3 @ (y[k] - plant.sensing(predicted, u[k], j, time[k])[0])[present]
        C3P = C3 @ P_predicted
        factor = cho_factor(C3P @ C3.T + R3, lower=True, check_finite=False)
        L = cho_solve(factor, C3P, check_finite=False).T
        x = predicted + L @ nu
        kept = eye - L @ C3
        P = kept @ P_predicted @ kept.T + L @ R3 @ L.T

        # Lines 9 to 12: the attack that shows at once.
        d1 = first.M1 @ (first.T1 @ (y[k] - plant.sensing(x, u[k], j, time[k])[0])[present])
        M1C1, M1R1M1 = first.M1 @ second.C1, first.M1 @ first.R1 @ first.M1.T
        Pxd1 = -P @ M1C1.T
        Pd1 = M1R1M1 - M1C1 @ Pxd1

        # Line 15, and what z3 adds to d̂2: `link` is the covariance of ν with d̂2's error.
        link = C3 @ (G2 @ Pd2 - lead.T)
        solved = cho_solve(factor, np.column_stack([nu, link]), check_finite=False)
        log_det = 2 * np.log(np.diag(factor[0])).sum()
        log_N = -(nu @ solved[:, 0] + log_det + len(nu) * np.log(2 * np.pi)) / 2
        d2, Pd2 = d2 + link.T @ solved[:, 0], Pd2 - link.T @ solved[:, 1:]
        yield Step(x, P, d1, Pd1, V2 @ d2, V2 @ Pd2 @ V2.T, log_N)


def history(plant: Plant, channels: Sequence[int], switches: Sequence[float], trace: Any) -> Step:
    """Every row of `nise`, stacked."""
    columns: Any = map(np.array, zip(*nise(plant, channels, switches, trace), strict=True))
    return Step(*columns)


def mode_probabilities(log_likelihoods: np.ndarray, floor: float) -> np.ndarray:
    """Lines 6 to 11 of Algorithm 2, from log N with shape (steps, modes)."""
    rows = [np.full(log_likelihoods.shape[1], 1 / log_likelihoods.shape[1])]
    for log_N in log_likelihoods:
        joint = log_N + np.log(rows[-1])
        floored = np.maximum(np.exp(joint - logsumexp(joint)), floor)
        rows.append(floored / floored.sum())
    return np.array(rows[1:])
