"""The smallest attack on each channel that stands out from the noise."""

from typing import NamedTuple

import numpy as np

from nisme_jax.analysis.survey import Point
from nisme_jax.analysis.system import rk4_mean

STEADY_ROWS = 100
_DOUBLINGS = 12


class Stepped(NamedTuple):
    """`x⁺ = A x + G d + w` and `y = C x + H d + v`, with cov(w) = Q and cov(v) = I."""

    A: np.ndarray
    G: np.ndarray
    C: np.ndarray
    H: np.ndarray
    Q: np.ndarray


def as_dense(covariance: np.ndarray) -> np.ndarray:
    """A covariance that may be stored as its diagonal, as a matrix."""
    return np.diag(covariance) if np.ndim(covariance) == 1 else np.asarray(covariance)


def stepped(point: Point, present: np.ndarray, dt: float | None, integrator: str) -> Stepped:
    """One step of a linearisation, with whitened outputs. `dt` is None for a discrete model."""
    _, A, G, Q = map(np.asarray, point.dynamics)
    if dt is not None:
        eye, move = np.eye(len(A)), dt * A
        mean = eye if integrator == "euler" else rk4_mean(move)
        A, G, Q = eye + mean @ move, dt * mean @ G, dt * Q
    _, C, H, R = map(np.asarray, point.measurement)
    R = as_dense(R)[np.ix_(present, present)]
    # Noise that enters a model's own function can leave R singular.
    floor = 1e-13 * np.diag(R) + 1e-60 * (np.diag(R) == 0)
    whiten = np.linalg.inv(np.linalg.cholesky(R + np.diag(floor)))
    return Stepped(A, G, whiten @ C[present], whiten @ H[present], as_dense(Q))


def steady_deviations(system: Stepped, initial: np.ndarray) -> np.ndarray:
    """For each channel, the standard deviation of the size of a step that lasts `STEADY_ROWS`.

    The step has a known start, and is fitted to the attack-free Kalman filter's innovations.
    """
    A, G, C, H, Q = system
    covariance = _settled(A, C, Q, initial)
    weight = np.linalg.inv(C @ covariance @ C.T + np.eye(len(C)))
    gain = covariance @ C.T @ weight
    error, information = np.zeros_like(G), np.zeros(G.shape[1])
    for _ in range(STEADY_ROWS):
        innovation = C @ error + H
        information += (innovation * (weight @ innovation)).sum(0)
        error = A @ (error - gain @ innovation) + G
    with np.errstate(divide="ignore"):
        return 1 / np.sqrt(information)


def row_deviation(system: Stepped, initial: np.ndarray, channel: int) -> float:
    """The settled standard deviation of the paper's estimate, in the mode of this one channel."""
    A, G, C, H, Q = system
    g, h = G[:, [channel]], H[:, [channel]]
    direct = h.any()
    seen = h if direct else C @ g
    if not (length := float(np.linalg.norm(seen))):
        return np.inf
    g, seen = g / length, seen / length
    # The output along `seen` is spent on the attack; the others filter the state.
    spent, others = seen.T @ C, C - seen @ (seen.T @ C)
    if direct:
        prior = _settled(A - g @ spent, others, Q + g @ g.T, initial)
    else:
        keep = np.eye(len(A)) - g @ spent
        prior = _settled(keep @ A, others, keep @ Q @ keep.T + g @ g.T, initial)
        posterior = np.linalg.solve(np.eye(len(A)) + prior @ others.T @ others, prior)
        prior = A @ posterior @ A.T + Q
    information = seen.T @ np.linalg.solve(C @ prior @ C.T + np.eye(len(C)), seen)
    return float(1 / (length * np.sqrt(information.item())))


def _settled(A: np.ndarray, C: np.ndarray, Q: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """A Kalman filter's predicted covariance after 4,096 rows, by doubling the Riccati step.

    A finite horizon also has an answer where a state is unobservable or has no noise.
    """
    eye, information, covariance = np.eye(len(A)), C.T @ C, initial
    start = np.abs(A).max()
    for _ in range(_DOUBLINGS):
        damped = np.linalg.solve(eye + Q @ information, np.hstack([A, Q]))
        step, noise = np.hsplit(damped, 2)
        A, Q, information = A @ step, Q + A @ noise @ A.T, information + A.T @ information @ step
        before = covariance
        covariance = Q + A @ np.linalg.solve(eye + initial @ information, initial) @ A.T
        settled = np.allclose(np.diag(covariance), np.diag(before), rtol=1e-6, atol=0)
        if settled or np.abs(A).max() > 1e6 * start:
            break
    return (covariance + covariance.T) / 2
