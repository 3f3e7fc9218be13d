"""The nominal extended Kalman filter over one block of rows, with fresh or with held gains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nisme_jax.backend.compiling import program
from nisme_jax.backend.linalg import mm
from nisme_jax.kalman.gains import (
    Gains,
    linear_motion,
    linear_output,
    predict,
    split_signal,
    update,
)
from nisme_jax.model.linearise import Linear
from nisme_jax.model.mismatch import ErrorModel
from nisme_jax.model.problem import Problem, advance, observe, wrap
from nisme_jax.model.trace import Row, row_at

SETTLED = 1e-3
"""Gains are held once no variance changes by more than this share in a row."""
_SETTLING_STEPS = 12


class Belief(NamedTuple):
    """The prediction for a row."""

    mean: Float[Array, "q"]
    covariance: Float[Array, "q q"]


class Steps(NamedTuple):
    """What the filter found on each row.

    Attributes:
        mean: the predicted state.
        innovation: y − ŷ; 0 for a missing sample.
        white: ν, the whitened innovation.
        undefined: the model was NaN or infinite at the estimate.
    """

    mean: Float[Array, "rows q"]
    innovation: Float[Array, "rows m"]
    white: Float[Array, "rows m"]
    undefined: Bool[Array, "rows"]


class Tangent(NamedTuple):
    """A function's linearisation, and the state at which it was made."""

    linear: Linear
    state: Float[Array, "n"]


_Carry = tuple[Belief, tuple[Tangent, Tangent]]


@program
def fresh_block(
    plant: Problem,
    errors: ErrorModel,
    belief: Belief,
    rows: Row,
    signals: Array,
    volatility: Float[Array, "rows"],
    tangents: tuple[Tangent, Tangent],
) -> tuple[Belief, tuple[Tangent, Tangent], Gains, Steps]:
    """Filter with each row's own gains.

    Where the model is undefined, as under the root of a level that an attack has dragged below
    zero, its last finite linearisation stands in.

    Args:
        rows: one more than are filtered, for the last prediction.
        signals: for each row, what is known to act on each source.
        volatility: for each row, a factor on all noise variances.
        tangents: the last finite linearisations of the measurement and the dynamics.
    """
    n = len(plant.model.states)

    def step(
        carry: _Carry, given: tuple[Row, Row, Array, Array]
    ) -> tuple[_Carry, tuple[Gains, Steps]]:
        ((mean, P), (last_output, last_motion)), (row, ahead, signal, factor) = carry, given
        last_output, output, sensed = _or_last(
            linear_output(plant, row, mean[:n], signal), mean[:n], last_output
        )
        innovation = _innovation(plant, errors, row, output.value, mean)
        updated = update(
            P, output._replace(noise=factor * output.noise), errors, ~jnp.isnan(row.outputs)
        )
        white = mm(updated.W, innovation)
        corrected = mean + mm(updated.K, white)
        state = _disturbed(plant, errors, corrected, signal)
        last_motion, motion, moved = _or_last(
            linear_motion(plant, ahead, *state), state[0], last_motion
        )
        gains, P = predict(plant, P, updated, motion, errors, ahead.dt, factor)
        after = Belief(_predicted(plant, errors, motion.value, corrected, ahead.dt), P)
        steps = Steps(mean, innovation, white, ~(sensed & moved))
        return (after, (last_output, last_motion)), (gains, steps)

    given = row_at(rows, slice(-1)), row_at(rows, slice(1, None)), signals, volatility
    carry, tables = jax.lax.scan(step, (belief, tangents), given)
    return *carry, *tables


def no_tangents(plant: Problem, row: Row, signal: Array) -> tuple[Tangent, Tangent]:
    """Stand-ins that are NaN, for a filter that has not yet seen the model defined."""
    state = plant.initial.mean
    shapes = _tangent_shapes.eval_shape(plant, row, state, signal)
    return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), shapes)


@jax.jit
def _tangent_shapes(plant: Problem, row: Row, state: Array, signal: Array) -> tuple[Tangent, ...]:
    functions = linear_output, linear_motion
    return tuple(Tangent(function(plant, row, state, signal), state) for function in functions)


@program
def settled_gains(
    plant: Problem, errors: ErrorModel, belief: Belief, row: Row, signal: Array, present: Array
) -> tuple[Gains, Array, Bool[Array, ""]]:
    """Iterate the Riccati equation at one point: its gains, P, and whether that has settled."""
    state = belief.mean[: len(plant.model.states)]
    output = linear_output(plant, row, state, signal)
    motion = linear_motion(plant, row, state, signal)

    def riccati(P: Array) -> tuple[Gains, Array]:
        return predict(plant, P, update(P, output, errors, present), motion, errors, row.dt)

    def settled(gains: Gains, P: Array) -> Array:
        return (jnp.abs(P.diagonal() - gains.P.diagonal()) <= SETTLED * P.diagonal()).all()

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(riccati, belief.covariance)[0])
    _, gains, P = jax.lax.while_loop(
        lambda carry: (carry[0] < _SETTLING_STEPS) & ~settled(*carry[1:]),
        lambda carry: (carry[0] + 1, *riccati(carry[2])),
        (0, blank, belief.covariance),
    )
    return jax.tree.map(lambda leaf: leaf[None], gains), P, settled(gains, P)


@program
def linearisation_error(
    plant: Problem, mean: Array, row: Row, signal: Array, gains: Gains
) -> Array:
    """How far the Jacobians at `mean` are from those of `gains`, in standard deviations.

    They are compared along one arbitrary direction, and in the switches' effects.
    """
    n, held = len(plant.model.states), jax.tree.map(lambda leaf: leaf[0], gains)
    attack, switches, _ = split_signal(plant, signal)
    sd = jnp.sqrt(held.P.diagonal()[:n]) + np.finfo(float).tiny
    probe = sd * np.random.default_rng(0).choice([-1.0, 1.0], n)

    def both(state: Array, switches: Array) -> tuple[Array, Array]:
        outputs = observe(plant, row, state, attack, switches)
        return advance(plant, row, state, attack, switches), outputs

    values, along = jax.jvp(lambda state: both(state, switches), (mean[:n],), (probe,))
    flipped = jax.vmap(both, (None, 0), 1)(mean[:n], jnp.abs(switches - np.eye(len(switches))))
    moved, sensed = (
        jnp.column_stack([slope, (others - value[:, None]) * (1 - 2 * switches)])
        for value, slope, others in zip(values, along, flipped, strict=True)
    )
    shown = jnp.column_stack([mm(held.C[:, :n], probe), held.H[:, len(attack) :]])
    carried = jnp.column_stack([mm(held.F[:, :n], probe), held.G[:, len(attack) :]])
    motion_error = (moved - (carried + mm(held.AK, shown))[:n]) / sd[:, None]
    return jnp.maximum(jnp.abs(motion_error).max(), jnp.abs(mm(held.W, sensed) - shown).max())


@program
def held_block(
    plant: Problem,
    errors: ErrorModel,
    mean: Array,
    rows: Row,
    signals: Array,
    gains: Gains,
    gaps: Float[Array, "rows m g"],
) -> tuple[Array, Steps]:
    """Filter with one set of gains. The mean still passes through the model's own equations.

    A missing sample is an unknown input on its sensor: `gaps` spans those on each row, and ν is
    projected off them.
    """
    n, held = len(plant.model.states), jax.tree.map(lambda leaf: leaf[0], gains)
    by_switch = slice(len(plant.channels), None)
    switch_motion = (held.G[:, by_switch] + mm(held.AK, held.H[:, by_switch]))[:n]

    def step(mean: Array, given: tuple[Row, Row, Array, Array]) -> tuple[Array, Steps]:
        row, ahead, signal, gap = given
        attack, switches, remainder = split_signal(plant, signal)
        expected = observe(plant, row, mean[:n], attack, switches)
        innovation = _innovation(plant, errors, row, expected, mean)
        white = mm(held.W, innovation) - mm(held.H[:, by_switch], remainder)
        white -= mm(gap, mm(gap.T, white))
        corrected = mean + mm(held.K, white)
        state, signal = _disturbed(plant, errors, corrected, signal)
        state = advance(plant, ahead, state, signal[: len(attack)], switches)
        after = _predicted(plant, errors, state + mm(switch_motion, remainder), corrected, ahead.dt)
        return after, Steps(mean, innovation, white, ~jnp.isfinite(after.sum()))

    given = row_at(rows, slice(-1)), row_at(rows, slice(1, None)), signals, gaps
    return jax.lax.scan(step, mean, given)


def _innovation(plant: Problem, errors: ErrorModel, row: Row, value: Array, mean: Array) -> Array:
    expected = value + mm(errors.offset, mean[len(plant.model.states) :])
    error = jnp.where(jnp.isnan(row.outputs), 0, row.outputs - expected)
    return wrap(plant.model, plant.model.outputs, error)


def _disturbed(
    plant: Problem, errors: ErrorModel, mean: Array, signal: Array
) -> tuple[Array, Array]:
    """The plant's state, and `signal` with the estimated disturbances on the states' sources."""
    model, n = plant.model, len(plant.model.states)
    before = len(model.outputs) + len(model.inputs)
    disturbance = mm(errors.disturbance, mean[n:])
    return mean[:n], signal + jnp.pad(disturbance, (before, len(signal) - before - n))


def _predicted(plant: Problem, errors: ErrorModel, state: Array, mean: Array, dt: Array) -> Array:
    decayed = jnp.exp(-errors.rate * dt) * mean[len(state) :]
    return jnp.concatenate([wrap(plant.model, plant.model.states, state), decayed])


def _or_last(linear: Linear, state: Array, last: Tangent) -> tuple[Tangent, Linear, Array]:
    """The latest finite linearisation, the same moved to `state`, and whether it is `linear`."""
    finite = jnp.isfinite(sum(part.sum() for part in linear))
    kept = jax.tree.map(lambda new, old: jnp.where(finite, new, old), Tangent(linear, state), last)
    value = kept.linear.value + mm(kept.linear.state, state - kept.state)
    return kept, kept.linear._replace(value=value), finite
