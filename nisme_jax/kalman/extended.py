"""The extended Kalman filter over one block of rows, with each row's own gains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.backend.compiling import first_rows, program
from nisme_jax.backend.kernels import as_kernel
from nisme_jax.backend.linalg import mm
from nisme_jax.kalman.gains import (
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
    update,
)
from nisme_jax.model.linearise import Linear
from nisme_jax.model.mismatch import ErrorModel
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row, row_at


class Tangent(NamedTuple):
    """A function's linearisation, and the state at which it was made."""

    linear: Linear
    state: Float[Array, "n"]


class FilterState(NamedTuple):
    """The last finite linearisations stand in where the model is undefined."""

    prediction: Prediction
    wild: Wild
    output: Tangent
    dynamics: Tangent


@program
def init(
    plant: Problem, prediction: Prediction, wild: Wild, row: Row, signal: Array
) -> FilterState:
    """The stand-ins are NaN, since the filter has not yet seen the model defined."""
    state = plant.initial.mean
    like = [Tangent(f(plant, row, state, signal), state) for f in (linear_output, linear_step)]
    undefined = jax.tree.map(lambda leaf: jnp.full(leaf.shape, np.nan, float), like)
    return FilterState(prediction, wild, *undefined)


@program
@as_kernel
def filter_block(
    plant: Problem, errors: ErrorModel, start: FilterState, rows: Row, signals: Array, count: Array
) -> tuple[FilterState, tuple[BiasSystem, Steps]]:
    """Filter the first `count` rows.

    Where the model is undefined, as under the root of a level that an attack has dragged below
    zero, its last finite linearisation stands in.

    Args:
        rows: one more than `signals`, for the last prediction.
        signals: for each row, what is known to act on each source.
    """
    n = len(plant.model.states)

    def step(
        last: FilterState, given: tuple[Row, Row, Array]
    ) -> tuple[FilterState, tuple[BiasSystem, Steps]]:
        (mean, P), lag = last.prediction, last.wild.lag
        row, ahead, signal = given

        output = linear_output(plant, row, mean[:n], signal)
        last_output, output, output_is_finite = _or_last(output, mean[:n], last.output)
        innovation = innovation_of(plant, errors, row, output.value, mean)
        present = ~jnp.isnan(row.outputs)
        updated = update(P, output, errors, present)
        wild = latched(last.wild, innovation, signal, updated.spread, present)
        white, kept_out = mm(updated.W, innovation), mm(updated.W, wild.offset)
        corrected = mean + mm(updated.K, white - kept_out)

        state, signal = disturbed(plant, errors, corrected, signal)
        dynamics = linear_step(plant, ahead, state, signal)
        last_dynamics, dynamics, step_is_finite = _or_last(dynamics, state, last.dynamics)
        system, AK, P = predict(plant, P, updated, dynamics, errors, ahead.dt)
        moved = predicted(plant, errors, dynamics.value, corrected, ahead.dt)
        wild = wild._replace(lag=mm(system.F, lag) + mm(AK, kept_out))

        steps = Steps(
            mean=mean + lag,
            innovation=innovation / updated.spread,
            white=white - mm(updated.C, lag),
            log_det=updated.log_det,
            undefined=~(output_is_finite & step_is_finite),
        )
        return FilterState(Prediction(moved, P), wild, last_output, last_dynamics), (system, steps)

    given = row_at(rows, slice(-1)), row_at(rows, slice(1, None)), signals
    return first_rows(step, start, given, count)


def _or_last(linear: Linear, state: Array, last: Tangent) -> tuple[Tangent, Linear, Array]:
    """The latest finite linearisation, the same moved to `state`, and whether it is `linear`."""
    finite = jnp.isfinite(sum(part.sum() for part in linear))
    kept = jax.tree.map(lambda new, old: jnp.where(finite, new, old), Tangent(linear, state), last)
    value = kept.linear.value + mm(kept.linear.state, state - kept.state)
    return kept, kept.linear._replace(value=value), finite
