"""The error states that a fit may use: where each starts, and how θ moves it.

    size = start · exp θ₁       a colour's share = 0.98 / (1 + exp(−θ₁) (0.98 / start − 1))
    τ = shortest + 1 / (1 / longest + exp(−θ₂) / start)

A sensor's colour and its bias have the same form. They divide the time constants between them, so
that noise which averages out within a recording counts in the sensor's variance. A shared error may
have any time constant. While its direction is learnt, each weight is start + θ · its step.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from nisme_jax.model.mismatch import ErrorState
from nisme_jax.model.plant import Model
from nisme_jax.tuning.shared import Direction

MOST_COLOUR = 0.98
"""The rest of a sensor's variance stays white, so that no sample is taken to be exact."""

OFF = 1e-100
"""The size of a candidate that is not in use. At 0 a colour's root would have no gradient."""

_MOST = 48  # error states: a filter's cost grows with the cube of their number
_SLOW = 1 / 8  # of a recording: the time constant that parts a colour from a bias
_COLOUR_ROWS = 8.0
_CONSTANT = 10.0  # recordings: a bias's time constant at the start
_FASTEST_ROWS = 2.0  # a disturbance that is faster is process noise
_DISTURBANCE = 0.2  # of the size that one row reveals: a filter remembers some 25 rows
_ONE_DRAW = 3.0  # a size from one draw is doubled, which covers its true value in 62% of cases
_MOST_SHARED = 2  # each costs a descent, and a state in the filter even while it is not in use
_SHARED_WINDOWS = 4.0  # a shared error starts this many times slower than the window that shows it
_TURN = 0.3  # of a sensor's deviation: the step of a weight, as a start is about that far off


class Candidate(NamedTuple):
    """An error state at θ = 0, the range of its time constant, and the steps of free weights."""

    start: ErrorState
    shortest: float
    longest: float = np.inf
    steps: tuple[float, ...] = ()


def candidates(
    model: Model,
    period: float,
    duration: float,
    *,
    deviations: np.ndarray,
    p_values: np.ndarray,
    information: np.ndarray,
    scores: np.ndarray,
) -> list[Candidate]:
    """A colour and a bias for each sensor and a disturbance for each state, or the likeliest.

    Args:
        period, duration: the seconds in a row, and in the longest trace.
        deviations: where each sensor's bias starts; NaN if it has no sample.
        p_values: that each sensor's innovations are white.
        information, scores: of a disturbance of each state on each row: ΓᵀNΓ and Γᵀr.
    """
    slow, typical = _SLOW * duration, np.median(information, 0)
    states = np.flatnonzero(typical > 0)
    sensors = np.flatnonzero(np.isfinite(deviations))
    each = 1 if model.measurement_noises else 2
    blocks = np.add.reduceat(scores, np.arange(0, len(scores), 1 + int(_SLOW * len(scores))))
    evidence = (blocks**2).sum(0)[states] / typical[states]
    states = states[np.argsort(-evidence)][: max(_MOST // 3, _MOST - each * len(sensors))]
    sensors = sensors[np.argsort(p_values[sensors])][: (_MOST - len(states)) // each]

    found = []
    for i in sorted(sensors.tolist()):
        name = model.outputs[i]
        if not model.measurement_noises:
            colour = ErrorState("colour", name, MOST_COLOUR / 2, _COLOUR_ROWS * period)
            found.append(Candidate(colour, period / 2, slow))
        found.append(Candidate(ErrorState("bias", name, deviations[i], _CONSTANT * duration), slow))
    for i in sorted(states.tolist()):
        start = ErrorState("disturbance", model.states[i], _DISTURBANCE / typical[i] ** 0.5, slow)
        found.append(Candidate(start, _FASTEST_ROWS * period))
    return found


def vacancies(model: Model, period: float) -> list[Candidate]:
    """Places for shared errors. They are there from the start, so that all fits share a program."""
    none = (0.0,) * len(model.outputs)
    return [
        Candidate(ErrorState("shared", f"error_{i + 1}", 1.0, period, none), period / 2)
        for i in range(min(_MOST_SHARED, len(model.outputs) - 1))
    ]


def along(
    vacancy: Candidate, direction: Direction, deviations: np.ndarray, period: float
) -> Candidate:
    """A shared error that starts as large as the innovations, whose `deviations` are given."""
    seconds = _SHARED_WINDOWS * direction.rows * period
    weights = (direction.vector * deviations).tolist()
    start = replace(vacancy.start, seconds=seconds, weights=weights)
    return vacancy._replace(start=start, steps=tuple(_TURN * deviations))


def settled(candidate: Candidate, row: np.ndarray) -> Candidate:
    """A shared error with the size and the weights in `row`. Its leading sensor's weight is 1."""
    size, weights, steps = row[0], row[2:], np.array(candidate.steps)
    lead = weights[np.argmax(np.abs(weights) / np.where(steps > 0, steps, np.inf))]
    start = replace(candidate.start, size=size * abs(lead), weights=(weights / lead + 0.0).tolist())
    return candidate._replace(start=start, steps=())


class ErrorStates:
    """The part of θ for the candidates that are `active`: a size and a time constant for each.

    The free weights follow. Its value has a row for every candidate, so that all subsets share one
    compiled program.
    """

    key = "mismatch"
    variance_count = 0
    held: Sequence[str] = ()

    def __init__(self, candidates: Sequence[Candidate], active: np.ndarray) -> None:
        self.candidates, self.active = candidates, active
        self.count = int(active.sum())
        self.states = [c.start for c in candidates]
        self.start = np.array([(e.size, e.seconds) for e in self.states])
        self.shortest, self.longest = np.array([(c.shortest, c.longest) for c in candidates]).T
        self.colour = np.array([e.kind == "colour" for e in self.states])
        none = (0.0,) * max(len(e.weights) for e in self.states)
        self.weights = np.array([e.weights or none for e in self.states])
        self.steps = np.array([c.steps or none for c in candidates])
        self.turning = (self.steps > 0) & active[:, None]
        self.given = np.hstack([self.start * [0, np.nan], self.weights])
        self.labels = [
            f"mismatch.{e.kind}.{e.name}.{what}"
            for e in compress(self.states, active)
            for what in ("share" if e.kind == "colour" else "size", "seconds")
        ]
        self.labels += [
            f"mismatch.shared.{self.states[index].name}.weights[{output}]"
            for index, output in np.argwhere(self.turning)
        ]
        self.is_seconds = np.array([label.endswith(".seconds") for label in self.labels])

    def value(self, theta: np.ndarray) -> np.ndarray:
        factors = np.ones(self.start.shape, theta.dtype)
        factors[self.active] = np.exp(theta[: 2 * self.count].reshape(-1, 2))
        size, seconds = (self.start * factors).T
        size = np.where(self.colour, size / (1 + (size - self.start[:, 0]) / MOST_COLOUR), size)
        seconds = self.shortest + 1 / (1 / self.longest + 1 / seconds)
        weights = self.weights.astype(theta.dtype)
        weights[self.turning] += self.steps[self.turning] * theta[2 * self.count :]
        return np.column_stack([np.where(self.active, size, OFF), seconds, weights])

    def shown(self, value: np.ndarray) -> np.ndarray:
        return np.append(value[self.active, :2], value[:, 2:][self.turning])

    def widened(self, theta: np.ndarray, seconds: float) -> np.ndarray:
        """θ with each size times √(1 + 3 / draws), as `seconds` of data hold few draws of it.

        The rate at which an error wanders, size² / τ, is known well, so τ grows to keep it.
        """
        draws = 1 + seconds / (2 * self.value(theta)[:, 1])
        rise = np.where(self.colour, 0, np.log1p(_ONE_DRAW / draws) / 2)
        return theta + np.outer(rise[self.active], [1, 2]).ravel()
