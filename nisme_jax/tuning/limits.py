"""A tuned problem's limits: `detect.limits`, on the rows that the fit used."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nisme_jax.detect.limits import CleanRun, limits_of, pooled, stacked
from nisme_jax.detect.scan import Dispersion, threshold
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.model.mismatch import Limits
from nisme_jax.model.noise import Initial
from nisme_jax.model.problem import Problem
from nisme_jax.model.sources import sources_of
from nisme_jax.model.trace import Trace, runs_of

# Set by judgement, for the reasons given.
_FEWEST_ROWS = 32
"""A shorter run of clean rows is not measured."""
_DIFFUSE = 1e4
"""After rows that were set aside, the state's variance starts at this many times its usual size."""
_CLEAR_NATS = 3.0
"""A model with no error states gets limits only if a test exceeds the scan's threshold by this."""
_PARTS = 10
"""Rows that may hold attacks are measured in this many parts."""
_RECURRING = 0.6
"""A quantile of the parts. What is reached in four parts of ten recurs: an attack has two edges."""


def with_limits(
    problem: Problem, traces: Sequence[Trace], used: Sequence[np.ndarray], clean: bool = True
) -> Problem:
    """`problem` with the limits that the `used` rows of `traces` call for: none, if it is right.

    Unless they are known to be `clean`, only what recurs in many parts of them counts.
    """
    problem = replace(problem, mismatch=replace(problem.mismatch, limits=Limits()))
    runs: list[tuple[Problem, Trace]] = []
    for trace, own in zip(traces, used, strict=True):
        runs += _runs(problem, trace, own)
    if not runs:
        return problem
    rows = sum(len(trace) for _, trace in runs)
    sources = sources_of(problem)
    longest = rows if clean else max(rows // _PARTS, _FEWEST_ROWS)
    parts = [
        part
        for start, trace in runs
        for part in CleanRun(start, trace).dispersions(math.ceil(len(trace) / longest))
    ]
    tests = pooled(parts) if clean else Dispersion(*np.quantile(stacked(parts), _RECURRING, axis=1))
    if not problem.mismatch and tests.largest.max() < threshold(rows, len(sources)) + _CLEAR_NATS:
        return problem
    period = float(np.median(np.concatenate([np.diff(trace.time) for _, trace in runs])))
    limits = limits_of(tests, sources, period)
    limits = limits if limits.inflation else Limits()
    return replace(problem, mismatch=replace(problem.mismatch, limits=limits))


def _runs(problem: Problem, trace: Trace, used: np.ndarray) -> Iterator[tuple[Problem, Trace]]:
    """Each run of used rows, with a start that owes nothing to the rows before it."""
    edges = runs_of(used)
    n = len(problem.model.states)
    whole = Nominal(problem, trace).run() if any(first for first, _ in edges) else None
    for first, stop in edges.tolist():
        if stop - first < _FEWEST_ROWS:
            continue
        start = problem.initial
        if first and whole is not None:
            start = Initial(whole.state[first, :n], _DIFFUSE * whole.smoothed.variance[first, :n])
        yield replace(problem, initial=start), trace.window(first, stop)
