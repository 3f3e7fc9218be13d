"""What a fit found, and how far it can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from nisme_jax.model.problem import Problem
from nisme_jax.tuning.scores import Step

_TITLES = {
    "attack_free": "the attack-free filter's likelihood",
    "bank": "the whole bank's likelihood",
    "supervised": "the likelihood of the truth",
}


class Fitted(NamedTuple):
    """One free value: a group's mean variance, a correlation or a parameter.

    It is `identified` if the curvature pins it to within half its size (0.5 for a correlation or
    a parameter that started at 0), and the scatter of the gradient to within its size.
    """

    name: str
    start: float
    value: float
    standard_error: float
    identified: bool


class Innovations(NamedTuple):
    """The tuned attack-free filter's innovations, on the steps taken to be free of attacks.

    Attributes:
        size: χ² over its degrees of freedom; 1 is right.
        autocorrelation: of each output, from one sample to its next; NaN with too few.
        coloured: the outputs for which that is beyond chance and beyond 0.1.
    """

    size: float
    autocorrelation: tuple[float, ...]
    coloured: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuned:
    """The result of `tune`.

    Attributes:
        problem: with the values fitted to all the data, the held-out steps included.
        keys: the config keys whose values were fitted.
        loss: the one that was minimised: `"attack_free"`, `"bank"` or `"supervised"`.
        used: for each trace, which rows were fitted to.
        log_likelihood: on those rows, before and after.
        held_out: the log-likelihood of the held-out steps at the start, and after a fit that did
            not see them. None if none were held out.
        notes: warnings, as sentences for the user.
    """

    problem: Problem
    keys: tuple[str, ...]
    loss: str
    values: tuple[Fitted, ...]
    used: tuple[np.ndarray, ...]
    log_likelihood: tuple[float, float]
    held_out: tuple[float, float] | None
    held_out_steps: int
    innovations: Innovations
    converged: bool
    notes: tuple[str, ...]

    def to_text(self) -> str:
        """The report that `nisme tune` prints."""
        used, rows = sum(int(u.sum()) for u in self.used), sum(map(len, self.used))
        width = max(len(value.name) for value in self.values)
        lines = [f"Fitted to {_TITLES[self.loss]}, on {used:,} of {rows:,} rows.", ""]
        lines.append(f"{'':{width}}  {'start':>11}  {'tuned':>11}  standard error")
        for name, start, value, error, identified in self.values:
            doubt = f"{error:.2g}" if identified else "not identified"
            lines.append(f"{name:{width}}  {start:11.4g}  {value:11.4g}  {doubt}")
        lines += _weight_lines(self.problem)
        lines += ["", "Log-likelihood: {:,.1f} before, {:,.1f} after.".format(*self.log_likelihood)]
        if self.held_out is not None:
            lines.append(
                f"Held-out log-likelihood, on {self.held_out_steps:,} rows: "
                "{:,.1f} before, {:,.1f} after.".format(*self.held_out)
            )
        return "\n".join(
            [*lines, *_innovation_lines(self.innovations), *_limit_lines(self.problem)]
        )


def check_innovations(outputs: Sequence[str], steps: Step, kept: np.ndarray) -> Innovations:
    """Size and whiteness on the `kept` steps."""
    assert steps.innovation is not None
    kept = kept & np.isfinite(steps.chi2)
    limit, lags, coloured = -ndtri(0.0005 / len(outputs)), [], []
    for name, column in zip(outputs, steps.innovation[kept].T, strict=True):
        samples = column[column != 0]
        lags.append(
            samples[1:] @ samples[:-1] / (samples @ samples) if len(samples) > 9 else np.nan
        )
        if abs(lags[-1]) > max(0.1, limit / np.sqrt(len(samples) + 1)):
            coloured.append(name)
    dof = steps.dof[kept].sum()
    size = steps.chi2[kept].sum() / dof if dof else np.nan
    return Innovations(float(size), tuple(map(float, lags)), tuple(coloured))


def some(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _weight_lines(problem: Problem) -> list[str]:
    lines = []
    for error in (error for error in problem.mismatch.states if error.weights):
        pairs = zip(problem.model.outputs, error.weights, strict=True)
        weights = [f"{name} {weight:.2g}" for name, weight in pairs if weight]
        lines.append(f"The weights of mismatch.shared.{error.name} are {some(weights)}.")
    return lines


def _limit_lines(problem: Problem) -> list[str]:
    largest = {key: max(factors) for key, factors in problem.mismatch.limits.inflation}
    if not largest:
        return []
    key = max(largest, key=largest.__getitem__)
    return [
        "Limits on innocent residuals were stored: the largest factor on a variance is "
        f"{largest[key]:.3g}, for {key}."
    ]


def _innovation_lines(innovations: Innovations) -> list[str]:
    size, lags, coloured = innovations
    if np.isnan(size) or np.isnan(lags).all():
        return ["Innovations: too few rows are free of attacks to judge them."]
    verdict = "too large" if size > 1.25 else "too small" if size < 0.8 else "the right size"
    colour = f"not white for {some(coloured)}" if coloured else "white"
    return [
        f"Innovations are {verdict}: chi-square per degree of freedom is {size:.2f}.",
        f"Innovations are {colour}: the largest autocorrelation is "
        f"{lags[np.nanargmax(np.abs(lags))]:.2f}.",
    ]
