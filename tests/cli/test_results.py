import json
import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from nisme_jax.estimate import estimate
from nisme_jax.io.config import load_config
from nisme_jax.io.results.files import locked

TABLES = ["anomalies.csv", "estimates.csv", "events.csv"]
FILES = [*TABLES, "provenance.json", "report.html", "summary.json"]


def test_the_files_hold_the_librarys_result_to_the_last_bit(nisme):
    ran = nisme("estimate plant.toml run.csv -o out")
    assert sorted(os.listdir("out")) == FILES
    assert ran.out.splitlines()[1].split()[:3] == ["y", "30", "59"]
    config = load_config("plant.toml")
    result = estimate(config.problem, pl.read_csv("run.csv"), config.options)
    assert pl.read_csv("out/estimates.csv").rows() == result.to_frame().rows()
    [event] = pl.read_csv("out/events.csv").rows(named=True)
    assert (event["name"], event["start"], event["end"]) == ("y", 30, 59)
    assert event["size"] == pytest.approx(2, abs=0.01)
    summary = json.loads(Path("out/summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["version"] == 1
    assert [mode["attacked"] for mode in summary["modes"]] == [[], ["y"]]
    assert summary["modes"][1]["log_likelihood"] == result.summary.modes[1].log_likelihood


def test_parquet_replaces_the_earlier_result_and_nothing_else(nisme):
    nisme("estimate plant.toml run.csv -o out")
    table = pl.read_csv("out/estimates.csv")
    Path("out/notes.txt").write_text("mine")
    nisme("estimate plant.toml run.csv -o out --format parquet --no-report")
    assert pl.read_parquet("out/estimates.parquet").equals(table)
    assert set(os.listdir("out")) ^ set(FILES) == {
        *("estimates.csv", "report.html"),
        *("estimates.parquet", "notes.txt"),
    }


def test_dates_come_back_as_they_came(nisme):
    dates = [f"2024-03-01T12:{row // 60:02}:{row % 60:02}+01:00" for row in range(100)]
    pl.read_csv("run.csv").with_columns(time=pl.Series(dates)).write_csv("dated.csv")
    nisme("estimate plant.toml dated.csv -o out")
    assert pl.read_csv("out/estimates.csv")["time"].to_list() == dates
    assert pl.read_csv("out/events.csv")["start", "end"].row(0) == (dates[30], dates[59])


def test_a_name_is_never_a_formula(nisme):
    renamed = ["--set=attack.1.name==SUM(1,2)", "--set=simulation="]
    nisme("estimate plant.toml run.csv -o out --no-report", *renamed)
    assert pl.read_csv("out/events.csv")["name"].to_list() == ["'=SUM(1,2)"]
    assert "attack.=SUM(1,2)" in pl.read_csv("out/estimates.csv").columns


def test_the_truth_changes_only_the_report(nisme, contents):
    nisme("estimate plant.toml run.csv -o with")
    Path("run_truth.csv").write_text("not a table")
    assert "leaves out the truth" in nisme("estimate plant.toml run.csv -o without").err
    shown, hidden = contents("with"), contents("without")
    differing = [name for name in FILES if shown[name] != hidden[name]]
    assert differing == ["provenance.json", "report.html"]


def test_an_input_is_not_overwritten_even_through_a_link(nisme):
    Path("out").mkdir()
    Path("run.csv").rename("out/events.csv")
    Path("link.csv").symlink_to("out/events.csv")
    assert "overwritten" in nisme("estimate plant.toml link.csv -o out", status=2).err
    assert os.listdir("out") == ["events.csv"] and len(pl.read_csv("link.csv")) == 100


def test_two_runs_do_not_share_a_folder(nisme):
    Path("out").mkdir()
    with locked(Path("out/.nisme-lock"), wait=False):
        assert "Another run" in nisme("estimate plant.toml run.csv -o out", status=2).err


def test_the_reference_case(nisme, shared):
    case = shared / "cases/ulise"
    nisme("estimate -o out", str(case / "config.toml"), str(case / "trace.csv"))
    expected = pl.read_csv(case / "expected.csv")
    found = pl.read_csv("out/estimates.csv").select(expected.columns).head(len(expected))
    known = np.isfinite(expected.to_numpy())
    np.testing.assert_allclose(found.to_numpy()[known], expected.to_numpy()[known], atol=1e-8)
