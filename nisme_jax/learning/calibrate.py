"""False-alarm limits, from the estimator's own tests on rows that the model has not seen."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nisme_jax.detect import misfit
from nisme_jax.detect.limits import CleanRun, inflation_table, limits_of, pooled
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.signatures import STEP
from nisme_jax.model.learnt import Learnt
from nisme_jax.model.mismatch import Limits, Mismatch
from nisme_jax.model.problem import Problem
from nisme_jax.model.sources import sources_of
from nisme_jax.model.trace import Trace
from nisme_jax.tuning.stretches import SD_PER_MAD

# Set by judgement, where no origin is given. The unit is the misfit's robust standard deviation.
_REFERENCE = 1.0
"""A row speaks for an anomaly from this level on, plus the margin below. Set on the SKAB files."""
_BLOCKS = 10
_BLOCK_SIGMAS = 2.0
"""The margin, in standard deviations of the means of that many blocks of the clean rows: a level
that the plant holds for long when all is well is no evidence. Set on the SKAB files."""
_LEAST_CHANGE = 16.0
"""An anomaly pays for two changes. They cost at least what seven rows can gain."""
_HEADROOM = 1.2
"""And they cost this many times the most that a clean stretch gained."""
_LEAST_SPREAD = 0.02
"""The least size of that unit, in the misfit's logarithm."""

_CONTAMINATED_REFERENCE = 2 * _REFERENCE
"""The level from which a row of a clean trace speaks for setting it aside."""
_STANDS_OUT = 2.0
"""Stretches are set aside if the least of them gains this many times the next."""
_MOST_STRETCHES = 5
_MOST_ASIDE_SHARE = 0.1
_MARGIN_ROWS = 8
"""On each side of such a stretch."""

_OFFSET_LEVEL = 5
OFFSET_ROWS = 1 << _OFFSET_LEVEL
"""The length of the offset for which the smallest size is reported."""


class Calibration(NamedTuple):
    """`smallest` is, for each output, the offset of `OFFSET_ROWS` rows that becomes an event."""

    limits: Limits
    learnt: Learnt
    smallest: Float[np.ndarray, "m"]


def contaminated(white: Float[np.ndarray, "rows m"]) -> Bool[np.ndarray, "rows"]:
    """The few stretches that stand out from all the rest. What recurs is the plant's own.

    They are the largest excursions of a CUSUM of the misfit, down to a wide gap in their gains.
    """
    level = misfit.misfit_of(misfit.averaged(white))
    z = misfit.z_of(level, _standardising(level))
    peaks = misfit.excursions(z - _CONTAMINATED_REFERENCE)
    next_gains = [gain for gain, _, _ in peaks[1:]] + [0.0]
    aside = np.zeros(len(white), bool)
    flagged = aside.copy()
    for (gain, first, stop), next_gain in zip(peaks[:_MOST_STRETCHES], next_gains, strict=False):
        flagged[max(first - _MARGIN_ROWS, 0) : stop + _MARGIN_ROWS] = True
        stands_out = gain > max(_STANDS_OUT * next_gain, 2 * _LEAST_CHANGE)
        if stands_out and flagged.mean() <= _MOST_ASIDE_SHARE:
            aside = flagged.copy()
    return aside


def calibrated(runs: Sequence[tuple[Problem, Trace]], period: float) -> Calibration:
    """From runs of clean rows, each with a problem that was fitted to other rows."""
    any_problem, _ = runs[0]
    sources = sources_of(any_problem)
    m = len(any_problem.model.outputs)
    levels, parts, information, sigmas = [], [], [], []
    for run in starmap(CleanRun, runs):
        levels.append(misfit.of_pass(run.found)[run.settled])
        parts += run.dispersions()
        rho = run.signatures.rho[: _OFFSET_LEVEL + 1, STEP]
        information.append((run.signatures.information * rho[-1])[:m])
        sigmas.append(run.signatures.sigma[:m])
    limits = limits_of(pooled(parts), sources, period, lasting=True)
    learnt = _misfit_limits(np.concatenate(levels))
    problem = replace(any_problem, mismatch=Mismatch(limits=limits, learnt=learnt))
    inflation = inflation_table(problem, sources, _OFFSET_LEVEL + 1, period, errs=True)[-1, :m]
    pays_prior = _smallest_offsets(np.median(information, 0), inflation)
    clears_noise = np.sqrt(SETTINGS.margin) * np.median(sigmas, 0)
    return Calibration(limits, learnt, np.maximum(pays_prior, clears_noise))


def _smallest_offsets(
    information: Float[np.ndarray, "m"], inflation: Float[np.ndarray, "m"]
) -> Float[np.ndarray, "m"]:
    """The size whose evidence pays the default rule's prior for an event.

        evidence = size² · rows · information / (2 · inflation)

    Args:
        information: for each row, about an offset of `OFFSET_ROWS` rows on each output.
        inflation: of each output's test, at that length.
    """
    prior_nats = 2 * SETTINGS.change_nats + SETTINGS.segment_nats + np.log(len(information))
    with np.errstate(divide="ignore"):
        return np.sqrt(2 * prior_nats * inflation / (OFFSET_ROWS * information))


def _standardising(level: np.ndarray) -> Learnt:
    """By the median and the median deviation. The tails are left to the cost of a change."""
    centre = float(np.nanmedian(level))
    spread = max(SD_PER_MAD * float(np.nanmedian(np.abs(level - centre))), _LEAST_SPREAD)
    return Learnt(centre, spread, _REFERENCE, _LEAST_CHANGE)


def _misfit_limits(level: np.ndarray) -> Learnt:
    """The CUSUM's reference and the cost of a change, at which no clean stretch is an anomaly."""
    level = level[~np.isnan(level)]
    learnt = _standardising(level)
    z = misfit.z_of(level, learnt)
    means = [block.mean() for block in np.array_split(z, _BLOCKS)]
    reference = _REFERENCE + _BLOCK_SIGMAS * float(np.std(means))
    largest = max((gain for gain, _, _ in misfit.excursions(z - reference)), default=0)
    return replace(learnt, reference=reference, change=max(_LEAST_CHANGE, _HEADROOM * largest / 2))
