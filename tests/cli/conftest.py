"""A tiny plant in the working folder, and the command line run in this process."""

from pathlib import Path
from typing import NamedTuple

import pytest

from nisme_jax.cli import main

CONFIG = """version = 1
noise = { process = 1e-4, measurement = 1e-4 }
initial = { mean = [0], covariance = 1e-4 }
attack = [{ sensor = "y" }]
bank.gains = "exact"
decision = { rule = "paper", confidence = 0.999999 }

[model]
kind = "linear"
time = "discrete"
states = ["x"]
inputs = ["u"]
outputs = ["y", "z"]
A = [[0.9]]
B = [[1]]
C = [[1], [1]]

[simulation]
rows = 100
inputs.u = { shape = "sine", omega = 0.3 }
attack = [{ names = ["y"], start = 30, end = 60, size = 2 }]
"""


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def nisme(tmp_path, monkeypatch, capsys):
    """Runs `nisme WORDS...` in a folder that holds plant.toml and its simulated run.csv."""

    def run(words, *more, status=0):
        ran = Ran(main([*words.split(), *more]), *capsys.readouterr())
        assert ran.status == status, ran.err
        return ran

    monkeypatch.chdir(tmp_path)
    Path("plant.toml").write_text(CONFIG)
    run("simulate plant.toml -o run.csv")
    return run


@pytest.fixture
def contents():
    """All files below a folder, with their bytes."""

    def read(folder):
        files = [path for path in Path(folder).rglob("*") if path.is_file()]
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}

    return read
