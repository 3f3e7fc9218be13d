"""What the rule adds for a learnt model, which knows only what its clean traces showed.

A process upset, a change in the plant itself, shows in many columns at once. Its rows are found by
their misfit, and reported as an anomaly. Sensors are named only where a few explain it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nisme_jax.detect import misfit
from nisme_jax.detect.scan import deletion_residuals
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.errors import InputError
from nisme_jax.kalman.nominal import Pass
from nisme_jax.model.held import OPENING_ROWS
from nisme_jax.model.learnt import SAME_RATE, Learnt, resolution_of
from nisme_jax.model.noise import plus_variances
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Recording, runs_of
from nisme_jax.persistent.anomalies import AnomalyRows
from nisme_jax.persistent.findings import Attack, Findings
from nisme_jax.persistent.page import Page


def suited(problem: Problem, recording: Recording) -> Problem:
    """`problem` with the noise of any rounding that the clean traces did not have: q² / 12."""
    learnt = problem.mismatch.learnt
    if learnt is None:
        return problem
    trace = recording.window(0, OPENING_ROWS)
    step = np.median(np.diff(trace.time))
    period = problem.mismatch.limits.period
    if not 1 / SAME_RATE <= step / period <= SAME_RATE:
        raise InputError(
            f"the trace's rows are {step:g} s apart, and the model was learnt from rows "
            f"{period:g} s apart. Resample the trace, correct its time unit, or learn at this rate."
        )
    now = np.array([resolution_of(column) for column in trace.outputs.T])
    then = np.array([learnt.column(name).resolution for name in problem.model.outputs])
    noise = plus_variances(np.asarray(problem.noise.measurement), (now > then) * now**2 / 12)
    return replace(problem, noise=problem.noise._replace(measurement=noise))


def allow_for_learning(found: Findings, page: Page, learnt: Learnt) -> None:
    """A learnt model cannot rule out a real change of a kind that it never saw."""
    rows, names = page.catalogue.rows, page.nominal.problem.model.outputs
    before, after = (
        misfit.alarmed(misfit.of_pass(p), learnt) for p in (page.unexplained, page.found)
    )
    found.attacks = list(_credible(found, page, learnt))
    named = np.zeros(rows, int)
    for attack in found.attacks:
        named[attack.first : attack.stop] += 1
    unlisted = np.zeros(rows, bool)
    for anomaly in found.anomalies:
        unlisted[anomaly.first : anomaly.stop] = True

    upset = np.zeros(rows, bool)
    found.anomalies = []
    for first, stop in runs_of(before | after).tolist():
        own = slice(first, stop)
        explained = (
            (named[own] > 0) & (named[own] <= SETTINGS.freed_sensors) & ~after[own] & ~unlisted[own]
        )
        if explained.mean() < 1 - SETTINGS.comparable_share:
            upset[own] = True
            note = "The columns do not behave together as they did in the clean traces."
            if stop - first >= SETTINGS.fills_share * rows:
                note += " This fills the trace, so those may only have been too few or too old."
            suspects = tuple(names[index] for index in _discordant(page.unexplained, own))
            found.anomalies.append(AnomalyRows(first, stop, suspects, note))

    found.attacks = [
        attack
        for attack in found.attacks
        if upset[attack.first : attack.stop].mean() <= 1 / 2 or attack.kind.name == "frozen"
    ]


def _credible(found: Findings, page: Page, learnt: Learnt) -> Iterator[Attack]:
    """The attacks that stand out from their column's noise, doubted if nothing vouches for it."""
    for attack in found.attacks:
        source = page.catalogue.source_of(attack.target)
        name, sigma = page.catalogue.name(source), page.catalogue.signatures.sigma[source]
        if np.mean(attack.signal**2) < SETTINGS.margin * sigma**2:
            found.notes.append(
                f"{name} is off for a long time, but by no more than its noise. Rounding or a new "
                "calibration does that, so it is not named."
            )
        elif learnt.column(name).checked:
            yield attack
        else:
            yield attack.doubted()
            found.notes.append(
                f"No other column vouches for {name}, so its event may be a real change."
            )


def _discordant(found: Pass, rows: slice) -> np.ndarray:
    """The sensors that agree least with all other samples, by a Cauchy loss: lasting ones first."""
    z = deletion_residuals(found)[rows]
    squares = np.maximum(z**2, misfit.averaged(z) ** 2) / SETTINGS.chance_sigmas**2
    loss = np.log1p(squares).sum(0) / np.count_nonzero(z, axis=0).clip(1)
    ranked = np.argsort(-loss, kind="stable")[: SETTINGS.suspects]
    return ranked[loss[ranked] >= SETTINGS.comparable_share * loss.max()]
