"""Finding, on the host, the few directions in which attacks bias the attack-free filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nisme_jax.backend.compiling import program
from nisme_jax.bank.base import Basis
from nisme_jax.kalman.update import whitener
from nisme_jax.model.linearise import linear_dynamics, linear_measurement
from nisme_jax.model.noise import as_matrix
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row

_SETTLING_ROWS = 8
_DOUBLINGS = 8


@program
def whitened_system(problem: Problem, row: Row, states: Array, switches: Array) -> Any:
    """(A, G, Q, C, H) for each state and its switches, with every sensor present and whitened."""

    def at(state: Array, opened: Array) -> Any:
        quiet = jnp.zeros(len(problem.channels))
        motion = linear_dynamics(problem, row, state, quiet, opened)
        output = linear_measurement(problem, row, motion.value, quiet, opened)
        white = whitener(output.noise, jnp.ones(len(output.value), bool))
        dynamics = motion.state, motion.attack, as_matrix(motion.noise)
        return *dynamics, white(output.state), white(output.attack)

    return jax.vmap(at)(states, switches)


def bias_directions(system: Any, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where attacks of unit effect leave their bias, as columns; and the states' scales.

    `system` is one entry of `whitened_system`. The covariance is stepped a few times first, since
    the early gains point elsewhere than the settled ones.
    """
    A, G, Q, C, H = (np.nan_to_num(np.asarray(part, float)) for part in system)
    eye, information, pull = np.eye(len(A)), C.T @ C, C.T @ H
    history = []
    for _ in range(_SETTLING_ROWS):
        predicted = A @ covariance @ A.T + Q
        keep = np.linalg.inv(eye + predicted @ information)
        covariance = keep @ predicted
        history.append((keep, covariance @ pull))
    variances = np.abs(np.diag(predicted))
    scale = np.sqrt(np.where(variances > 0, variances, 1))

    def unit(columns: np.ndarray) -> np.ndarray:
        sizes = np.linalg.norm(columns / scale[:, None], axis=0)
        return columns[:, sizes > 0] / sizes[sizes > 0]

    found, bias = [1e3 * unit(G)], unit(G)
    for keep, absorbed in history:
        updated = _compressed(np.hstack([keep @ bias, unit(absorbed)]), scale)
        bias = np.hstack([A @ updated, unit(G)])
        found += [updated, bias]
    power = A @ keep
    for _ in range(_DOUBLINGS):
        if not 1e-12 < np.abs(power * scale / scale[:, None]).max() < 1e6:
            break
        bias, power = _compressed(np.hstack([bias, power @ bias]), scale), power @ power
    return np.hstack([*found, bias, keep @ bias]), scale


def find_basis(directions: list[tuple[np.ndarray, np.ndarray]], cutoff: float) -> Basis:
    """Bases of one rank, one for each (columns, scales), that keep all above `cutoff`."""
    n = len(directions[0][1])
    factors = [
        np.linalg.svd(np.hstack([c / s[:, None], np.zeros((n, n))]), False) for c, s in directions
    ]
    rank = max(2, *(int((strengths > cutoff).sum()) for _, strengths, _ in factors))
    rank = n if rank > 0.6 * n else rank + rank % 2
    axes = np.stack([left[:, :rank] for left, _, _ in factors])
    scales = np.stack([scale for _, scale in directions])[:, :, None]
    return Basis(axes * scales, (axes / scales).mT)


def _compressed(columns: np.ndarray, scale: np.ndarray) -> np.ndarray:
    left, strengths, _ = np.linalg.svd(columns / scale[:, None], full_matrices=False)
    return scale[:, None] * (left * strengths)[:, strengths > 1e-12]
