"""From clean rows to findings, on a plant that is simulated apart from the product."""

import json
import shutil
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import nisme_jax as nisme
from nisme_jax.cli.app import main


def with_extras(frame, seed):
    rows = np.arange(len(frame["time"]))
    drift = np.random.default_rng(seed).normal(size=len(rows)).cumsum() + 500 * seed
    daily = np.sin(2 * np.pi * rows / 48 + seed)
    frame["a"] += daily
    return frame | {
        "sun": daily.round(1),
        "copy": frame["d"].copy(),
        "drift": drift,
        "spare": 0.0 * rows,
    }


@pytest.fixture(scope="module")
def new(plant):
    return lambda seed, rows=600: with_extras(plant(rows, seed), seed)


@pytest.fixture(scope="module")
def learning(new):
    dirty = new(0, 1500)
    dirty["c"][700:740] += 0.02
    return nisme.learn([dirty, new(1)], inputs=["u"])


def summary_of(learning, frame):
    return nisme.estimate(learning.problem, frame, learning.options).summary


def test_it_says_what_it_learnt(learning):
    columns = {column.name: column for column in learning.columns}
    assert (columns["drift"].kind, columns["spare"].kind) == ("wanders", "constant")
    assert columns["drift"].error == pytest.approx(1, rel=0.1)
    assert 5 < columns["b"].smallest < 30  # its noise is 5
    assert "Cannot be checked against the others: drift." in learning.to_text()
    assert any("data frame 1: rows 69" in note and "set aside" in note for note in learning.notes)


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_clean_rows_give_no_finding_even_if_rounded_or_with_lost_rows(learning, new, seed):
    frame = new(seed)
    frame["c"] = frame["c"].round(2 if seed == 3 else 9)  # to twenty times its noise
    kept = np.arange(600) % (50 if seed == 4 else 600) != 49
    summary = summary_of(learning, {name: column[kept] for name, column in frame.items()})
    assert not summary.events and not summary.anomalies and summary.health.fits
    assert any("outside the range" in note and "drift (" in note for note in summary.notes)


def test_an_offset_on_the_once_contaminated_column_is_named_in_its_unit(learning, new):
    frame = new(5)
    frame["c"][200:330] += 0.005
    summary = summary_of(learning, frame)
    (event,) = summary.events
    assert (event.name, event.first_row, event.last_row) == ("c", 200, 329)
    assert event.size == pytest.approx(0.005, rel=0.1) and event.probability > 0.9
    assert not summary.anomalies


def test_a_change_in_many_columns_is_an_anomaly_that_accuses_none(learning, new):
    frame, random = new(6), np.random.default_rng(0)
    for name, size in {"a": 0.5, "b": 50, "c": 0.005, "d": 0.5, "sun": 0.5}.items():
        frame[name][300:400] += random.normal(0, size, 100)
    summary = summary_of(learning, frame)
    (anomaly,) = summary.anomalies
    assert abs(anomaly.first_row - 300) < 5 and abs(anomaly.last_row - 400) < 5
    assert not summary.events and summary.health.fits


def test_a_column_that_nothing_vouches_for_is_never_surely_accused(learning, new):
    frame = new(7)
    frame["spare"][100:200] = 1
    (event,) = summary_of(learning, frame).events
    assert (event.name, event.probability) == ("spare", 0.5)


def test_another_rate_is_refused_and_so_is_tuning(learning, new):
    frame = new(2)
    with pytest.raises(nisme.InputError, match="rows are 1 s apart.*learnt from rows 60 s"):
        summary_of(learning, frame | {"time": frame["time"] / 60})
    with pytest.raises(nisme.InputError, match="nisme learn"):
        nisme.tune(learning.problem, [frame])


def test_the_commands_from_dated_files_to_dated_findings(new, tmp_path, capsys):
    def saved(name, frame):
        dates = (datetime(2017, 1, 4) + timedelta(hours=hour) for hour in range(len(frame["u"])))
        pl.DataFrame(frame | {"time": [f"{date:%d/%m/%y %H}" for date in dates]}).write_csv(
            tmp_path / name
        )
        return str(tmp_path / name)

    attacked, config = new(5), tmp_path / "out" / "plant.toml"
    attacked["c"][200:330] += 0.005
    learn = ["learn", saved("clean.csv", new(0, 2000)), "-o", str(config), "--inputs", "u"]
    assert main([*learn, "--set", "attack.c.min_size=-1"]) == 2 and not config.exists()
    assert main([*learn, "--set", "attack.c.min_size=0.001"]) == 0
    moved = shutil.move(config.parent, tmp_path / "moved") / config.name
    assert nisme.load_config(moved).problem.channels[2].min_size == 0.001
    assert (
        main(["estimate", str(moved), saved("month.csv", attacked), "-o", str(tmp_path / "r")]) == 0
    )
    assert "12/01/17 08  17/01/17 17" in capsys.readouterr().out
    (event,) = json.loads((tmp_path / "r" / "summary.json").read_text())["events"]
    assert (event["name"], event["dates"]) == ("c", ["12/01/17 08", "17/01/17 17"])
    assert main(["check", str(moved)]) == 0
