"""Configs and model files as people save, change and pass them on."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.io

import nisme_jax as nisme
from nisme_jax import online
from nisme_jax.backend.memory import _host_memory
from nisme_jax.backend.minor import vmap_minor
from nisme_jax.io.matpower import read_case

CONFIG = """
noise = { process = 1e-4, measurement = 1e-2 }
initial = { mean = 0.0, covariance = 1.0 }
attack = [{ sensor = "NAME" }]
[model]
kind = "python"
file = "plant.py"
time = "discrete"
states = ["x"]
outputs = ["NAME"]
params = { gain = 1.0 }
"""
MODEL = """
from pathlib import Path
import jax.numpy as jnp
POLE = float(Path(__file__).with_name("pole.txt").read_text())
def dynamics(x, u, switches, t, params): return POLE * x + params.get("push", 0.0)
def measurement(x, u, switches, t, params): return params["gain"] * x + jnp.sin(t)
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "plant.py").write_text(MODEL)
    (tmp_path / "pole.txt").write_text("0.5")

    def load(*overrides, data=CONFIG.encode()):  # noqa: B008
        (tmp_path / "plant.toml").write_bytes(data)
        return nisme.load_config(tmp_path / "plant.toml", overrides)

    return load


def test_a_model_sees_its_changed_data_file_and_reaches_another_process(load, tmp_path):
    before = load().problem.model
    assert load().problem.model.dynamics is before.dynamics
    (tmp_path / "pole.txt").write_text("0.25")
    problem = load().problem
    assert problem.model.dynamics(1.0, (), (), 0, {}) == 0.25
    code = "import pickle,sys; print(pickle.load(sys.stdin.buffer).model.dynamics(2.,0,0,0,{}))"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(problem), capture_output=True
    )
    assert done.stdout.strip() == b"0.5", done.stderr


def test_set_takes_only_parameters_that_the_model_knows(load):
    assert load("model.params.push=2.0").problem.model.params["push"] == 2
    with pytest.raises(nisme.InputError, match="'gian'. Did you mean 'gain'"):
        load("model.params.gian=2.0")
    with pytest.raises(nisme.InputError, match="nested over 32 deep"):
        load("model.params" + ".gain2" * 3000 + "=1")


def test_names_are_never_garbled(load):
    def name_in(data):
        return load(data=data).problem.model.outputs[0]

    russian = CONFIG.replace("NAME", "давление")
    assert name_in(b"# 20 \xb0C\n" + russian.encode()) == "давление"
    assert name_in((russian + '[trace]\nencoding = "cp1251"').encode("cp1251")) == "давление"
    assert name_in(CONFIG.replace("NAME", "Größe").encode("cp1252")) == "Größe"
    for data in (russian.encode("cp1251"), CONFIG.replace("NAME", "温度").encode("gbk")):
        with pytest.raises(nisme.InputError, match="line 4 .*Save the file as UTF-8"):
            name_in(data)


def test_float32_gives_way_at_epoch_times_and_a_result_outlives_its_file(load, tmp_path):
    config, time = load("decision.rule=paper", "bank.precision=float32"), 1.7e9 + np.arange(40)
    np.savetxt(tmp_path / "a.csv", np.c_[time, np.sin(time)], header="time NAME", comments="")
    with nisme.open_trace(tmp_path / "a.csv", config.problem.model) as file:
        result = nisme.estimate(config.problem, file, config.options)
    assert not result.summary.events and "float64 was used" in result.summary.notes[0]
    assert pickle.loads(pickle.dumps(result.trace)).window(0, 40).time.tolist() == time.tolist()
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32 rounds a state of 5e"):
        online.make_bank(load("initial.mean=5e6").problem, [[]])


def test_a_function_that_prints_can_be_batched():
    def doubled(x):
        jax.debug.print("{}", x[0])
        return 2 * x

    assert vmap_minor(doubled, np.ones((2, 3))).tolist() == [[2] * 3] * 2


def test_a_containers_cap_counts(tmp_path):
    (tmp_path / "none").write_text("max\n")
    (tmp_path / "cap").write_text("5000\n")
    assert _host_memory([tmp_path / name for name in ("absent", "none", "cap")]) == 5000


def test_a_solved_matpower_case_is_read_from_its_outermost_matrices(tmp_path):
    bus = np.array([[1, 3, 0, 0, 0, 0, 1, 1, 0], [2, 1, 0, 0, 0, 0, 1, 1, -5.0]])
    case = {"bus": bus, "gen": np.ones((1, 8)), "branch": np.array([[1, 2, 0, 0.5, *[0] * 6, 1]])}
    scipy.io.savemat(
        tmp_path / "a.mat", {"mpc": case | {"order": {"ext": case | {"bus": 0 * bus}}}}
    )
    assert read_case(tmp_path / "a.mat").coupling == (2.0,)
