"""One row of a continuous model, against exact sampling."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

from nisme_jax import Channel, Initial, Model, Noise, Problem
from nisme_jax.backend.loops import MOST_REPEATS
from nisme_jax.model.linearise import linear_dynamics
from nisme_jax.model.problem import advance, substeps_of
from nisme_jax.model.trace import Row

NONE, ATTACK, INPUT = np.zeros(0), np.array([0.3]), np.array([0.2])
Q = np.array([[0.02, 0.01], [0.01, 0.5]])
linearised, advanced = jax.jit(linear_dynamics), jax.jit(advance)


def row(dt):
    return Row(1.0, 1.0 + dt, dt, INPUT, INPUT, None)


def names(n):
    states = [f"x{index}" for index in range(n)]
    return {"states": states, "outputs": ["y"], "inputs": ["u"], "time": "continuous"}


def problem_of(model, density=Q):
    return Problem(model, Noise(density, 1.0), Initial(0.0, 1.0), [Channel(actuator="u")])


def linear(F, density=Q, **rest):
    n = len(F)
    model = Model.linear(A=F, B=np.ones((n, 1)), C=np.ones((1, n)), **names(n), **rest)
    return problem_of(model, density)


def first_state(x, *_):
    return x[0]


def custom(dynamics, n=2, density=Q, **rest):
    model = Model(dynamics=dynamics, measurement=first_state, **names(n), **rest)
    return problem_of(model, density)


def pendulum(x, u, switches, t, params):
    return jnp.array([x[1], u[0] + jnp.sin(t) - params["g"] * jnp.sin(x[0]) - params["c"] * x[1]])


def swinging(g=4.0, c=0.3):
    return custom(pendulum, params={"g": g, "c": c})


def exactly(F, density, dt):
    """A, Γ and Q_d: by Van Loan's exponential or, where that overflows, by Lyapunov's equation."""
    F, n = np.array(F, float), len(F)
    A, held = np.hsplit(expm(dt * np.block([[F, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n], 2)
    if np.linalg.eigvals(dt * F).real.min() < -5:
        return A, held, solve_continuous_lyapunov(F, A @ density @ A.T - density)
    return A, held, A @ expm(dt * np.block([[-F, density], [0 * F, F.T]]))[:n, n:]


@pytest.mark.parametrize("dt", [1e-3, 0.1, 1.0, 100.0])
@pytest.mark.parametrize(
    "F",
    [
        [[0, 1], [0, 0]],
        [[0, 1], [-4, -0.01]],
        [[-0.05, 0.05], [0, -10]],
        [[-0.05, 0.05], [0, -1000]],
        [[-0.05, 1e6], [0, -2.7]],
    ],
)
def test_a_linear_model_is_sampled_exactly(F, dt):
    A, held, noise = exactly(F, Q, dt)
    state = np.array([1.0, -2.0])
    point = linear(F), row(dt), state, ATTACK, NONE
    value = A @ state + held.sum(1) * 0.5
    for got, want in zip(linearised(*point), (value, A, held.sum(1)[:, None], noise), strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(advanced(*point), value, rtol=1e-9)


@pytest.mark.parametrize("dt", [0.01, 0.5, 50.0])
def test_a_large_linear_model_advances_exactly(dt):
    random = np.random.default_rng(0)
    F, state = random.normal(size=(14, 14)) / 4 - 1.5 * np.eye(14), random.normal(size=14)
    A, held, _ = exactly(F, np.eye(14), dt)
    got = advanced(linear(F, 1.0), row(dt), state, ATTACK, NONE)
    np.testing.assert_allclose(got, A @ state + held.sum(1) * 0.5, rtol=1e-10)


def solved(g, c, state, dt, entry=lambda x: np.eye(2), density=Q):
    """The pendulum with its variational and Lyapunov equations."""

    def rates(t, y):
        x, A, G, P = y[:2], y[2:6].reshape(2, 2), y[6:8], y[8:].reshape(2, 2)
        F, L = np.array([[0, 1], [-g * np.cos(x[0]), -c]]), entry(x)
        flow = [x[1], 0.5 + np.sin(t) - g * np.sin(x[0]) - c * x[1]]
        spread = F @ P + P @ F.T + L @ density @ L.T
        return np.r_[flow, (F @ A).ravel(), F @ G + [0, 1], spread.ravel()]

    start = np.r_[state, np.eye(2).ravel(), np.zeros(6)]
    y = solve_ivp(rates, (1, 1 + dt), start, "LSODA", rtol=1e-10, atol=1e-13).y[:, -1]
    return y[:2], y[2:6].reshape(2, 2), y[6:8, None], y[8:].reshape(2, 2)


def assert_near(found, wanted, share):
    for got, want in zip(found, wanted, strict=True):
        np.testing.assert_allclose(got, want, rtol=0, atol=share * np.abs(want).max())


@pytest.mark.parametrize(
    ("c", "dt", "share"),
    [(0.3, 0.05, 1e-5), (0.3, 5.0, 2e-3), (10.0, 1.0, 1e-4), (1e3, 1.0, 1e-3), (1e3, 100.0, 5e-3)],
)
def test_a_nonlinear_model_follows_its_equations_when_stiff_and_across_a_gap(c, dt, share):
    state = np.array([1.0, -0.5])
    point = swinging(c=c), row(dt), state, ATTACK, NONE
    found = linearised(*point)
    assert_near(found, solved(4.0, c, state, dt), share)
    np.testing.assert_allclose(advanced(*point), found.value, rtol=1e-9)


def test_a_fast_pole_is_seen_at_rest_and_keeps_its_variance():
    at_rest = np.array([np.arcsin((0.5 + np.sin(1.0)) / 4), 0])
    found = linearised(swinging(c=1e9), row(1e-6), at_rest, ATTACK, NONE)
    assert abs(found.state[1, 1]) < 1e-12
    assert found.noise[1, 1] == pytest.approx(Q[1, 1] / 2e9, rel=0.02)


def test_noise_that_enters_through_the_model_passes_through_its_dynamics():
    def shaken(x, u, switches, t, params, w):
        return pendulum(x, u, switches, t, params) + jnp.array([0, jnp.cos(x[0]) * w[0]])

    problem = custom(shaken, density=0.5, params={"g": 4.0, "c": 0.3}, process_noises=1)
    state = np.array([1.0, -0.5])
    wanted = solved(4.0, 0.3, state, 2.0, lambda x: np.array([[0], [np.cos(x[0])]]), [[0.5]])
    assert_near(linearised(problem, row(2.0), state, ATTACK, NONE), wanted, 1e-3)


def test_a_large_nonlinear_model_has_the_noise_of_exact_sampling():
    F = np.random.default_rng(0).normal(size=(14, 14)) / 4 - np.eye(14)
    found = linearised(custom(lambda x, *_: F @ x, 14, 1.0), row(0.5), np.ones(14), ATTACK, NONE)
    assert_near([found.state, found.noise], exactly(F, np.eye(14), 0.5)[::2], 1e-3)


def test_euler_is_the_papers_step():
    F, state, density = np.array([[0, 1], [-4, -30.0]]), np.array([1.0, -2.0]), np.array([1.0, 3.0])
    found = linear_dynamics(linear(F, density, integrator="euler"), row(0.25), state, ATTACK, NONE)
    np.testing.assert_array_equal(found.value, state + 0.25 * (F @ state + 0.5))
    np.testing.assert_array_equal(found.state, np.eye(2) + 0.25 * F)
    np.testing.assert_array_equal(found.noise, 0.25 * density)


def test_sharp_models_take_few_substeps():
    def sharp(x, u, switches, t, params):
        outflow = jnp.sqrt(jnp.maximum(x[0], 0)) / 2
        return jnp.array([-outflow, u[0] - jnp.tanh(x[1] / params["creep"])])

    def count(state, creep=1.0, dt=1.0):
        problem = custom(sharp, density=0.0, params={"creep": creep})
        return substeps_of(problem, row(dt), np.array(state), ATTACK, NONE)

    assert count([1.0, 0.5], dt=0.1) == count([np.nan, 0.5]) == 1
    assert all(1 < count([level, 0.5]) <= 256 for level in (1e-2, 1e-3, 1e-4, 0.0))
    assert count([1.0, 0.0], creep=1e-12) <= 256
    assert count([1.0, 0.0], creep=1e-5) == MOST_REPEATS


@pytest.mark.parametrize("problem", [swinging(c=3.0), linear([[0, 1], [-4, -3.0]])])
def test_reverse_mode_through_the_jacobians_of_uneven_rows(problem):
    def total(problem, state):
        def one(dt):
            step = linear_dynamics(problem, row(dt), state, ATTACK, NONE)
            return sum(jnp.sin(part).sum() for part in step)

        return jax.vmap(one)(jnp.array([0.01, 0.3, 3.0])).sum()

    point = jax.tree.map(jnp.asarray, (problem, np.array([1.0, -0.5])))
    flat, unflatten = jax.flatten_util.ravel_pytree(point)
    both = jax.jit(jax.value_and_grad(lambda flat: total(*unflatten(flat))))
    moves = 1e-6 * np.eye(len(flat))
    slopes = [(both(flat + move)[0] - both(flat - move)[0]) / 2e-6 for move in moves]
    np.testing.assert_allclose(both(flat)[1], slopes, rtol=1e-6, atol=1e-8)
