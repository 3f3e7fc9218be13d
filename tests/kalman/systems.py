"""A small plant with a NumPy twin, and a ring. Each has one shape, so it is compiled once."""

from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag

from benchmarks import cases
from nisme_jax import Initial, Model, Noise, Problem
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.model.mismatch import ErrorState, Mismatch
from nisme_jax.model.trace import Trace

B, D = np.array([0.2, 1.0]), np.array([0.0, 0.3])
R = np.array([[0.01, 0.006], [0.006, 0.02]])
START, START_COVARIANCE = np.array([0.5, -0.2]), np.array([[0.3, 0.1], [0.1, 0.2]])
SWITCH_MOTION, SWITCH_OUTPUT = np.array([0.0, 0.4]), np.array([0.3, 0.0])
SECONDS = np.array([3.0, np.inf, 20.0])
PERIOD = 0.5
SOURCES = 6
"""Two sensors, the input, two states and the switch."""
ON_OUTPUTS = np.column_stack([np.eye(2), D, np.zeros((2, 2)), SWITCH_OUTPUT])
ON_STATES = np.column_stack([np.zeros((2, 2)), B, np.eye(2), SWITCH_MOTION])


def _dynamics(x, u, switches, t, params):
    return params["A"] @ x + B * u[0] + switches[0] * (SWITCH_MOTION + params["coupling"] * x)


def _measurement(x, u, switches, t, params):
    return params["C"] @ x + D * u[0] + switches[0] * (SWITCH_OUTPUT + params["coupling"] * x)


@dataclass
class Plant:
    """`errors` are a colour on p, a bias on q and a disturbance on b. The twin has no coupling."""

    A: np.ndarray = field(default_factory=lambda: np.array([[0.9, 0.2], [-0.1, 0.8]]))
    C: np.ndarray = field(default_factory=lambda: np.array([[1.0, 0.0], [0.5, 1.0]]))
    Q: np.ndarray = field(default_factory=lambda: np.array([[0.002, 0.001], [0.001, 0.004]]))
    errors: tuple = (0.4, 0.2, 0.05)
    coupling: float = 0.0

    def problem(self):
        model = Model(
            dynamics=_dynamics,
            measurement=_measurement,
            time="discrete",
            states=["a", "b"],
            outputs=["p", "q"],
            inputs=["u"],
            switches=["s"],
            params={"A": self.A, "C": self.C, "coupling": self.coupling},
        )
        states = map(ErrorState, ("colour", "bias", "disturbance"), "pqb", self.errors, SECONDS)
        start = Initial(START, START_COVARIANCE)
        return Problem(model, Noise(self.Q, R), start, (), Mismatch(tuple(states)))

    def matrices(self):
        """A, C, Q, R, and the first mean and covariance, of the states and the error states."""
        colour, bias, disturbance = self.errors
        decay = np.append([0, 0], np.exp(-PERIOD / SECONDS))
        A, C, Q, P = np.diag(decay), np.zeros((2, 5)), np.diag(1 - decay**2), np.eye(5)
        A[:2, :2], C[:, :2], Q[:2, :2], P[:2, :2] = self.A, self.C, self.Q, START_COVARIANCE
        C[0, 2], C[1, 3], A[1, 4] = np.sqrt(colour * R[0, 0]), bias, disturbance
        white = np.sqrt([1 - colour, 1])
        return A, C, Q, R * np.outer(white, white), np.append(START, np.zeros(3)), P

    def simulate(self, rows, seed=0, signals=None):
        random, (A, C, Q, R, mean, P) = np.random.default_rng(seed), self.matrices()
        inputs = random.standard_normal((rows, 1))
        pushes, offsets = effects(inputs, np.zeros((rows, SOURCES)) if signals is None else signals)
        pushes = pushes + random.standard_normal((rows, 5)) @ _root(Q)
        offsets = offsets + random.standard_normal((rows, 2)) @ _root(R)
        states = [mean + random.standard_normal(5) @ _root(P)]
        for push in pushes[:-1]:
            states.append(A @ states[-1] + push)
        return Trace(time=PERIOD * np.arange(rows), outputs=states @ C.T + offsets, inputs=inputs)

    def dense(self, trace, present):
        """All states and the `present` samples as one Gaussian, with no signal.

        `sensed` and `moved` are what each row's signals add to the samples and to the states.
        The states' mean is `state + gain @ residual`, and `variance` is what is left.
        """
        rows, present, (A, C, Q, R, mean, P) = len(trace), present.ravel(), self.matrices()
        carried = np.zeros((rows, 5, rows, 5))  # from what enters on a row to the state on another
        for lag in range(rows):
            carried[np.arange(lag, rows), :, np.arange(rows - lag)] = np.linalg.matrix_power(A, lag)
        shown = np.einsum("mi,kijl->kmjl", C, carried).reshape(2 * rows, -1)[present]
        carried, entering = carried[:, :2].reshape(2 * rows, -1), block_diag(P, *[Q] * (rows - 1))
        noise = np.kron(np.eye(rows), R)[np.ix_(present, present)]
        covariance = shown @ entering @ shown.T + noise
        pushes, offsets = effects(trace.inputs, np.zeros((rows, SOURCES)))
        entered = np.append(mean, pushes[:-1])
        pushed = np.kron(np.eye(rows, k=-1), np.pad(ON_STATES, ((0, 3), (0, 0))))
        spread = carried @ entering
        cross = spread @ shown.T
        gain = np.linalg.solve(covariance, cross.T).T
        return SimpleNamespace(
            residual=(trace.outputs - offsets).ravel()[present] - shown @ entered,
            covariance=covariance,
            sensed=np.kron(np.eye(rows), ON_OUTPUTS)[present] + shown @ pushed,
            moved=carried @ pushed,
            state=carried @ entered,
            gain=gain,
            variance=(spread * carried).sum(1) - (gain * cross).sum(1),
        )


def log_density(residual, covariance):
    """Of a Gaussian with zero mean, less the term in 2π."""
    chi2 = residual @ np.linalg.solve(covariance, residual)
    return -(np.linalg.slogdet(covariance)[1] + chi2) / 2


def log_likelihood(found):
    """The same, from a pass."""
    return -(found.chi2 + found.steps.log_det).sum() / 2


def effects(inputs, signals):
    """What is added to the next state, and to the outputs, on each row."""
    pushes = np.pad(inputs * B + signals @ ON_STATES.T, ((0, 0), (0, 3)))
    return pushes, inputs * D + signals @ ON_OUTPUTS.T


def _root(covariance):
    values, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(values.clip(0)) @ axes.T


@cache
def _ring():
    case = cases.ring(buses=18, channels=2, steps=400).with_scenario(attacks={})
    return case.problem, case.simulate()[0]


@cache
def ring_pass(missing, hold=True):
    """The smallest ring that holds its gains, without a random share of its samples."""
    problem, trace = _ring()
    ignored = np.random.default_rng(0).random(trace.outputs.shape) < missing
    return Nominal(problem, trace, hold=hold).run(ignored=ignored)
