"""Plants for the NumPy reference, with analytic Jacobians. Only numbers come from a `Problem`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.reference import Matrices, Plant
from nisme_jax.model.problem import Problem


def square(covariance: Any) -> np.ndarray:
    """A covariance that may be stored as its diagonal, as a matrix."""
    return np.diag(covariance) if np.ndim(covariance) == 1 else np.asarray(covariance)


def mode_of(problem: Problem, attacked: Sequence[str]) -> tuple[list[int], list[float]]:
    """The `channels` and `switches` arguments of `reference.nise`."""
    channels = [k for k, channel in enumerate(problem.channels) if channel.name in attacked]
    return channels, [float(name in attacked) for name in problem.model.switches]


def attack_columns(problem: Problem, B: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """G and H, for a plant whose inputs enter through `B` and `D`."""
    model, count = problem.model, len(problem.channels)
    G, H = np.zeros((len(B), count)), np.zeros((len(D), count))
    for k, channel in enumerate(problem.channels):
        if channel.sensor:
            H[model.outputs.index(channel.sensor), k] = 1
        elif channel.actuator:
            index = model.inputs.index(channel.actuator)
            G[:, k], H[:, k] = B[:, index], D[:, index]
        else:
            G[:, k], H[:, k] = channel.G or 0, channel.H or 0
    return G, H


def linear_plant(problem: Problem) -> Plant:
    """The plant of a discrete `Model.linear`."""
    A, B, C, D = (np.asarray(problem.model.params[key]) for key in "ABCD")
    (G, H), (Q, R) = attack_columns(problem, B, D), map(square, problem.noise)
    return Plant(
        lambda x, u, d, switches, t, dt: (A @ x + B @ u + G @ d, A, G, Q),
        lambda x, u, switches, t: (C @ x + D @ u, C, H, R),
        problem.initial.mean,
        square(problem.initial.covariance),
    )


def grid_plant(problem: Problem, lines: Sequence[Sequence[int]]) -> Plant:
    """The swing equations of the built-in grid, under the Euler step."""
    model, params = problem.model, problem.model.params
    buses = sorted({bus for line in lines for bus in line})
    n, (start, end) = len(buses), np.searchsorted(buses, lines).T
    is_generator = np.array([f"PM_{bus}" in model.inputs for bus in buses])
    inertia = np.empty(n)
    inertia[is_generator] = params["generator_inertia"]
    inertia[~is_generator] = params["load_inertia"]
    damping, eye, zero = params["damping"] * np.ones(n), np.eye(n), np.zeros((n, n))
    opens = np.array(
        [[s in (f"line_{a}_{b}", f"line_{b}_{a}") for s in model.switches] for a, b in lines], float
    )
    incidence = eye[start] - eye[end]
    per_inertia = incidence.T / inertia[:, None]
    injection = np.hstack([eye[:, is_generator], -eye]) / inertia[:, None]
    B = np.vstack([0 * injection, injection])
    C = np.vstack([np.hstack([zero, np.diag(damping)]), np.eye(2 * n)])
    D = np.vstack([np.hstack([zero[:, is_generator], eye]), 0 * B])
    linear_part = np.block([[zero, eye], [zero, -np.diag(damping / inertia)]])
    (G, H), (Q, R) = attack_columns(problem, B, D), map(square, problem.noise)

    def motion(x: Any, u: Any, d: Any, switches: Any, t: float, dt: float) -> Matrices:
        coupling, across = params["coupling"] * (1 - opens @ switches), x[start] - x[end]
        slope = linear_part @ x + B @ u + G @ d
        slope[n:] -= per_inertia @ (coupling * np.sin(across))
        A = dt * linear_part
        A[n:, :n] = -dt * (per_inertia * (coupling * np.cos(across))) @ incidence
        A.flat[:: 2 * n + 1] += 1
        return x + dt * slope, A, dt * G, dt * Q

    def sensing(x: Any, u: Any, switches: Any, t: float) -> Matrices:
        return np.concatenate([u[-n:] + damping * x[n:], x]), C, H, R

    return Plant(motion, sensing, problem.initial.mean, square(problem.initial.covariance))
