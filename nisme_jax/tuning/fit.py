"""Fitting the free values to one loss, on the steps that carry weight."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from nisme_jax.model.problem import Problem
from nisme_jax.results.verdict import Progress
from nisme_jax.tuning.free import Free, Values, with_values
from nisme_jax.tuning.loss import Loss
from nisme_jax.tuning.optimise import Function, Point, hessian, minimise
from nisme_jax.tuning.scores import Step

FINE = 1e-3
"""The gain, in nats for each iteration, below which a fit stops."""

_PULL = 0.02  # nats for each unit of θ: what the data leave open stays near its start
_BATCHES = 10


class Optimum(NamedTuple):
    theta: np.ndarray
    curvature: np.ndarray
    converged: bool


@partial(jax.jit, static_argnames="exact")
def _evaluate(values: Values, problem: Problem, loss: Loss, weights: Array, exact: bool) -> Any:
    def total(values: Values) -> tuple[Array, Any]:
        steps, accurate = loss.steps(with_values(problem, values), exact)
        return jax.numpy.where(weights > 0, steps.loss, 0).sum(), (steps, accurate)

    return jax.value_and_grad(total, has_aux=True)(values)


class Fitter:
    """One loss as a function of θ. All that it does runs through one compiled program.

    `rough` is the tolerance for a fit that only prepares another.
    """

    def __init__(self, free: Free, loss: Loss, iterations: int, progress: Progress) -> None:
        self.free, self.loss, self.iterations, self.progress = free, loss, iterations, progress
        self.count = sum(len(rows.time) - 1 for rows in loss.rows)
        self.rough = max(0.05, 5e-6 * sum(rows.outputs.size for rows in loss.rows))
        self.exact, self.accurate = loss.plan is None, True

    def steps(self, values: Values) -> Step:
        """Every step's result."""
        total, steps, _ = self._run(values, np.ones(self.count, bool))
        if not (np.isfinite(total) or self.exact):  # only the exact step restarts a lost filter
            self.exact = True
            return self.steps(values)
        return jax.device_get(steps)

    def function(self, kept: np.ndarray, pull: float = _PULL) -> Function:
        def at(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, _, slopes = self._run(self.free.values(theta), kept)
            gradient, distance = np.asarray(self.free.pull(theta, slopes)), np.hypot(1, theta)
            if not np.isfinite(value + gradient.sum()):
                return np.inf, 0 * theta
            return value + pull * distance.sum(), gradient + pull * theta / distance

        return at

    def rescaled(self, theta: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """θ with all variances times the factor that gives the innovations their right size."""
        steps = self.steps(self.free.values(theta))
        good = kept & np.isfinite(steps.chi2)
        factor = np.clip(steps.chi2[good].sum() / steps.dof[good].sum().clip(1), 1e-12, 1e12)
        moved = theta + np.log(factor) * self.free.is_variance
        better = self.steps(self.free.values(moved)).loss[kept].sum() < steps.loss[kept].sum()
        return moved if better else theta

    def descend(
        self,
        stage: str,
        theta: np.ndarray,
        kept: np.ndarray,
        tolerance: float,
        curvature: np.ndarray | None = None,
    ) -> tuple[Point, bool]:
        """Go downhill; again with the exact step, if the held gains fail their test at the end."""
        while True:
            found = minimise(
                self.function(kept),
                theta,
                tolerance=tolerance,
                iterations=self.iterations,
                curvature=curvature,
                report=lambda done: self.progress(stage, done, self.iterations),
            )
            if self.exact or self.accurate:
                return found
            self.exact = True
            theta = found[0].theta if np.isfinite(found[0].value) else theta

    def optimum(self, theta: np.ndarray, kept: np.ndarray) -> Optimum:
        """Descend until neither a Newton step nor a much larger variance gains anything."""
        function, size = self.function(kept), len(theta)
        here, converged = self.descend("Fitting", theta, kept, FINE)
        for _ in range(4):
            curvature = hessian(function, here, lambda done: self.progress("Checking", done, size))
            if not converged:
                break
            before = here.value
            for index in np.flatnonzero(self.free.is_variance & (np.diag(curvature) < 1)):
                here = _climb(function, here, int(index))
            here, converged = self.descend("Fitting", here.theta, kept, FINE, curvature)
            if before - here.value < 0.1:
                break
        return Optimum(here.theta, curvature, converged)

    def covariances(self, found: Optimum, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of θ: H⁻¹, and H⁻¹ J H⁻¹ with J from the gradients of stretches of the data.

        The first holds if the model is right; the second also with heavy tails or coloured noise.
        """
        strengths, axes = np.linalg.eigh(found.curvature)
        inverse = axes / (strengths.clip(0) + 1e-3) @ axes.T
        batch, gradients = (kept.cumsum() - 1) * _BATCHES // kept.sum(), []
        for index in range(_BATCHES):
            self.progress("Standard errors", index, _BATCHES)
            gradients.append(self.function(kept & (batch == index), 0.0)(found.theta)[1])
        scatter = _BATCHES * np.atleast_2d(np.cov(gradients, rowvar=False))
        damped = axes / np.maximum(strengths, 1) @ axes.T  # flat directions would swamp the rest
        return inverse, damped @ scatter @ damped

    def _run(self, values: Values, kept: np.ndarray) -> tuple[float, Step, Values]:
        problem = self.free.problem
        (value, (steps, accurate)), slopes = _evaluate(values, problem, self.loss, kept, self.exact)
        self.accurate = bool(accurate)
        return float(value), steps, slopes


def _climb(function: Function, here: Point, index: int) -> Point:
    """Try to raise a variance that has sunk so low that its gradient vanishes."""
    best = here
    for rise in np.arange(3.0, max(-here.theta[index], 0) + 16, 3.0):
        theta = here.theta + rise * (np.arange(len(here.theta)) == index)
        trial = Point(theta, *function(theta))
        if not trial.value < best.value + 1:
            break
        best = trial if trial.value < best.value else best
    return best
