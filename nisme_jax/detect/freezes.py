"""Frozen sensors: runs of one value, which say nothing about the plant."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.backend.compiling import padded, program
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.gains import innovation_of
from nisme_jax.kalman.nominal import BLOCK, Nominal, Pass
from nisme_jax.model.linearise import linear_measurement
from nisme_jax.model.mismatch import ErrorModel
from nisme_jax.model.noise import variances_of
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row, row_at


class Run(NamedTuple):
    """Some rows of one output. For a run of one value, `resolution` is its smallest step."""

    output: int
    first: int
    stop: int
    resolution: float = 0.0


def repeats(problem: Problem, outputs: Float[np.ndarray, "rows m"]) -> Iterator[Run]:
    """The runs of one value that are far longer than is usual for their sensor."""
    learnt = problem.mismatch.learnt
    for output, column in enumerate(np.ascontiguousarray(outputs.T)):
        rows = np.flatnonzero(~np.isnan(column))
        steps = np.diff(column[rows])
        if np.count_nonzero(steps == 0) < SETTINGS.shortest_freeze - 1:
            continue
        starts = np.append(0, 1 + np.flatnonzero(steps))
        lengths = np.diff(starts, append=len(rows))
        usual = np.quantile(lengths, 1 - SETTINGS.related_share, method="lower")
        usual = usual if len(lengths) > 1 else 1
        resolution = np.abs(steps[steps != 0]).min() if steps.any() else 0.0
        long = lengths >= max(SETTINGS.shortest_freeze, SETTINGS.freeze_factor * usual)
        if learnt:  # the ends of its range are where a pump is off, or a valve is wide open
            seen = learnt.column(problem.model.outputs[output])
            values = column[rows[starts]]
            inside = (values > seen.low + resolution / 2) & (values < seen.high - resolution / 2)
            long &= inside & (lengths > SETTINGS.pause_factor * seen.repeats)
        for start, length in zip(starts[long], lengths[long], strict=True):
            stop = rows[start + length] if start + length < len(rows) else len(column)
            first = rows[start + 1] if start else 0  # elsewhere the first sample may be honest
            yield Run(output, int(first), int(stop), float(resolution))


def seconds_of(nominal: Nominal, run: Run) -> float:
    return float(np.ptp(nominal.rows.time[max(run.first - 1, 0) : run.stop]))


def is_pause(nominal: Nominal, run: Run) -> bool:
    """Whether the sensor is known to do this when all is well."""
    problem = nominal.problem
    usual = dict(problem.mismatch.limits.pauses).get(problem.model.outputs[run.output], 0.0)
    return seconds_of(nominal, run) <= SETTINGS.pause_factor * usual


def has_moved(nominal: Nominal, found: Pass, run: Run) -> bool:
    """Whether the true signal left the frozen value. If not, the plant may have been at rest."""
    error, variance = departure(nominal, found, run)
    return bool(np.mean(error**2 / (variance + run.resolution**2)) > SETTINGS.margin)


def departure(nominal: Nominal, found: Pass, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The latest sample less what an honest sensor would have read, and the variance of that."""
    own = slice(run.first, run.stop)
    rows = row_at(nominal.rows, own)
    sampled = ~np.isnan(rows.outputs[:, run.output])
    latest = np.maximum.accumulate(np.where(sampled, np.arange(len(sampled)), sampled.argmax()))
    honest = found.signals[own].copy()
    honest[:, run.output] = 0
    rows = rows._replace(outputs=rows.outputs[latest])
    given = rows, found.state[own], found.smoothed.variance[own], honest
    parts = []
    for first in range(0, len(sampled), BLOCK):
        block = jax.tree.map(lambda table, first=first: table[first : first + BLOCK], given)
        parts.append(_departures(nominal.plant, nominal.errors, *padded(block, BLOCK)))
    error, variance = np.concatenate(jax.device_get(parts), 1)[:, : len(sampled), run.output]
    return error, variance


@program
def _departures(
    plant: Problem, errors: ErrorModel, rows: Row, states: Array, variances: Array, signals: Array
) -> Array:
    n = len(plant.model.states)

    def one(row: Row, state: Array, variance: Array, signal: Array) -> Array:
        attack, switches = jnp.split(signal, [len(plant.channels)])
        output = linear_measurement(plant, row, state[:n], attack, switches.round())
        error = innovation_of(plant, errors, row, output.value, state)
        jacobian = jnp.hstack([output.state, errors.offset])
        return jnp.stack([error, variances_of(output.noise) + jacobian**2 @ variance])

    return jax.vmap(one, out_axes=1)(rows, states, variances, signals)
