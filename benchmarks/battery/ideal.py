"""The best test of a known signal on a sensor. It is NumPy's, and shares no code with the library.

An extended Kalman filter gives the whitened innovations ν. A signal of size a adds a·g to them,
where g is the filter's own response to the signal's shape. The matched filter is

    t = Σ gᵀν / ‖g‖        t ~ N(z, 1)        z = a ‖g‖
"""

from typing import NamedTuple

import numpy as np

from benchmarks.battery.plant import Plant
from benchmarks.battery.simulator import SUBSTEPS, History

_PROBE = 1e-3  # Of a standard deviation: the step of the finite differences.


class Step(NamedTuple):
    """A row of the filter, for the sensors that are `seen` on it. `innovation` is not whitened."""

    seen: np.ndarray
    innovation: np.ndarray
    whitener: np.ndarray
    C: np.ndarray
    gain: np.ndarray
    A: np.ndarray


class Matched(NamedTuple):
    """`unit_z` is ‖g‖, the z of the shape as it was given. `statistic` is t."""

    unit_z: float
    statistic: float


def filtered(plant: Plant, history: History) -> list[Step]:
    """The attack-free filter, on the readings and commands that the log holds."""
    outputs = np.column_stack([history.corrupted[name] for name in plant.sensors])
    inputs = np.column_stack([history.honest[name] for name in plant.inputs])
    x, P = np.array(plant.start, float), np.diag(np.square(plant.start_sd))
    probes, steps = _PROBE * np.array(plant.start_sd), []
    nudges = np.diag(probes, 1)[:-1]  # a column of zeros, and then one for each state
    for y, u in zip(outputs, inputs.tolist(), strict=True):
        seen = ~np.isnan(y)
        measured = np.array(plant.measurement(x[:, None] + nudges))[seen]
        C, innovation = (measured[:, 1:] - measured[:, :1]) / probes, y[seen] - measured[:, 0]
        whitener = np.linalg.inv(
            np.linalg.cholesky(C @ P @ C.T + np.diag(plant.sensor_sd[seen] ** 2))
        )
        gain = P @ C.T @ whitener.T @ whitener
        x, A, Q = _predicted(plant, x + gain @ innovation, u, probes)
        P = A @ (P - gain @ C @ P) @ A.T + Q
        P = (P + P.T) / 2
        steps.append(Step(seen, innovation, whitener, C, gain, A))
    return steps


def matched(steps: list[Step], sensor: int, shape: np.ndarray) -> Matched:
    """`shape` has a value for every row, and is added to that sensor's readings."""
    direction, bias = np.eye(len(steps[0].seen))[sensor], np.zeros(len(steps[0].A))
    energy = correlation = 0.0
    for step, value in zip(steps, shape, strict=True):
        response = value * direction[step.seen] - step.C @ bias
        bias = step.A @ (bias + step.gain @ response)
        g = step.whitener @ response
        energy += g @ g
        correlation += g @ step.whitener @ step.innovation
    return Matched(float(np.sqrt(energy)), float(correlation / np.sqrt(energy)))


def _predicted(
    plant: Plant, x: np.ndarray, u: list[float], probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The simulator's step, with its Jacobian and its noise's covariance.

    Column 0 is left alone. Each other column has one state, or one substep's noise, nudged.
    """

    def f(states: np.ndarray) -> np.ndarray:
        return np.array(plant.dynamics(np, states, u, plant.params))

    n = len(x)
    substeps, h = (SUBSTEPS, plant.dt / SUBSTEPS) if plant.time == "continuous" else (1, 1.0)
    sizes = np.append(probes, np.tile(_PROBE * np.sqrt(h) * np.array(plant.process_sd), substeps))
    first, *noises = np.diag(sizes, 1)[:-1].reshape(1 + substeps, n, -1)
    states = x[:, None] + first
    for w in noises:
        slope = f(states)
        if plant.time == "discrete":
            states = slope + w
        else:
            guess = states + h * slope + w
            states = guess + h / 2 * (f(guess) - slope)
    moved = states[:, 1:] - states[:, :1]
    root = moved[:, n:] / _PROBE
    return states[:, 0], moved[:, :n] / probes, root @ root.T
