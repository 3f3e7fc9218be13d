"""Fitting the free values to one loss, on the steps that carry weight."""

from typing import NamedTuple

import numpy as np

from nisme_jax.results.verdict import Progress
from nisme_jax.tuning.free import Free, Values
from nisme_jax.tuning.objective import Objective
from nisme_jax.tuning.optimise import Function, Point, hessian, minimise
from nisme_jax.tuning.scores import Step

_FINE = 1e-3
"""The gain, in nats for each iteration, below which a fit stops."""

# The prior, in nats for each unit of θ: what the data leave open stays near its start. Beside error
# states it is stronger for all values, so that rivals share a misfit and none sinks to 0.
_PRIOR, _SIZE_PRIOR, _SECONDS_PRIOR = 0.02, 0.5, 0.2
_ROUNDS = 10  # of descents, each under a mended approximation
_SETTLED = 0.5  # nats: a change of the approximation that does not call for another descent
_DESCENT = 20  # iterations: a whole descent must gain as much as this many at the tolerance
_HALVINGS = 3
_ROUGH = 1e-5  # nats a sample: with error states, smaller gains only creep along ridges
_TRUSTED = 1.0  # the move of a parameter's θ, a factor of e, over which an expansion may hold
_BATCHES = 10
_CLIMBS = 4  # a descent can sink another variance
_MOST_CLIMBED = 64  # variances: each costs a gradient, and more would cost as much as the fit


class Optimum(NamedTuple):
    theta: np.ndarray
    curvature: np.ndarray
    converged: bool


class Fitter:
    """One objective as a function of θ. `rough` is the tolerance of a preliminary fit."""

    def __init__(
        self,
        free: Free,
        objective: Objective,
        iterations: int,
        progress: Progress = lambda stage, done, total: None,
    ) -> None:
        self.free, self.objective = free, objective
        self.iterations, self.progress, self.count = iterations, progress, objective.count
        self.rough = max(0.05, (5e-6 if free.errors is None else _ROUGH) * objective.samples)
        self.fine = _FINE if free.errors is None else self.rough

    def over(self, free: Free, objective: Objective | None = None) -> "Fitter":
        """The same for other free values, or another objective too."""
        return Fitter(free, objective or self.objective, self.iterations, self.progress)

    def steps(self, values: Values, kept: np.ndarray | None = None) -> Step:
        """Every step's result; by default none is set aside."""
        return self.objective.steps(values, np.ones(self.count, bool) if kept is None else kept)

    def function(self, kept: np.ndarray, prior: bool = True) -> Function:
        weights = np.full(len(self.free.labels), _PRIOR)
        if self.free.errors is not None:
            weights[:] = _SIZE_PRIOR
            weights[self.free.is_error] = np.where(
                self.free.errors.is_seconds, _SECONDS_PRIOR, _SIZE_PRIOR
            )
        weights *= prior

        def at(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes = self.objective.evaluate(self.free.values(theta), kept)
            with np.errstate(invalid="ignore", over="ignore"):
                gradient, distance = self.free.gradient(theta, slopes), np.hypot(1, theta)
                if not np.isfinite(value + gradient.sum()):
                    return np.inf, 0 * theta
            return value + weights @ distance, gradient + weights * theta / distance

        return at

    def rescaled(self, theta: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """θ with all variances times the factor that gives the innovations their right size."""
        steps = self.steps(self.free.values(theta), kept)
        good = kept & np.isfinite(steps.chi2)
        factor = np.clip(steps.chi2[good].sum() / steps.dof[good].sum().clip(1), 1e-12, 1e12)
        moved = theta + np.log(factor) * self.free.is_variance
        better = (self.steps(self.free.values(moved), kept).loss - steps.loss)[kept].sum() < 0
        return moved if better else theta

    def descend(
        self,
        stage: str,
        theta: np.ndarray,
        kept: np.ndarray,
        tolerance: float,
        curvature: np.ndarray | None = None,
        rounds: int = _ROUNDS,
    ) -> tuple[Point, bool]:
        """Go downhill, and again as long as mending the objective's approximation matters."""
        function = self.function(kept)
        self.objective.prepare(self.free.values(theta))
        if curvature is None and self.free.errors is not None:
            curvature = self._guessed_curvature(kept)
        least, settled = Point(theta, *function(theta)), max(_SETTLED, _DESCENT * tolerance)
        for _ in range(rounds):
            found, converged = minimise(
                function,
                theta,
                tolerance=tolerance,
                iterations=self.iterations,
                curvature=curvature,
                report=lambda done: self.progress(stage, done, self.iterations),
            )
            end = found.theta if np.isfinite(found.value) else theta
            move = np.abs(end - theta)[self.free.is_parameter].max(initial=0)
            if cut := self.objective.expands and move > _TRUSTED:
                end = theta + (end - theta) * _TRUSTED / move
            if not self.objective.refine(self.free.values(end)):
                return found, converged
            here = Point(end, *function(end))
            if not cut and abs(here.value - found.value) < settled:
                return here, converged
            if not here.value < least.value - settled:
                here = self._retreat(function, least, here)
                if not here.value < least.value - settled:
                    return here, converged
            least, theta = here, here.theta
        return here, converged

    def rough_fit(self, stage: str, theta: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """A preliminary θ. A variance that was far too small to have a gradient gets its turn."""
        variances, function = np.flatnonzero(self.free.is_variance), self.function(kept)
        for _ in range(_CLIMBS):
            found = here = self.descend(stage, theta, kept, self.rough)[0]
            for index in variances if len(variances) <= _MOST_CLIMBED else ():
                here = _climb(function, here, int(index))
            if here.value > found.value - _DESCENT * self.rough:
                return found.theta
            theta = here.theta
        return theta

    def _retreat(self, function: Function, least: Point, here: Point) -> Point:
        """Halve a descent that the approximation has misled, until it is no worse than before."""
        for halving in range(_HALVINGS + 1):
            if here.value <= least.value:
                break
            theta = (here.theta + least.theta) / 2 if halving < _HALVINGS else least.theta
            self.objective.refine(self.free.values(theta))
            here = Point(theta, *function(theta))
        return here

    def _guessed_curvature(self, kept: np.ndarray) -> np.ndarray:
        """Every row bears on the noise and the parameters, but few on a slow error."""
        rows = self.objective.sample(kept).sum()
        return np.diag(np.where(self.free.is_error, 1, np.sqrt(rows) / 4))

    def optimum(self, theta: np.ndarray, kept: np.ndarray) -> Optimum:
        """Descend until neither a Newton step nor a much larger variance gains anything."""
        function, size = self.function(kept), len(theta)
        here, converged = self.descend("Fitting", theta, kept, self.fine)
        for _ in range(_CLIMBS):
            curvature = hessian(function, here, lambda done: self.progress("Checking", done, size))
            if not converged or self.free.errors is not None:  # whose prior lets no variance sink
                break
            before = here.value
            for index in np.flatnonzero(self.free.is_variance & (np.diag(curvature) < 1)):
                here = _climb(function, here, int(index))
            here, converged = self.descend("Fitting", here.theta, kept, self.fine, curvature)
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
            gradients.append(self.function(kept & (batch == index), False)(found.theta)[1])
        scatter = _BATCHES * np.atleast_2d(np.cov(gradients, rowvar=False))
        damped = axes / np.maximum(strengths, 1) @ axes.T  # flat directions would swamp the rest
        return inverse, damped @ scatter @ damped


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
