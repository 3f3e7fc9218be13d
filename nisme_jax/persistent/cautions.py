"""What the user should know of the terms under which a verdict was reached."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nisme_jax.detect.settings import SETTINGS
from nisme_jax.errors import InputError
from nisme_jax.model.held import OPENING_ROWS, each_once, looks_held
from nisme_jax.model.learnt import resolution_of
from nisme_jax.model.names import listing
from nisme_jax.model.problem import Problem, target_names
from nisme_jax.model.trace import Recording
from nisme_jax.persistent.page import Page

_UNDEFINED_SHARE = 0.02
"""Beyond this share of rows on which the model is NaN, there is no verdict, but a refusal."""
_RANGE_SHARE = 0.1
"""A sample gets a note if it lies beyond the clean traces' range by this share of it."""
_STORED_PRECISION = 1e-6
"""Or by this share of its upper end, if that is more, which allows for rounding."""
_LISTED_COLUMNS = 4
_RANGE_CURE = (
    "Keep roots, logarithms and divisions in range, as in jnp.sqrt(jnp.maximum(x, 1e-9)), and "
    "check initial.mean."
)


def without_held(problem: Problem, recording: Recording) -> tuple[Recording, list[str]]:
    """The trace less the repeats of sensors that look held, and a note if there are any.

    A tuned or learnt model has been fitted to the repeats, and so keeps them.
    """
    if problem.mismatch:
        return recording, []
    opening = recording.window(0, OPENING_ROWS).outputs
    held = [index for index, column in enumerate(opening.T) if looks_held(column)]
    if not held:
        return recording, []
    trace = recording.window(0, len(recording))
    outputs = trace.outputs.copy()
    for index in held:
        outputs[:, index] = each_once(trace.time, outputs[:, index])
    names = listing([problem.model.outputs[index] for index in held])
    note = f"The repeated samples of {names} were left out, as trace.columns.NAME.held would do."
    return replace(trace, outputs=outputs), [note]


def require_defined(page: Page) -> None:
    """Refuse a model that is NaN where the plant is, for more than a few rows."""
    if page.found.steps.undefined.mean() > _UNDEFINED_SHARE:
        raise InputError(f"model: {_undefined(page)} {_RANGE_CURE}")


def notes_of(page: Page) -> Iterator[str]:
    """Those that concern no one finding."""
    time = page.nominal.rows.time
    if unsettled := page.explanation.unsettled:
        first, stop = min(s.first for s in unsettled), max(s.stop for s in unsettled)
        yield (
            f"The search had not settled after {SETTINGS.rounds} rounds, between times "
            f"{time[first]:.13g} and {time[stop - 1]:.13g}. Findings there may be incomplete, and "
            "their rows rough."
        )
    if page.nominal.problem.mismatch.learnt:
        return
    if page.widened:
        yield (
            "The first rows contradict initial.mean, so it was set aside. Correct it, or raise "
            "initial.covariance."
        )
    if undetectable := _undetectable(page):
        yield (
            f"An attack on {listing(undetectable)} would not show in this trace, however long it "
            "lasted. A switch shows only while it carries something. Run `nisme check`."
        )
    if page.found.steps.undefined.any():
        yield f"The model is not always defined: {_undefined(page)} {_RANGE_CURE}"


def out_of_range(problem: Problem, recording: Recording) -> Iterator[str]:
    """A note on the columns that leave the range that was learnt from, if any do."""
    learnt = problem.mismatch.learnt
    if learnt is None:
        return
    trace = recording.window(0, len(recording))
    names = (*problem.model.outputs, *problem.model.inputs)
    found = []
    for name, column in zip(names, (*trace.outputs.T, *trace.inputs.T), strict=True):
        seen = learnt.column(name)
        slack = max(_RANGE_SHARE * (seen.high - seen.low), _STORED_PRECISION * abs(seen.high))
        resolution = resolution_of(column)
        if resolution > seen.resolution:
            slack += resolution / 2
        rows = ((column < seen.low - slack) | (column > seen.high + slack)).sum()
        if rows >= SETTINGS.guard_rows:
            text = f"{name} ({rows:,} rows; learnt from {seen.low:.4g} to {seen.high:.4g})"
            found.append((rows, text))
    if found:
        worst_first = [text for _, text in sorted(found, reverse=True)]
        yield (
            "The data go outside the range that the model was learnt from: "
            f"{listing(worst_first, _LISTED_COLUMNS)}. The model is a guess there, so a finding "
            "may be only a new way of running the plant."
        )


def _undetectable(page: Page) -> list[str]:
    """The listed targets that change no sample, or too little if a switch. Not absent sensors."""
    catalogue = page.catalogue
    names = target_names(page.nominal.problem)
    found = []
    for source, sigma in enumerate(catalogue.signatures.sigma):
        if not catalogue.is_listed(source) or catalogue.kind(source) == "sensor":
            continue
        # Open on all rows, a switch gains rows / (2 σ²), and must pay for two change points.
        is_too_weak = sigma > np.sqrt(catalogue.rows / (4 * SETTINGS.change_nats))
        if sigma == np.inf or (catalogue.is_switch(source) and is_too_weak):
            found.append(names[catalogue.target[source]])
    return found


def _undefined(page: Page) -> str:
    rows = np.flatnonzero(page.found.steps.undefined)
    return (
        f"its equations gave NaN or infinity at the estimated state on {len(rows):,} rows, first "
        f"at time {page.nominal.rows.time[rows[0]]:.13g}."
    )
