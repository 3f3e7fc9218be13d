"""What the rule adds for a learnt model, which knows only what its clean recordings showed.

A change in the plant itself upsets every column at once. Such a stretch is found by its misfit, and
reported as an anomaly. Sensors are named only where a few of them could explain it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from nisme_jax.errors import InputError
from nisme_jax.kalman import misfit
from nisme_jax.kalman.likeness import middle_gains
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.model.learnt import SAME_RATE, Learnt, resolution_of
from nisme_jax.model.names import listing
from nisme_jax.model.noise import plus_variances
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Recording, runs_of

_SAMPLED_ROWS = 20_000
_FEW_SENSORS, _LAGS = 2, 3
"""Two sensors are set free, each with its effect on its row and the next two."""
_WILD_SIGMAS = 4.0
"""They do not explain a stretch if more than its edges still misfit by this much."""
_BEYOND, _LASTING, _ROUNDED = 0.1, 8, 1e-6
"""A column is out of range if 8 samples lie beyond it by a tenth of its width."""


def suited(problem: Problem, recording: Recording) -> Problem:
    """`problem` with the noise of any rounding that the clean recordings did not have."""
    if (learnt := problem.mismatch.learnt) is None:
        return problem
    trace, period = recording.window(0, _SAMPLED_ROWS), problem.mismatch.limits.period
    if not 1 / SAME_RATE <= (step := np.median(np.diff(trace.time))) / period <= SAME_RATE:
        raise InputError(
            f"the trace's rows are {step:g} s apart, and the model was learnt from rows "
            f"{period:g} s apart. Resample the trace, correct its time unit, or learn at this rate."
        )
    now = np.array([resolution_of(column) for column in trace.outputs.T])
    then = np.array([learnt.column(name).resolution for name in problem.model.outputs])
    noise = plus_variances(np.asarray(problem.noise.measurement), (now > then) * now**2 / 12)
    return replace(problem, noise=problem.noise._replace(measurement=noise))


def alarms(nominal: Nominal) -> list[list[int]]:
    """The first row and the stop of each stretch that misfits; none unless the model was learnt."""
    if (learnt := nominal.problem.mismatch.learnt) is None:
        return []
    return runs_of(
        misfit.alarmed(misfit.misfit_of(misfit.averaged(nominal.white)), learnt)
    ).tolist()


def upset(nominal: Nominal, stretches: list[list[int]]) -> Bool[np.ndarray, "rows"]:
    """Those `stretches` that still misfit with their few likeliest sensors set free."""
    found, m = np.zeros(nominal.total, bool), nominal.white.shape[1]
    if (learnt := nominal.problem.mismatch.learnt) is None:
        return found
    F, G, C, H = middle_gains(nominal)[1]
    later = (C @ np.linalg.matrix_power(F, lag) @ G[:, :m] for lag in range(_LAGS - 1))
    effects = np.stack([H[:, :m], *later], 2).swapaxes(0, 1)
    means = misfit.averaged(nominal.white)
    for first, stop in stretches:
        left = misfit.misfit_of(_pursued(means[first:stop], effects))
        wild = np.sum(left > learnt.centre + _WILD_SIGMAS * learnt.spread) > 2 * misfit.WINDOW
        rows = slice(max(first - misfit.WINDOW, 0), stop + misfit.WINDOW)
        found[rows] |= wild or np.median(misfit.z_of(left, learnt)) > learnt.reference
    return found


def _pursued(
    means: Float[np.ndarray, "rows m"], effects: Float[np.ndarray, "sensors m lags"]
) -> Float[np.ndarray, "rows m"]:
    """What any signals on the likeliest sensors leave: orthogonal least squares (Chen, 1989)."""
    left, least = means, 1e-6 * np.linalg.norm(effects, axis=(1, 2))
    for _ in range(_FEW_SENSORS):
        bases, sizes, _ = np.linalg.svd(effects, full_matrices=False)
        bases *= (sizes > least[:, None])[:, None]
        best = bases[(left.T @ left @ bases * bases).sum((1, 2)).argmax()]
        left, effects = left - left @ best @ best.T, effects - best @ (best.T @ effects)
    return np.where(means != 0, left + np.finfo(float).tiny, 0)


def calibrated_chi2(nominal: Nominal, learnt: Learnt) -> Float[np.ndarray, "rows"]:
    """The χ² that is as rare as each row's misfit was in the clean recordings."""
    z = misfit.z_of(misfit.misfit_of(misfit.averaged(nominal.white)), learnt)
    return special.chdtri(nominal.dof.clip(1), special.ndtr(-z))


def out_of_range(problem: Problem, recording: Recording) -> Iterator[str]:
    """A note on the columns that leave the range that was learnt from, if any do."""
    if (learnt := problem.mismatch.learnt) is None:
        return
    trace, model, found = recording.window(0, len(recording)), problem.model, []
    columns = [*trace.outputs.T, *trace.inputs.T]
    for name, column in zip((*model.outputs, *model.inputs), columns, strict=True):
        seen, resolution = learnt.column(name), resolution_of(column)
        slack = max(_BEYOND * (seen.high - seen.low), _ROUNDED * abs(seen.high))
        slack += resolution / 2 * (resolution > seen.resolution)
        if (rows := ((column < seen.low - slack) | (column > seen.high + slack)).sum()) >= _LASTING:
            found.append(
                (rows, f"{name} ({rows:,} rows; learnt from {seen.low:.4g} to {seen.high:.4g})")
            )
    if found:
        yield (
            "The data go outside the range that the model was learnt from: "
            f"{listing([text for _, text in sorted(found, reverse=True)], 4)}. The model is a "
            "guess there, so a finding may be only a new way of running the plant."
        )
