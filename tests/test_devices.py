"""Several signals as one channel."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nisme_jax as nisme
from nisme_jax.cli import main
from nisme_jax.io.results.summary import summary_from_json

CONFIG = """noise = { process = 1e-4, measurement = 1e-2 }
initial = { mean = 0, covariance = 1e-2 }
attack = [{ name = "gps", sensor = ["east", "north"] }, { sensor = "x" }]
bank.max_attacked = 1
decision.confidence = 0.999999

[model]
kind = "linear"
time = "discrete"
states = ["p", "q"]
outputs = ["east", "north", "x", "y"]
A = [[0.9, 0], [0, 0.9]]
C = [[1, 0], [0, 1], [1, 0], [0, 1]]

[simulation]
rows = 300
attack = [
  { names = ["gps"], start = 100, end = 200, size = 2 },
  { names = ["north"], start = 100, end = 200, size = 1 },
]
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plant.toml").write_text(CONFIG)
    return nisme.load_config("plant.toml")


@pytest.mark.parametrize("rule", ["persistent", "paper"])
def test_one_event_one_active_column_and_a_size_for_each_signal(config, rule):
    assert main(["simulate", "plant.toml", "-o", "run.csv"]) == 0
    assert main(f"estimate plant.toml run.csv -o out --set decision.rule={rule}".split()) == 0
    text = Path("out/summary.json").read_text()
    (event,) = summary_from_json(text).events
    assert (event.name, event.first_row, event.last_row) == ("gps", 100, 199)
    assert event.sizes == pytest.approx({"east": 2, "north": 3}, abs=0.05)
    assert event.size == event.sizes["north"] and not json.loads(text)["anomalies"]
    assert {mode.attacked for mode in summary_from_json(text).modes} <= {(), ("gps",), ("x",)}
    for table in ("out/estimates.csv", "run_truth.csv"):
        header = Path(table).read_text().split("\n")[0].split(",")
        assert [name for name in header if name.startswith("active.")] == ["active.gps", "active.x"]
        assert {"attack.east", "attack.north"} < set(header)
    (row,) = csv.DictReader(Path("out/events.csv").read_text().splitlines())
    assert list(row)[-3:] == ["kind", "replay_of", "sizes"] and row["sizes"].startswith("east = ")
    assert "device" in Path("out/report.html").read_text(encoding="utf-8")


def test_one_signal_alone_and_a_frozen_device(config):
    trace = nisme.simulate(config.problem, nisme.Scenario(rows=300))[0]
    trace.outputs[40:100, 0] += 1
    trace.outputs[200:260, :2] = 0.5
    result = nisme.estimate(config.problem, trace, nisme.Options(modes=[[], ["gps"]]))
    offset, *rest = result.summary.events
    assert (offset.name, offset.kind, offset.sizes["north"]) == ("gps", "offset", 0)
    assert [(e.name, e.kind, e.last_row) for e in rest] == [("gps", "frozen", 259)]
    assert np.array_equal(*result.estimates.active.T[:2])


def test_a_problem_keeps_its_devices_and_slips_are_refused(config):
    problem = config.problem
    assert replace(problem).channels == problem.channels
    with pytest.raises(nisme.InputError, match="and a name"):
        nisme.Channel(sensor=["east", "north"])
    with pytest.raises(nisme.InputError, match="has this name"):
        replace(problem, channels=[nisme.Channel(sensor=["east"], name="x"), problem.channels[2]])
    with pytest.raises(nisme.InputError, match="no sensor 'west'"):
        replace(problem, channels=[nisme.Channel(sensor=["east", "west"], name="gps")])
