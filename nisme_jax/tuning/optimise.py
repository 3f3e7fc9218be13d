"""L-BFGS, driven from the host so that the filter's gradient is the only large program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A value in nats, and its gradient."""

_LONGEST_STEP = 3.0
_TRIALS = 12
_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_start, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


class Point(NamedTuple):
    theta: np.ndarray
    value: float
    gradient: np.ndarray


def minimise(
    function: Function,
    theta: np.ndarray,
    *,
    tolerance: float,
    iterations: int,
    curvature: np.ndarray | None = None,
    report: Callable[[int], None] = lambda done: None,
) -> tuple[Point, bool]:
    """The least point found, and whether steps had stopped gaining `tolerance` by then.

    A known `curvature` (Hessian) near the answer makes the first steps Newton's.
    """
    basis, calm = np.eye(len(theta)), 0
    if curvature is not None:
        strengths, axes = np.linalg.eigh(curvature)
        basis = axes / np.sqrt(np.abs(strengths) + 0.05)
    here, state = Point(theta, *function(theta)), None
    for done in range(iterations):
        report(done)
        fresh = state is None
        state = _start(theta) if state is None else state
        step, state = _direction(here.gradient @ basis, state, np.linalg.solve(basis, here.theta))
        after = _search(function, here, -basis @ np.asarray(step), tolerance)
        if after is None:
            if fresh:
                return here, True
            state, calm = None, calm + 1
        else:
            calm = calm + 1 if here.value - after.value < tolerance else 0
            if (after.gradient - here.gradient) @ (after.theta - here.theta) <= 0:
                state = None
            here = after
        if calm >= (3 if curvature is None else 2):
            return here, True
    return here, False


def _search(function: Function, here: Point, way: np.ndarray, tolerance: float) -> Point | None:
    """A step along `way` that goes down enough, and is lengthened while the slope stays steep."""
    slope = here.gradient @ way
    if not slope < 0:
        return None
    longest = _LONGEST_STEP / np.abs(way).max()
    length, best = min(1.0, longest), None
    for _ in range(_TRIALS):
        theta = here.theta + length * way
        trial = Point(theta, *function(theta))
        rise = trial.value - here.value
        if rise <= 1e-4 * length * slope and (best is None or trial.value < best.value):
            if trial.gradient @ way > 0.9 * slope or length >= longest:
                return trial
            length, best = min(4 * length, longest), trial
        elif best is not None or -length * slope < tolerance / 100:
            break
        else:
            parabola = -length * slope / (2 * (rise - length * slope)) if np.isfinite(rise) else 0
            length = longest = length * np.clip(parabola, 0.1, 0.5)
    return best


def hessian(function: Function, here: Point, report: Callable[[int], None]) -> np.ndarray:
    """By differences of the gradient: central ones, unless there are many values."""
    columns, central = [], len(here.theta) <= 20
    for done, step in enumerate(np.eye(len(here.theta)) * (1e-3 if central else 1e-4)):
        report(done)
        behind = function(here.theta - step)[1] if central else here.gradient
        columns.append((function(here.theta + step)[1] - behind) / (step.sum() * (1 + central)))
    return (np.array(columns) + np.array(columns).T) / 2
