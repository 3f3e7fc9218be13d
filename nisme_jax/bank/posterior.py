"""The mode estimator of the paper's Algorithm 2, in the log domain."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_NEVER = -1e30
"""Stands for log 0, so that sums and differences stay finite."""


def relative_scores(log_likelihood: Float[Array, "*rows modes"]) -> Float[Array, "*rows modes"]:
    """log N less the row's best. A row on which every mode diverged favours none."""
    best = log_likelihood.max(-1, keepdims=True)
    return jnp.where(jnp.isfinite(best), jnp.maximum(log_likelihood - best, _NEVER), 0)


def update_posterior(
    log_probability: Float[Array, "modes"], scores: Float[Array, "modes"], floor: Array
) -> Float[Array, "modes"]:
    """Bayes' rule on `relative_scores`, then the floor (a number, or one for each mode).

    The result is not normalised again: the next update does not depend on a common factor.
    """
    lowest = jnp.maximum(jnp.log(floor), _NEVER)
    return jnp.maximum(jax.nn.log_softmax(log_probability + scores), lowest)


def default_floor(modes: int) -> float:
    """A floor well below 1 / modes."""
    return min(1e-4, 0.03 / modes)
