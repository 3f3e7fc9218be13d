"""How large an innocent residual gets, for each source and time scale, measured on clean rows.

The scan's tests have a known law if the model is right. Where clean data exceed that law, the
excess is kept as a factor on the variance, by which the default rule divides its evidence.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nisme_jax.kalman.nominal import Nominal
from nisme_jax.kalman.scan import Dispersion, Scan, null_of, threshold
from nisme_jax.kalman.screening import screened
from nisme_jax.kalman.smoother import smooth
from nisme_jax.model.mismatch import Limits
from nisme_jax.model.noise import Initial
from nisme_jax.model.problem import Problem
from nisme_jax.model.sources import Source, sources_of
from nisme_jax.model.trace import Trace, runs_of

_FEWEST_ROWS, SETTLING_ROWS = 32, 8
_FEWEST_WINDOWS, _LASTING_LEVELS = 8, 16
_DIFFUSE = 1e4
"""After rows that were set aside, the state's variance starts at this many times its usual size."""
_CLEAR_NATS = 3.0
"""A model with no error states gets limits only if a test exceeds the scan's threshold by this."""
_USUAL_NATS = 2.0
"""The largest of n tests of a right model is below log n plus this in nine recordings of ten."""
_PARTS, _RECURRING = 10, 0.6
"""What is reached in four parts of ten recurs. An attack has two edges."""
_WORTH_KEEPING, _NO_RESIDUAL = 1.2, 1e-6


def with_limits(
    problem: Problem, traces: Sequence[Trace], used: Sequence[np.ndarray], clean: bool = True
) -> Problem:
    """`problem` with the limits that the `used` rows of `traces` call for: none, if it is right.

    Unless they are known to be `clean`, only what recurs in many parts of them counts.
    """
    problem = replace(problem, mismatch=replace(problem.mismatch, limits=Limits()))
    pieces = [piece for pair in zip(traces, used, strict=True) for piece in _pieces(problem, *pair)]
    if not pieces:
        return problem
    rows, sources = sum(len(trace) for _, trace in pieces), sources_of(problem)
    longest = rows if clean else max(rows // _PARTS, _FEWEST_ROWS)
    parts = [part for piece in pieces for part in _measured(*piece, longest)]
    pooled = _pooled(parts) if clean else _recurring(parts)
    if not problem.mismatch and pooled.largest.max() < threshold(rows, len(sources)) + _CLEAR_NATS:
        return problem
    period = float(np.median(np.concatenate([np.diff(trace.time) for _, trace in pieces])))
    limits = limits_of([pooled], sources, period)
    limits = limits if limits.inflation else Limits()
    return replace(problem, mismatch=replace(problem.mismatch, limits=limits))


def limits_of(
    parts: Sequence[Dispersion], sources: Sequence[Source], period: float, lasting: bool = False
) -> Limits:
    """From the tests on `parts` of clean recordings.

    Args:
        lasting: no error state allows for a steady error. Where windows are too long for the
            recordings to tell, the factor then grows with their length, as such an error's would.
    """
    variance, windows, largest = _pooled(parts)
    spread = np.sqrt(2 / np.maximum(windows, 1))
    factors = np.maximum(variance / (1 + spread), largest / (np.log(1 + 4 * windows) + _USUAL_NATS))
    if lasting:
        beyond = (0, max(_LASTING_LEVELS - len(factors), 0)), (0, 0)
        exact = largest.max(0) < _NO_RESIDUAL  # as of a constant, for as long as it was watched
        factors = np.pad(factors, beyond).clip(1)
        windows = np.pad(np.where(exact, windows.max(1)[:, None], windows), beyond)
    for level in range(1, len(factors)):  # too few windows cannot show that all is well
        unproven = (1 + lasting) * factors[level - 1] * (windows[level] < _FEWEST_WINDOWS)
        factors[level] = np.maximum(factors[level], unproven)
    inflation = tuple(
        (source.key, tuple(float(f"{factor:.3g}") for factor in column.clip(1)))
        for source, column in zip(sources, factors.T, strict=True)
        if column.max() > _WORTH_KEEPING
    )
    return Limits(period, inflation)


def _pieces(problem: Problem, trace: Trace, used: np.ndarray) -> Iterator[tuple[Problem, Trace]]:
    """Each run of used rows, with a start that owes nothing to the rows before it."""
    edges = runs_of(used)
    whole = smooth(Nominal(problem, trace).run()) if edges[:, 0].any() else None
    for first, stop in edges[np.diff(edges)[:, 0] >= _FEWEST_ROWS].tolist():
        start = problem.initial
        if first and whole is not None:
            start = Initial(whole.state[first], _DIFFUSE * whole.variance[first])
        yield replace(problem, initial=start), trace.window(first, stop)


def _measured(problem: Problem, trace: Trace, longest: int) -> list[Dispersion]:
    """For each part of at most `longest` rows."""
    nominal = Nominal(problem, trace).run()
    smoothed = smooth(nominal)
    null = null_of(nominal, smoothed)
    smoothed = screened(nominal, smoothed)[1]
    sources, parts = np.arange(len(nominal.sources)), []
    for rows in np.array_split(np.arange(len(trace)), -(-len(trace) // longest)):
        scan = Scan(null, smoothed, sources, slice(rows[0], rows[-1] + 1))
        parts.append(scan.dispersion(rows >= SETTLING_ROWS))
    return parts


def _pooled(parts: Sequence[Dispersion]) -> Dispersion:
    variance, windows, largest = _stacked(parts)
    total = windows.sum(0)
    return Dispersion((variance * windows).sum(0) / np.maximum(total, 1e-9), total, largest.max(0))


def _recurring(parts: Sequence[Dispersion]) -> Dispersion:
    return Dispersion(*np.quantile(_stacked(parts), _RECURRING, axis=1))


def _stacked(parts: Sequence[Dispersion]) -> np.ndarray:
    """With axes (fields, parts, levels, sources); 0 for windows longer than a part."""
    levels = max(len(part.variance) for part in parts)
    padded = [[np.pad(t, ((0, levels - len(t)), (0, 0))) for t in part] for part in parts]
    return np.swapaxes(padded, 0, 1)
