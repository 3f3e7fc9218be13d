import jax
import numpy as np
import pytest

from nisme_jax.errors import InputError
from nisme_jax.io.config import load_config
from nisme_jax.simulate import simulate

CONFIG = """
noise = { process = 0, measurement = 1e-30 }
initial = { mean = [1, 2], covariance = 1 }
simulation.rows = 3
[model]
kind = "python"
file = "plant.py"
time = "discrete"
states = ["a", "b"]
inputs = ["u"]
outputs = ["y"]
params = { k = 0.25, gain = 3.0 }
"""
MODEL = """import math, numpy as np, jax.numpy as jnp
{top}
def dynamics(x, u, switches, t, params):
    return {dynamics}
def measurement(x, u, switches, t, params):
    return params["gain"] * x[0]
"""


def load(folder, dynamics="params['k'] * x", top="", overrides=()):
    folder.mkdir(exist_ok=True)
    (folder / "plant.toml").write_text(CONFIG)
    (folder / "plant.py").write_text(MODEL.format(dynamics=dynamics, top=top))
    return load_config(folder / "plant.toml", overrides)


def outputs(config):
    return simulate(config.problem, config.scenario)[0].outputs.ravel()


def test_an_unchanged_file_does_not_recompile_and_a_changed_one_is_seen(tmp_path):
    first, again = load(tmp_path), load(tmp_path, overrides=["model.params.k=0.5"])
    assert jax.tree.structure(first.problem) == jax.tree.structure(again.problem)
    np.testing.assert_allclose(outputs(again), [3, 1.5, 0.75])
    np.testing.assert_allclose(outputs(load(tmp_path, "params['k'] + x")), [3, 3.75, 4.5])


@pytest.mark.parametrize(
    "dynamics",
    ["x * math.sqrt(params['k'])", "x * np.sqrt(params['k'])", "x / 2 if params['k'] > 0 else x"],
)
def test_a_param_that_cannot_be_traced_becomes_a_constant(tmp_path, dynamics):
    config = load(tmp_path, dynamics)
    assert list(config.problem.model.params) == ["gain"]
    np.testing.assert_allclose(outputs(config), [3, 1.5, 0.75])
    same, other = (load(tmp_path, dynamics, overrides=[f"model.params.k={k}"]) for k in (0.25, 0.0))
    assert jax.tree.structure(same.problem) == jax.tree.structure(config.problem)
    assert jax.tree.structure(other.problem) != jax.tree.structure(config.problem)


def test_constants_keep_float64_whatever_the_callers_setting(tmp_path):
    with jax.enable_x64(False):
        config = load(tmp_path, "TENTH * x", top="TENTH = jnp.array(0.1)")
    np.testing.assert_allclose(outputs(config), [3, 0.3, 0.03], rtol=1e-12)


def test_a_controller_drives_the_simulation_only_when_asked(tmp_path):
    top, asked = "def controller(x, t, params): return [t - x[0]]", ["simulation.controller=true"]
    np.testing.assert_allclose(outputs(load(tmp_path, "x + u", top, asked)), [3, 0, 3], atol=1e-12)
    assert load(tmp_path, "x + u", top).scenario.controller is None
    with pytest.raises(InputError, match=r"controller\(x, t, params\)"):
        load(tmp_path, "x + u", "def controller(x): return x", asked)


def test_each_model_imports_its_own_neighbours(tmp_path):
    for name, rate in (("one", 2.0), ("two", 10.0)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "plant_constants.py").write_text(f"RATE = {rate}")
        config = load(tmp_path / name, "RATE * x", top="from plant_constants import RATE")
        assert [file.name for file in config.files] == ["plant.py", "plant_constants.py"]
        assert outputs(config)[1] == pytest.approx(3 * rate)


@pytest.mark.parametrize(
    ("dynamics", "top", "words"),
    [
        ("x +", "", "plant.py, line 4: invalid syntax"),
        ("x", "1 / 0", "plant.py, line 2: the file fails with ZeroDivisionError"),
        ("x", "raise SystemExit(3)", "line 2: the file fails with SystemExit"),
        ("x * params['kk']", "", "line 4: dynamics fails with KeyError: 'kk'.*Did you mean 'k'"),
        ("np.sin(x)", "", "line 4: .*use jax.numpy"),
        ("x if t > 1 else -x", "", "line 4: .*jnp.where"),
        ("jnp.array([x[0], x[2]])", "", "line 4: dynamics fails with IndexError"),
        ("x * switches[0]", "", "line 4: .*IndexError.*model.switches"),
        ("x[:1]", "", r"dynamics returns shape \(1,\). Return 2 values"),
        ("x[:, None]", "", r"shape \(2, 1\)"),
        ("None", "", "returns nothing"),
    ],
)
def test_a_faulty_model_gets_its_file_and_line(tmp_path, dynamics, top, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, dynamics, top)


def test_a_missing_function_or_file(tmp_path):
    with pytest.raises(InputError, match="model.file: there is no file 'other.py'"):
        load(tmp_path, overrides=["model.file=other.py"])
    (tmp_path / "plant.py").write_text("def dynamic(): pass")
    with pytest.raises(InputError, match="no function dynamics.*Did you mean 'dynamic'"):
        load_config(tmp_path / "plant.toml")
