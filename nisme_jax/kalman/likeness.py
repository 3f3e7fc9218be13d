"""How alike two sources' signatures are under long steps, from one row's gains.

Simulated noise holds too few long windows to tell. With the step response ζ of `kalman.gains`, the
covariance of the scores' sums over L rows is

    J = Σ_{k<L} (C ζ[k] + H)ᵀ (C ζ[k] + H) + ζ[L]ᵀ N ζ[L]

in which rows k to 2k are taken to be like row k.
"""

import numpy as np
from jaxtyping import Float

from nisme_jax.kalman.nominal import Nominal
from nisme_jax.kalman.smoother import Smoothed

_WINDOWS = (256, 2048)
_SETTLED = 1e-3


def long_likeness(nominal: Nominal, smoothed: Smoothed) -> Float[np.ndarray, "sources sources"]:
    """The largest correlation over `_WINDOWS`, in the middle of the recording."""
    index = nominal.indices(nominal.total // 2, nominal.total // 2 + 1)[0]
    gains, N = nominal.block(index).gains, smoothed.observability[index]
    row = np.count_nonzero(np.diagonal(gains.W, 0, 1, 2), 1).argmax()  # with the most sensors
    power, bias, C, H = (np.asarray(table[row]) for table in gains[:4])
    J, rows, found = H.T @ H, 1, np.zeros((H.shape[1],) * 2)
    with np.errstate(over="ignore", invalid="ignore"):
        settled, each = False, J
        while rows < _WINDOWS[-1]:
            if not settled:
                shown, later = C @ bias + H, power @ bias
                each, bias, power = shown.T @ shown, bias + later, power @ power
                settled = bool((np.abs(later) <= _SETTLED * np.abs(bias).max(0)).all())
            J += rows * each
            if (rows := 2 * rows) in _WINDOWS:
                found = np.fmax(found, correlation(J + bias.T @ N @ bias))
    return found


def correlation(covariance: np.ndarray) -> np.ndarray:
    """In absolute value; 0 for an entry with no variance."""
    sizes = np.sqrt(covariance.diagonal().clip(0))
    sizes = np.where(sizes > 0, sizes, np.inf)
    return np.abs(covariance / sizes / sizes[:, None])
