"""Each mode's attack, split once on the host into what shows at once and what shows later."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.backend.compiling import program
from nisme_jax.model.linearise import measurement_covariance
from nisme_jax.model.modes import membership, requested_modes
from nisme_jax.model.noise import variances_of
from nisme_jax.model.options import Options
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem, observe
from nisme_jax.model.trace import Row


class Bank(NamedTuple):
    """Modes as arrays of one shape; each field has a leading axis of modes, or none for one mode.

    A mode has w unknowns δ, and its attack in the channels' own coordinates is `direct` δ at this
    row plus `delayed` δ at the row before. Columns that a mode does not use are zero.

    Attributes:
        switches: 1 where attacked.
        direct: the paper's V1.
        delayed: the paper's V2.
    """

    switches: Float[Any, "*modes s"]
    direct: Float[Any, "*modes p w"]
    delayed: Float[Any, "*modes p w"]


class Feedthrough(NamedTuple):
    """What reaches the outputs without passing through the state.

    Attributes:
        channels: H in units of the noise, stacked over a few points so that no zero is by chance.
        switches: whether each switch changes the measurement.
    """

    channels: np.ndarray
    switches: np.ndarray


def feedthrough(problem: Problem) -> Feedthrough:
    """Probe the measurement around the initial state."""
    model, random = problem.model, np.random.default_rng(0)
    count, mean = len(model.switches), np.asarray(problem.initial.mean)
    points = 3
    states = mean + 0.1 * (np.abs(mean) + 0.1) * random.random((points, len(mean)))
    inputs, times = 0.5 + random.random((points, len(model.inputs))), random.random(points)
    switches = np.vstack([np.zeros(count), np.eye(count)])
    with arithmetic():
        values, slopes = jax.device_get(_probe(problem, states, inputs, times, switches))
    changed = np.nan_to_num(values[:, 1:] - values[:, :1]).any((0, 2))
    stacked = np.nan_to_num(slopes).reshape(np.prod(slopes.shape[:-1]), len(problem.channels))
    return Feedthrough(stacked, changed)


@program
def _probe(
    problem: Problem, states: Array, inputs: Array, times: Array, switches: Array
) -> tuple[Array, Array]:
    def at(x: Array, u: Array, t: Array, s: Array) -> tuple[Array, Array]:
        row, quiet = Row(t, t, 1.0, u, u, None), np.zeros(len(problem.channels))
        noise = measurement_covariance(problem, row, x, jax.numpy.asarray(quiet), s)
        spread = variances_of(noise) ** 0.5
        slopes, value = jax.jacfwd(lambda d: (observe(problem, row, x, d, s),) * 2, has_aux=True)(
            quiet
        )
        return value, slopes / spread[:, None]

    return jax.vmap(jax.vmap(at, (None, None, None, 0)), (0, 0, 0, None))(
        states, inputs, times, switches
    )


def make_bank(problem: Problem, modes: Sequence[Sequence[str]]) -> Bank:
    """The bank of `modes`, each a list of attacked channels and switches."""
    listed = requested_modes(problem, Options(modes=modes))
    table, p = membership(problem, listed), len(problem.channels)
    effects = feedthrough(problem).channels
    effects = np.linalg.qr(effects).R if p else effects
    width = int(table[:, :p].sum(1).max())
    direct, delayed = np.zeros((2, len(table), p, width))
    for index, attacked in enumerate(table[:, :p]):
        chosen = np.flatnonzero(attacked)
        seen, hidden = _split(effects[:, chosen])
        direct[index, chosen, : seen.shape[1]] = seen
        delayed[index, chosen, seen.shape[1] : len(chosen)] = hidden
    return Bank(table[:, p:].astype(float), direct, delayed)


def _split(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bases of the attacks that `effects` shows and of those it hides; plain masks if possible."""
    sizes = np.linalg.norm(effects, axis=0)
    eye, shown = np.eye(len(sizes)), sizes > 0
    if shown.sum() > 1:
        _, strengths, directions = np.linalg.svd(effects[:, shown] / sizes[shown])
        rank = int((strengths > 1e-10).sum())
        if rank < shown.sum():
            basis = eye[:, shown] @ (_cleaned(directions) / sizes[shown]).T
            seen, hidden = basis[:, :rank], basis[:, rank:]
            seen = seen - hidden @ np.linalg.lstsq(hidden, seen)[0]
            return _cleaned(seen / np.linalg.norm(seen, axis=0)), np.hstack(
                [hidden, eye[:, ~shown]]
            )
    return eye[:, shown], eye[:, ~shown]


def _cleaned(directions: np.ndarray) -> np.ndarray:
    return np.where(abs(directions) > 1e-12, directions, 0)
