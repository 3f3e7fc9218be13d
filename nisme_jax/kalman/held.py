"""A large plant's filter, with one set of gains for each block of rows.

The gains are those of the block's first row. The mean passes through the model itself, and the
covariance jumps to the next block by doubling. Blocks are short where the gains change quickly:
at the ends of the trace, and where a sensor comes or goes.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from nisme_jax.backend.compiling import first_rows, program
from nisme_jax.backend.linalg import gram, mm
from nisme_jax.kalman.gains import (
    WILD_SIGMAS,
    BiasSystem,
    Prediction,
    Steps,
    Wild,
    disturbed,
    innovation_of,
    latched,
    linear_output,
    linear_step,
    predict,
    predicted,
    split_signal,
    update,
)
from nisme_jax.model.mismatch import ErrorModel
from nisme_jax.model.problem import Problem, advance, observe
from nisme_jax.model.trace import Row, row_at

_LONGEST_GAP = 3
"""Rows. A sensor that is missing for longer counts as absent. By judgement."""
_MOST_MISSING = 0.25
"""The share of its rows that a sensor may miss while it is not absent. By judgement."""
_UNEVEN = 0.3
"""The share by which time steps may differ from their median. By judgement."""
_SETTLING_ROWS = 8
"""At each end, so many rows get their own gains, since the variances change fast there."""
_FEWEST_ROWS_A_BLOCK = 4
"""Blocks that are shorter on average cost more than each row's own gains."""


class Jump(NamedTuple):
    """Over a block, P + X becomes P + D + F (I + X O)⁻¹ X Fᵀ, and N goes back to O + Fᵀ N F."""

    F: Float[Array, "q q"]
    O: Float[Array, "q q"]  # noqa: E741
    D: Float[Array, "q q"]


class Held(NamedTuple):
    """A block's gains. W, `spread` and `log_det` are as in `gains.Update`.

    Attributes:
        present: the sensors that they are for.
        KW, AKW: the gain on the innovation itself, and the same carried to the next row.
        precision: S⁻¹.
        moves, shows: what opening each switch adds to the next state, and to the outputs.
    """

    system: BiasSystem
    present: Bool[Array, "m"]
    W: Float[Array, "m m"]
    spread: Float[Array, "m"]
    log_det: Float[Array, ""]
    KW: Float[Array, "q m"]
    AKW: Float[Array, "q m"]
    precision: Float[Array, "m m"]
    moves: Float[Array, "n switches"]
    shows: Float[Array, "m switches"]


def plan_blocks(
    missing: Bool[np.ndarray, "rows m"], dt: Float[np.ndarray, "rows"], longest: int
) -> tuple[list[range], Bool[np.ndarray, "rows m"]] | None:
    """Blocks of 1, 2, 4, … rows, and the absent sensors. None if the sampling is too irregular."""
    beyond = np.pad(missing, ((_LONGEST_GAP, _LONGEST_GAP), (0, 0)), "edge")
    absent = ndimage.binary_opening(beyond, np.ones((_LONGEST_GAP + 1, 1), bool))
    absent = absent[_LONGEST_GAP:-_LONGEST_GAP]
    changes = 1 + np.flatnonzero((absent[1:] != absent[:-1]).any(1))
    blocks = []
    for first, stop in pairwise([0, *changes.tolist(), len(missing)]):
        row = first
        while row < stop:
            left = (stop - row + 1) // 2 if stop == len(missing) else stop - row
            most = min(max((row - first) // 2, 1), left, longest)
            most = most if _SETTLING_ROWS <= row < len(missing) - _SETTLING_ROWS else 1
            blocks.append(range(row, row + (1 << (most.bit_length() - 1))))
            row = blocks[-1].stop
    has_gaps = ((missing & ~absent).sum(0) > _MOST_MISSING * (~absent).sum(0)).any()
    is_uneven = np.abs(dt / np.median(dt) - 1).max() > _UNEVEN
    if has_gaps or is_uneven or len(blocks) * _FEWEST_ROWS_A_BLOCK > len(missing):
        return None
    return blocks, absent


@program
def gains_for(
    plant: Problem,
    errors: ErrorModel,
    start: Prediction,
    rows: Row,
    signal: Array,
    present: Bool[Array, "m"],
    doublings: Array,
) -> tuple[Held, Jump]:
    """The gains at the first of two `rows`, and the jump over 2^`doublings` rows.

    The Riccati equation is run ahead by the doubling algorithm (Anderson, "Second-order convergent
    algorithms for the steady-state Riccati equation", 1978), in the states' standard deviations.
    With M = (I + D O)⁻¹, the jump over twice the rows is

        F ← F M F        O ← O + Fᵀ O M F        D ← D + F M D Fᵀ
    """
    P, (row, ahead) = start.covariance, (row_at(rows, 0), row_at(rows, 1))
    state, signal = disturbed(plant, errors, start.mean, signal)
    output = linear_output(plant, row, state, signal)
    updated = update(P, output, errors, present)
    tame = innovation_of(plant, errors, row, output.value, start.mean)
    tame *= jnp.abs(tame) < WILD_SIGMAS * updated.spread
    KW = mm(updated.K, updated.W)
    dynamics = linear_step(plant, ahead, state + mm(KW, tame)[: len(state)], signal)
    system, AK, after = predict(plant, P, updated, dynamics, errors, ahead.dt)

    def doubled(_: Array, jump: Jump) -> Jump:
        F, O, D = jump  # noqa: E741
        solved = jnp.linalg.solve(jnp.eye(len(F)) + mm(D, O), jnp.hstack([F, mm(D, F.T)]))
        MF, MDFt = jnp.hsplit(solved, 2)
        return Jump(mm(F, MF), O + mm(F.T, mm(O, MF)), D + mm(F, MDFt))

    sd = jnp.sqrt(jnp.maximum(P.diagonal(), after.diagonal()))
    sd = jnp.where(sd > 0, sd, 1)
    ratio, scale = sd / sd[:, None], jnp.outer(sd, sd)
    one_row = Jump(system.F * ratio, gram(system.C * sd), (after - P) / scale)
    F, O, D = jax.lax.fori_loop(0, doublings, doubled, one_row)  # noqa: E741
    switches = slice(len(plant.channels), None)
    held = Held(
        system=system,
        present=present,
        W=updated.W,
        spread=updated.spread,
        log_det=updated.log_det,
        KW=KW,
        AKW=mm(AK, updated.W),
        precision=gram(updated.W),
        moves=dynamics.attack[:, switches],
        shows=output.attack[:, switches],
    )
    return held, Jump(F / ratio, O / scale, scale * (D + D.T) / 2)


@program
def filter_block(
    plant: Problem,
    errors: ErrorModel,
    start: Prediction,
    wild: Wild,
    rows: Row,
    signals: Array,
    count: Array,
    held: Held,
    jump: Jump,
) -> tuple[Prediction, Wild, Steps, Float[Array, ""]]:
    """As `extended.filter_block`; and by how many σ the Jacobians have changed at its end."""
    n = len(plant.model.states)

    def step(
        carry: tuple[Array, Wild], given: tuple[Row, Row, Array]
    ) -> tuple[tuple[Array, Wild], tuple[Array, ...]]:
        (mean, wild), (row, ahead, signal) = carry, given
        attack, switches, remainder = split_signal(plant, signal)
        expected = observe(plant, row, mean[:n], attack, switches) + mm(held.shows, remainder)
        innovation = innovation_of(plant, errors, row, expected, mean) * held.present
        present = ~jnp.isnan(row.outputs) & held.present
        wild = latched(wild, innovation, signal, held.spread, present)
        kept_out, lag = wild.offset * present, wild.lag
        tame = _filled(innovation - kept_out, held.present & ~present, held)
        corrected = mean + mm(held.KW, tame)
        state, signal = disturbed(plant, errors, corrected, signal)
        moved = advance(plant, ahead, state, signal[: len(attack)], switches)
        moved = predicted(plant, errors, moved + mm(held.moves, remainder), corrected, ahead.dt)
        later = jax.lax.cond(
            kept_out.any() | lag.any(),
            lambda: mm(held.system.F, lag) + mm(held.AKW, kept_out),
            lambda: lag,
        )
        return (moved, wild._replace(lag=later)), (mean, lag, innovation, tame + kept_out)

    given = row_at(rows, slice(-1)), row_at(rows, slice(1, None)), signals
    (last, wild), tables = first_rows(step, (start.mean, wild), given, count)
    means, lags, innovations, filled = tables
    steps = Steps(
        mean=means + lags,
        innovation=innovations / held.spread,
        white=mm(filled, held.W.T) - mm(lags, held.system.C.T),
        log_det=jnp.full(len(means), held.log_det),
        undefined=~jnp.isfinite(means.sum(1)),
    )
    at_end = jax.tree.map(lambda table: table[count - 1], (means[:, :n], *given))
    change = _jacobians_change(plant, held, *at_end)
    return Prediction(last, start.covariance + jump.D), wild, steps, change


def _filled(innovation: Array, gaps: Bool[Array, "m"], held: Held) -> Array:
    """With each gap at its conditional mean, which minimises χ² and so tells the filter nothing."""

    def fill() -> Array:
        unit = gaps * held.spread

        def times(x: Array) -> Array:
            return unit * mm(held.precision, unit * x)

        found, _ = cg(times, -unit * mm(held.precision, innovation), maxiter=len(gaps))
        return innovation + unit * found

    return jax.lax.cond(gaps.any(), fill, lambda: innovation)


def _jacobians_change(
    plant: Problem, held: Held, state: Array, row: Row, ahead: Row, signal: Array
) -> Float[Array, ""]:
    """They are compared along one arbitrary direction."""
    n = len(state)
    attack, switches, _ = split_signal(plant, signal)
    F, _, C, _, P = held.system
    sd = jnp.sqrt(P.diagonal()[:n]) + np.finfo(float).tiny
    probe = sd * np.random.default_rng(0).choice([-1.0, 1.0], n)

    def both(state: Array) -> tuple[Array, ...]:
        return tuple(f(plant, at, state, attack, switches) for f, at in functions)

    functions = (advance, ahead), (observe, row)
    _, (moved, shown) = jax.jvp(both, (state,), (probe,))
    of_step = moved - (mm(F[:, :n], probe) + mm(held.AKW, shown))[:n]
    return jnp.abs(jnp.append(of_step / sd, mm(held.W, shown) - mm(C[:, :n], probe))).max()
