"""Sensors that repeat one value for a while in clean traces, although the plant moves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nisme_jax.detect.freezes import repeats, seconds_of
from nisme_jax.detect.screening import first_pass
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.model.names import listing
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace

_BRIEF_SHARE = 0.08
"""A freeze on more of all rows is taken for a fault, and is not learnt. By judgement."""

Pauses = tuple[tuple[str, float], ...]
"""Sensors by name, each with the seconds of its longest pause."""


def without_pauses(problem: Problem, traces: Sequence[Trace]) -> tuple[list[Trace], Pauses]:
    """The traces less those repeats, and the longest of each sensor as `Limits.pauses`."""
    longest: dict[str, float] = {}
    cleared = []
    most_rows = _BRIEF_SHARE * sum(map(len, traces))
    for trace in traces:
        if not any(repeats(problem, trace.outputs)):
            cleared.append(trace)
            continue
        nominal, outputs = Nominal(problem, trace), trace.outputs.copy()
        for freeze in first_pass(nominal)[0].repeats:
            if freeze.stop - freeze.first > most_rows:
                continue
            name = problem.model.outputs[freeze.output]
            seconds = float(f"{seconds_of(nominal, freeze):.3g}")
            longest[name] = max(seconds, longest.get(name, 0.0))
            outputs[freeze.first : freeze.stop, freeze.output] = np.nan
        cleared.append(replace(trace, outputs=outputs))
    return cleared, tuple(longest.items())


def with_pauses(problem: Problem, pauses: Pauses) -> Problem:
    """`problem`, for which these are usual."""
    limits = replace(problem.mismatch.limits, pauses=pauses)
    return replace(problem, mismatch=replace(problem.mismatch, limits=limits))


def note_on(pauses: Pauses) -> str:
    """What to tell the user."""
    found = listing([f"{name} for {seconds:g} s" for name, seconds in pauses])
    return (
        f"A sensor repeats one value while the plant moves: {found}. That is now taken as usual. "
        "If it was a fault, remove it from [mismatch.pauses]."
    )
