"""Sensors that repeat one value for a while in clean recordings, although the plant moves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nisme_jax.kalman.freezes import has_repeats, seconds_of, without_freezes
from nisme_jax.model.names import listing
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace

_BRIEF = 0.08
"""A freeze on more than this share of all rows is taken for a fault, and is not learnt."""

Pauses = tuple[tuple[str, float], ...]


def without_pauses(problem: Problem, traces: Sequence[Trace]) -> tuple[list[Trace], Pauses]:
    """The traces less those repeats, and the longest of each sensor as `Limits.pauses`."""
    longest, cleared = dict[str, float](), []
    most = _BRIEF * sum(map(len, traces))
    for trace in traces:
        freezes = without_freezes(problem, trace)[2] if has_repeats(problem, trace) else []
        outputs = trace.outputs.copy()
        for freeze in (freeze for freeze in freezes if freeze.stop - freeze.first <= most):
            name = problem.model.outputs[freeze.output]
            longest[name] = max(float(f"{seconds_of(trace, freeze):.3g}"), longest.get(name, 0.0))
            outputs[freeze.first : freeze.stop, freeze.output] = np.nan
        cleared.append(replace(trace, outputs=outputs))
    return cleared, tuple(longest.items())


def note_on(pauses: Pauses) -> str:
    found = listing([f"{name} for {seconds:g} s" for name, seconds in pauses])
    return (
        f"A sensor repeats one value while the plant moves: {found}. That is now taken as usual. "
        "If it was a fault, remove it from [mismatch.pauses]."
    )
