"""Judging a fit: held-out data, standard errors, innovations, and what to tell the user."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from nisme_jax.model.trace import Trace, runs_of
from nisme_jax.tuning.fit import Fitter, Optimum
from nisme_jax.tuning.free import MISMATCH, Free, derivatives
from nisme_jax.tuning.result import Fitted, Innovations, Tuned, check_innovations, some
from nisme_jax.tuning.scores import DIVERGED

_PERSISTENT = 0.5  # an autocorrelation that triples the variance of a long mean


def appraise(
    loss: str,
    traces: Sequence[Trace],
    holdout: float,
    fitter: Fitter,
    found: Optimum,
    kept: np.ndarray,
    plain: Fitter,
    quiet: np.ndarray,
    stated: np.ndarray | None = None,
) -> Tuned:
    """`fitter` reached `found` on the `kept` steps; the attack-free `plain` fits the `quiet`.

    `stated` is what was kept on purpose of each output's given variance.
    """
    free, lengths = fitter.free, [len(trace) - 1 for trace in traces]
    tuned, sample = free.values(found.theta), fitter.objective.sample(kept)
    start = fitter if free.errors is None else plain
    before, after = start.steps(start.free.given(), kept), fitter.steps(tuned, kept)
    values = _values(fitter, found, sample)
    held_out, late = None, _late(lengths, sample, holdout)
    if late.any() and (early := sample & ~late).any():
        rounds = 1 if fitter.objective.expands else 2  # it starts near its end
        blind = fitter.descend(
            "Holding out", found.theta, early, fitter.fine, found.curvature, rounds
        )[0]
        unseen = fitter.steps(free.values(blind.theta), sample)
        seen = before if sample is kept else start.steps(start.free.given(), sample)
        held_out = (-float(seen.loss[late].sum()), -float(unseen.loss[late].sum()))

    steps = after
    if after.attack_free is not None:
        steps, quiet = plain.steps(tuned, quiet), quiet & (after.attack_free > 0.5)
    innovations = check_innovations(free.problem.model.outputs, steps, quiet)
    notes = [] if kept.all() else [_set_aside(traces, kept)]
    if sample.sum() < kept.sum():
        notes.append(
            f"To save time, the fit took {sample.sum():,} rows, in stretches spread over all."
        )
    if diverged := int((after.loss[kept] > DIVERGED / 2).sum()):
        notes.append(f"The tuned filter cannot follow {diverged:,} rows. Check the trace there.")
    return Tuned(
        problem=free.checked(found.theta),
        keys=tuple(part.key for part in free.parts if part.key != MISMATCH),
        loss=loss,
        values=values,
        used=tuple(np.append(u[0], u) for u in np.split(kept, np.cumsum(lengths)[:-1])),
        log_likelihood=(-float(before.loss[kept].sum()), -float(after.loss[kept].sum())),
        held_out=held_out,
        held_out_steps=int(late.sum()) if held_out else 0,
        innovations=innovations,
        converged=found.converged,
        notes=(*notes, *_notes(free, values, found, held_out, innovations, stated)),
    )


def _late(lengths: Sequence[int], kept: np.ndarray, share: float) -> np.ndarray:
    """The kept steps at the end of each trace; the last kept ones if attacks make that lopsided."""
    late = kept & np.concatenate([np.arange(n) >= n - int(share * n) for n in lengths])
    if share / 2 <= late.sum() / kept.sum() <= 0.6:
        return late
    return kept & (kept.cumsum() > (1 - share) * kept.sum())


def _values(fitter: Fitter, found: Optimum, kept: np.ndarray) -> tuple[Fitted, ...]:
    free = fitter.free

    def shown(theta: Any) -> Any:
        return free.shown(free.values(theta))

    slopes = np.transpose(list(derivatives(shown, found.theta)))
    covariances = fitter.covariances(found, kept)
    errors = np.sqrt(np.max([((slopes @ c) * slopes).sum(1) for c in covariances], 0))
    identified = (np.diag(covariances[0]) < 0.5**2) & (np.diag(covariances[1]) < 1)
    identified &= ~free.at_floor(found.theta)
    columns = (free.shown(free.given()), shown(found.theta), errors, identified)
    rows = zip(free.labels, *(np.asarray(column).tolist() for column in columns), strict=True)
    return tuple(Fitted(*row) for row in rows)


def _notes(
    free: Free,
    values: Sequence[Fitted],
    found: Optimum,
    held_out: Any,
    innovations: Innovations,
    stated: np.ndarray | None,
) -> list[str]:
    notes = []
    if not found.converged:
        notes.append(
            "The fit had not settled. Raise tune.max_iterations, or tune the result again."
        )
    outputs, sunk = free.problem.model.outputs, free.at_floor(found.theta)
    stated = np.zeros(len(outputs)) if stated is None else stated
    unrefuted = free.with_floor(stated).at_floor(found.theta)
    smooth = list(compress(outputs, stated)) if unrefuted.any() else []
    if smooth:
        notes.append(
            f"The noise of {some(smooth)} is far smaller from row to row than noise.measurement "
            "says, as when a receiver smooths its fixes. What the data do not refute of the given "
            "variance was kept as a slow error, so these innovations may be small and not white. "
            "If the sensor is that precise, give a smaller variance."
        )
    if floored := list(compress(free.labels, sunk & ~unrefuted)):
        notes.append(
            f"The data cannot tell {some(floored)} from 0. Each was kept at a few per cent of what "
            "the other samples leave open about that sensor."
        )
    if unknown := [v.name for v in compress(values, ~sunk & ~free.is_error) if not v.identified]:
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
    lags = dict(zip(outputs, innovations.autocorrelation, strict=True))
    coloured = [name for name in innovations.coloured if name not in smooth]
    if any(abs(lags[name]) > _PERSISTENT for name in coloured):
        notes.append(
            f"The errors in {some(coloured)} persist, so the model misses something, "
            "and that can pass for an attack. Give each state and sensor its own variance "
            '(tune.process and tune.measurement = "diagonal"), or fit tune.params.'
        )
    return notes


def _set_aside(traces: Sequence[Trace], kept: np.ndarray) -> str:
    spans, done = [], 0
    for number, trace in enumerate(traces, 1):
        aside = ~kept[done : (done := done + len(trace) - 1)]
        edges = runs_of(aside)
        place = f" of trace {number}" if len(traces) > 1 else ""
        spans += [f"{trace.time[a + 1]:.10g} to {trace.time[b]:.10g} s{place}" for a, b in edges]
    return (
        f"{1 - kept.mean():.0%} of the rows look attacked, or beyond the model, and were set "
        f'aside: {some(spans)}. To fit to them too, set tune.loss = "bank" or "attack_free".'
    )
