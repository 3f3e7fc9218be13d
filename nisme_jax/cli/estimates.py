"""`nisme estimate`: run the jobs, and print what they found."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from nisme_jax.cli.console import print_table, printable, progress, say
from nisme_jax.cli.verdicts import BATCH_HEADER, batch_cells, print_verdict
from nisme_jax.errors import InputError
from nisme_jax.io.config import Config
from nisme_jax.model.problem import target_names
from nisme_jax.results.verdict import Progress
from nisme_jax.runs.batch import INDEX_TABLE, JobOutcome, attempt, plan, write_index
from nisme_jax.runs.cluster import run_on_cluster
from nisme_jax.runs.job import run_job
from nisme_jax.runs.publish import REPORT, Job


def estimate_one(config: Config, job: Job, scheduler: str | None) -> int:
    with progress() as advance:
        if scheduler:
            [(_, outcome)] = run_on_cluster(scheduler, config, [job], say)
        else:
            outcome = JobOutcome("done", run_job(config, job, progress=advance, tell=say))
    _remark(outcome, "")
    if outcome.summary:
        print_verdict(outcome.summary, searched=bool(target_names(config.problem)))
        report = f" Open {job.folder / REPORT}" if job.report else ""
        print(printable(f"Results are in {job.folder}.{report}"))
    return _status([outcome])


def estimate_batch(config: Config, traces: Sequence[Path], like: Job, scheduler: str | None) -> int:
    if like.truth:
        raise InputError("--truth is for one trace. In a batch, name each truth TRACE_truth.csv.")
    jobs, ended = plan(config, traces, like), {}
    if skipped := len(traces) - len(jobs):
        say(f"{skipped} of the files are repeats, or the truths of others: they are not estimated.")
    with progress() as advance:
        advance("Traces", 0, len(jobs))
        for index, outcome in (
            run_on_cluster(scheduler, config, jobs, say)
            if scheduler
            else _run_here(config, jobs, advance)
        ):
            ended[index] = outcome
            _remark(outcome, f"{jobs[index].trace}: ")
            advance("Traces", len(ended), len(jobs))
    outcomes = [ended[index] for index in range(len(jobs))]
    write_index(like.folder, jobs, outcomes)
    rows = [[str(job.trace), *_verdict(ended[index])] for index, job in enumerate(jobs)]
    print_table(["trace", *BATCH_HEADER], rows)
    done = sum(outcome.status == "done" for outcome in outcomes)
    print(printable(f"{done} of {len(jobs)} traces are done. See {like.folder / INDEX_TABLE}"))
    return _status(outcomes)


def _run_here(
    config: Config, jobs: Sequence[Job], advance: Progress
) -> Iterator[tuple[int, JobOutcome]]:
    for index, job in enumerate(jobs):

        def within(stage: str, done: int, total: int, index: int = index) -> None:
            advance(f"Trace {index + 1} of {len(jobs)}, {stage}", done, total)

        yield index, attempt(config, job, within)


def _remark(outcome: JobOutcome, place: str) -> None:
    for remark in outcome.remarks:
        say(place + remark)
    for note in outcome.summary.notes if outcome.summary else ():
        say(f"Warning: {place}{note}")
    if outcome.error:
        named = outcome.error.startswith(place.removesuffix(": "))
        say(f"Error: {'' if named else place}{outcome.error}")


def _verdict(outcome: JobOutcome) -> list[str]:
    return batch_cells(outcome.summary) if outcome.summary else ["", f"({outcome.status})", "", ""]


def _status(outcomes: Sequence[JobOutcome]) -> int:
    statuses = {outcome.status for outcome in outcomes}
    return 1 if "failed" in statuses else 2 if "refused" in statuses else 0
