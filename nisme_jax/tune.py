"""Fit a problem's noise, and any of its parameters, to recordings."""

from dataclasses import replace
from typing import Any

import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.losses import attack_free_loss, bank_loss, supervised_loss
from nisme_jax.model.options import Options
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem
from nisme_jax.results.verdict import Progress
from nisme_jax.tuning.appraise import appraise
from nisme_jax.tuning.data import as_traces
from nisme_jax.tuning.fit import Fitter
from nisme_jax.tuning.free import Free
from nisme_jax.tuning.result import Tuned, check_innovations
from nisme_jax.tuning.scores import DIVERGED
from nisme_jax.tuning.settings import TuneSettings
from nisme_jax.tuning.stretches import unexplained

__all__ = ["TuneSettings", "Tuned", "tune"]

_OPTIONS, _SETTINGS = Options(), TuneSettings()
_ROUNDS = 6
_WIDENED = (
    "One number for noise.process cannot describe this recording, so each state got its own "
    'variance. To keep one, set tune.process = "scale".'
)


def tune(
    problem: Problem,
    traces: Any,
    options: Options = _OPTIONS,
    settings: TuneSettings = _SETTINGS,
    *,
    truths: Any = None,
    progress: Progress | None = None,
) -> Tuned:
    """Fit what `settings` frees, by L-BFGS on the gradient through the filter, in float64.

    Args:
        traces: a trace or a data frame, or a list of them. Each starts from `problem.initial`.
        options: the modes of the bank, and whether gains may be held.
        truths: for the supervised loss, a table for each trace under the result's column names.
        progress: called with a stage's name, the work done in it and the most there can be.
    """
    kind = "supervised" if truths is not None and settings.loss == "auto" else settings.loss
    if (kind == "supervised") != (truths is not None):
        raise InputError(
            f'tune.loss is "{kind}", which takes no truth. Set it to "supervised", or give none.'
            if truths is not None
            else 'tune.loss is "supervised". Give a truth for each trace (--truth).'
        )
    report = progress or (lambda stage, done, total: None)
    with arithmetic():
        traces = as_traces(problem, traces)
        free = Free(problem, settings, traces)
        loss = plain_loss = attack_free_loss(problem, traces, options)
        if kind == "bank":
            loss = bank_loss(problem, traces, options)
        elif kind == "supervised":
            loss = supervised_loss(problem, traces, truths, options)

        report("Compiling", 0, 1)
        plain, search = (
            Fitter(free, plain_loss, settings.max_iterations, report),
            kind != "attack_free",
        )
        theta, quiet = _first_fit(plain, search)
        notes: tuple[str, ...] = ()
        if settings.process == "auto" and _needs_a_diagonal(plain, theta, quiet):
            free = Free(problem, replace(settings, process="diagonal"), traces)
            wider = Fitter(free, plain_loss, settings.max_iterations, report)
            other, calm = _first_fit(wider, search)
            if plain.function(calm)(theta)[0] - wider.function(calm)(other)[0] > calm.sum():
                plain, theta, quiet, notes = wider, other, calm, (_WIDENED,)

        fitter, kept = plain, quiet
        if loss is not plain_loss:
            fitter, kept = Fitter(plain.free, loss, plain.iterations, report), np.ones_like(quiet)
        found = fitter.optimum(theta, kept)
        name = "attack_free" if kind == "auto" else kind
        tuned = appraise(name, traces, settings.holdout, fitter, found, kept, plain, quiet)
        return replace(tuned, notes=notes + tuned.notes)


def _needs_a_diagonal(plain: Fitter, theta: np.ndarray, quiet: np.ndarray) -> bool:
    """Whether one variance for all states leaves a filter that can hardly follow the data."""
    free, model = plain.free, plain.free.problem.model
    if "noise.process" not in free.labels or np.count_nonzero(free.problem.noise.process) < 2:
        return False
    found = check_innovations(model.outputs, plain.steps(free.values(theta)), quiet)
    return bool(np.nan_to_num(found.autocorrelation).max() > 0.8)


def _first_fit(plain: Fitter, search: bool) -> tuple[np.ndarray, np.ndarray]:
    """A rough fit of the attack-free filter, and the steps that it explains."""
    free, everything = plain.free, np.ones(plain.count, bool)
    start = np.zeros(len(free.labels))
    _require_a_start(plain)
    overall = plain.descend(
        "First fit", plain.rescaled(start, everything), everything, plain.rough
    )[0]
    theta, kept = overall.theta, everything
    for _ in range(_ROUNDS if search else 0):
        quiet = ~unexplained(plain.steps(free.values(theta)), kept)
        changed = (quiet != kept).mean()
        if not changed or quiet.mean() < 0.05:
            break
        # A fit that attacks have bent is a worse start than the user's guess.
        again = plain.rescaled(start, quiet) if (kept & ~quiet).mean() > 0.1 else theta
        theta, kept = (
            plain.descend("Looking for attacks", again, quiet, plain.rough)[0].theta,
            quiet,
        )
        if changed < 0.01 and kept.mean() < 0.99:
            break
    if kept.all():
        return theta, kept
    loss = plain.function(kept)
    harmless = loss(overall.theta)[0] - loss(theta)[0] < 3 + len(theta) / 2
    return (overall.theta, everything) if harmless else (theta, kept)


def _require_a_start(plain: Fitter) -> None:
    try:
        steps = plain.steps(plain.free.given())
    except TypeError as error:
        if not any(key.startswith("model.") for key in plain.free.given()):
            raise
        raise InputError(
            "tune.params: the model needs one of these as a constant, such as a count or an "
            f"index ({str(error).splitlines()[0]}). Remove it from the list."
        ) from None
    if (steps.loss == DIVERGED).mean() > 0.5:
        raise InputError(
            "The filter leaves the finite numbers on most rows, so there is nothing to fit. Check "
            "the model's equations, model.params and initial.mean against the trace."
        )
    if not steps.dof.any():
        raise InputError("No sensor has a sample after a trace's first row. Check the columns.")
