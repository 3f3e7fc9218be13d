"""Estimation: from a problem and a recording to a verdict."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.io.traces.given import as_recording
from nisme_jax.io.traces.store import TraceFile
from nisme_jax.model.modes import Mode
from nisme_jax.model.options import Options
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem, event_names, require_problem, target_names
from nisme_jax.model.trace import Recording
from nisme_jax.model.validate import cautions, loses_time, validate
from nisme_jax.results.devices import by_device
from nisme_jax.results.verdict import Estimates, ModeScore, Part, Progress, Summary, join

_DEFAULTS = Options()


@dataclass(frozen=True, eq=False)
class Result:
    """What `estimate` found: `estimates` row by row, and the `summary` with its events."""

    problem: Problem
    trace: Recording
    estimates: Estimates
    summary: Summary

    def to_frame(self) -> Any:
        """The columns of `estimates.csv` as a Polars data frame, with null for the unknown."""
        import polars

        return polars.DataFrame(result_columns(self.problem, self.estimates), nan_to_null=True)


def estimate(
    problem: Problem, trace: Any, options: Options = _DEFAULTS, *, progress: Progress | None = None
) -> Result:
    """Find the attacks in `trace`, and the true states.

    `trace` is a `Trace`, an opened trace file, or a table with a `time` column and one for each
    input and output: a pandas or Polars data frame, or a dict of arrays.
    """
    require_problem(problem)
    trace = as_recording(trace, problem.model)
    parts = list(estimate_in_parts(problem, trace, options, progress=progress))
    estimates = join([part.estimates for part in parts if part.estimates is not None])
    assert parts[-1].summary is not None
    trace = trace.in_memory() if isinstance(trace, TraceFile) else trace  # it may be closed next
    return Result(problem, trace, estimates, parts[-1].summary)


def estimate_in_parts(
    problem: Problem,
    recording: Recording,
    options: Options = _DEFAULTS,
    *,
    resume: Mapping[str, np.ndarray] | None = None,
    progress: Progress | None = None,
) -> Iterator[Part]:
    """`estimate` in instalments, for a recording too long to hold the results of.

    Given a part's checkpoint as `resume`, it yields exactly the parts after that one.
    """
    with arithmetic():
        validate(problem, recording)
        notes = cautions(problem, recording)
        if (
            options.rule == "paper"
            and options.precision == "float32"
            and loses_time(problem.model, recording)
        ):
            options = replace(options, precision="float64")
            notes.append(
                "The model uses t, and float32 cannot hold this trace's times, so float64 was "
                "used. Bring them near 0 with trace.columns.time.offset."
            )
    if options.rule != "paper" and options.precision == "float32":
        notes.append("bank.precision is for the paper's rule. This one computed in float64.")
    rule = _paper if options.rule == "paper" else _persistent
    parts = rule(problem, recording, options, resume, progress or (lambda *_: None))
    precision = options.precision if options.rule == "paper" else "float64"
    while True:
        with arithmetic(precision):  # never left on while the caller's code runs
            part = next(parts, None)
        if part is None:
            return
        if (summary := part.summary) is not None:
            part = part._replace(summary=replace(summary, notes=(*notes, *summary.notes)))
        yield by_device(problem, part)


def result_columns(problem: Problem, estimates: Estimates) -> dict[str, np.ndarray]:
    """The columns of `estimates.csv`, in order."""
    states, targets = problem.model.states, target_names(problem)
    columns = {"time": estimates.time}
    for kind, names in (
        ("state", states),
        ("state_sd", states),
        ("attack", targets[: len(problem.channels)]),
        ("attack_sd", targets[: len(problem.channels)]),
        ("active", event_names(problem)),
    ):
        table = np.ascontiguousarray(
            getattr(estimates, kind).T, np.int8 if kind == "active" else float
        )
        columns |= {f"{kind}.{name}": column for name, column in zip(names, table, strict=True)}
    return columns


def _persistent(
    problem: Problem, recording: Recording, options: Options, *run: Any
) -> Iterator[Part]:
    from nisme_jax.persistent import PersistentRule

    yield from PersistentRule(problem, recording, options).run(*run)


def _paper(problem: Problem, recording: Recording, options: Options, *run: Any) -> Iterator[Part]:
    from nisme_jax.analysis import select_modes
    from nisme_jax.bank.rule import PaperRule

    period = options.reduce_every or len(recording)
    selections = [
        select_modes(problem, options, recording, start + (start > 0), start + period + 1)
        for start in range(0, len(recording) - 1, period)
    ]
    left_out: dict[Mode, str] = {}
    notes = list(dict.fromkeys(note for selection in selections for note in selection.notes))
    for selection in selections:
        left_out |= selection.left_out
        if not selection.modes:
            causes = [f"[{', '.join(m)}]: {why}." for m, why in selection.left_out.items()][:3]
            raise InputError(" ".join(["bank.modes: no mode can be estimated.", *causes, *notes]))
    rule = PaperRule(problem, recording, options, [selection.modes for selection in selections])
    unused = [ModeScore(m, 0.0, left_out=why) for m, why in left_out.items() if m not in rule.modes]
    for part in rule.run(*run):
        if (summary := part.summary) is not None:
            modes, told = (*summary.modes, *unused), (*notes, *summary.notes)
            part = part._replace(summary=replace(summary, modes=modes, notes=told))
        yield part
