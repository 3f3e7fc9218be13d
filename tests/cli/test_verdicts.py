"""Findings on the console and in the files, and results that an earlier release left."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

from nisme_jax.io.results import checkpoint, provenance
from nisme_jax.io.results.summary import summary_from_json
from nisme_jax.results.verdict import Anomaly, Event, Health, Outliers
from nisme_jax.runs import job, publish

JUMP = Anomaly(70.0, 79.0, 70, 79, ("=u", "x"), "-2 was added, and stayed.")
OFFSET = Event("y", 30.0, 59.0, 30, 59, 2.0, 2.1, 0.99999)
STRAY = (Outliers("y", 1, ((5, 5),)), Outliers("z", 3, ((8, 9), (20, 20))))


@pytest.fixture
def finds(monkeypatch):
    """Replaces fields of every summary that the estimator gives."""

    def set_fields(estimate=job._estimate, **fields):
        monkeypatch.setattr(job, "_estimate", lambda *given: replace(estimate(*given), **fields))

    return set_fields


def test_an_anomaly_is_printed_and_stored_with_the_traces_times(nisme, finds):
    dates = [f"2024-03-01T12:{row // 60:02}:{row % 60:02}+01:00" for row in range(100)]
    pl.read_csv("run.csv").with_columns(time=pl.Series(dates)).write_csv("dated.csv")
    nisme("estimate plant.toml dated.csv -o out --no-report")
    assert Path("out/anomalies.csv").read_text() == "start,end,first_row,last_row,suspects,note\n"
    finds(events=(), anomalies=(JUMP,))
    out = nisme("estimate plant.toml dated.csv -o out").out
    assert "No attack" not in out and JUMP.note in out
    assert f"Anomaly, {dates[70]} to {dates[79]}. Suspects: =u or x." in out
    assert f"70 s ({dates[70]}) to 79 s ({dates[79]})" in Path("out/report.html").read_text("utf-8")
    row = (dates[70], dates[79], 70, 79, "'=u, x", f"'{JUMP.note}")
    assert pl.read_csv("out/anomalies.csv").rows() == [row]
    [stored] = json.loads(Path("out/summary.json").read_text())["anomalies"]
    assert stored == {**vars(JUMP), "suspects": ["=u", "x"], "dates": [dates[70], dates[79]]}


def test_the_console_says_how_sure_what_was_too_small_and_what_the_fit_leans_on(nisme, finds):
    finds(
        events=(OFFSET, replace(OFFSET, probability=0.95), replace(OFFSET, probability=0.5)),
        below_min_size=(replace(OFFSET, name="z", size=0.01),),
        health_without_events=Health(False, 0.3, 2.0, (0.0, 0.0)),
    )
    out = " ".join(nisme("estimate plant.toml run.csv -o out --no-report").out.split())
    for words in ("over 99.9% attacked", "95% probably attacked", "50% possibly attacked"):
        assert f"y 30 59 2 {words}" in out
    assert "z 30 59 0.01" in out.split("min_size")[1] and "70% without them" in out


def test_a_model_that_does_not_fit_is_not_said_to_lean_on_its_events(nisme, finds):
    misfit = Health(False, 0.8, 9.0, (0.0, 0.0))
    finds(events=(OFFSET,), health=misfit, health_without_events=misfit)
    out = nisme("estimate plant.toml run.csv -o out --no-report").out
    assert "No verdict" in out and "leans" not in out


@pytest.mark.parametrize(
    ("rule", "advice"), [("paper", "trace.columns.z.held = true"), ("persistent", "were left out")]
)
def test_undeclared_held_samples_get_one_note(nisme, rule, advice):
    held = pl.col("z").gather(pl.int_range(pl.len()) // 4 * 4)
    pl.read_csv("run.csv").with_columns(held).write_csv("held.csv")
    err = nisme(f"estimate plant.toml held.csv -o out --no-report --set decision.rule={rule}").err
    [note] = [line for line in err.splitlines() if ".held" in line]
    assert advice in note


def test_a_batch_counts_anomalies_also_when_it_is_up_to_date(nisme, finds):
    finds(events=(replace(OFFSET, probability=0.95),), anomalies=(JUMP,))
    shutil.copy("run.csv", "copy.csv")
    first, again = (nisme("estimate plant.toml run.csv copy.csv -o out") for _ in range(2))
    assert again.err.count("up to date") == 2 and again.out == first.out
    assert "run.csv 1 y (probably attacked) 1 (=u)" in " ".join(first.out.split())
    index = pl.read_csv("out/index.csv")
    assert index.columns[8:11] == ["error", "anomalies", "suspects"]
    assert index["anomalies", "suspects"].row(0) == (1, "'=u")


def test_wild_samples_are_counted_on_the_console_in_the_summary_and_on_the_page(nisme):
    wild = pl.col("z") + 5.0 * pl.int_range(pl.len()).is_in([10, 80])
    pl.read_csv("run.csv").with_columns(wild).write_csv("wild.csv")
    out = nisme("estimate plant.toml wild.csv -o out --set decision.rule=persistent").out
    assert "2 samples, of z (2)." in out and "settle" not in out
    stored = json.loads(Path("out/summary.json").read_text())
    assert stored["outliers"] == [{"name": "z", "samples": 2, "rows": [[10, 10], [80, 80]]}]
    assert stored["settled"] is True
    page = Path("out/report.html").read_text("utf-8")
    assert "2 samples, of z (2)." in page and 'title="set aside"' in page


@pytest.mark.parametrize("events", [(), (OFFSET,)])
def test_a_search_that_did_not_settle_says_so_and_clears_nothing(nisme, finds, events):
    finds(events=events, settled=False)
    out = nisme("estimate plant.toml run.csv -o out --no-report").out
    assert "did not settle" in out and "No attack" not in out
    assert json.loads(Path("out/summary.json").read_text())["settled"] is False


def test_a_batch_tells_what_was_set_aside_or_unsettled_also_when_it_is_up_to_date(nisme, finds):
    finds(events=(), outliers=STRAY, settled=False)
    shutil.copy("run.csv", "copy.csv")
    first, again = (nisme("estimate plant.toml run.csv copy.csv -o out") for _ in range(2))
    assert again.err.count("up to date") == 2 and again.out == first.out
    assert "run.csv 0 (the search did not settle) 0 4" in " ".join(first.out.split())
    assert pl.read_csv("out/index.csv")["outliers", "settled"].row(0) == (4, 0)
    page = Path("out/index.html").read_text("utf-8")
    assert "No clear verdict on 2 of 2" in page and "4 samples, of z (3) and y (1)." in page


@pytest.mark.parametrize(("commit", "version"), [("8c4824a", "0.1.0"), ("05cbf22", "0.2.0")])
def test_the_released_results_open_whole_and_a_batch_redoes_them(nisme, shared, commit, version):
    release = shared / "released" / commit
    stored = (release / "results/summary.json").read_text()
    summary = summary_from_json(stored)
    assert [event.size for event in summary.events] == [
        event["size"] for event in json.loads(stored)["events"]
    ]
    assert summary.anomalies == summary.below_min_size == summary.outliers == ()
    assert summary.settled
    assert (summary.health_without_events is None) == (version == "0.1.0")
    assert provenance.read_provenance(release / "results")["nisme_jax"] == version
    Path("out/run").mkdir(parents=True)
    for file in (release / "results").iterdir():
        shutil.copyfile(file, Path("out/run", file.name))
    shutil.copy("run.csv", "copy.csv")
    assert "up to date" not in nisme("estimate plant.toml run.csv copy.csv -o out --no-report").err
    assert pl.read_csv("out/run/events.csv")["name"].to_list() == ["y"]


def test_another_versions_results_and_unfinished_runs_are_redone(nisme, monkeypatch, contents):
    def stop_at_the_second(config, given, *rest, publish=publish.publish):
        if given.trace.name == "copy.csv":
            raise KeyboardInterrupt
        publish(config, given, *rest)

    shutil.copy("run.csv", "copy.csv")
    command = "estimate plant.toml run.csv copy.csv --no-report -o"
    with monkeypatch.context() as earlier:
        for module in (checkpoint, provenance, publish):
            earlier.setattr(module, "version", lambda name: "0.2.0")
        earlier.setattr(job, "CHECKPOINT_SECONDS", 0.0)
        earlier.setattr(job, "publish", stop_at_the_second)
        nisme(command, "out", status=1)
    said = nisme(command, "out").err
    assert "copy.csv: An unfinished run was found, but it is from another version" in said
    assert "up to date" not in said and "Resuming" not in said
    nisme(command, "whole")
    assert contents("out") == contents("whole")


def test_the_papers_rule_says_that_it_leaves_the_mismatch_out(nisme):
    ran = nisme("estimate plant.toml run.csv -o out --no-report --set mismatch.bias.y.sd=0.1")
    assert "does not use [mismatch]" in ran.err


def test_a_result_that_is_open_elsewhere_leaves_the_old_one_whole(nisme, finds, monkeypatch):
    finds(events=(OFFSET,))
    nisme("estimate plant.toml run.csv -o out --no-report")
    before, move = {path: path.read_bytes() for path in Path("out").iterdir()}, Path.replace

    def as_on_windows(path, target):
        if path == Path("out/estimates.csv"):
            raise PermissionError(13, "The process cannot access the file")
        return move(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    finds(events=())
    assert (
        "open in another program"
        in nisme("estimate plant.toml run.csv -o out --no-report", status=1).err
    )
    assert {path: path.read_bytes() for path in Path("out").iterdir() if path.is_file()} == before
