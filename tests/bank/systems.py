"""Small systems of a few fixed shapes, so that the tests of the exact bank compile little."""

import itertools

import jax
import numpy as np

from benchmarks import reference
from benchmarks.reference_plants import mode_of
from nisme_jax.bank.pure import scan
from nisme_jax.bank.split import make_bank
from nisme_jax.model.channels import Channel
from nisme_jax.model.noise import Initial, Noise
from nisme_jax.model.plant import Model
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace, read_rows

ROWS = 40
MODES = [mode for size in range(4) for mode in itertools.combinations("abc", size)]


def names(prefix, count):
    return [f"{prefix}{k}" for k in range(count)]


def correlated(random, size, scale):
    factor = random.normal(size=(size, size + 2))
    return scale * factor @ factor.T / size


def linear_problem(seed, kind="plain", n=4, m=6):
    """Three channels whose G and H are columns of B and D: traced, so all kinds share a program."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(n, n))
    A *= 0.9 / abs(np.linalg.eigvals(A)).max()
    B, C, D = (random.normal(size=shape) for shape in ((n, 4), (m, n), (m, 4)))
    if kind == "plain":  # two sensors and an actuator
        B[:, :2], D[:, :3] = 0, np.eye(m, 3) * [1, 1, 0]
    elif kind == "actuators":
        D[:, :3] = 0
    elif kind == "rank 2":
        D[:, 2] = 0.7 * D[:, 0] - 1.3 * D[:, 1]
    elif kind == "rank 1":
        D[:, :3] = np.outer(D[:, 0], [1, -2, 0.5])
    else:
        assert kind == "full rank"
    model = Model.linear(
        **{"A": A, "B": B, "C": C, "D": D},
        time="discrete",
        states=names("x", n),
        outputs=names("y", m),
        inputs=["a", "b", "c", "u"],
    )
    return Problem(
        model,
        Noise(correlated(random, n, 0.01), correlated(random, m, 0.01)),
        Initial(random.normal(size=n), correlated(random, n, 1.0)),
        [Channel(actuator=name) for name in "abc"],
    )


def linear_trace(problem, seed, attack=0.0):
    """A run that starts from a draw of the initial estimate, and its true states."""
    random = np.random.default_rng(seed)
    A, B, C, D = (problem.model.params[key] for key in "ABCD")
    process, error = (random.multivariate_normal(0 * c[0], c, ROWS) for c in problem.noise)
    inputs = random.normal(size=(ROWS, 4))
    acting = inputs + np.pad(attack * np.ones((ROWS, 3)), ((0, 0), (0, 1)))
    states = [random.multivariate_normal(*problem.initial)]
    for k in range(ROWS - 1):
        states.append(A @ states[-1] + B @ acting[k] + process[k])
    outputs = states @ C.T + acting @ D.T + error
    return Trace(time=np.arange(ROWS), inputs=inputs, outputs=outputs), np.array(states)


@jax.jit
def record(problem, bank, rows):
    def save(state, evidence):
        return evidence, state.beliefs.covariance, state.log_probability

    return scan(problem, bank, rows, save)[1]


def run(problem, trace, modes=MODES):
    """Evidence, covariances and log-probabilities; axis 0 is the step into row 1, 2, ..."""
    return jax.device_get(record(problem, make_bank(problem, modes), read_rows(trace)))


def assert_matches_reference(problem, plant, trace, modes=MODES):
    evidence, covariance, _ = run(problem, trace, modes)
    assert not evidence.diverged.any()
    for index, mode in enumerate(modes):
        want = reference.history(plant, *mode_of(problem, mode), trace)
        known = ~evidence.direct_vague[:, index]
        for name, got, expected in (
            ("state", evidence.state[:, index], want.state[1:]),
            ("covariance", covariance[:, index], want.covariance[1:]),
            ("log N", evidence.log_likelihood[:, index], want.log_likelihood[1:]),
            ("d1", evidence.direct[:, index], want.direct[1:]),
            ("d", evidence.past[:, index], want.direct[:-1] + want.delayed[1:]),
            (
                "variance of d1",
                evidence.direct_variance[:, index][known],
                want.direct_covariance[1:].diagonal(0, 1, 2)[known],
            ),
        ):
            np.testing.assert_allclose(got, expected, 1e-8, 1e-9, err_msg=f"{name} of {mode}")
    return evidence
