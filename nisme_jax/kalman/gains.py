"""One row of the nominal Kalman filter, and the system through which any source biases it.

A signal d on the sources, which the filter does not know of, leaves a bias ζ in its predicted
state and a signature in its whitened innovation ν (Friedland, "Treatment of bias in recursive
filtering", 1969):

    ν[k] = C ζ[k] + H d[k] + white noise of unit variance        ζ[k+1] = F ζ[k] + G d[k]

The filter's state is the plant's, followed by its error states.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nisme_jax.backend.linalg import cholesky, diagonal, invert_lower, log_det, mm
from nisme_jax.kalman.augment import augmented_dynamics, augmented_measurement
from nisme_jax.model.linearise import Linear, linear_dynamics, linear_measurement
from nisme_jax.model.mismatch import ErrorModel
from nisme_jax.model.problem import Problem, advance, observe, wrap
from nisme_jax.model.trace import Row

_JUMP_SIGMAS = 1000.0
"""A sensor that jumps by more is wild. Less may be the plant's own move, which must be followed."""
WILD_SIGMAS = 20.0
_WILD_ROWS = 256
"""A wild sensor pulls the point of linearisation by at most so many σ, and its jump fades with this
time constant. None of the three changes anything on a linear plant."""


class BiasSystem(NamedTuple):
    """F, G, C and H above, and the prediction's covariance P. A missing sensor's rows are 0."""

    F: Float[Any, "*rows q q"]
    G: Float[Any, "*rows q sources"]
    C: Float[Any, "*rows m q"]
    H: Float[Any, "*rows m sources"]
    P: Float[Any, "*rows q q"]


class Prediction(NamedTuple):
    """The state at a row, given the rows before it."""

    mean: Float[Any, "q"]
    covariance: Float[Any, "q q"]


class Wild(NamedTuple):
    """What is kept from the point of linearisation, so that a wild sensor cannot drag it away.

    The filter is still that of all the data: its mean is that point plus `lag`.

    Attributes:
        offset: of each sensor.
        lag: what the offsets would have added to the state, carried linearly.
        is_calm: the filter has converged, so that a jump is sudden.
    """

    offset: Float[Any, "m"]
    lag: Float[Any, "q"]
    is_calm: Bool[Any, ""]


class Steps(NamedTuple):
    """What the filter found on each row. A missing sample has 0.

    Attributes:
        mean: the predicted state.
        innovation: y − ŷ at the point of linearisation, in its own standard deviations.
        white: ν.
        log_det: log|S|.
        undefined: the model was NaN or infinite at the estimate.
    """

    mean: Float[Any, "rows q"]
    innovation: Float[Any, "rows m"]
    white: Float[Any, "rows m"]
    log_det: Float[Any, "rows"]
    undefined: Bool[Any, "rows"]


class Update(NamedTuple):
    """The measurement half of a row.

    Attributes:
        W: S^-½, which whitens the innovation.
        K: the gain on the whitened innovation.
        spread: each innovation's standard deviation.
        log_det: log|S|.
        covariance: of the updated state.
    """

    C: Float[Array, "m q"]
    H: Float[Array, "m sources"]
    W: Float[Array, "m m"]
    K: Float[Array, "q m"]
    spread: Float[Array, "m"]
    log_det: Float[Array, ""]
    covariance: Float[Array, "q q"]


def split_signal(plant: Problem, signal: Float[Array, "sources"]) -> tuple[Array, Array, Array]:
    """The attacks on the channels, the switches at their nearest state, and their remainders."""
    attack, level = jnp.split(signal, [len(plant.channels)])
    switches = jnp.round(level).clip(0, 1)
    return attack, switches, level - switches


def linear_output(plant: Problem, row: Row, state: Array, signal: Array) -> Linear:
    """The outputs of `row`, with a column of `attack` for every source."""
    attack, switches, remainder = split_signal(plant, signal)
    output = linear_measurement(plant, row, state, attack, switches)
    flipped = jax.vmap(lambda s: observe(plant, row, state, attack, s))
    wrapped = partial(wrap, plant.model, plant.model.outputs)
    return _with_switches(output, flipped, wrapped, switches, remainder)


def linear_step(plant: Problem, row: Row, state: Array, signal: Array) -> Linear:
    """The step into `row`, with a column of `attack` for every source."""
    attack, switches, remainder = split_signal(plant, signal)
    dynamics = linear_dynamics(plant, row, state, attack, switches)
    flipped = jax.vmap(lambda s: advance(plant, row, state, attack, s))
    wrapped = partial(wrap, plant.model, plant.model.states)
    return _with_switches(dynamics, flipped, wrapped, switches, remainder)


def _with_switches(
    linear: Linear,
    flipped: Callable[[Array], Array],
    wrapped: Callable[[Array], Array],
    switches: Array,
    remainder: Array,
) -> Linear:
    """A switch's column is the difference between its two states, since it has no derivative."""
    if not len(switches):
        return linear
    others = flipped(jnp.abs(switches - np.eye(len(switches))))
    columns = wrapped(others - linear.value).T * (1 - 2 * switches)
    return linear._replace(
        value=linear.value + mm(columns, remainder),
        attack=jnp.concatenate([linear.attack, columns], 1),
    )


def update(P: Array, output: Linear, errors: ErrorModel, present: Bool[Array, "m"]) -> Update:
    """The Kalman update in Joseph's form, which stays positive beside a very precise sensor.

    S = C P Cᵀ + R        K = P Cᵀ S⁻¹        P⁺ = (I − K C) P (I − K C)ᵀ + K R Kᵀ
    """
    C, R = augmented_measurement(output, errors)
    C = jnp.where(present[:, None], C, 0)
    R = jnp.where(present[:, None] & present, R, np.eye(len(R)))
    CP = mm(C, P)
    S = mm(CP, C.T) + R
    lower = cholesky(S)
    W = invert_lower(lower) * present
    K = mm(W, CP).T
    gain = mm(K, W)
    keep = jnp.eye(len(P)) - mm(gain, C)
    covariance = mm(mm(keep, P), keep.T) + mm(mm(gain, R), gain.T)
    spread = jnp.sqrt(diagonal(S))
    return Update(mm(W, C), mm(W, output.attack), W, K, spread, log_det(lower), covariance)


def predict(
    plant: Problem,
    P: Array,
    updated: Update,
    dynamics: Linear,
    errors: ErrorModel,
    dt: Array,
) -> tuple[BiasSystem, Float[Array, "q m"], Float[Array, "q q"]]:
    """The row's bias system, its gain A K, and the next row's P = A P⁺ Aᵀ + Q."""
    model = plant.model
    n = len(dynamics.state)
    first_state = len(model.outputs) + len(model.inputs)
    by_disturbance = dynamics.attack[:, first_state : first_state + n]
    A, Q = augmented_dynamics(dynamics, by_disturbance, errors, dt)
    AK = mm(A, updated.K)
    entry = jnp.pad(dynamics.attack, ((0, len(P) - n), (0, 0)))
    ahead = mm(mm(A, updated.covariance), A.T) + Q
    system = BiasSystem(A - mm(AK, updated.C), entry - mm(AK, updated.H), updated.C, updated.H, P)
    return system, AK, (ahead + ahead.T) / 2


def innovation_of(plant: Problem, errors: ErrorModel, row: Row, value: Array, mean: Array) -> Array:
    """y − ŷ, where the plant alone would give `value`; 0 for a missing sample."""
    expected = value + mm(errors.offset, mean[len(plant.model.states) :])
    error = jnp.where(jnp.isnan(row.outputs), 0, row.outputs - expected)
    return wrap(plant.model, plant.model.outputs, error)


def latched(
    wild: Wild, innovation: Array, signal: Array, spread: Array, present: Bool[Array, "m"]
) -> Wild:
    """A sudden jump of a few sensors goes into their offsets. One of most is the plant's own.

    A sensor from which a wild `signal` has been taken is still wild, since that is an estimate.
    """
    offset = wild.offset * (1 - 1 / _WILD_ROWS)
    were_wild = jnp.abs(offset) > WILD_SIGMAS * spread
    is_known = jnp.abs(signal[: len(spread)]) > _JUMP_SIGMAS * spread
    limit = jnp.where(were_wild | is_known, WILD_SIGMAS, _JUMP_SIGMAS) * spread
    jumps = present & (jnp.abs(innovation - offset) > limit)
    holds = wild.is_calm & (2 * (jumps | were_wild & present).sum() <= len(jumps) + 1)
    is_calm = holds | (present.any() & (jnp.abs(innovation) * present < WILD_SIGMAS * spread).all())
    return Wild(jnp.where(jumps, innovation, offset) * holds, wild.lag, is_calm)


def disturbed(
    plant: Problem, errors: ErrorModel, mean: Array, signal: Array
) -> tuple[Array, Array]:
    """The plant's state, and `signal` with the estimated disturbances on the states' sources."""
    model = plant.model
    n = len(model.states)
    before = len(model.outputs) + len(model.inputs)
    disturbance = mm(errors.disturbance, mean[n:])
    return mean[:n], signal + jnp.pad(disturbance, (before, len(signal) - before - n))


def predicted(plant: Problem, errors: ErrorModel, state: Array, mean: Array, dt: Array) -> Array:
    """The plant's next `state`, followed by the error states of `mean` one step on."""
    decayed = jnp.exp(-errors.rate * dt) * mean[len(state) :]
    return jnp.concatenate([wrap(plant.model, plant.model.states, state), decayed])
