"""False-alarm limits, from the estimator's own tests on rows that the model has not seen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nisme_jax.kalman import misfit
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.kalman.scan import Scan, inflation_table, null_of
from nisme_jax.kalman.screening import screened
from nisme_jax.kalman.smoother import smooth
from nisme_jax.model.learnt import Learnt
from nisme_jax.model.mismatch import Limits
from nisme_jax.model.problem import Problem
from nisme_jax.model.sources import sources_of
from nisme_jax.model.trace import Trace
from nisme_jax.persistent import settings
from nisme_jax.tuning.limits import SETTLING_ROWS, limits_of

_REFERENCE, _LEVELS, _BLOCKS = 1.0, 2.0, 10
"""A row speaks for an anomaly from one standard deviation on, plus two of the clean rows' tenths:
a level that the plant holds for long when all is well is no evidence. Set on the SKAB files."""
_LEAST_CHANGE, _HEADROOM = 16.0, 1.2
"""An anomaly pays for two changes. They cost at least what seven rows can gain, and a fifth more
than any clean stretch gained."""
_MOST_ASIDE, _MOST_STRETCHES, _STANDS_OUT = 0.1, 5, 2.0
"""Up to 5 stretches, and a tenth of the rows, are set aside if they gain twice the next."""
_WIDENED = 8
_SD_PER_MAD, _LEAST_SPREAD = 1.4826, 0.02
_OFFSET_LEVEL = 5
OFFSET_ROWS = 1 << _OFFSET_LEVEL


class Calibration(NamedTuple):
    """`smallest` is, for each output, the offset of `OFFSET_ROWS` rows that becomes an event."""

    limits: Limits
    learnt: Learnt
    smallest: Float[np.ndarray, "m"]


def contaminated(white: Float[np.ndarray, "rows m"]) -> Bool[np.ndarray, "rows"]:
    """The few stretches that stand out from all the rest. What recurs is the plant's own."""
    level = misfit.misfit_of(misfit.averaged(white))
    z, aside = misfit.z_of(level, _standardising(level)), np.zeros(len(white), bool)
    peaks = [*misfit.excursions(z - 2 * _REFERENCE), (0.0, 0, 0)]
    flagged = aside.copy()
    for (gain, first, stop), (after, *_) in zip(peaks[:_MOST_STRETCHES], peaks[1:], strict=False):
        flagged[max(first - _WIDENED, 0) : stop + _WIDENED] = True
        if gain > max(_STANDS_OUT * after, 2 * _LEAST_CHANGE) and flagged.mean() <= _MOST_ASIDE:
            aside = flagged.copy()
    return aside


def calibrated(pieces: Sequence[tuple[Problem, Trace]], period: float) -> Calibration:
    """Each piece is a run of clean rows, with a problem that was fitted to others."""
    levels, parts, information = [], [], []
    sources, m = sources_of(pieces[0][0]), len(pieces[0][0].model.outputs)
    for problem, trace in pieces:
        smoothed = smooth(nominal := Nominal(problem, trace).run())
        null = null_of(nominal, smoothed, likeness=False)
        nominal, smoothed = screened(nominal, smoothed)
        levels.append(misfit.misfit_of(misfit.averaged(nominal.white))[SETTLING_ROWS:])
        scan = Scan(null, smoothed, np.arange(len(sources)))
        parts.append(scan.dispersion(np.arange(len(trace)) >= SETTLING_ROWS))
        rho = null.rho[min(_OFFSET_LEVEL, len(null.rho) - 1)], null.rho.max(0)
        information.append((rho * smoothed.information.mean(0))[:, :m])
    limits = limits_of(parts, sources, period, lasting=True)
    inflation = inflation_table(limits, sources, _OFFSET_LEVEL + 1, period)[-1, :m]
    nats = 2 * settings.CHANGE_NATS + settings.SEGMENT_NATS + np.log(m)
    lasting, best = np.median(information, 0)
    chi2 = 2 * nats * settings.MISMATCH_MARGIN * inflation
    with np.errstate(divide="ignore"):
        smallest = np.sqrt(
            np.maximum(chi2 / (OFFSET_ROWS * lasting), settings.LEARNT_SIGMAS**2 / best)
        )
    return Calibration(limits, _misfit_limits(np.concatenate(levels)), smallest)


def _standardising(level: np.ndarray) -> Learnt:
    """By the median and the median deviation. The tails are left to the cost of a change."""
    centre = float(np.nanmedian(level))
    spread = max(_SD_PER_MAD * float(np.nanmedian(np.abs(level - centre))), _LEAST_SPREAD)
    return Learnt(centre, spread, _REFERENCE, _LEAST_CHANGE)


def _misfit_limits(level: np.ndarray) -> Learnt:
    level = level[~np.isnan(level)]
    learnt = _standardising(level)
    z = misfit.z_of(level, learnt)
    reference = _REFERENCE + _LEVELS * float(
        np.std([block.mean() for block in np.array_split(z, _BLOCKS)])
    )
    largest = max((gain for gain, _, _ in misfit.excursions(z - reference)), default=0)
    return replace(learnt, reference=reference, change=max(_LEAST_CHANGE, _HEADROOM * largest / 2))
