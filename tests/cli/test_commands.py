import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import polars as pl
import pytest

from nisme_jax.cli import console, process


@pytest.mark.parametrize("words", ["--version", "estimate --help"])
def test_help_and_version_do_not_load_jax(words):
    command = [sys.executable, "-X", "importtime", "-m", "nisme_jax", *words.split()]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "nisme" in ran.stdout and "typer" in loaded
    assert not loaded & {"jax", "numpy", "polars"}


def test_the_starter_runs_as_it_is_and_is_never_overwritten(nisme):
    nisme("init mine")
    assert len(json.loads(nisme("check mine/config.toml --json").out)["modes"]) == 4
    nisme("estimate mine/config.toml mine/trace.csv -o out")
    events = pl.read_csv("out/events.csv")
    assert events["name"].to_list() == ["encoder", "torque"]
    np.testing.assert_allclose(events["start", "end"], [[4, 8], [12, 16]], atol=0.1)
    np.testing.assert_allclose(events["size"], [0.1, 1.0], rtol=0.1)
    assert "exists already" in nisme("init mine", status=2).err


def test_demo(nisme):
    smaller = ["--set=simulation.rows=30", "--set=decision.rule=paper", "--set=bank.gains=exact"]
    ran = nisme("demo", *smaller, '--set=bank.modes=[["Pelec_26", "Pelec_53", "Pelec_54"]]')
    assert "Pelec_53" in ran.out
    np.testing.assert_allclose(pl.read_csv("nisme-demo/events.csv")["size"], [0.01] * 3, rtol=0.02)
    assert "simulated" in Path("nisme-demo/report.html").read_text(encoding="utf-8")
    assert Path("nisme-demo/persistent/summary.json").exists() and "rows named rightly" in ran.out


def test_a_device_that_is_absent(nisme):
    nisme("estimate plant.toml run.csv -o out --device cpu")
    assert "--device tpu" in nisme("tune plant.toml run.csv -o t.toml --device tpu", status=2).err


def test_simulate_is_seeded_and_needs_no_schedule(nisme):
    nisme("simulate plant.toml -o new/same.csv --seed 0")
    nisme("simulate plant.toml -o new/other.csv --seed 1")
    run, same, other = (Path(f"{n}.csv").read_bytes() for n in ("run", "new/same", "new/other"))
    assert run == same != other
    assert "no attack" in nisme("simulate plant.toml -o plain.csv --set simulation=").err
    truth = pl.read_csv("plain_truth.csv")
    assert truth.columns == ["time", "state.x", "attack.y", "active.y"]
    assert len(truth) == 1000 and truth["active.y"].sum() == 0


def test_a_simulated_trace_reads_back_under_its_own_trace_table(nisme):
    style = [
        "--set=trace.columns.y={source = 'Höhe', scale = 0.01, offset = 3}",
        "--set=trace.decimal=,",
        "--set=trace.encoding=utf-16",
    ]
    nisme("simulate plant.toml -o styled.csv", *style)
    assert Path("styled.csv").read_text(encoding="utf-16").startswith("time;u;Höhe;z\n0,0;")
    nisme("estimate plant.toml styled.csv -o styled --no-report", *style)
    nisme("estimate plant.toml run.csv -o plain --no-report")
    styled, plain = (pl.read_csv(f"{name}/estimates.csv") for name in ("styled", "plain"))
    np.testing.assert_allclose(styled, plain, atol=1e-12)


def test_tune_writes_a_config_that_runs(nisme):
    nisme("simulate plant.toml -o calm.csv --set simulation.attack= --set simulation.rows=1000")
    settings = "--set noise.measurement=0.01 --set tune.loss=attack_free"
    nisme(f"tune plant.toml calm.csv -o new/tuned.toml {settings}")
    tuned = tomllib.loads(Path("new/tuned.toml").read_text())
    assert tuned["noise"]["measurement"] == pytest.approx(1e-4, rel=0.2)
    assert "can estimate" in nisme("check new/tuned.toml --trace run.csv").out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("estimate plant.toml run.csv", "--output"),
        ("estimate none.toml run.csv -o out", "none.toml"),
        ("estimate plant.toml none.csv -o out/deep", "none.csv"),
        ("estimate plant.toml run.csv -o out --truth none.csv", "none.csv"),
        ("estimate plant.toml run.csv -o out --set bank.mode=all", "Did you mean 'modes'"),
        ("estimate plant.toml run.csv -o run.csv", "a file is in the way"),
        ("estimate plant.toml run.csv run.csv -o out --truth run_truth.csv", "for one trace"),
        ("simulate plant.toml -o plant.toml", "would be overwritten"),
        ("simulate plant.toml -o .", "a folder"),
        ("simulate plant.toml -o out.xlsx", ".csv"),
        ("simulate plant.toml -o out.csv --seed -1", "--seed"),
        ("check plant.toml --dt 0", "--dt"),
        ("tune plant.toml run.csv -o plant.toml", "would be overwritten"),
        ("tune plant.toml run.csv -o t.toml --truth a --truth b", "one --truth for each"),
    ],
)
def test_bad_input_has_status_2_and_changes_nothing(nisme, contents, words, message):
    before = contents(".")
    assert message in nisme(words, status=2).err
    assert contents(".") == before and not Path("out").exists()


def test_the_process_uses_every_core_and_a_cache_unless_told_otherwise(tmp_path, monkeypatch):
    def prepared(**given):
        with monkeypatch.context() as patch:
            patch.delitem(sys.modules, "jax")
            patch.setattr(os, "environ", given)
            patch.setattr(process, "gc", Mock())
            process.prepare_process()
        return given

    found = prepared(NISME_CACHE=str(tmp_path))
    assert found["JAX_NUM_CPU_DEVICES"] == str(min(process.usable_cores(), 16))
    assert found["JAX_COMPILATION_CACHE_DIR"] == str(tmp_path / "compiled")
    found = prepared(NISME_CACHE="off", JAX_NUM_CPU_DEVICES="3", OPENBLAS_NUM_THREADS="4")
    assert (found["JAX_NUM_CPU_DEVICES"], found["OPENBLAS_NUM_THREADS"]) == ("3", "4")
    assert "JAX_COMPILATION_CACHE_DIR" not in found
    (tmp_path / "file").write_text("50000 100000")
    assert "JAX_COMPILATION_CACHE_DIR" not in prepared(NISME_CACHE=str(tmp_path / "file"))
    assert process.usable_cores(quota=tmp_path / "file") == 1


def test_the_cache_drops_its_oldest_programs(tmp_path, monkeypatch):
    monkeypatch.setenv("NISME_CACHE", str(tmp_path))
    monkeypatch.setattr(process, "MAX_CACHE_BYTES", 25)
    folder = process.cache_folder()
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "other"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (1000 - age, 1000 - age))
    assert sorted(os.listdir(process.cache_folder())) == ["middle-cache", "new-cache", "other"]


def test_a_terminal_gets_a_bar_and_no_control_codes_from_names(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with console.progress() as advance:
        advance("[/bold] Filtering", 1, 4)
    console.print_table(["name"], [["a\x1b[2Jb"]])
    out, err = capsys.readouterr()
    assert "[/bold] Filtering" in err and "25%" in err and out == "name\na\\x1b[2Jb\n"
