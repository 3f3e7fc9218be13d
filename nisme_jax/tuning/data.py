"""Traces and truths, checked and laid out step by step."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.model.modes import Mode, membership
from nisme_jax.model.problem import Problem, event_names, require_problem, target_names, together
from nisme_jax.model.trace import Trace
from nisme_jax.model.validate import validate
from nisme_jax.tuning.scores import Target


class Truth(NamedTuple):
    """For each step: the state at its end, and the attacks at its start and end. NaN if unknown."""

    state: np.ndarray
    attack: np.ndarray
    was_active: np.ndarray
    is_active: np.ndarray


def as_traces(problem: Problem, given: Any) -> list[Trace]:
    """One recording or data frame, or several, as traces in memory."""
    require_problem(problem)
    from nisme_jax.io.traces.given import as_recording  # Slow to import.

    model, traces = problem.model, []
    for number, one in enumerate(given if isinstance(given, list | tuple) else [given], 1):
        try:
            recording = as_recording(one, model)
            validate(problem, recording)
        except InputError as error:
            raise InputError(f"trace {number}: {error}") from None
        traces.append(recording.window(0, len(recording)))
    if not traces:
        raise InputError("There is no trace to tune on. Give at least one.")
    return traces


def as_truths(problem: Problem, traces: Sequence[Trace], given: Any) -> Truth:
    """The truths of all traces, matched to their rows by time."""
    truths = given if isinstance(given, list | tuple) else [given]
    if len(truths) != len(traces):
        raise InputError(
            f"There are {len(traces)} traces and {len(truths)} truths. Give one for each trace."
        )
    parts = [_matched(problem, *pair) for pair in zip(traces, truths, strict=True)]
    return Truth(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _matched(problem: Problem, trace: Trace, truth: Mapping[str, Any]) -> Truth:
    time = np.asarray(truth["time"] if "time" in truth else trace.time, float)  # noqa: SIM401
    order, slack = np.argsort(time), np.diff(trace.time).min() / 4
    nearest = order[np.searchsorted(time[order], trace.time - slack).clip(max=len(time) - 1)]
    found = np.abs(time[nearest] - trace.time) <= slack
    if not found.any():
        raise InputError("A truth has none of its trace's times. Give both in the same order.")

    def table(kind: str, names: Sequence[str]) -> np.ndarray:
        values = np.full((len(trace), len(names)), np.nan)
        for index, key in enumerate(f"{kind}.{name}" for name in names):
            if key not in truth:
                continue
            if (column := np.asarray(truth[key], float)).shape != time.shape:
                raise InputError(f"The truth's {key} has {len(column)} rows. Give {len(time)}.")
            values[found, index] = column[nearest[found]]
        return values

    names = target_names(problem)
    attack, active = table("attack", names), table("active", event_names(problem))
    active = together(problem, np.where(np.isnan(active), np.abs(np.sign(attack)), active))
    attack = np.where(active > 0, attack, np.nan)[:-1, : len(problem.channels)]
    return Truth(table("state", problem.model.states)[1:], attack, active[:-1], active[1:])


def targets_of(problem: Problem, modes: Sequence[Mode], truth: Truth) -> Target:
    """A step allows the modes that hold all its attacked channels, and just its open switches.

    A step on which the attacked set changes belongs to no single mode, and allows none.
    """
    member, p = membership(problem, modes).astype(float), len(problem.channels)
    on, closed = truth.is_active > 0, truth.is_active[:, p:] == 0
    allowed = (on @ (1 - member).T == 0) & (closed @ member[:, p:].T == 0)
    allowed &= (on == (truth.was_active > 0)).all(1, keepdims=True)
    period = 2 * np.pi * np.array([name in problem.model.angles for name in problem.model.states])
    return Target(truth.state, truth.attack, allowed, np.broadcast_to(period, truth.state.shape))
