"""How large an innocent residual gets, for each source and time scale, measured on clean rows.

The scan's tests have a known law if the model is right. Where clean data exceed that law, the
excess is kept as a factor on the variance. For n windows, with v the tests' variance and g the
largest of them in nats:

    factor = max(v / (1 + √(2 / n)), g / (log(1 + 4 n) + 2))

Each denominator is about what a right model reaches by chance.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from nisme_jax.detect.scan import STARTS_PER_WINDOW, Dispersion, Scan
from nisme_jax.detect.screening import clean_pass
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import Nominal, Pass
from nisme_jax.kalman.signatures import Signatures, ratio, signatures_of
from nisme_jax.model.mismatch import Limits
from nisme_jax.model.problem import Problem
from nisme_jax.model.sources import Source
from nisme_jax.model.trace import Trace

_STORED_LEVELS = 16
"""The lengths of a window, 1, 2, 4, … rows, that a model with no error states gets factors for."""


class CleanRun:
    """The tests on a clean trace, less its first rows, which show its start more than its model."""

    def __init__(self, problem: Problem, trace: Trace) -> None:
        nominal = Nominal(problem, trace)
        self.found: Pass = clean_pass(nominal)
        self.signatures: Signatures = signatures_of(self.found)
        self.settled = np.arange(len(trace)) >= SETTINGS.guard_rows
        self._scan = Scan(self.signatures, self.found, np.arange(len(nominal.sources)))

    def dispersions(self, parts: int = 1) -> list[Dispersion]:
        """For each of so many equal `parts`."""
        part = np.arange(len(self.settled)) * parts // len(self.settled)
        return [self._scan.dispersion(self.settled & (part == index)) for index in range(parts)]


def limits_of(
    tests: Dispersion, sources: Sequence[Source], period: float, lasting: bool = False
) -> Limits:
    """From the `tests` on clean traces.

    Args:
        tests: as `pooled`.
        sources: those of their columns.
        period: the seconds in a row.
        lasting: no error state allows for a steady error. Where windows are too long for the
            traces to tell, the factor then grows with their length, as such an error's would.
    """
    variance, windows, largest = tests
    usual_variance = 1 + np.sqrt(2 / np.maximum(windows, 1))
    usual_largest = np.log(1 + STARTS_PER_WINDOW * windows) + SETTINGS.segment_nats
    factors = np.maximum(variance / usual_variance, largest / usual_largest)
    if lasting:
        longer_windows = ((0, max(_STORED_LEVELS - len(factors), 0)), (0, 0))
        is_exact = np.isclose(1 + largest.max(0), 1)  # for as long as it was watched
        windows = np.pad(np.where(is_exact, windows.max(1)[:, None], windows), longer_windows)
        factors = np.pad(factors, longer_windows).clip(1)
    growth = 2 if lasting else 1
    for level in range(1, len(factors)):
        unproven = growth * factors[level - 1] * (windows[level] < SETTINGS.fewest_windows)
        factors[level] = np.maximum(factors[level], unproven)
    inflation = tuple(
        (source.key, tuple(float(f"{factor:.3g}") for factor in column.clip(1)))
        for source, column in zip(sources, factors.T, strict=True)
        if column.max() > 1 + SETTINGS.comparable_share
    )
    return Limits(period, inflation)


def pooled(parts: Sequence[Dispersion]) -> Dispersion:
    """As if they were one."""
    variance, windows, largest = stacked(parts)
    total = windows.sum(0)
    return Dispersion(ratio((variance * windows).sum(0), total), total, largest.max(0))


def stacked(parts: Sequence[Dispersion]) -> Float[np.ndarray, "fields parts levels sources"]:
    """With 0 for windows longer than a part."""
    levels = max(len(part.variance) for part in parts)
    padded = [[np.pad(t, ((0, levels - len(t)), (0, 0))) for t in part] for part in parts]
    return np.swapaxes(padded, 0, 1)


def inflation_table(
    problem: Problem, sources: Sequence[Source], levels: int, period: float, errs: bool
) -> Float[np.ndarray, "levels sources"]:
    """The factor on an innocent residual's variance, in windows of 1, 2, 4, … rows of `period`.

    It is the rule's one calibration: the stored limit, times a margin if the model `errs`.
    """
    mismatch = problem.mismatch
    table = np.ones((levels, len(sources)))
    known = dict(mismatch.limits.inflation)
    at = np.arange(levels) + np.log2(period / mismatch.limits.period)
    for index, source in enumerate(sources):
        if factors := known.get(source.key):
            table[:, index] = np.interp(at, np.arange(len(factors)), factors)
    return table * (SETTINGS.margin if errs else 1)
