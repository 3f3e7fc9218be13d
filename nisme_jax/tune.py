"""Fit a problem's noise, and any of its parameters, to recordings."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from nisme_jax.decision.verdict import Progress
from nisme_jax.errors import InputError
from nisme_jax.losses import attack_free_loss, bank_loss, supervised_loss
from nisme_jax.model.options import Options
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace
from nisme_jax.tuning.data import as_traces
from nisme_jax.tuning.fit import FINE, ROUGH, Fitter, Optimum
from nisme_jax.tuning.free import Free
from nisme_jax.tuning.result import Fitted, Tuned, check_innovations, some
from nisme_jax.tuning.scores import DIVERGED
from nisme_jax.tuning.settings import TuneSettings
from nisme_jax.tuning.stretches import unexplained

__all__ = ["TuneSettings", "Tuned", "tune"]

_OPTIONS, _SETTINGS = Options(), TuneSettings()
_ROUNDS = 6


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
        loss = attack_free_loss(problem, traces, options)
        fitter = plain = Fitter(free, loss, settings.max_iterations, report)
        if kind in ("bank", "supervised"):
            labels = () if truths is None else (truths,)
            build: Any = bank_loss if truths is None else supervised_loss
            fitter = Fitter(
                free, build(problem, traces, *labels, options), plain.iterations, report
            )

        report("Compiling", 0, 1)
        theta, quiet = _first_fit(plain, search=kind != "attack_free")
        kept = quiet if fitter is plain else np.ones_like(quiet)
        found = fitter.optimum(theta, kept)
        return _result(kind, traces, settings, plain, fitter, found, kept, quiet)


def _first_fit(plain: Fitter, search: bool) -> tuple[np.ndarray, np.ndarray]:
    """A rough fit of the attack-free filter, and the steps that it explains."""
    free, everything = plain.free, np.ones(plain.count, bool)
    start = np.zeros(len(free.labels))
    _require_a_start(plain)
    overall = plain.descend("First fit", plain.rescaled(start, everything), everything, ROUGH)[0]
    theta, kept = overall.theta, everything
    for _ in range(_ROUNDS if search else 0):
        quiet = ~unexplained(plain.steps(free.values(theta)), kept)
        changed = (quiet != kept).mean()
        if not changed or quiet.mean() < 0.05:
            break
        # A fit that attacks have bent is a worse start than the user's guess.
        again = plain.rescaled(start, quiet) if (kept & ~quiet).mean() > 0.1 else theta
        theta, kept = plain.descend("Looking for attacks", again, quiet, ROUGH)[0].theta, quiet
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


def _result(
    kind: str,
    traces: Sequence[Trace],
    settings: TuneSettings,
    plain: Fitter,
    fitter: Fitter,
    found: Optimum,
    kept: np.ndarray,
    quiet: np.ndarray,
) -> Tuned:
    free, lengths = fitter.free, [len(trace) - 1 for trace in traces]
    before, after = fitter.steps(free.given()), fitter.steps(free.values(found.theta))
    late = np.concatenate([np.arange(n) >= n - int(settings.holdout * n) for n in lengths])
    late_share = (kept & late).sum() / kept.sum()
    if not settings.holdout / 2 <= late_share <= 0.6:  # attacks fill the end, or all the rest
        late = kept.cumsum() > (1 - settings.holdout) * kept.sum()
    held_out, judged = None, kept & late
    if judged.any() and (kept & ~late).any():
        blind = fitter.descend("Holding out", found.theta, kept & ~late, FINE, found.curvature)[0]
        unseen = fitter.steps(free.values(blind.theta))
        held_out = (-before.loss[judged].sum(), -unseen.loss[judged].sum())

    values = _values(fitter, found, kept)
    notes = _notes(free, values, found, held_out)
    if not kept.all():
        notes.insert(0, _set_aside(traces, kept))
    if diverged := int((after.loss[kept] > DIVERGED / 2).sum()):
        notes.append(f"The tuned filter cannot follow {diverged:,} rows. Check the trace there.")
    if fitter is not plain:
        quiet = quiet & (after.attack_free > 0.5)
    innovations = after if fitter is plain else plain.steps(free.values(found.theta))
    return Tuned(
        problem=free.checked(found.theta),
        keys=tuple(part.key for part in free.parts),
        loss="attack_free" if kind == "auto" else kind,
        values=values,
        used=tuple(np.append(u[0], u) for u in np.split(kept, np.cumsum(lengths)[:-1])),
        log_likelihood=(-float(before.loss[kept].sum()), -float(after.loss[kept].sum())),
        held_out=held_out and (float(held_out[0]), float(held_out[1])),
        held_out_steps=int(judged.sum()) if held_out else 0,
        innovations=check_innovations(free.problem.model.outputs, innovations, quiet),
        converged=found.converged,
        notes=tuple(notes),
    )


def _values(fitter: Fitter, found: Optimum, kept: np.ndarray) -> tuple[Fitted, ...]:
    free = fitter.free

    def shown(theta: Any) -> Any:
        return free.shown(free.values(theta))

    slopes = np.asarray(jax.jit(jax.jacfwd(shown))(found.theta))
    covariances = fitter.covariances(found, kept)
    errors = np.sqrt(np.max([((slopes @ c) * slopes).sum(1) for c in covariances], 0))
    identified = np.diag(covariances[0]) < 0.5**2
    columns = (free.shown(free.given()), shown(found.theta), errors, identified)
    rows = zip(free.labels, *(np.asarray(column).tolist() for column in columns), strict=True)
    return tuple(Fitted(*row) for row in rows)


def _notes(free: Free, values: Sequence[Fitted], found: Optimum, held_out: Any) -> list[str]:
    notes = []
    if not found.converged:
        notes.append(
            "The fit had not settled. Raise tune.max_iterations, or tune the result again."
        )
    if unknown := [value.name for value in values if not value.identified]:
        notes.append(
            f"The data do not identify {some(unknown)}: other values fit about as well. Fix them, "
            "put them in a group, or record for longer."
        )
    if free.held:
        notes.append(
            f"The data do not identify {some(free.held)}, kept as given: the sensor has no sample "
            "or never changes."
        )
    if held_out and held_out[1] < held_out[0] - 2 - len(values) / 2:
        notes.append("The start fits the held-out rows better. Free fewer values, or add traces.")
    return notes


def _set_aside(traces: Sequence[Trace], kept: np.ndarray) -> str:
    spans, done = [], 0
    for number, trace in enumerate(traces, 1):
        aside = ~kept[done : (done := done + len(trace) - 1)]
        edges = np.flatnonzero(np.diff(aside, prepend=False, append=False)).reshape(-1, 2)
        place = f" of trace {number}" if len(traces) > 1 else ""
        spans += [f"{trace.time[a + 1]:.10g} to {trace.time[b]:.10g} s{place}" for a, b in edges]
    return (
        f"{1 - kept.mean():.0%} of the rows look attacked, or beyond the model, and were set "
        f'aside: {some(spans)}. To fit to them too, set tune.loss = "bank" or "attack_free".'
    )
