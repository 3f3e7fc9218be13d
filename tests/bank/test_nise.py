"""One mode's exact filter against the NumPy Algorithm 1, known answers and statistics."""

import tomllib
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from benchmarks import reference
from benchmarks.reference_plants import grid_plant, linear_plant
from nisme_jax.bank.split import make_bank
from nisme_jax.model.channels import Channel
from nisme_jax.model.noise import Initial, Noise
from nisme_jax.model.plant import Model
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace, read_rows
from nisme_jax.plants.grid import Grid
from nisme_jax.simulate import Scenario, simulate
from tests.bank.systems import (
    MODES,
    ROWS,
    assert_matches_reference,
    correlated,
    linear_problem,
    linear_trace,
    record,
    run,
)

KINDS = ["plain", "actuators", "full rank", "rank 2", "rank 1"]


@pytest.fixture(scope="module")
def ulise(shared):
    folder = shared / "cases" / "ulise"
    config = tomllib.loads((folder / "config.toml").read_text())
    del config["model"]["kind"]
    problem = Problem(
        Model.linear(**config["model"]),
        Noise(**config["noise"]),
        Initial(**config["initial"]),
        [Channel(**channel) for channel in config["attack"]],
    )
    table, expected = (
        np.loadtxt(folder / name, delimiter=",", skiprows=1)
        for name in ("trace.csv", "expected.csv")
    )
    return problem, Trace(time=table[:, 0], outputs=table[:, 1:]), expected


def test_filter_matches_ulise(ulise):
    problem, trace, expected = ulise
    evidence = jax.tree.map(lambda a: a[:, 0], run(problem, trace, [("d1", "d2", "d3")])[0])
    states = np.hstack([evidence.state, evidence.state_variance**0.5])
    attacks = np.hstack([evidence.past, evidence.past_variance**0.5])
    np.testing.assert_allclose(states[:-1], expected[1:, 1:11], 0, 1e-8)
    np.testing.assert_allclose(attacks, expected[:, 11:], 0, 1e-8)


def test_reference_matches_ulise(ulise):
    problem, trace, expected = ulise
    got = reference.history(linear_plant(problem), [0, 1, 2], [], trace)
    columns = [
        got.state[:-1],
        got.covariance[:-1].diagonal(0, 1, 2) ** 0.5,
        got.direct[:-1] + got.delayed[1:],
        (got.direct_covariance[:-1] + got.delayed_covariance[1:]).diagonal(0, 1, 2) ** 0.5,
    ]
    np.testing.assert_allclose(np.hstack(columns), expected[:, 1:], 0, 1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_random_systems_match_the_reference(seed, kind):
    problem = linear_problem(seed, kind)
    trace, _ = linear_trace(problem, seed, np.random.default_rng(seed).normal(size=(ROWS, 3)))
    assert_matches_reference(problem, linear_plant(problem), trace)


def test_variance_of_delayed_attack_matches_the_reference():
    problem = linear_problem(0, "actuators")
    trace, _ = linear_trace(problem, 0)
    want = reference.history(linear_plant(problem), [0, 1, 2], [], trace).delayed_covariance
    got = run(problem, trace)[0].past_variance[:, -1]
    np.testing.assert_allclose(got, want[1:].diagonal(0, 1, 2), 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_missing_sensors_with_correlated_noise(seed):
    problem = linear_problem(seed)
    trace, _ = linear_trace(problem, seed, 0.5)
    trace.outputs[:, :5][np.random.default_rng(seed).random((ROWS, 5)) < 0.3] = np.nan
    evidence = assert_matches_reference(problem, linear_plant(problem), trace)
    absent = np.isnan(trace.outputs[1:])
    assert not evidence.blind.any()
    assert (evidence.direct_vague[:, -1, :2] == absent[:, :2]).all()
    assert (evidence.dof[:, 0] == (~absent).sum(1)).all()


def test_empty_row_only_predicts():
    problem = linear_problem(0)
    trace, _ = linear_trace(problem, 0)
    trace.outputs[10] = np.nan
    evidence, covariance, _ = run(problem, trace)
    A, B = problem.model.params["A"], problem.model.params["B"]
    np.testing.assert_allclose(evidence.state[9, 0], A @ evidence.state[8, 0] + B @ trace.inputs[9])
    np.testing.assert_allclose(covariance[9, 0], A @ covariance[8, 0] @ A.T + problem.noise.process)
    np.testing.assert_allclose(evidence.log_likelihood[9], 0, atol=1e-9)


def test_grid_with_uneven_steps_matches_the_reference():
    """Large swings, a switch, diagonal noise, and matrices too large to be unrolled."""
    lines = [(1, 2), (2, 3), (3, 4), (4, 1), (2, 4)]
    grid = Grid(lines=lines, generators=[1, 3], switches=["line_2_3"])
    problem = Problem(
        grid.model({"load_inertia": 2.0}, integrator="euler"),
        Noise(1e-3, 1e-4),
        Initial([1.0, -0.5, 0.8, 0, 0, 0, 0, 0], 0.01),
        [Channel(sensor="theta_2"), Channel(actuator="PM_1"), Channel(actuator="PL_4")],
    )
    scenario = Scenario(rows=ROWS, dt=0.1, jitter=0.8, attacks={"PM_1": 0.5, "PL_4": 0.1})
    modes = [(), ("line_2_3",), ("PM_1", "PL_4"), ("theta_2", "PM_1", "PL_4", "line_2_3")]
    trace, _ = simulate(problem, scenario)
    assert_matches_reference(problem, grid_plant(problem, lines), trace, modes)


def pendulum(x, u, switches, t, params, w):
    return [x[1], -(2 + jnp.cos(t)) * jnp.sin(x[0]) + u[0] + (1 + x[1] ** 2) * w[0]]


def pendulum_sensors(x, u, switches, t, params, v):
    return [jnp.sin(x[0]) * (1 + v[0]) + v[1], x[1] + t * x[0] + v[1], x[1] ** 3 + v[2]]


def test_no_channel_is_the_ekf():
    """The model varies with time, its noise is not additive, and the steps are uneven."""
    model = Model(
        dynamics=pendulum,
        measurement=pendulum_sensors,
        time="continuous",
        integrator="euler",
        states=["angle", "rate"],
        inputs=["torque"],
        outputs=["a", "b", "c"],
        process_noises=1,
        measurement_noises=3,
    )
    problem = Problem(model, Noise(0.01, 0.01), Initial([1.0, 0.2], 0.1))
    scenario = Scenario(rows=ROWS, dt=0.03, jitter=0.8, inputs={"torque": 0.5})
    trace, _ = simulate(problem, scenario)
    evidence, covariance, _ = run(problem, trace, [()])

    x, P = problem.initial.mean, 0.1 * np.eye(2)
    for k, (before, t) in enumerate(zip(trace.time, trace.time[1:], strict=False)):
        dt, gravity, J = t - before, 2 + np.cos(before), np.array([0, 1 + x[1] ** 2])
        A = np.array([[1, dt], [-dt * gravity * np.cos(x[0]), 1]])
        x = x + dt * np.array([x[1], 0.5 - gravity * np.sin(x[0])])
        P = A @ P @ A.T + 0.01 * dt * np.outer(J, J)
        C = np.array([[np.cos(x[0]), 0], [t, 1], [0, 3 * x[1] ** 2]])
        E = np.array([[np.sin(x[0]), 1, 0], [0, 1, 0], [0, 0, 1]])
        error = trace.outputs[k + 1] - [np.sin(x[0]), x[1] + t * x[0], x[1] ** 3]
        S = C @ P @ C.T + 0.01 * E @ E.T
        K = P @ C.T @ np.linalg.inv(S)
        x, P = x + K @ error, P - K @ S @ K.T
        np.testing.assert_allclose(evidence.state[k, 0], x, 1e-9)
        np.testing.assert_allclose(covariance[k, 0], P, 1e-9, 1e-14)
        assert evidence.log_likelihood[k, 0] == pytest.approx(
            multivariate_normal.logpdf(error, cov=S), abs=1e-9
        )


def test_time_varying_system_matches_the_reference():
    """A, G and C all vary, and the channels are given as columns."""
    random = np.random.default_rng(0)
    A, C = 0.4 * random.normal(size=(2, 2, 2)), random.normal(size=(2, 4, 2))
    G, H = random.normal(size=(2, 2)), random.normal(size=4)
    Q, R = correlated(random, 2, 0.01), correlated(random, 4, 0.01)
    model = Model(
        dynamics=lambda x, u, s, t, p: (
            (A[0] + jnp.sin(t) * A[1]) @ x + (2 + jnp.cos(t)) * G[:, 0] * u[0]
        ),
        measurement=lambda x, u, s, t, p: (C[0] + jnp.cos(t) * C[1]) @ x,
        time="discrete",
        states=["x1", "x2"],
        inputs=["u"],
        outputs=["y1", "y2", "y3", "y4"],
    )
    channels = [Channel(actuator="u"), Channel(name="mixed", G=G[:, 1], H=H)]
    problem = Problem(model, Noise(Q, R), Initial(0.0, 1.0), channels)

    def motion(x, u, d, switches, t, dt):
        now, push = A[0] + np.sin(t) * A[1], G * [2 + np.cos(t), 1]
        return now @ x + push[:, 0] * u[0] + push @ d, now, push, Q

    def sensing(x, u, switches, t):
        now = C[0] + np.cos(t) * C[1]
        return now @ x, now, np.outer(H, [0, 1]), R

    plant = reference.Plant(motion, sensing, np.zeros(2), np.eye(2))
    inputs, outputs = random.normal(size=(ROWS, 1)), random.normal(size=(ROWS, 4))
    trace = Trace(time=np.arange(ROWS), inputs=inputs, outputs=outputs)
    assert_matches_reference(problem, plant, trace, [("u",), ("u", "mixed")])


def test_angles_wrap():
    """Wrapped readings of a turning wheel give the estimates of unwrapped ones."""
    model = Model.linear(
        A=[[1, 0.5], [0, 1]],
        C=[[1, 0], [1, 0], [0, 1]],
        time="discrete",
        states=["heading", "rate"],
        outputs=["compass", "spare", "gyro"],
    )
    plain = Problem(model, Noise(1e-3, 1e-2), Initial([3.0, 1.5], 0.1), [Channel(sensor="spare")])
    wrapping = replace(plain, model=replace(model, angles=["heading", "compass", "spare"]))
    trace, _ = simulate(plain, Scenario(rows=ROWS, attacks={"spare": 1.0}))
    want = reference.history(linear_plant(plain), [0], [], trace)
    assert want.state[-1, 0] > 6 * np.pi
    trace.outputs[:, :2] = np.angle(np.exp(1j * trace.outputs[:, :2]))
    got = run(wrapping, trace, [("spare",)])[0]
    np.testing.assert_allclose(got.state[:, 0, 0], np.angle(np.exp(1j * want.state[1:, 0])), 1e-9)
    np.testing.assert_allclose(got.past[:, 0], want.direct[:-1], 1e-9)
    np.testing.assert_allclose(got.log_likelihood[:, 0], want.log_likelihood[1:], 1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_vague_start_and_sharp_sensors(seed, kind):
    """P0 = 1e6 and R = 1e-6: covariances stay positive, and errors stay within them."""
    problem = replace(
        linear_problem(seed, kind),
        noise=Noise(1e-6 * np.eye(4), 1e-6 * np.eye(6)),
        initial=Initial(0.0, 1e6 * np.eye(4)),
    )
    trace, states = linear_trace(problem, seed)
    evidence, covariance, _ = run(problem, trace)
    assert not (evidence.diverged | evidence.blind).any()
    np.testing.assert_allclose(covariance, covariance.mT, 1e-12)
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert (abs(evidence.state - states[1:, None]) < 5 * evidence.state_variance**0.5).all()
    assert (abs(evidence.past) <= 5 * evidence.past_variance**0.5).all()
    assert 0.7 < evidence.chi2.sum() / evidence.dof.sum() < 1.3


@pytest.mark.parametrize("kind", ["plain", "rank 2"])
@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_singular_process_noise(start, rank, kind):
    problem = linear_problem(1, kind)
    factor = 0.1 * np.random.default_rng(0).normal(size=(4, rank))
    problem = replace(
        problem,
        noise=problem.noise._replace(process=factor @ factor.T),
        initial=Initial(1.0, start * np.eye(4)),
    )
    trace, _ = linear_trace(problem, 0)
    assert_matches_reference(problem, linear_plant(problem), trace)


def test_units_of_a_state_do_not_matter():
    problem = linear_problem(0, "rank 2")
    trace, _ = linear_trace(problem, 0, 0.3)
    unit, (A, B, C, D) = np.array([1e-6, 1, 1e3, 1e6]), map(problem.model.params.get, "ABCD")
    params = {"A": unit[:, None] * A / unit, "B": unit[:, None] * B, "C": C / unit, "D": D}
    area = np.outer(unit, unit)
    scaled = replace(
        problem,
        model=replace(problem.model, params=params),
        noise=problem.noise._replace(process=area * problem.noise.process),
        initial=Initial(unit * problem.initial.mean, area * problem.initial.covariance),
    )
    want, got = run(problem, trace)[0], run(scaled, trace)[0]
    np.testing.assert_allclose(got.state / unit, want.state, 1e-8, 1e-9)
    np.testing.assert_allclose(got.log_likelihood, want.log_likelihood, 1e-8, 1e-9)


def test_variance_of_a_mixed_attack_by_monte_carlo():
    """With a rank-deficient H, each channel is the sum of two correlated estimates."""
    problem, runs = linear_problem(2, "rank 2"), 1000
    attack = 5 * np.random.default_rng(0).normal(size=(ROWS, 3))
    bank, errors = make_bank(problem, MODES), []
    for seed in range(runs):
        rows = read_rows(linear_trace(problem, seed, attack)[0])
        evidence = jax.device_get(record(problem, bank, rows)[0])
        errors.append((evidence.past[:, -1] - attack[:-1]) / evidence.past_variance[:, -1] ** 0.5)
    errors = np.array(errors)
    np.testing.assert_allclose(errors.mean(0), 0, atol=4.5 / runs**0.5)
    np.testing.assert_allclose(errors.var(0), 1, atol=4.5 * (2 / runs) ** 0.5)
    np.testing.assert_allclose(errors.var((0, 1)), 1, atol=0.04)
