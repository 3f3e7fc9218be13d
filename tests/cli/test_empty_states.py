"""A model that gives NaN is never called clean."""

from pathlib import Path

import polars as pl
import pytest

PLANT = """\
import jax.numpy as jnp
def dynamics(x, u, *_): return 0.9 * x + jnp.sqrt(u)
def measurement(x, *_): return x.repeat(2)
"""
COMMAND = "estimate plant.toml dry.csv -o out --set model.kind=python --set model.file=plant.py"


@pytest.fixture
def dry(nisme):
    """Estimates a plant at rest, whose input is out of range on `rows` rows from time 20."""

    def run(rows, status=0):
        Path("plant.py").write_text(PLANT)
        inputs = [-1.0 if 20 <= row < 20 + rows else 0.0 for row in range(100)]
        pl.DataFrame({"time": range(100), "u": inputs, "y": 0.0, "z": 0.0}).write_csv("dry.csv")
        return nisme(COMMAND, *(f"--set=model.{key}=" for key in "ABC"), status=status)

    return run


@pytest.mark.parametrize(("rows", "fits"), [(2, "true"), (8, "false")])
def test_empty_states_are_told_with_their_time_and_cause(dry, rows, fits):
    ran = dry(rows)
    assert pl.read_csv("out/estimates.csv")["state.x"].null_count() == rows
    assert f"empty on {rows} of 100 rows, first at time 21: the model gave NaN" in ran.err
    assert "No verdict" in ran.out and "No attack" not in ran.out
    assert f'"fits": {fits}' in Path("out/summary.json").read_text()
    assert "<h2>No verdict" in Path("out/report.html").read_text(encoding="utf-8")


def test_mostly_empty_states_are_bad_input_and_leave_no_result(dry):
    said = dry(70, status=2).err
    assert "Error: The states are empty on 70 of 100 rows, first at time 21" in said
    assert "jnp.maximum" in said and not Path("out/summary.json").exists()
