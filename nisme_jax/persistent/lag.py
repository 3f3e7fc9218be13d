"""Smoothing the attack-free filter's states over a fixed lag, in bounded memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nisme_jax.backend.compiling import program
from nisme_jax.backend.linalg import mm
from nisme_jax.bank.base import Base
from nisme_jax.kalman.update import correct
from nisme_jax.persistent.epochs import Epoch

_LAG = 32
"""Every row but the recording's last ones is smoothed by at least this many later rows."""
_ROWS, _EPOCHS = 1024, 4 * _LAG


def lagged(epochs: Iterable[Epoch]) -> Iterator[tuple[Epoch, np.ndarray, np.ndarray]]:
    """Each epoch, with its rows' smoothed means and variances."""
    waiting: list[Epoch] = []
    for epoch in epochs:
        waiting.append(epoch)
        later = np.cumsum([len(e.rows.mean) for e in reversed(waiting)])
        if later[-1] >= _ROWS or len(waiting) >= _EPOCHS:
            ready = len(waiting) - 1 - int(np.searchsorted(later, _LAG))
            yield from _backward(waiting)[:ready]
            del waiting[:ready]
    yield from _backward(waiting)


def _backward(epochs: list[Epoch]) -> list[tuple[Epoch, np.ndarray, np.ndarray]]:
    n = epochs[0].rows.mean.shape[1]
    pull, weight, results = np.zeros(n), np.zeros((n, n)), []
    for epoch in reversed(epochs):
        count, variances = len(epoch.rows.mean), []
        for _ in range(count):
            variance, weight, *matrices = _one_row(epoch.base, weight)
            variances.append(np.asarray(variance))
            if len(variances) > 2 and np.allclose(variances[-1], variances[-2], rtol=1e-5, atol=0):
                break
        covariance, carry, sensing = (np.asarray(matrix) for matrix in matrices)
        pulls = np.zeros((count, n))
        for index, own in reversed(list(enumerate(epoch.rows.pull @ sensing))):
            pulls[index], pull = pull, own + carry @ pull
        spread = np.stack(variances)[np.arange(count)[::-1].clip(max=len(variances) - 1)]
        results.append((epoch, epoch.rows.mean + pulls @ covariance, spread))
    return results[::-1]


@program
def _one_row(base: Base, weight: Array) -> Any:
    """A row's smoothed variances, the weight for the row before, P, ((I − K C) A)ᵀ and C A."""
    update, dynamics = base.update, base.motion.state
    covariance = mm(base.root, base.root.T)
    variance = covariance.diagonal() - (mm(covariance, weight) * covariance).sum(1)
    sensing = base.white(mm(base.output.state, dynamics))
    absorbed, left = correct(update, sensing)
    carry = (dynamics - absorbed).T
    before = mm(left.T, left) + mm(mm(carry, weight), carry.T)
    return jnp.maximum(variance, 1e-10 * covariance.diagonal()), before, covariance, carry, sensing
