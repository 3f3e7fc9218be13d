"""The negative log-likelihood of a linear Kalman filter on (x, e), and its gradient.

    z ← F z + c       P ← F P Fᵀ + Q       and then, for one sensor after another,
    ν = y − h z       s = h P hᵀ + R       k = P hᵀ / s       loss += (ν² / s + log 2πs) / 2

The gradient comes from one backward pass of the disturbance smoother (Durbin and Koopman, "Time
Series Analysis by State Space Methods": the univariate treatment, and the score vector). It costs
about as much as the filter, inverts no matrix, and compiles faster than a derived one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nisme_jax.backend.linalg import cholesky, diagonal, invert_lower, mm
from nisme_jax.kalman.augment import augmented_dynamics, augmented_measurement, augmented_start
from nisme_jax.model.linearise import Linear
from nisme_jax.model.mismatch import ErrorModel


class Table(NamedTuple):
    """Each step of a plant, in deviations from a reference trajectory.

    Attributes:
        motion: c, A, Γ (by what is added to the dynamics) and Q.
        output: the outputs less the reference's (0 if missing), C and R.
    """

    motion: Linear
    output: Linear


class Schedule(NamedTuple):
    """What each step needs besides, and no free value changes.

    Attributes:
        first: whether a trace starts here.
        elapsed: the seconds since the step before.
        correction: the reference's own update, which the deviation gives up after each step.
    """

    first: Bool[Array | np.ndarray, "*steps"]
    elapsed: Float[Array | np.ndarray, "*steps"]
    present: Bool[Array | np.ndarray, "*steps m"]
    correction: Float[Array | np.ndarray, "*steps n"]


class Moments(NamedTuple):
    """A mean and a covariance; in the backward pass, the adjoint r and its variance N."""

    mean: Float[Array, "q"]
    covariance: Float[Array, "q q"]


class Sensors(NamedTuple):
    """Outputs whose noises are independent: y, h and R. A missing one has 0, 0 and 1."""

    value: Float[Array, "m"]
    jacobian: Float[Array, "m q"]
    variance: Float[Array, "m"]


class Updates(NamedTuple):
    """ν, s and k of each sensor's update."""

    innovation: Float[Array, "*steps m"]
    variance: Float[Array, "*steps m"]
    gain: Float[Array, "*steps m q"]


class Filtered(NamedTuple):
    """The forward pass. `innovation` is that of each output before any update in its row."""

    loss: Float[Array, "steps"]
    innovation: Float[Array, "steps m"]
    updates: Updates
    before: Moments
    after: Moments


class Smoothed(NamedTuple):
    """Given all samples: each sensor's deletion variance, and ΓᵀNΓ and Γᵀr of each state."""

    deletion: Float[Array, "steps m"]
    information: Float[Array, "steps n"]
    score: Float[Array, "steps n"]


def independent(value: Array, jacobian: Array, noise: Array, present: Array) -> Sensors:
    """The sensors that are present, decorrelated by R = L D Lᵀ if `noise` is a matrix."""
    value, jacobian = jnp.where(present, value, 0), jnp.where(present[:, None], jacobian, 0)
    if noise.ndim == 1:
        return Sensors(value, jacobian, jnp.where(present, noise, 1))
    lower = cholesky(jnp.where(present[:, None] & present, noise, np.eye(len(noise))))
    unmix = diagonal(lower)[:, None] * invert_lower(lower)
    return Sensors(mm(unmix, value), mm(unmix, jacobian), diagonal(lower) ** 2)


def update(prior: Moments, sensors: Sensors) -> tuple[Moments, Updates]:
    """Sequential updates in Joseph's form, in which a precise sensor survives a wide prior."""

    def one(belief: Moments, sensor: Sensors) -> tuple[Moments, Updates]:
        (z, P), (y, h, R) = belief, sensor
        cross = mm(P, h)
        s = jnp.maximum((h * cross).sum(), 0) + R
        k, innovation = cross / s, y - (h * z).sum()
        P = P - jnp.outer(k, cross)
        P = P - jnp.outer(mm(P, h) - R * k, k)
        return Moments(z + k * innovation, P), Updates(innovation, s, k)

    (z, P), updates = jax.lax.scan(one, prior, sensors)
    return Moments(z, (P + P.T) / 2), updates


def row_loss(updates: Updates, present: Array | np.ndarray) -> Array:
    """−log p(this row | the rows before)."""
    terms = updates.innovation**2 / updates.variance + jnp.log(2 * np.pi * updates.variance)
    return jnp.where(present, terms, 0).sum(-1) / 2


def forward(table: Table, errors: ErrorModel, schedule: Schedule, initial: Array) -> Filtered:
    """Filter all steps. `initial` is the covariance of x where a trace starts."""
    covariance, n = augmented_start(initial, errors), len(initial)
    start = Moments(jnp.zeros(len(covariance)), covariance)

    def step(belief: Moments, given: tuple[Table, Schedule]) -> tuple[Moments, tuple]:
        row, when = given
        before = jax.tree.map(lambda a, b: jnp.where(when.first, a, b), start, belief)
        F, c, Q, sensors = _system(row, errors, when)
        prior = Moments(mm(F, before.mean) + c, _times(F, _times(F, before.covariance, n).T, n) + Q)
        after, updates = update(prior, sensors)
        predicted = mm(augmented_measurement(row.output, errors)[0], prior.mean)
        innovation = jnp.where(when.present, row.output.value - predicted, 0)
        moved = after.mean - jnp.pad(when.correction, (0, len(errors.rate)))
        return after._replace(mean=moved), (innovation, updates, before, after)

    innovation, updates, before, after = jax.lax.scan(step, start, (table, schedule))[1]
    return Filtered(row_loss(updates, schedule.present), innovation, updates, before, after)


def backward(
    table: Table, errors: ErrorModel, schedule: Schedule, filtered: Filtered
) -> tuple[Table, ErrorModel, Smoothed]:
    """The gradient of the summed loss by the table and by the errors.

    With r and N at the predicted state, and z and P from the step before:

        ∂/∂c = −r        ∂/∂Q = (N − r rᵀ) / 2        ∂/∂F = (N − r rᵀ) F P − r zᵀ
    """

    def step(adjoint: Moments, given: tuple[Table, Schedule, Filtered]) -> tuple[Moments, tuple]:
        row, when, done = given
        (F, _, _, sensors), vjp = jax.vjp(lambda r, e: _system(r, e, when), row, errors)
        (r, N), by_sensors, deletion = _smooth_sensors(adjoint, sensors, done)
        excess = N - jnp.outer(r, r)
        G, n = row.motion.attack, len(row.motion.value)
        FP = _times(F, done.before.covariance, n)
        by_decay = jnp.diag((excess * FP.T).sum(1))  # the rest of the errors' rows is constant
        by_F = jnp.concatenate([mm(excess[:n], FP), by_decay[n:]]) - jnp.outer(r, done.before.mean)
        gradients = vjp((by_F, -r, excess / 2, by_sensors))
        smoothed = Smoothed(deletion, (G * mm(N[:n, :n], G)).sum(0), mm(G.T, r[:n]))
        earlier = Moments(
            mm(F.T, r), _times_transposed(F, _times_transposed(F, (N + N.T) / 2, n).T, n)
        )
        return jax.tree.map(lambda a: jnp.where(when.first, 0, a), earlier), (*gradients, smoothed)

    end = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:]), filtered.after)
    given = (table, schedule, filtered)
    by_table, by_errors, smoothed = jax.lax.scan(step, end, given, reverse=True)[1]
    return by_table, jax.tree.map(lambda leaf: leaf.sum(0), by_errors), smoothed


def _smooth_sensors(
    adjoint: Moments, sensors: Sensors, done: Filtered
) -> tuple[Moments, Sensors, Array]:
    """Back through one row's updates: r and N, the gradient by the sensors, and 1 / D.

    With P as it was after a sensor's update, and ẑ the smoothed state:

        u = ν / s − kᵀr      D = 1 / s + kᵀN k
        r ← r + hᵀu          N ← N + D hᵀh − N k h − (N k h)ᵀ
        ∂/∂y = u             ∂/∂R = (D − u²) / 2    ∂/∂h = k − P N k − u ẑ
    """
    smoothed = done.after.mean + mm(done.after.covariance, adjoint.mean)

    def one(carry: tuple[Moments, Array], given: tuple[Array, Updates]) -> tuple[tuple, tuple]:
        ((r, N), P), (h, (innovation, s, k)) = carry, given
        Nk = mm(N, k)
        u, D = innovation / s - (k * r).sum(), 1 / s + (k * Nk).sum()
        gradient = Sensors(u, k - mm(P, Nk) - u * smoothed, (D - u * u) / 2)
        N = N + jnp.outer(D * h - Nk, h) - jnp.outer(h, Nk)
        return (Moments(r + h * u, N), P + jnp.outer(s * k, k)), (gradient, 1 / D)

    start, given = (adjoint, done.after.covariance), (sensors.jacobian, done.updates)
    (adjoint, _), (gradient, deletion) = jax.lax.scan(one, start, given, reverse=True)
    return adjoint, gradient, deletion


def _times(F: Array, M: Array, n: int) -> Array:
    """F M. Below the plant's `n` rows, F is diagonal."""
    return jnp.concatenate([mm(F[:n], M), (diagonal(F)[:, None] * M)[n:]])


def _times_transposed(F: Array, M: Array, n: int) -> Array:
    """Fᵀ M."""
    return mm(F[:n].T, M[:n]) + (diagonal(F) * (np.arange(len(F)) >= n))[:, None] * M


def _system(row: Table, errors: ErrorModel, when: Schedule) -> tuple[Array, Array, Array, Sensors]:
    """F, c, Q and the sensors of one step."""
    F, Q = augmented_dynamics(row.motion, row.motion.attack, errors, jnp.asarray(when.elapsed))
    H, R = augmented_measurement(row.output, errors)
    R = row.output.noise * errors.white if row.output.noise.ndim == 1 else R
    sensors = independent(row.output.value, H, R, jnp.asarray(when.present))
    return F, jnp.pad(row.motion.value, (0, len(errors.rate))), Q, sensors
