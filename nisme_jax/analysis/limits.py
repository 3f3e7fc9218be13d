"""The smallest attack on each channel that stands out from the noise.

Covariances are kept as square roots, because a precise sensor beside a vague state spans more
digits than a float holds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from nisme_jax.analysis.survey import Point
from nisme_jax.analysis.system import mean_transition, sampled_noise
from nisme_jax.kalman.augment import augmented_dynamics, augmented_measurement
from nisme_jax.model.mismatch import ErrorState, Limits, error_model
from nisme_jax.model.noise import variances_of
from nisme_jax.model.plant import Model
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.sources import Source

STEADY_ROWS = 100
_DOUBLINGS = 12
_FADING_DOUBLINGS = 10
"""A step's signature is followed for 2¹⁰ rows after its end."""
_GRAM_ROWS = 5
"""Beyond so many rows of a step, one in so many stands for the rest in the Gram matrix."""
_STEADY = 1e-7


class Stepped(NamedTuple):
    """`x⁺ = A x + G d + J w` and `y = C x + H d + v`, where w and v have unit covariance."""

    A: np.ndarray
    G: np.ndarray
    C: np.ndarray
    H: np.ndarray
    J: np.ndarray


class Signatures(NamedTuple):
    """What unit steps of `STEADY_ROWS` do to the attack-free filter, with a column for each.

    Attributes:
        during: the χ² that each adds on its own rows.
        gram: the products of their signatures, on those rows and the later ones.
        bias, variance: of the filtered state on their last row.
    """

    during: np.ndarray
    gram: np.ndarray
    bias: np.ndarray
    variance: np.ndarray


def square_root(covariance: np.ndarray) -> np.ndarray:
    """An invertible factor of a covariance, which may be singular or stored as its diagonal."""
    dense = _dense(covariance)
    spread = np.sqrt(np.maximum(np.diag(dense), 1e-100))
    values, vectors = np.linalg.eigh(dense / spread / spread[:, None])
    return spread[:, None] * vectors * np.sqrt(np.maximum(values, 1e-15))


def stepped(
    point: Point,
    present: np.ndarray,
    model: Model,
    dt: float,
    errors: Sequence[ErrorState] = (),
) -> Stepped:
    """One step of a linearisation, with whitened outputs and with `errors` after the states."""
    _, A, G, Q = map(np.asarray, point.dynamics)
    eye = held = np.eye(len(A))
    if model.is_integrated:
        held = dt * mean_transition(dt * A)
        A, G, Q = eye + held @ A, held @ G, sampled_noise(A, _dense(Q), dt)
    elif model.time == "continuous":
        A, G, Q, held = eye + dt * A, dt * G, dt * Q, dt * eye
    _, C, H, R = map(np.asarray, point.measurement)
    if errors:
        with arithmetic():
            arrays = error_model(model, errors, variances_of(R))
            motion = point.dynamics._replace(state=jnp.asarray(A), noise=jnp.asarray(Q))
            dynamics = augmented_dynamics(motion, jnp.asarray(held), arrays, jnp.asarray(dt))
            A, Q, C, R = map(
                np.asarray, (*dynamics, *augmented_measurement(point.measurement, arrays))
            )
        G = np.pad(G, ((0, len(errors)), (0, 0)))
    whiten = np.linalg.inv(square_root(R[present] if R.ndim == 1 else R[np.ix_(present, present)]))
    return Stepped(A, G, whiten @ C[present], whiten @ H[present], square_root(Q))


def with_unit_errors(initial: np.ndarray, count: int) -> np.ndarray:
    """The root of the initial covariance, with `count` error states of unit variance after it."""
    root = np.eye(len(initial) + count)
    root[: len(initial), : len(initial)] = initial
    return root


def inflation(limits: Limits, source: Source, dt: float) -> float:
    """The factor on the variance of `source`, in a window as long as `STEADY_ROWS`.

    It is interpolated in the logarithms, between the windows of 1, 2, 4, … rows that were measured.
    """
    factors = dict(limits.inflation).get(source.key, (1.0,))
    octave = np.log2(STEADY_ROWS * dt / limits.period)
    return float(np.exp(np.interp(octave, np.arange(len(factors)), np.log(factors))))


def signatures(system: Stepped, initial: np.ndarray) -> Signatures:
    """Of a step on each channel, in the innovations of the settled attack-free Kalman filter."""
    A, G, C, H, J = system
    whiten, gain, root = _update(_settled(A, C, J, initial), C)
    C, H = whiten @ C, whiten @ H
    F, G = A - A @ gain @ C, G - A @ gain @ H
    bias, during, gram = np.zeros_like(G), np.zeros(G.shape[1]), np.zeros((G.shape[1],) * 2)
    with np.errstate(all="ignore"):
        for row in range(STEADY_ROWS):
            shown, after = C @ bias + H, F @ bias + G
            steady = (np.abs(after - bias) <= _STEADY * np.abs(after).max(0)).all()
            left = STEADY_ROWS - row
            during += (shown**2).sum(0) * (left if steady else 1)
            if row < _GRAM_ROWS or row % _GRAM_ROWS == 0 or steady:
                covered = 0 if row < _GRAM_ROWS else -row % _GRAM_ROWS
                weight = left - covered if steady else 1 if row < _GRAM_ROWS else _GRAM_ROWS
                gram += max(weight, 0) * (shown.T @ shown)
            filtered, bias = bias - gain @ shown, after
            if steady:
                break
        later = C.T @ C
        for _ in range(_FADING_DOUBLINGS):
            F, later = F @ F, later + F.T @ later @ F
        tail = bias.T @ later @ bias
    gram += tail if np.isfinite(tail).all() else 0
    return Signatures(during, np.nan_to_num(gram), np.nan_to_num(filtered), (root**2).sum(1))


def row_deviation(system: Stepped, initial: np.ndarray, channel: int) -> float:
    """The settled standard deviation of the paper's estimate, in the mode of this one channel."""
    A, G, C, H, J = system
    g, h = G[:, [channel]], H[:, [channel]]
    direct = h.any()
    seen = h if direct else C @ g
    if not (length := float(np.linalg.norm(seen))):
        return np.inf
    g, seen = g / length, seen / length
    # The output along `seen` is spent on the attack; the others filter the state.
    spent, others = seen.T @ C, np.linalg.qr(seen, "complete")[0][:, 1:].T @ C
    if direct:
        prior = _settled(A - g @ spent, others, _sum(J, g), initial)
    else:
        keep = np.eye(len(A)) - g @ spent
        prior = _settled(keep @ A, others, _sum(keep @ J, g), initial)
        prior = _sum(A @ _update(prior, others)[2], J)
    return float(1 / (length * np.linalg.norm(_update(prior, C)[0] @ seen)))


def _settled(A: np.ndarray, C: np.ndarray, J: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """A Kalman filter's predicted covariance after 4,096 rows, by doubling the Riccati step.

    A finite horizon also has an answer where a state is unobservable or has no noise.
    """
    start, C = np.abs(A).max(), _sum(C.T).T
    for _ in range(_DOUBLINGS):
        whiten, gain, after = _update(J, C)
        seen, moved = whiten @ C @ A, A @ after
        if np.abs(A).max() > 1e6 * start or (_adds_little(moved, J) and _adds_little(seen.T, C.T)):
            break
        A, J, C = A @ (A - gain @ seen), _sum(J, moved), _sum(C.T, seen.T).T
    return _sum(J, A @ _update(initial, C)[2])


def _update(root: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Kalman update: the innovation's whitener, the gain on the white innovation, the root."""
    m = len(C)
    lower = _sum(np.vstack([np.eye(m), np.zeros(C.T.shape)]), np.vstack([C @ root, root]))
    return np.linalg.inv(lower[:m, :m]), lower[m:, :m], lower[m:, m:]


def _sum(*roots: np.ndarray) -> np.ndarray:
    """A lower triangular root of the sum of covariances."""
    return np.transpose(np.linalg.qr(np.hstack(roots).T, "r"))


def _adds_little(part: np.ndarray, whole: np.ndarray) -> bool:
    return bool(((part**2).sum(1) <= 1e-6 * (whole**2).sum(1)).all())


def _dense(covariance: np.ndarray) -> np.ndarray:
    return np.diag(covariance) if np.ndim(covariance) == 1 else np.asarray(covariance)
