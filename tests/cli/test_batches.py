import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import polars as pl
import pytest

from nisme_jax.runs import cluster


def test_a_bad_file_does_not_stop_the_rest_and_a_rerun_does_only_what_changed(nisme, contents):
    nisme("simulate plant.toml -o in/a/run.csv --seed 1")
    nisme("simulate plant.toml -o in/b/run.csv --set simulation.attack= --set simulation.rows=77")
    Path("in/a/=bad.csv").write_text("time,u,y\n0,0,0\n1,0,0\n")
    command = "estimate plant.toml in/*/*.csv -o out"
    assert "=bad.csv" in nisme(command, status=2).err
    index = pl.read_csv("out/index.csv")
    assert index["folder", "status", "rows", "attacked"].rows() == [
        (None, "refused", None, None),
        ("a_run", "done", 100, "y"),
        ("b_run", "done", 77, None),
    ]
    assert "'z'" in index["error"][0]
    assert sorted(os.listdir("out")) == ["a_run", "b_run", "index.csv", "index.html"]
    assert "a_run/report.html" in Path("out/index.html").read_text(encoding="utf-8")
    nisme("estimate plant.toml in/a/run.csv -o alone")
    assert contents("alone") == contents("out/a_run")

    before = contents("out")
    assert nisme(command, status=2).err.count("up to date") == 2 and contents("out") == before
    Path("in/a/=bad.csv").unlink()
    nisme("simulate plant.toml -o in/b/run.csv --seed 2")
    assert nisme(command).err.count("up to date") == 1
    assert pl.read_csv("out/index.csv")["attacked"].to_list() == ["y", "y"]
    Path("out/a_run/estimates.csv").write_text("cut short")
    assert nisme(command).err.count("up to date") == 1
    assert "up to date" not in nisme(command, "--fresh").err
    assert "up to date" not in nisme(command, "--set=noise.process=1").err


def test_a_changed_model_file_is_noticed(nisme):
    source = "def dynamics(x, u, *_): return {} * x + u\ndef measurement(x, *_): return [x[0]] * 2"
    python = "--set model.kind=python --set model.file=plant.py"
    command = f"estimate plant.toml run.csv copy.csv -o out --no-report {python}"
    command += "".join(f" --set model.{key}=" for key in "ABC")
    Path("copy.csv").write_bytes(Path("run.csv").read_bytes())
    fits = []
    for rate in (0.9, 0.1):
        Path("plant.py").write_text(source.format(rate))
        nisme(command)
        fits += pl.read_csv("out/index.csv")["fits"].to_list()
    assert fits == [1, 1, 0, 0]


def test_traces_of_other_lengths_compile_nothing_new(nisme, caplog):
    for rows in (61, 700, 9000):
        nisme(f"simulate plant.toml -o in/{rows}.csv --set simulation.rows={rows}")
    nisme("estimate plant.toml run.csv -o first")
    with jax.log_compiles():
        nisme("estimate plant.toml in/*.csv -o out")
    assert [message[:80] for message in caplog.messages if "Compiling" in message] == []


def test_a_scheduler_that_is_not_there(nisme, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        ran = nisme(f"estimate plant.toml run.csv -o out --scheduler {address}", status=2)
    assert "no Dask scheduler answers" in ran.err


def test_a_cluster_that_loses_a_worker_gives_the_local_results(nisme, contents):
    distributed = pytest.importorskip("distributed")

    def die_after_a_checkpoint():
        from nisme_jax.io.results.checkpoint import Journal
        from nisme_jax.runs import job

        def save(*arguments, save=Journal.save):
            save(*arguments)
            os.kill(os.getpid(), signal.SIGKILL)

        Journal.save, job.CHECKPOINT_SECONDS = save, 0.0

    for seed in range(4):
        nisme(f"simulate plant.toml -o in/{seed}.csv --seed {seed} --set simulation.rows=10000")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, **loopback) as scheduler,
        distributed.Client(scheduler, set_as_default=False) as client,
    ):
        address = scheduler.scheduler_address
        command = [sys.executable, "-m", "dask", "worker", address, "--no-nanny", "--nthreads=1"]
        command += ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        workers = [subprocess.Popen(command, cwd="in", stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            client.run(die_after_a_checkpoint, workers=list(client.nthreads())[:1])
            ran = nisme(f"estimate plant.toml in/*.csv -o cluster --scheduler {address}")
            assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert ran.err.count("Resuming") == 1
    nisme("estimate plant.toml in/*.csv -o local")
    assert contents("cluster") == contents("local")
