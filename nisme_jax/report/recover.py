"""What honest sensors would have read, given the estimates."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from nisme_jax.backend.compiling import program
from nisme_jax.model.channels import wire
from nisme_jax.model.plant import Model
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem, observe
from nisme_jax.model.trace import Row, Trace
from nisme_jax.results.verdict import Estimates

_ROWS = 512
"""Rows in each call: one shape, so one compilation for any length."""


def recovered_outputs(problem: Problem, estimates: Estimates, trace: Trace) -> np.ndarray:
    """The model's outputs at the estimates, less the attacks on sensors; shape (rows, outputs).

    An actuator's attack and an open switch really change the outputs, so they stay in. An angle
    is given on the same turn as its measurement, and so only where there is one.
    """
    model, count = problem.model, len(estimates.time)
    attack = np.nan_to_num(estimates.attack)
    switches = estimates.active[:, len(problem.channels) :]
    columns = (estimates.time, trace.inputs, estimates.state, attack, switches)
    parts = []
    with arithmetic():
        for start in range(0, count, _ROWS):
            rows = np.minimum(np.arange(start, start + _ROWS), count - 1)
            parts.append(_observe_rows(problem, *(np.asarray(c[rows], float) for c in columns)))
    falsified = attack @ wire(model, problem.channels).outputs.T
    outputs = np.concatenate(parts)[:count] - falsified
    angles = [name in model.angles for name in model.outputs]
    honest = trace.outputs[:, angles] - falsified[:, angles]
    outputs[:, angles] += 2 * np.pi * np.round((honest - outputs[:, angles]) / (2 * np.pi))
    return outputs


def wrapped(model: Model, names: Sequence[str], values: np.ndarray) -> np.ndarray:
    """`model.problem.wrap` in NumPy, which compiles nothing and stays in float64."""
    angles = [name in model.angles for name in names]
    return values - angles * (2 * np.pi * np.round(values / (2 * np.pi))) if any(angles) else values


@program
def _observe_rows(problem: Problem, *columns: Array) -> Array:
    def one(time: Array, inputs: Array, state: Array, attack: Array, switches: Array) -> Array:
        row = Row(start=None, time=time, dt=None, held_inputs=None, inputs=inputs, outputs=None)
        return observe(problem, row, state, attack, switches)

    return jax.vmap(one)(*columns)
