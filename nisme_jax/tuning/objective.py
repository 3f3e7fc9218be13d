"""What a fit minimises: a loss of the free values, on the steps that are kept."""

from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Array

from nisme_jax.model.problem import Problem
from nisme_jax.tuning.free import Values, with_values
from nisme_jax.tuning.loss import Loss
from nisme_jax.tuning.scores import Step


class Objective(Protocol):
    """It may rest on an approximation. The traces hold `count` steps and `samples` cells."""

    count: int
    samples: int

    @property
    def expands(self) -> bool:
        """Whether it holds only near the parameters that it was prepared for."""

    def prepare(self, values: Values) -> None:
        """Make the approximation for a descent from `values`."""

    def refine(self, values: Values) -> bool:
        """Mend the approximation where a descent has ended. Whether that changed it."""

    def sample(self, kept: np.ndarray) -> np.ndarray:
        """Those of the kept steps that a fit uses."""

    def evaluate(self, values: Values, kept: np.ndarray) -> tuple[float, Values]:
        """The loss and its gradient."""

    def steps(self, values: Values, kept: np.ndarray) -> Step:
        """Every step's result. Only those of the kept steps have a meaning."""


class Swept:
    """A `Loss` as an objective. Its gains are held until they fail their test."""

    expands = False

    def __init__(self, problem: Problem, loss: Loss) -> None:
        self.problem, self.loss = problem, loss
        self.count = sum(len(rows.time) - 1 for rows in loss.rows)
        self.samples = sum(rows.outputs.size for rows in loss.rows)
        self.exact, self.accurate = loss.plan is None, True

    def prepare(self, values: Values) -> None:
        """Nothing: held gains follow the values."""

    def refine(self, values: Values) -> bool:
        failed = not (self.exact or self.accurate)
        self.exact |= failed
        return failed

    def sample(self, kept: np.ndarray) -> np.ndarray:
        return kept

    def evaluate(self, values: Values, kept: np.ndarray) -> tuple[float, Values]:
        value, _, slopes = self._run(values, kept)
        return value, jax.device_get(slopes)

    def steps(self, values: Values, kept: np.ndarray) -> Step:
        total, steps, _ = self._run(values, np.ones(self.count, bool))
        if not (np.isfinite(total) or self.exact):  # only the exact step restarts a lost filter
            self.exact = True
            return self.steps(values, kept)
        return jax.device_get(steps)

    def _run(self, values: Values, kept: np.ndarray) -> tuple[float, Step, Values]:
        found, slopes = _evaluate(values, self.problem, self.loss, kept, self.exact)
        value, (steps, accurate) = found
        self.accurate = bool(accurate)
        return float(value), steps, slopes


@partial(jax.jit, static_argnames="exact")
def _evaluate(values: Values, problem: Problem, loss: Loss, weights: Array, exact: bool) -> Any:
    def total(values: Values) -> tuple[Array, Any]:
        steps, accurate = loss.steps(with_values(problem, values), exact)
        return jax.numpy.where(weights > 0, steps.loss, 0).sum(), (steps, accurate)

    return jax.value_and_grad(total, has_aux=True)(values)
