"""Scoring estimates against the truth, which has the column names of `estimates.csv`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nisme_jax.model.problem import Problem, target_names
from nisme_jax.model.trace import Trace

if TYPE_CHECKING:  # The battery also scores releases that keep this type elsewhere.
    from nisme_jax.results.verdict import Estimates

Truth = Mapping[str, np.ndarray]


class Detection(NamedTuple):
    """How well the active rows match. An event is a stretch of one channel or switch.

    Attributes:
        exact: the share of rows with every channel and switch named rightly.
        events: how many were reported; flicker raises this.
        false_events: reported events that overlap no true one of the same name.
        missed_events: true events that no reported one overlaps.
        delay: mean seconds from a true event's start to its first reported row; NaN with none.
    """

    exact: float
    events: int
    false_events: int
    missed_events: int
    delay: float


class Errors(NamedTuple):
    """How well the sizes match; NaN where there is nothing to compare.

    Attributes:
        attack_rms: over the cells that are truly attacked.
        attack_rms_overall: over all cells.
        attack_coverage: of the attacked cells, the share within 1.96 reported σ of the truth.
    """

    attack_rms: float
    attack_rms_overall: float
    attack_coverage: float
    state_rms: float
    state_coverage: float


def true_attacks(problem: Problem, truth: Truth, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The channels' sizes, and what is active. An absent column means no attack."""
    names = target_names(problem)
    sizes = np.array([truth.get(f"attack.{name}", np.zeros(rows)) for name in names]).T
    active = [truth.get(f"active.{name}", size) for name, size in zip(names, sizes.T, strict=True)]
    return sizes[:, : len(problem.channels)], np.array(active).T != 0


def scored_cells(problem: Problem, trace: Trace) -> np.ndarray:
    """A sensor is scored only on rows where it has a sample."""
    scored = np.ones((len(trace), len(target_names(problem))), bool)
    for index, channel in enumerate(problem.channels):
        if channel.sensor:
            scored[:, index] = ~np.isnan(
                trace.outputs[:, problem.model.outputs.index(channel.sensor)]
            )
    return scored


def detection(problem: Problem, trace: Trace, active: np.ndarray, truth: Truth) -> Detection:
    """`active` has a column for each channel and switch, or is one vector: an alarm.

    An alarm names nothing, so it counts as right whenever it agrees that something is attacked.
    """
    actual, scored = true_attacks(problem, truth, len(trace))[1], scored_cells(problem, trace)
    if active.ndim == 1:
        # A row on which only sensors without a sample are attacked says nothing.
        scored = ((actual & scored).any(1) | ~actual.any(1))[:, None]
        active, actual = active[:, None], np.atleast_2d(actual.any(1)).T
    events, false, missed, delays = 0, 0, 0, []
    for ours, theirs, rows in zip(active.T, actual.T, scored.T, strict=True):
        ours, theirs, time = ours[rows], theirs[rows], trace.time[rows]
        events += len(reported := _stretches(ours))
        false += sum(not theirs[stretch].any() for stretch in reported)
        for stretch in _stretches(theirs):
            if ours[stretch].any():
                delays.append(time[stretch][ours[stretch].argmax()] - time[stretch.start])
            else:
                missed += 1
    exact = ((active == actual) | ~scored).all(1)[scored.any(1)]
    return Detection(_mean(exact), events, false, missed, _mean(np.array(delays)))


def errors(
    problem: Problem,
    trace: Trace,
    estimates: "Estimates",
    truth: Truth,
    channels: Sequence[str] | None = None,
) -> Errors:
    """Attack errors are pooled over `channels`, by default all. An unknown size counts as 0."""
    names = [channel.name for channel in problem.channels]
    sizes, actual = true_attacks(problem, truth, len(trace))
    scored = scored_cells(problem, trace)[:, : len(names)] & np.isin(names, channels or names)
    attacked = scored & actual[:, : len(names)]
    attack = np.abs(np.nan_to_num(estimates.attack) - sizes)
    known = [k for k, name in enumerate(problem.model.states) if f"state.{name}" in truth]
    states = [truth[f"state.{problem.model.states[k]}"] for k in known]
    state = np.abs(estimates.state[:, known] - np.reshape(states, (len(known), len(trace))).T)
    return Errors(
        attack_rms=_mean(attack[attacked] ** 2) ** 0.5,
        attack_rms_overall=_mean(attack[scored] ** 2) ** 0.5,
        attack_coverage=_mean((attack <= 1.96 * estimates.attack_sd)[attacked]),
        state_rms=_mean(state**2) ** 0.5,
        state_coverage=_mean(state <= 1.96 * estimates.state_sd[:, known]),
    )


def _stretches(flags: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(flags.astype(int), prepend=0, append=0))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan
