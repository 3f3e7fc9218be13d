"""The backward pass over a block of the filter: the modified Bryson–Frazier smoother.

With the adjoint r and its covariance N, both zero after the last row:

    r[k] = Cᵀ ν[k] + Fᵀ r[k+1]                 N[k] = Cᵀ C + Fᵀ N[k+1] F
    smoothed state = predicted + P r[k]        its covariance = P − P N[k] P

The same pass gives each source's score, the gradient of the log-likelihood by its signal on one
row, and that score's variance (de Jong and Penzer, "Diagnosing shocks in time series", 1998):

    s[k] = Hᵀ ν[k] + Gᵀ r[k+1]                 w[k] = diag(Hᵀ H + Gᵀ N[k+1] G)

A block's `system` has an entry for each row, or no such axis if its gains are held.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nisme_jax.backend.compiling import first_rows, program
from nisme_jax.backend.kernels import as_kernel
from nisme_jax.backend.linalg import diagonal, gram, mm, tmm
from nisme_jax.kalman.gains import BiasSystem
from nisme_jax.kalman.held import Jump

_ROUNDING = 1e-8
"""A smoothed variance below this share of the predicted one is rounding error. By judgement."""


class Adjoint(NamedTuple):
    r: Float[Any, "*rows q"]
    N: Float[Any, "*rows q q"]


class Smoothed(NamedTuple):
    """On each row: r, P r, the smoothed variances, and each source's s and w."""

    r: Float[Any, "rows q"]
    correction: Float[Any, "rows q"]
    variance: Float[Any, "rows q"]
    score: Float[Any, "rows sources"]
    information: Float[Any, "rows sources"]


@program
@as_kernel
def smooth_block(
    later: Adjoint, system: BiasSystem, white: Array, count: Array
) -> tuple[Adjoint, tuple[Smoothed, Float[Array, "rows q q"]]]:
    """The adjoint before the block; and each row's results, with its N."""

    def step(
        later: Adjoint, given: tuple[BiasSystem, Array]
    ) -> tuple[Adjoint, tuple[Smoothed, Array]]:
        row, white = given
        r = tmm(row.C, white) + tmm(row.F, later.r)
        N = _earlier(later.N, row.F, gram(row.C))
        score = tmm(row.H, white) + tmm(row.G, later.r)
        found = Smoothed(r, mm(row.P, r), _variance(row.P, N), score, _information(row, later.N))
        return Adjoint(r, N), (found, N)

    return first_rows(step, later, (system, white), count, reverse=True)


@program
def smooth_held(
    later: Adjoint, system: BiasSystem, white: Array, count: Array, jump: Jump
) -> tuple[Adjoint, tuple[Smoothed, Float[Array, "q q"]]]:
    """The same under held gains, with the first row's N. The variances run straight in between."""
    F, G, C, H, P = system

    def step(r: Array, shown: Array) -> tuple[Array, Any]:
        earlier = shown + r @ F
        return earlier, (earlier, r)

    first, (r, after) = first_rows(step, later.r, mm(white, C), count, reverse=True)
    N = _earlier(later.N, jump.F, jump.O)
    share = (jnp.arange(len(white)) / count).clip(max=1)[:, None]
    at_start, at_end = _variance(P, N), _variance(P + jump.D, later.N)
    smoothed = Smoothed(
        r=r,
        correction=mm(r, P),
        variance=at_start + share * (at_end - at_start),
        score=mm(white, H) + mm(after, G),
        information=_information(system, jnp.where(count > 1, N, later.N)) + 0 * share,
    )
    return Adjoint(first, N), (smoothed, N)


@program
@as_kernel
def bias_block(
    bias: Float[Array, "q draws"], system: BiasSystem, sources: Array, signals: Array, count: Array
) -> tuple[Array, tuple[Float[Array, "rows q draws"], Float[Array, "rows q draws"]]]:
    """ζ, and Cᵀ times the signature, for `signals` (rows, k, draws) on `sources` (rows, k)."""
    is_held = system.F.ndim == 2

    def folded(row: BiasSystem) -> tuple[Array, ...]:
        return row.F, row.G.T, gram(row.C), mm(row.H.T, row.C)

    def step(bias: Array, given: tuple[Any, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        row, sources, d = given
        F, Gt, CtC, HtC = held if is_held else folded(row)
        shown = mm(CtC, bias) + mm(HtC[sources].T, d)
        return mm(F, bias) + mm(Gt[sources].T, d), (bias, shown)

    held = folded(system) if is_held else ()
    return first_rows(step, bias, (None if is_held else system, sources, signals), count)


@program
@as_kernel
def shift_block(
    r: Float[Array, "q draws"], system: BiasSystem, bias: Array, shown: Array, count: Array
) -> tuple[Array, Float[Array, "rows 3 q"]]:
    """From `bias_block`'s results, by how much signals that are taken out shift the smoothed state.

    The shift is ζ − P r, where r is the adjoint of their signature. It is given for the first two
    columns, and then as the mean square over the others.
    """
    is_held = system.F.ndim == 2

    def step(r: Array, given: tuple[Any, Array, Array]) -> tuple[Array, Array]:
        row, bias, shown = given
        F, _, _, _, P = system if is_held else row
        r = shown + mm(F.T, r)
        shift = bias - mm(P, r)
        return r, jnp.stack([shift[:, 0], shift[:, 1], (shift[:, 2:] ** 2).mean(1)])

    return first_rows(step, r, (None if is_held else system, bias, shown), count, reverse=True)


def _earlier(N: Array, F: Array, O: Array) -> Array:  # noqa: E741
    N = O + mm(F.T, mm(N, F))
    return (N + N.T) / 2


def _variance(P: Array, N: Array) -> Array:
    return jnp.maximum(diagonal(P) - (mm(P, N) * P).sum(1), _ROUNDING * diagonal(P))


def _information(row: BiasSystem, N: Array) -> Array:
    return (row.H**2).sum(0) + (mm(N, row.G) * row.G).sum(0)
