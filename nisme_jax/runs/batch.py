"""Many traces: a folder for each, and one index."""

import dataclasses
import errno
import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from nisme_jax.errors import InputError
from nisme_jax.io.config import Config
from nisme_jax.io.results.files import check_outputs, make_folder, write_whole
from nisme_jax.io.results.tables import as_text, truth_path, write_table
from nisme_jax.report.page import IndexEntry, render_index
from nisme_jax.report.words import set_aside, suspects
from nisme_jax.results.verdict import Progress, Summary
from nisme_jax.runs.job import run_job
from nisme_jax.runs.publish import REPORT, Job

INDEX_TABLE, INDEX_PAGE = "index.csv", "index.html"


class JobOutcome(NamedTuple):
    """How one job ended: `status` is `"done"`, `"refused"` (bad input) or `"failed"`."""

    status: str
    summary: Summary | None = None
    error: str | None = None
    remarks: tuple[str, ...] = ()


def plan(config: Config, traces: Sequence[Path], like: Job) -> list[Job]:
    """A job for each trace, below `like.folder`. Repeats, and the traces' truths, are left out."""
    distinct: dict[str, Path] = {}
    for trace in traces:
        distinct.setdefault(os.path.abspath(trace), trace)
    truths = {os.path.abspath(truth_path(trace)) for trace in traces}
    kept = [trace for path, trace in distinct.items() if path not in truths]
    jobs = [
        dataclasses.replace(like, trace=trace, folder=like.folder / name, skip_finished=True)
        for trace, name in zip(kept, folder_names(kept), strict=True)
    ]
    outputs = [like.folder / INDEX_TABLE, like.folder / INDEX_PAGE]
    outputs += [path for job in jobs for path in job.outputs()]
    check_outputs(outputs, [config.path, *config.files, *traces])
    make_folder(like.folder)
    return jobs


def folder_names(traces: Sequence[Path]) -> list[str]:
    """Each trace's stem. Alike stems gain their parent folders, then their suffix, then a number.

    Names that differ only in case count as alike, as they do on Windows and macOS.
    """
    paths = [Path(os.path.abspath(trace)) for trace in traces]
    groups: dict[str, list[int]] = {}
    for index, path in enumerate(paths):
        groups.setdefault(path.stem.casefold(), []).append(index)
    taken, names = {"", ".", "..", INDEX_TABLE, INDEX_PAGE}, [""] * len(paths)
    for group in sorted(groups.values(), key=len):  # a stem that is alone keeps its name
        group.sort(key=lambda index: paths[index])
        parents = [paths[index].parent.parts[1:] for index in group]
        shared = len(os.path.commonprefix(parents))
        wanted = [
            "_".join([*parts[shared:], paths[index].stem])
            for index, parts in zip(group, parents, strict=True)
        ]
        counts = Counter(name.casefold() for name in wanted)
        for index, name in zip(group, wanted, strict=True):
            if counts[name.casefold()] > 1:
                name += paths[index].suffix.replace(".", "_")
            names[index], number = name, 1
            while names[index].casefold() in taken:
                names[index] = f"{name}_{(number := number + 1)}"
            taken.add(names[index].casefold())
    return names


def attempt(
    config: Config, job: Job, progress: Progress | None = None, *, wait: bool = False
) -> JobOutcome:
    """Run one job. Only a full disk, which would stop all the others too, is raised."""
    remarks: list[str] = []
    try:
        summary = run_job(config, job, progress=progress, tell=remarks.append, wait=wait)
    except InputError as error:
        return JobOutcome("refused", error=str(error))
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        return JobOutcome("failed", error=f"{type(error).__name__}: {error}")
    return JobOutcome("done", summary, remarks=tuple(remarks))


def write_index(folder: Path, jobs: Sequence[Job], outcomes: Sequence[JobOutcome]) -> None:
    pairs = list(zip(jobs, outcomes, strict=True))

    def verdicts(cell: Callable[[Summary], object]) -> list[object]:
        return [outcome.summary and cell(outcome.summary) for outcome in outcomes]

    table = {
        "trace": [as_text(str(job.trace)) for job in jobs],
        "folder": [outcome.summary and as_text(job.folder.name) for job, outcome in pairs],
        "status": [outcome.status for outcome in outcomes],
        "rows": verdicts(lambda summary: summary.rows),
        "events": verdicts(lambda summary: len(summary.events)),
        "attacked": verdicts(lambda summary: as_text(", ".join(_attacked(summary)))),
        "fits": verdicts(lambda summary: int(summary.health.fits)),
        "warnings": verdicts(lambda summary: len(summary.notes)),
        "error": [as_text(outcome.error or "") for outcome in outcomes],
        "anomalies": verdicts(lambda summary: len(summary.anomalies)),
        "suspects": verdicts(lambda summary: as_text(", ".join(suspects(summary)))),
        "outliers": verdicts(set_aside),
        "settled": verdicts(lambda summary: int(summary.settled)),
    }
    write_table(folder / INDEX_TABLE, [table])
    if jobs[0].report:
        entries = [
            IndexEntry(
                name=str(job.trace),
                link=f"{job.folder.name}/{REPORT}" if outcome.summary else None,
                summary=outcome.summary,
                error=outcome.error,
            )
            for job, outcome in pairs
        ]
        write_whole(folder / INDEX_PAGE, render_index(entries))


def _attacked(summary: Summary) -> list[str]:
    return list(dict.fromkeys(event.name for event in summary.events))
