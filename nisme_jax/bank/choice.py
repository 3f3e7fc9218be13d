"""Following the most probable mode through a stretch of rows, across devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nisme_jax.backend.devices import AXIS
from nisme_jax.bank.nise import Evidence
from nisme_jax.bank.posterior import relative_scores, update_posterior


class Ballot(NamedTuple):
    """What the mode estimator needs besides likelihoods.

    Attributes:
        slot: where each mode stands among all the devices' filters, which include padding.
        floor: the paper's δ; negative for a mode that is out of the running.
    """

    log_probability: Float[Any, "modes"]
    slot: Int[Any, "modes"]
    floor: Float[Any, "modes"]


class Chosen(NamedTuple):
    """For each row: the most probable mode with its evidence, and how every mode fared."""

    evidence: Evidence
    mode: Int[Any, "rows"]
    probability: Float[Any, "rows"]
    log_likelihood: Float[Array, "rows modes"]
    blind: Bool[Array, "rows modes"]


def choose(
    ballot: Ballot,
    log_likelihood: Float[Array, "rows local"],
    blind: Bool[Array, "rows local"],
    valid: Bool[Array, "rows"],
    evidence_of: Callable[[Int[Array, "rows"]], Evidence],
) -> tuple[Ballot, Chosen]:
    """Run the mode estimator; `evidence_of` reads one of this device's filters for each row.

    The evidence is zero on the devices that do not hold the chosen mode: `merge` it.
    """
    local = log_likelihood.shape[1]
    scores, blinds = (
        jax.lax.all_gather(table, AXIS, axis=1, tiled=True)[:, ballot.slot]
        for table in (log_likelihood, blind)
    )
    running, floor = ballot.floor >= 0, jnp.maximum(ballot.floor, 0)

    def update(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        after = jnp.where(row[1], update_posterior(before, row[0], floor), before)
        return after, after

    last, history = jax.lax.scan(
        update,
        ballot.log_probability,
        (relative_scores(jnp.where(running, scores, -jnp.inf)), valid),
    )
    mode = history.argmax(1)
    index = ballot.slot[mode] - jax.lax.axis_index(AXIS) * local
    mine = (index >= 0) & (index < local)
    evidence = jax.tree.map(
        lambda leaf: jnp.where(
            mine.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.zeros_like(leaf)
        ),
        evidence_of(index.clip(0, local - 1)),
    )
    chosen = Chosen(evidence, mode, jax.nn.softmax(history).max(1), scores, blinds)
    return ballot._replace(log_probability=last), chosen
