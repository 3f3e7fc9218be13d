"""Constant terms, and matrices in a file beside the config."""

import numpy as np
import pytest

import nisme_jax as nisme

CONFIG = """
noise = { process = 0.0, measurement = 1e-12 }
initial = { mean = 0.0, covariance = 0.0 }
simulation = { rows = 50, dt = 1.0 }
arrays = { file = "plant.npz" }

[model]
kind = "linear"
time = "continuous"
states = ["x"]
outputs = ["y"]
C = [[2.0]]
output_constant = [100.0]
"""
ARRAYS = {"version": 1, "model.A": [[-1.0]], "model.constant": [3.0], "model.C": [[9.0]]}


def load(folder, arrays, *overrides):
    (folder / "plant.toml").write_text(CONFIG)
    np.savez(folder / "plant.npz", **arrays)
    return nisme.load_config(folder / "plant.toml", overrides)


def test_constants_move_the_rest_point_and_the_config_wins_over_the_file(tmp_path):
    config = load(tmp_path, ARRAYS)
    trace, truth = nisme.simulate(config.problem, config.scenario, 0)
    np.testing.assert_allclose(truth["state.x"], 3 * (1 - np.exp(-trace.time)), atol=1e-6)
    assert trace.outputs[-1, 0] == pytest.approx(106, abs=1e-4)
    assert config.files == ((tmp_path / "plant.npz").resolve(),)


@pytest.mark.parametrize(
    ("change", "overrides", "message"),
    [
        ({"version": 2}, [], "its version is 2.*Upgrade"),
        ({"model.A": np.array([print], object)}, [], "pickle, which can run code"),
        ({"model.file": "evil.py"}, [], "'model.file' is no array of numbers"),
        ({"model.A": [[np.nan]]}, [], "model.A"),
        ({}, ["arrays.sha256=abc"], "not the file that this config was written with"),
        ({}, ["arrays.file=other.npz"], "there is no file"),
        ({}, ["arrays.file=plant.toml"], "cannot be read as NPZ"),
    ],
)
def test_refusals(tmp_path, change, overrides, message):
    with pytest.raises(nisme.InputError, match=message):
        load(tmp_path, ARRAYS | change, *overrides)
