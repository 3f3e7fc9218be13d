"""The backward pass over the nominal filter: the modified Bryson–Frazier smoother.

With the adjoint r and its covariance N, both zero after the last row:

    r[k] = Cᵀ ν[k] + Fᵀ r[k+1]                 N[k] = Cᵀ C + Fᵀ N[k+1] F
    smoothed state = predicted + P r[k]        its covariance = P − P N[k] P

The same pass gives each source's score, the gradient of the log-likelihood by its signal on one
row, and that score's variance (de Jong and Penzer, "Diagnosing shocks in time series", 1998):

    s[k] = Hᵀ ν[k] + Gᵀ r[k+1]                 w[k] = diag(Hᵀ H + Gᵀ N[k+1] G)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.backend.compiling import program
from nisme_jax.backend.linalg import diagonal, gram, mm, tmm
from nisme_jax.kalman.blocks import SETTLED
from nisme_jax.kalman.gains import Gains
from nisme_jax.kalman.nominal import Nominal

_ROUNDING = 1e-8
"""A smoothed variance below this share of the predicted one is rounding error."""
_LOST = 1e-5
"""A missing sample that leaves under this share of w leaves none."""


class Smoothed(NamedTuple):
    """For each row: the plant's state and its variance, and each source's s and w.

    Attributes:
        observability: N at the first row of each block.
    """

    state: Float[np.ndarray, "rows n"]
    variance: Float[np.ndarray, "rows n"]
    score: Float[np.ndarray, "rows sources"]
    information: Float[np.ndarray, "rows sources"]
    observability: Float[np.ndarray, "blocks q q"]


def smooth(nominal: Nominal) -> Smoothed:
    """Run back over all of `nominal`."""
    n, q, padded = len(nominal.problem.model.states), nominal.size, nominal.count * nominal.length
    state, variance = np.empty((2, padded, n))
    score, information = np.empty((2, padded, len(nominal.sources)))
    observability = np.empty((nominal.count, q, q))
    r, N, steady = np.zeros((q, 1)), np.zeros((q, q)), None
    for index in reversed(range(nominal.count)):
        first, gains, gaps, steps = nominal.block(index)
        rows = slice(first, first + nominal.length)
        r, scores, corrections = _adjoint(gains, gaps, steps.white[:, :, None], r)
        if gains is not steady:
            later, (N, weights, variances) = N, jax.device_get(_adjoint_covariance(gains, gaps, N))
            steady = gains if np.allclose(N.diagonal(), later.diagonal(), SETTLED, 0) else None
        information[rows] = weights
        variance[rows] = variances[:, :n]
        if gaps.any():
            lost, doubt = _deleted(gains, gaps, N)
            information[rows] = (weights - lost) * (weights - lost > _LOST * weights)
            variance[rows] += doubt[:, :n]
        state[rows] = (steps.mean + np.asarray(corrections))[:, :n]
        score[rows] = np.asarray(scores)[:, :, 0]
        observability[index] = N
    rows = slice(nominal.total)
    return Smoothed(state[rows], variance[rows], score[rows], information[rows], observability)


def _deleted(gains: Gains, gaps: np.ndarray, N: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a row's missing samples take from its w, and add to its variances, under held gains.

    Each is the part that the samples' smoothing error u = ν − (A K)ᵀ r would have explained.
    """
    F, G, H, P, K, AK = (
        np.asarray(t[0]) for t in (gains.F, gains.G, gains.H, gains.P, gains.K, gains.AK)
    )
    carried = AK @ gaps
    later = N @ carried
    precision = np.linalg.inv(np.eye(gaps.shape[2]) + carried.mT @ later)
    of_scores, of_states = H.T @ gaps - G.T @ later, K @ gaps - P @ (F.T @ later)
    return (of_scores @ precision * of_scores).sum(2), (of_states @ precision * of_states).sum(2)


def simulated_scores(
    nominal: Nominal, rows: int, draws: int
) -> Float[np.ndarray, "rows sources draws"]:
    """The scores of the first `rows` on seeded white noise: what a right model would give."""
    random, r = np.random.default_rng(0), np.zeros((nominal.size, draws))
    parts = []
    for index in reversed(range(min(nominal.count, -(-rows // nominal.length)))):
        _, gains, gaps, steps = nominal.block(index)
        white = random.standard_normal((*steps.white.shape, draws))
        r, scores, _ = _adjoint(gains, gaps, white - gaps @ (gaps.mT @ white), r)
        parts.append(np.asarray(scores))
    return np.concatenate(parts[::-1])[: nominal.total]


@program
def _adjoint(gains: Gains, gaps: Array, white: Array, r: Array) -> tuple[Array, Array, Array]:
    """r before the block; each row's scores; and P r for the first column of `white`."""
    held = len(gains.F) == 1

    def step(
        r: Array, given: tuple[Gains | None, Array, Array]
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        own, gap, white = given
        row = own or jax.tree.map(lambda leaf: leaf[0], gains)
        if held:
            white += mm(gap, tmm(gap, tmm(row.AK, r)))
        before = tmm(row.C, white) + tmm(row.F, r)
        return before, (white, r, before[:, 0])

    given = None if held else gains, gaps, white
    r, tables = jax.lax.scan(step, r, given, reverse=True)
    white, later, own = tables
    if held:
        scores = jnp.einsum("ms,kmd->ksd", gains.H[0], white)
        return r, scores + jnp.einsum("qs,kqd->ksd", gains.G[0], later), mm(own, gains.P[0])
    scores = jax.vmap(tmm)(gains.H, white) + jax.vmap(tmm)(gains.G, later)
    return r, scores, jax.vmap(mm)(gains.P, own)


@program
def _adjoint_covariance(gains: Gains, gaps: Array, N: Array) -> tuple[Array, Array, Array]:
    """N before the block, and each row's w and smoothed variances.

    With held gains N is advanced by doubling, and all rows take the values of the first.
    """

    def step(N: Array, row: Gains) -> tuple[Array, tuple[Array, Array]]:
        information = (row.H**2).sum(0) + (mm(N, row.G) * row.G).sum(0)
        N = gram(row.C) + mm(row.F.T, mm(N, row.F))
        variance = diagonal(row.P) - (mm(row.P, N) * row.P).sum(1)
        return (N + N.T) / 2, (information, jnp.maximum(variance, _ROUNDING * diagonal(row.P)))

    if len(gains.F) == 1:
        power, gramian = gains.F[0], gram(gains.C[0])
        for _ in range(len(gaps).bit_length() - 1):
            power, gramian = mm(power, power), gramian + mm(power.T, mm(gramian, power))
        N = gramian + mm(power.T, mm(N, power))
        return N, *jax.lax.scan(step, N, gains)[1]
    N, tables = jax.lax.scan(step, N, gains, reverse=True)
    return N, *tables
