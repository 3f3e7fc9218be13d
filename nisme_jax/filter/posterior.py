"""The mode estimator of the paper's Algorithm 2, in the log domain."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def update_posterior(
    log_probability: Float[Array, "modes"], log_likelihood: Float[Array, "modes"], floor: Array
) -> Float[Array, "modes"]:
    """Bayes' rule, then the floor (a number, or one for each mode).

    The result is not normalised again: the next update does not depend on a common factor.
    A row on which every mode diverged changes nothing.
    """
    best = log_likelihood.max()
    relative = jnp.where(jnp.isfinite(best), log_likelihood - best, 0)
    joint = log_probability + relative
    joint = jnp.where(jnp.isfinite(joint.max()), joint, relative)
    return jnp.maximum(jax.nn.log_softmax(joint), jnp.log(floor))


def default_floor(modes: int) -> float:
    """A floor well below 1 / modes."""
    return min(1e-4, 0.03 / modes)
