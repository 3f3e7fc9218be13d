from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from nisme_jax.errors import InputError
from nisme_jax.io.config import load_config
from nisme_jax.model.channels import Channel
from nisme_jax.model.noise import Initial, Noise
from nisme_jax.model.plant import Model
from nisme_jax.model.problem import Problem
from nisme_jax.simulate import Scenario, Signal, simulate

CONFIGS = Path(__file__).parents[1] / "configs"
NAMES = {"states": ["a", "b"], "outputs": ["y", "z"], "inputs": ["u"], "time": "continuous"}
Q, R = np.array([[4.0, 2.0], [2.0, 1.0]]), np.array([[1.0, -0.3], [-0.3, 0.25]])
WALK = Problem(
    Model.linear(A=np.zeros((2, 2)), B=[[1], [0]], C=np.eye(2), **NAMES),
    Noise(Q, R),
    Initial(0.0, 1.0),
    [Channel(actuator="u"), Channel(sensor="z")],
)


def states(truth):
    return np.column_stack([truth["state.a"], truth["state.b"]])


def noisy_dynamics(x, u, switches, t, params, w):
    return jnp.array([2.0, 1.0]) * w


def noisy_measurement(x, u, switches, t, params, v):
    return x + np.linalg.cholesky(R) @ v


@pytest.mark.parametrize("additive", [True, False])
def test_noise_has_the_stated_covariance_per_second(additive):
    functions = {"dynamics": noisy_dynamics, "measurement": noisy_measurement}
    model = Model(**functions, process_noises=1, measurement_noises=2, **NAMES)
    problem = WALK if additive else Problem(model, Noise(1.0, 1.0), WALK.initial)
    trace, truth = simulate(problem, Scenario(rows=40_000, dt=0.05, jitter=0.5))
    steps = np.diff(states(truth), axis=0) / np.sqrt(np.diff(trace.time))[:, None]
    np.testing.assert_allclose(np.cov(steps.T), Q, rtol=0.03)
    np.testing.assert_allclose(np.cov((trace.outputs - states(truth)).T), R, rtol=0.03)
    assert 0.025 <= np.diff(trace.time).min() < 0.026 and 0.074 < np.diff(trace.time).max() <= 0.075


def test_heavy_tails_keep_the_variance_and_cells_go_missing():
    problem = replace(WALK, noise=Noise(0.0, 4.0))
    trace, _ = simulate(problem, Scenario(rows=40_000, tails=6, missing=0.1))
    present = trace.outputs[np.isfinite(trace.outputs)]
    assert len(present) / trace.outputs.size == pytest.approx(0.9, abs=0.005)
    assert stats.kstest(present, stats.t(6, scale=2 * np.sqrt(4 / 6)).cdf).pvalue > 0.01


def test_an_attack_acts_from_its_row_onward_and_leaves_the_noise_alone():
    clean = Scenario(duration=1.0, dt=0.1, inputs={"u": 0.5})
    attacks = {
        "u": Signal(size=2.0, start=0.3, end=0.6),
        "z": [Signal(shape="ramp", size=4.0, start=0.2, end=0.6), Signal(start=1.0)],
    }
    (before, was), (after, truth) = (
        simulate(WALK, clean),
        simulate(WALK, replace(clean, attacks=attacks)),
    )
    assert truth["active.u"].tolist() == [0, 0, 0, 1, 1, 1, 0, 0, 0, 0, 0]
    drift = [0, 0, 0, 0, 0.2, 0.4, 0.6, 0.6, 0.6, 0.6, 0.6]
    np.testing.assert_allclose(truth["state.a"] - was["state.a"], drift, atol=1e-12)
    lie = [0, 0, 0, 1, 2, 3, 0, 0, 0, 0, 1]
    np.testing.assert_allclose((after.outputs - before.outputs)[:, 1], lie, atol=1e-12)
    np.testing.assert_allclose(truth["attack.z"], lie, atol=1e-12)
    assert (after.inputs == 0.5).all()
    assert (simulate(WALK, clean, seed=1)[0].outputs != before.outputs).all()


def test_angles_wrap():
    problem = replace(WALK, model=replace(WALK.model, angles=["a", "y"]), noise=Noise(0.0, 1e-20))
    trace, truth = simulate(problem, Scenario(duration=1.0, dt=0.1, inputs={"u": 20.0}))
    expected = np.angle(np.exp(20j * trace.time))
    np.testing.assert_allclose([truth["state.a"], trace.outputs[:, 0]], [expected] * 2, atol=1e-8)


def test_the_68_bus_scenario():
    config = load_config(CONFIGS / "ieee68.toml")
    trace, truth = simulate(config.problem, config.scenario)
    time, inputs = trace.time, dict(zip(config.problem.model.inputs, trace.inputs.T, strict=True))
    assert trace.outputs.shape == (4001, 204) and time[-1] == 40
    sensor = np.where(time < 10, 0.01 * np.cos(0.12 * time), 0)
    actuator = np.where((time >= 10) & (time < 20), 0.1 - 0.6 * np.sin(0.3 * time), 0)
    np.testing.assert_allclose(truth["attack.Pelec_53"], sensor, atol=1e-15)
    np.testing.assert_allclose(truth["attack.PM_16"], actuator, atol=1e-15)
    assert np.flatnonzero(truth["active.line_59_60"]).tolist() == list(range(2000, 3000))
    # Bus 56 is a load at +0.25 rad, with lines to 55 and 66 at 0 and to 57 at -0.25.
    flow = 1.5 * (2 * np.sin(0.25) + np.sin(0.5))
    error = truth["state.theta_56"] - 0.25 + 2 * truth["state.f_56"]
    np.testing.assert_allclose(inputs["PL_56"], 100 * error - flow, atol=1e-12)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ({"attacks": {"zz": 1.0}}, "Did you mean 'z'"),
        ({"inputs": {"u": 1e308}, "dt": 10.0}, "left the finite numbers"),
        ({"duration": 1e12}, "the limit"),
        ({"rows": 1}, "above 1"),
        ({"rows": 5, "duration": 1.0}, "Remove one"),
        ({"missing": 1.0}, "simulation.missing"),
        ({"initial_state": [1.0]}, "2 numbers"),
    ],
)
def test_refusals(scenario, words):
    with pytest.raises(InputError, match=words):
        simulate(WALK, Scenario(**scenario))


def test_a_tank_that_runs_empty_gets_its_last_state_and_the_cure():
    model = Model(
        dynamics=lambda x, *_: x - jnp.sqrt(x),
        measurement=lambda x, *_: x,
        states=["level"],
        outputs=["gauge"],
        time="discrete",
    )
    with pytest.raises(InputError, match=r"at 2 s. At 1 s it had level = -0.25.*jnp.maximum"):
        simulate(Problem(model, Noise(0.0, 1.0), Initial(0.25, 1.0)), Scenario(rows=5))


def test_a_size_on_a_switch_is_pointed_out():
    scenario = Scenario(attacks={"half": Signal(size=0.5), "whole": Signal(end=2), "y": 0.5})
    [caution] = scenario.cautions(np.arange(5.0), ["half", "whole"])
    assert caution.startswith("half is a switch")


@pytest.mark.parametrize("pairs", [1, 7])
def test_noise_passes_through_the_dynamics(pairs):
    n = 2 * pairs
    F = np.kron(np.eye(pairs), [[0, 1], [0, 0]])
    names = {"states": [f"x{i}" for i in range(n)], "outputs": ["y"], "time": "continuous"}
    model = Model.linear(A=F, C=np.ones((1, n)), **names)
    problem = Problem(model, Noise([0, 1] * pairs, 1.0), Initial(0.0, 1.0))
    _, truth = simulate(problem, Scenario(rows=20_000, dt=2.0))
    x = np.column_stack([truth["state.x0"], truth["state.x1"]])
    added = x[1:] - x[:-1] @ np.array([[1, 0], [2, 1]])
    np.testing.assert_allclose(np.cov(added.T), [[8 / 3, 2], [2, 2]], rtol=0.03)
