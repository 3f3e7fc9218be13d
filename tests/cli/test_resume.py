import errno
import os
from pathlib import Path

import pytest

from nisme_jax.io.results.checkpoint import Journal
from nisme_jax.runs import job, publish

COMMAND = "estimate plant.toml long.csv -o out"
FULL = OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture
def stop(nisme, monkeypatch):
    """Runs the command until `error` strikes, just after it has written its second part."""
    nisme("simulate plant.toml -o long.csv --set simulation.rows=20000")
    monkeypatch.setattr(job, "CHECKPOINT_SECONDS", 0.0)

    def run(error, *more):
        append, parts = Journal.append, []

        def failing(journal, estimates):
            parts.append(append(journal, estimates))
            if len(parts) == 2:
                raise error

        with monkeypatch.context() as patch:
            patch.setattr(Journal, "append", failing)
            assert "same command" in nisme(COMMAND, *more, status=1).err
        assert os.listdir("out") == [job.WORK]

    return run


@pytest.mark.parametrize(("error", "rule"), [(KeyboardInterrupt(), "paper"), (FULL, "persistent")])
def test_a_stopped_run_goes_on_to_the_same_bytes(nisme, stop, contents, error, rule):
    setting = f"--set=decision.rule={rule}"
    stop(error, setting)
    assert "Resuming" in nisme(COMMAND, setting).err
    nisme("estimate plant.toml long.csv -o whole", setting)
    assert contents("out") == contents("whole")


def change_last_digit(path):
    data = bytearray(Path(path).read_bytes())
    data[-2] ^= 1
    Path(path).write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "more", "words"),
    [
        (lambda: None, ["--set=noise.process=2e-4"], "has changed"),
        (lambda: change_last_digit("long.csv"), [], "has changed"),
        (lambda: os.truncate(f"out/{job.WORK}/checkpoint.npz", 100), [], "damaged"),
        (lambda: os.truncate(f"out/{job.WORK}/rows", 100), [], "damaged"),
        (lambda: None, ["--fresh"], ""),
    ],
)
def test_a_checkpoint_that_no_longer_applies_is_not_used(
    nisme, stop, contents, damage, more, words
):
    stop(KeyboardInterrupt())
    damage()
    said = nisme(f"{COMMAND} --no-report", *more).err
    assert words in said and "Resuming" not in said
    nisme("estimate plant.toml long.csv -o whole --no-report", *more)
    assert contents("out") == contents("whole")


def test_a_disk_that_fills_at_the_end_keeps_the_old_result_and_the_work(
    nisme, contents, monkeypatch
):
    def fail(*arguments):
        raise FULL

    nisme("estimate plant.toml run.csv -o out --set noise.process=1")
    old = contents("out")
    monkeypatch.setattr(job, "CHECKPOINT_SECONDS", 0.0)
    with monkeypatch.context() as patch:
        patch.setattr(publish, "write_whole", fail)
        assert "No space" in nisme("estimate plant.toml run.csv -o out", status=1).err
    assert old.items() <= contents("out").items()
    nisme("estimate plant.toml run.csv -o whole")
    monkeypatch.delattr(job, "estimate_in_parts")
    nisme("estimate plant.toml run.csv -o out")
    assert contents("out") == contents("whole")
