"""The attack-free Kalman update, in a square-root information form that stays positive."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nisme_jax.filter.linalg import add_noise, cholesky, gram, invert_lower, log_det, mm


class Whitener(NamedTuple):
    """R^-½ for the sensors that are present; the others' rows are zero."""

    weights: Float[Array, "m"] | Float[Array, "m m"]
    present: Bool[Array, "m"]
    log_det: Float[Array, ""]

    def __call__(self, values: Array) -> Array:
        columns = values[:, None] if values.ndim == 1 else values
        kept = jnp.where(self.present[:, None], columns, 0)
        white = self.weights[:, None] * kept if self.weights.ndim == 1 else mm(self.weights, kept)
        return white.reshape(values.shape)


def whitener(noise: Array, present: Bool[Array, "m"]) -> Whitener:
    """Whiten with the rows and columns of `noise` that belong to present sensors."""
    if noise.ndim == 1:
        variances = jnp.where(present, noise, 1)
        return Whitener(variances**-0.5, present, jnp.log(variances).sum())
    lower = cholesky(jnp.where(present[:, None] & present, noise, np.eye(len(noise))))
    return Whitener(invert_lower(lower), present, log_det(lower))


class Kalman(NamedTuple):
    """With P̄ = L Lᵀ and I + Lᵀ Cᵀ C L = N Nᵀ, the updated covariance is (L N⁻ᵀ)(L N⁻ᵀ)ᵀ.

    Attributes:
        sensing: C, whitened.
        prior: L.
        shrink: N⁻¹.
        root: L N⁻ᵀ.
        log_det: log|S| of the whitened innovation.
    """

    sensing: Float[Array, "m n"]
    prior: Float[Array, "n n"]
    shrink: Float[Array, "n n"]
    root: Float[Array, "n n"]
    log_det: Float[Array, ""]


def kalman(predicted: Float[Array, "n n"], sensing: Float[Array, "m n"]) -> Kalman:
    """Factor the update of the covariance `predicted` by whitened sensors."""
    prior = cholesky(predicted)
    information = mm(prior.T, mm(gram(sensing), prior))
    inner = cholesky(add_noise(information, jnp.ones(len(prior), prior.dtype)))
    shrink = invert_lower(inner)
    return Kalman(sensing, prior, shrink, mm(prior, shrink.T), log_det(inner))


def correct(update: Kalman, innovations: Array) -> tuple[Array, Array]:
    """For whitened innovations e (a vector, or columns): K e, and r with rᵀr = eᵀ S⁻¹ e.

    r stacks what is left of e on the correction's own size, so χ² is a sum of squares.
    """
    pulled = mm(update.root.T, mm(update.sensing.T, innovations))
    correction = mm(update.root, pulled)
    left = innovations - mm(update.sensing, correction)
    return correction, jnp.concatenate([left, mm(update.shrink.T, pulled)])
