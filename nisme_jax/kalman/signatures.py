"""How a step and a ramp on each source show in the innovations, on every time scale.

A window's effect is a few small matrices, and two windows join into one of twice the length. So
all windows of 1, 2, 4, … rows together cost about as much as one pass. Under held or settled gains
one row stands for all.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nisme_jax.kalman.gains import BiasSystem
from nisme_jax.kalman.nominal import Pass
from nisme_jax.kalman.steady import square_root

STEP, RAMP = 0, 1
_SAMPLES = 4
"""The windows of each length whose responses are kept, and the rows on which twins are compared."""
_SETTLED = 1e-9
"""Gains that differ by less than this share are the same."""
_TWIN_CORRELATION = 1 - 1e-5
"""Sources whose scores correlate by more on single rows differ by rounding alone."""
_FREQUENCIES = 2.0 / 5.0 ** np.arange(5)
"""In radians a row. The last is about that of a step which lasts for 500 rows."""


class _Windows(NamedTuple):
    """With ζ at a window's start, and θ the sizes of a step and a ramp 1, 2, 3, … on one source:

        ζ at its end = Φ ζ + Γ θ        the χ² within it = ζᵀ O ζ + 2 ζᵀ X θ + θᵀ J θ

    The second axis of Γ and X is θ's. That of J holds its entries 00, 01 and 11.
    """

    Phi: Float[np.ndarray, "windows 1 q q"]
    O: Float[np.ndarray, "windows 1 q q"]  # noqa: E741
    Gamma: Float[np.ndarray, "windows 2 q sources"]
    X: Float[np.ndarray, "windows 2 q sources"]
    J: Float[np.ndarray, "windows 3 sources"]


@dataclass(frozen=True, eq=False)
class Signatures:
    """Level k has windows of 2^k rows. The second axis is `STEP` and `RAMP`, which ends at 1.

    Attributes:
        rho: the χ² of a signal on a window with rows after it, over the sum of the smoother's w
            on its rows.
        ending: the χ² of one on the window that ends with the last row.
        information: the mean of w.
        responses: the ζ that steps of unit χ² leave behind, of all lengths.
        N: its mean over the rows.
        typical: the bias system on a row in the middle that has the most sensors.
        twins: whether two sources have the same signature.
    """

    rho: Float[np.ndarray, "levels 2 sources"]
    ending: Float[np.ndarray, "levels 2 sources"]
    information: Float[np.ndarray, "sources"]
    responses: Float[np.ndarray, "samples q sources"]
    N: Float[np.ndarray, "q q"]
    typical: BiasSystem
    twins: Bool[np.ndarray, "sources sources"]

    @cached_property
    def sigma(self) -> Float[np.ndarray, "sources"]:
        """The steady signal that adds at most one unit of χ² a row; infinite if none shows."""
        with np.errstate(divide="ignore"):
            return (self.rho[:, STEP].max(0) * self.information) ** -0.5

    @cached_property
    def root(self) -> Float[np.ndarray, "q q"]:
        """R with Rᵀ R = N."""
        return square_root(self.N).T

    def coherence(self, source: int) -> Float[np.ndarray, "2 sources"]:
        """The share of a step's χ² on `source` that a signal on each source can copy; and back.

        With the frequency response T = C (z I − F)⁻¹ G + H and the step's spectrum S, it is

            Σ_ω S |T_aᴴ T_b|² / |T_a|²  over  Σ_ω S |T_b|²
        """
        directions, power = self._spectra
        squares = np.abs(directions[:, None, :, source].conj() @ directions)[:, 0] ** 2
        return np.array([power[:, source] @ squares, (power * squares).sum(0)])

    @cached_property
    def _spectra(self) -> tuple[np.ndarray, np.ndarray]:
        F, G, C, H, _ = self.typical
        shifted = np.exp(1j * _FREQUENCIES)[:, None, None] * np.eye(len(F)) - F.T
        resolvent = np.linalg.solve(shifted, C.T).mT
        response = resolvent.real @ G + 1j * (resolvent.imag @ G) + H
        sizes = np.linalg.norm(response, axis=1)
        power = sizes**2 / _FREQUENCIES[:, None]  # S is 1 / ω², and each band is as wide as its ω
        directions = ratio(response, sizes[:, None]).astype(np.complex64)
        return directions, ratio(power, power.sum(0))


def signatures_of(found: Pass) -> Signatures:
    """From the gains of one pass."""
    total, system = len(found), found.system
    from_middle = np.argsort(np.abs(np.arange(total) - total // 2))
    typical = found.gains[from_middle[found.present[from_middle].sum(1).argmax()]]
    tail = system.F[total // 8 :]
    is_steady = found.is_held or np.abs(tail - tail[-1]).max() <= _SETTLED * np.abs(tail[-1]).max()
    sets = slice(typical, typical + 1) if is_steady else slice(None)
    after = found.N[sets] if is_steady else np.concatenate([found.N[1:], found.N[[typical]]])

    closed, ending, responses = [], [], []
    for level, windows in enumerate(_levels(BiasSystem(*(t[sets] for t in system)), total)):
        rows = 1 << level
        N = after[::-rows][: len(windows.J)][::-1, None]
        chi2 = windows.J[:, ::2] + (windows.Gamma * (N @ windows.Gamma)).sum(2)
        units = np.array([[1], [rows**2]])
        closed.append(chi2.mean(0) / units / rows)
        ending.append(windows.J[-1, ::2] / units)
        responses += list(ratio(windows.Gamma[:, STEP], chi2[:, :1] ** 0.5)[_some(len(chi2))])

    some = [typical] if is_steady else _some(total)
    G, H = system.G[some], system.H[some]
    gram = (H.mT @ H + G.mT @ found.N[some] @ G).sum(0)
    return Signatures(
        rho=ratio(np.array(closed), closed[0][STEP]),
        ending=np.array(ending),
        information=found.smoothed.information.mean(0),
        responses=np.array(responses),
        N=found.N[typical] if is_steady else found.N.mean(0),
        typical=BiasSystem(*(table[typical].copy() for table in system)),
        twins=correlation(gram) > _TWIN_CORRELATION,
    )


def correlation(covariance: np.ndarray) -> np.ndarray:
    """In absolute value; 0 for an entry with no variance."""
    sizes = np.sqrt(covariance.diagonal().clip(0))
    return np.abs(ratio(covariance, np.outer(sizes, sizes)))


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """0 where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)


def _some(count: int) -> np.ndarray:
    return np.unique((np.arange(_SAMPLES) + 0.5) * count // _SAMPLES).astype(int)


def _levels(system: BiasSystem, total: int) -> Iterator[_Windows]:
    """The last window of each level ends with the last row."""
    F, G, C, H, _ = (table[:, None] for table in system)
    Gamma, X, J = G.repeat(2, 1), (C.mT @ H).repeat(2, 1), (H**2).sum(2).repeat(3, 1)
    windows = _Windows(F, C.mT @ C, Gamma, X, J)
    yield windows
    for level in range(total.bit_length() - 1):
        odd = len(windows.J) % 2
        halves = [_Windows(*(table[odd + half :: 2] for table in windows)) for half in (0, 1)]
        earlier, later = halves if len(F) > 1 else [windows] * 2
        windows = _joined(earlier, later, 1 << level)
        yield windows


def _joined(a: _Windows, b: _Windows, rows: int) -> _Windows:
    """`a`, of `rows`, and then `b`. There the ramp goes on from a level of `rows`."""
    Gamma, X = (np.stack([t[:, STEP], t[:, RAMP] + rows * t[:, STEP]], 1) for t in (b.Gamma, b.X))
    steps, mixed, ramps = b.J.swapaxes(0, 1)
    own = np.stack([steps, mixed + rows * steps, ramps + 2 * rows * mixed + rows**2 * steps], 1)
    shown = b.O @ a.Gamma + X
    left, right = [STEP, STEP, RAMP], [STEP, RAMP, RAMP]
    carried = (a.Gamma[:, left] * shown[:, right] + X[:, left] * a.Gamma[:, right]).sum(2)
    return _Windows(
        Phi=b.Phi @ a.Phi,
        O=a.O + a.Phi.mT @ b.O @ a.Phi,
        Gamma=b.Phi @ a.Gamma + Gamma,
        X=a.X + a.Phi.mT @ shown,
        J=a.J + own + carried,
    )
