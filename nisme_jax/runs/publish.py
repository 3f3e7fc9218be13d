"""The files of a result: drafted out of sight, then moved into place together."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.estimate import result_columns
from nisme_jax.io.config import Config
from nisme_jax.io.results import provenance
from nisme_jax.io.results.checkpoint import Journal
from nisme_jax.io.results.files import write_whole
from nisme_jax.io.results.summary import summary_from_json, summary_to_json, to_json
from nisme_jax.io.results.tables import (
    Columns,
    anomaly_columns,
    event_columns,
    truth_path,
    write_table,
)
from nisme_jax.io.traces import TraceFile, read_truth
from nisme_jax.model.problem import Problem
from nisme_jax.report.digest import Digest
from nisme_jax.report.page import render_report
from nisme_jax.results.verdict import Summary

MAX_TRUTH_BYTES = 32 * 2**20
"""A truth is held in memory, so a larger one is read only when the user names it."""
REPORT, SUMMARY = "report.html", "summary.json"
_OPTIONAL = ("estimates.csv", "estimates.parquet", REPORT)


@dataclass(frozen=True, kw_only=True)
class Job:
    """A trace, and what to write for it.

    Attributes:
        format: of the estimates, `"csv"` or `"parquet"`.
        truth: to show in the report; by default the one beside the trace, if any.
        about: a sentence to stand under the report's title.
        skip_finished: leave a result alone if it was made from the same inputs.
        fresh: use nothing that an earlier run left.
    """

    trace: Path
    folder: Path
    format: str = "csv"
    report: bool = True
    truth: Path | None = None
    about: str = ""
    skip_finished: bool = False
    fresh: bool = False

    def names(self) -> list[str]:
        """The result's files. The summary comes last: its presence marks a complete result."""
        tables = [f"estimates.{self.format}", "events.csv", "anomalies.csv"]
        return [*tables, *([REPORT] if self.report else []), provenance.NAME, SUMMARY]

    def outputs(self) -> list[Path]:
        """The files that it replaces or removes."""
        earlier = provenance.read_provenance(self.folder).get("files", {})
        stale = [name for name in _OPTIONAL if name in earlier and name not in self.names()]
        return [self.folder / name for name in (*stale, *self.names())]

    def inputs(self) -> list[Path]:
        return [self.trace, *filter(None, [self.shown_truth()])]

    def shown_truth(self) -> Path | None:
        beside = truth_path(self.trace)
        return self.truth or (beside if os.path.isfile(beside) else None)


def load_truth(
    job: Job, problem: Problem, tell: Callable[[str], None]
) -> dict[str, np.ndarray] | None:
    """The truth for the report. One that was only found, not named, never stops a run."""
    if not job.report or (path := job.shown_truth()) is None:
        return None
    if job.truth:
        return read_truth(path, problem)
    if path.stat().st_size > MAX_TRUTH_BYTES:
        tell(f"{path} is large, so the report leaves it out. Name it with --truth to show it.")
        return None
    try:
        return read_truth(path, problem)
    except InputError as error:
        tell(f"The report leaves out the truth: {error}")
        return None


def publish(
    config: Config,
    job: Job,
    draft: Path,
    trace: TraceFile,
    truth: dict[str, np.ndarray] | None,
    journal: Journal,
    summary: Summary,
    origin: dict[str, Any],
) -> None:
    problem = config.problem
    digest = Digest(problem, len(trace)) if job.report else None

    def chunks() -> Iterator[Columns]:
        stop = 0
        for estimates in journal.estimates():
            start, stop = stop, stop + len(estimates.time)
            if digest:
                digest.add(estimates, trace.window(start, stop), truth)
            yield {**result_columns(problem, estimates), "time": trace.time_labels(start, stop)}

    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    write_table(draft / f"estimates.{job.format}", chunks())
    write_table(draft / "events.csv", [event_columns(summary.events, trace)])
    write_table(draft / "anomalies.csv", [anomaly_columns(summary.anomalies, trace)])
    write_whole(draft / SUMMARY, summary_to_json(summary, outputs=problem.model.outputs))
    if digest:
        page = render_report(
            digest, summary, job.trace.name, about=job.about, time_labels=trace.time_labels
        )
        write_whole(draft / REPORT, page)
    record = {
        "version": provenance.VERSION,
        "nisme_jax": version("nisme-jax"),
        "config": config.path.name,
        "overrides": config.overrides,
        **origin,
        "truth": _truth_digest(job),
        "files": {file.name: file.stat().st_size for file in sorted(draft.iterdir())},
    }
    write_whole(draft / provenance.NAME, to_json(record))
    # The old files go first, so that the folder never holds a mix of two runs.
    _set_aside(job.outputs(), draft / "replaced")
    for name in job.names():
        (draft / name).replace(job.folder / name)


def _set_aside(paths: Sequence[Path], folder: Path) -> None:
    """All of them or none. On Windows, a file that is open elsewhere cannot be moved."""
    folder.mkdir()
    with ExitStack() as undo:
        for path in filter(os.path.lexists, reversed(paths)):
            try:
                path.replace(folder / path.name)
            except PermissionError as error:
                raise PermissionError(
                    error.errno, "it is open in another program, or protected", str(path)
                ) from None
            undo.callback((folder / path.name).replace, path)
        undo.pop_all()


def finished_summary(job: Job, settings: str) -> Summary | None:
    """The verdict in the job's folder, if all its files are there and its inputs are unchanged."""
    record = provenance.read_provenance(job.folder)
    if record.get("settings") != settings or job.trace.name not in record["trace"]:
        return None
    try:
        names = [name for name in job.names() if name != provenance.NAME]
        current = {
            "files": {name: (job.folder / name).stat().st_size for name in names},
            "trace": provenance.digests(job.trace.parent / name for name in record["trace"]),
            "truth": _truth_digest(job),
        }
        if any(record.get(key) != value for key, value in current.items()):
            return None
        return summary_from_json((job.folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def _truth_digest(job: Job) -> dict[str, str]:
    return provenance.digests(filter(None, [job.shown_truth()] if job.report else []))
