"""Learning: from clean recordings, with no equations, to a problem for `estimate`."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.io.traces.format import AS_FOUND, TraceFormat
from nisme_jax.learning.arx import Fit, fit_arx, usable
from nisme_jax.learning.calibrate import calibrated, contaminated
from nisme_jax.learning.columns import Recordings, read_recordings
from nisme_jax.learning.realise import problem_of
from nisme_jax.learning.redundancy import CHECKED, redundancy_of
from nisme_jax.learning.result import ColumnFit, Learning
from nisme_jax.learning.samples import Samples, samples_of
from nisme_jax.model.learnt import SAME_RATE, seen_of
from nisme_jax.model.mismatch import Mismatch
from nisme_jax.model.names import listing
from nisme_jax.model.options import Options
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace, runs_of
from nisme_jax.results.verdict import Progress

FEWEST_ROWS = 100
_FOLDS, _FEWEST_FOLDS, _SHORTEST_PIECE = 5, 3, 32
_ROWS_A_COLUMN = 5
"""With fewer, the recordings cannot have shown all the ways in which the columns move together."""


def learn(
    traces: Any,
    inputs: Sequence[str] = (),
    ignore: Sequence[str] = (),
    *,
    format: TraceFormat = AS_FOUND,
    progress: Progress | None = None,
) -> Learning:
    """Fit a model, its noise and its false-alarm limits to clean recordings.

    Args:
        traces: a data frame with a `time` column, a file's path, or a list of them.
        inputs: names or patterns of the columns that drive the plant and are trusted.
        ignore: those of the columns to leave out. Every other column of numbers is a sensor.
        format: how the recordings were saved.
        progress: called with a stage's name, the work done in it and its total.
    """
    given = list(traces) if isinstance(traces, list | tuple) else [traces]
    if not given:
        raise InputError("there is no recording to learn from. Give at least one.")
    report = progress or (lambda stage, done, total: None)
    sources = [Path(one) if isinstance(one, str | os.PathLike) else one for one in given]
    data = read_recordings(sources, inputs, ignore, format)
    labels = [
        str(s) if isinstance(s, Path) else f"data frame {i}" for i, s in enumerate(sources, 1)
    ]
    period, samples = _period(data.traces, labels), samples_of(data.traces)

    report("Fitting", 0, 1)
    aside = np.zeros(len(samples.values), bool)
    for last in (False, True):
        folds = _folds(samples, aside, labels)
        redundancy = redundancy_of(samples, folds)
        fit = fit_arx(samples, redundancy.wanders, folds)
        if last or not (aside := contaminated(fit.white)).any():
            break

    report("Measuring innocent residuals", 0, 1)
    with arithmetic():
        limits, learnt, smallest = calibrated(list(_pieces(data, samples, fit, folds)), period)
    table = np.vstack([np.hstack([trace.outputs, trace.inputs]) for trace in data.traces])
    table = np.where(samples.known, table, np.nan)[~aside]
    enough = len(table) >= _ROWS_A_COLUMN * table.shape[1]
    checked = np.pad((redundancy.explained >= CHECKED) & enough, (0, len(data.inputs))).tolist()
    few = f"With under {_ROWS_A_COLUMN} rows for each column, no column can vouch for another."
    seen = tuple(map(seen_of, [*data.outputs, *data.inputs], table.T, checked))
    mismatch = Mismatch(limits=limits, learnt=replace(learnt, columns=seen))
    problem = problem_of(fit.whole, fit.form, samples, data.outputs, data.inputs)
    errors = np.sqrt(fit.whole.covariance.diagonal()) * samples.scale[: len(data.outputs)]
    kinds = map(_kind, table.T, redundancy.wanders)
    figures = errors.tolist(), redundancy.explained.tolist(), checked, smallest.tolist()
    return Learning(
        problem=replace(problem, mismatch=mismatch),
        options=Options(),
        columns=tuple(map(ColumnFit, data.outputs, kinds, *figures)),
        rows=len(table),
        order=fit.form.order,
        false_alarms=1 + len(runs_of(aside)),
        notes=(*data.notes, *_set_aside(data, samples, aside, labels), *[few] * (not enough)),
    )


def _period(traces: Sequence[Trace], labels: Sequence[str]) -> float:
    steps = [float(np.median(np.diff(trace.time))) for trace in traces]
    if max(steps) > SAME_RATE * min(steps):
        raise InputError(
            f"{labels[steps.index(max(steps))]}: its rows are {max(steps):g} s apart, and those of "
            f"{labels[steps.index(min(steps))]} {min(steps):g} s. Resample them to one rate."
        )
    return float(np.median(steps))


def _folds(samples: Samples, aside: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    """Consecutive blocks with equal shares of the usable rows; −1 for what is set aside."""
    counts = np.cumsum(usable(samples, -1 * aside))
    runs = np.diff(np.flatnonzero(np.append(~samples.linked | aside, True)))
    rows = int(runs[runs >= _SHORTEST_PIECE].sum())
    if rows < FEWEST_ROWS or counts[-1] < FEWEST_ROWS / 2:
        raise InputError(
            f"{listing(labels, 3)}: too little data to learn from. There are "
            f"{min(rows, 2 * counts[-1])} rows in unbroken runs of {_SHORTEST_PIECE} or more. Give "
            f"at least {FEWEST_ROWS}, and better a few thousand that show all that the plant does."
        )
    count = int(np.clip(counts[-1] // _SHORTEST_PIECE, _FEWEST_FOLDS, _FOLDS))
    return np.where(aside, -1, (counts - 1).clip(0) * count // counts[-1])


def _pieces(
    data: Recordings, samples: Samples, fit: Fit, folds: np.ndarray
) -> Iterator[tuple[Problem, Trace]]:
    """Each fold's rows in each recording, with the problem that has not seen them."""
    ends = np.cumsum([len(trace) for trace in data.traces])[:-1]
    for fold, arx in enumerate(fit.folds):
        problem = problem_of(arx, fit.form, samples, data.outputs, data.inputs)
        for trace, held in zip(data.traces, np.split(folds == fold, ends), strict=True):
            for first, stop in runs_of(held).tolist():
                if stop - first >= _SHORTEST_PIECE // 2:
                    yield problem, trace.window(first, stop)


def _kind(column: np.ndarray, wanders: bool) -> str:
    levels = len(np.unique(column[~np.isnan(column)]))
    return "constant" if levels < 2 else "wanders" if wanders else "on/off" if levels == 2 else ""


def _set_aside(
    data: Recordings, samples: Samples, aside: np.ndarray, labels: Sequence[str]
) -> Iterator[str]:
    ends = np.cumsum([len(trace) for trace in data.traces])[:-1]
    for label, own in zip(labels, np.split(aside, ends), strict=True):
        if spans := [f"{first + 1:,} to {stop:,}" for first, stop in runs_of(own).tolist()]:
            yield (
                f"{label}: rows {', '.join(spans)} of the data do not look clean, and were set "
                "aside. If they are, add recordings in which the same happens again."
            )
    missing = sum(np.isnan(trace.outputs).sum() for trace in data.traces)
    if spikes := (~samples.known).sum() - missing:
        yield f"Lone spikes that were left out: {spikes:,}."
