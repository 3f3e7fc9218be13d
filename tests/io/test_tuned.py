"""The tuned config keeps the user's file, and works from its new folder."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nisme_jax import Noise, load_config
from nisme_jax.io.tuned import settings_of, write_tuned

CONFIG = """\
# Über meine Anlage
version = 1

[model]
kind = "python"
file = "plant.py"  # the equations
time = "discrete"
states = ["x"]
outputs = ["a", "b"]
params = { gain = 1, spare = 7 }  # guesses

[noise]
process = 1  # a guess
measurement = [
  1.0,  # the good sensor
  1.0,  # the cheap one
]

[initial]
mean = 0.0
covariance = 1.0

[[attack]]
sensor = "a"  # exposed
scale = 2.0
"""
PLANT = """\
def dynamics(x, u, switches, t, params):
    return params["gain"] * x
def measurement(x, u, switches, t, params):
    return x.repeat(2)
"""
KEYS = ("noise.process", "noise.measurement", "model.params.gain")


@pytest.fixture
def path(tmp_path):
    (tmp_path / "plant.py").write_text(PLANT)
    (tmp_path / "config.toml").write_text(CONFIG, encoding="utf-8")
    return tmp_path / "config.toml"


def written(config, measurement, target):
    model = replace(config.problem.model, params={"gain": 0.75, "spare": 7})
    problem = replace(config.problem, model=model, noise=Noise(1 / 3, measurement))
    write_tuned(config, SimpleNamespace(problem=problem, keys=KEYS), target)
    return load_config(target)


def test_comments_overrides_and_paths_survive(path):
    config = load_config(path, ["attack.a.scale=", "decision.rule=paper", "attack.a.min_size=0.5"])
    tuned = written(config, [2e-9, 3.0], path.parent / "new" / "folder" / "tuned.toml")
    for line in CONFIG.splitlines():
        assert line.partition("#")[2] in tuned.text
    assert "process = 0.33333333  # a guess" in tuned.text
    assert tuned.problem.noise.measurement.tolist() == [2e-9, 3.0]
    assert tuned.problem.model.params == {"gain": 0.75, "spare": 7}
    assert tuned.options.rule == "paper" and tuned.problem.channels == config.problem.channels
    assert tuned.document["model"]["file"] == "../../plant.py"


def test_a_number_becomes_a_matrix_when_it_must(path):
    matrix = np.array([[1 / 3, 1 / 7], [1 / 7, 1 / 9]])
    tuned = written(load_config(path, ["noise.measurement=1"]), matrix, path.with_name("new.toml"))
    assert (tuned.problem.noise.measurement == matrix).all()


def test_a_list_of_equal_variances_is_still_a_diagonal(path):
    settings = settings_of(load_config(path))
    assert (settings.process, settings.measurement) == ("auto", "diagonal")
    assert settings_of(load_config(path, ["tune.process=fixed"])).process == "fixed"
