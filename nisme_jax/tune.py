"""Fit a problem's noise, and any of its parameters, to recordings."""

from dataclasses import replace
from typing import Any

import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.losses import attack_free_loss, bank_loss, supervised_loss
from nisme_jax.model.mismatch import Mismatch
from nisme_jax.model.options import Options
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem
from nisme_jax.results.verdict import Progress
from nisme_jax.tuning.appraise import appraise
from nisme_jax.tuning.data import as_traces
from nisme_jax.tuning.fit import Fitter
from nisme_jax.tuning.free import Free
from nisme_jax.tuning.limits import with_limits
from nisme_jax.tuning.linearised import MOST_STATES, Linearised
from nisme_jax.tuning.mismatch import Fit, floored, misfits, widened, with_error_states
from nisme_jax.tuning.objective import Objective, Swept
from nisme_jax.tuning.pauses import note_on, without_pauses
from nisme_jax.tuning.quiet import first_fit
from nisme_jax.tuning.result import Tuned, check_innovations
from nisme_jax.tuning.settings import TuneSettings

__all__ = ["TuneSettings", "Tuned", "tune"]

_OPTIONS, _SETTINGS = Options(), TuneSettings()
_INTEGRATED_ROWS = 3000  # in a fit of parameters, which integrates the model again and again
_WIDENED = (
    "One number for noise.process cannot describe this recording, so each state got its own "
    'variance. To keep one, set tune.process = "scale".'
)
_TOO_LARGE = f"No error states were learnt, since the plant has more than {MOST_STATES} states."
_OTHER_LOSS = (
    "The model seems to err, but this loss learns no error states. To learn them, set "
    'tune.loss = "auto" and give no truth.'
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

    Where the innovations show that the model errs, error states are fitted too. Any that
    `problem` has already are dropped first.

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
        if problem.mismatch.learnt:
            raise InputError(
                "this model was learnt, with its noise and its limits, so it cannot be tuned. Run "
                "`nisme learn` again, on all the clean recordings."
            )
        problem = replace(problem, mismatch=Mismatch())
        traces, pauses = without_pauses(problem, traces) if settings.mismatch else (traces, ())
        free, small = Free(problem, settings, traces), len(problem.model.states) <= MOST_STATES
        other: Objective | None = None
        if kind == "bank":
            other = Swept(problem, bank_loss(problem, traces, options))
        elif kind == "supervised":
            other = Swept(problem, supervised_loss(problem, traces, truths, options))
        costly = bool(settings.params) and problem.model.is_integrated
        attack_free: Objective = (
            Linearised(problem, traces, _INTEGRATED_ROWS if costly else None)
            if small
            else Swept(problem, attack_free_loss(problem, traces, options))
        )

        report("Compiling", 0, 1)
        plain = Fitter(free, attack_free, settings.max_iterations, report)
        known = np.ones(plain.count, bool) if kind == "attack_free" else None
        theta, quiet = first_fit(plain, known)
        notes: list[str] = []
        if settings.process == "auto" and _needs_a_diagonal(plain, theta, quiet):
            wider = plain.over(Free(problem, replace(settings, process="diagonal"), traces))
            wide, calm = first_fit(wider, known)
            narrow = plain.steps(free.values(theta), calm)
            if (narrow.loss - wider.steps(wider.free.values(wide), calm).loss)[calm].mean() > 1:
                plain, theta, quiet, notes = wider, wide, calm, [_WIDENED]

        fit, kept = Fit(plain, theta), quiet
        if small:
            fit = floored(fit, quiet)
        if settings.mismatch and not small:
            notes.append(_TOO_LARGE)
        elif settings.mismatch and misfits(fit, quiet):
            if other is None:
                fit = with_error_states(fit, quiet)
            else:
                notes.append(_OTHER_LOSS)
        if other is not None:
            fit = fit._replace(fitter=fit.fitter.over(fit.fitter.free, other))
            kept = np.ones_like(quiet)

        found = fit.fitter.optimum(fit.theta, kept)
        found = found._replace(theta=widened(fit._replace(theta=found.theta), kept))
        name = "attack_free" if kind == "auto" else kind
        tuned = appraise(
            name, traces, settings.holdout, fit.fitter, found, kept, plain, quiet, fit.stated
        )
        if settings.mismatch and other is None:
            report("Measuring innocent residuals", 0, 1)
            tuned = replace(tuned, problem=with_limits(tuned.problem, traces, tuned.used))
        if pauses:
            mismatch = tuned.problem.mismatch
            mismatch = replace(mismatch, limits=replace(mismatch.limits, pauses=pauses))
            tuned = replace(tuned, problem=replace(tuned.problem, mismatch=mismatch))
            notes.append(note_on(pauses))
        return replace(tuned, notes=(*notes, *tuned.notes))


def _needs_a_diagonal(plain: Fitter, theta: np.ndarray, quiet: np.ndarray) -> bool:
    """Whether one variance for all states leaves a filter that can hardly follow the data."""
    free, model = plain.free, plain.free.problem.model
    if "noise.process" not in free.labels or np.count_nonzero(free.problem.noise.process) < 2:
        return False
    found = check_innovations(model.outputs, plain.steps(free.values(theta), quiet), quiet)
    return bool(np.nan_to_num(found.autocorrelation).max() > 0.8)
