"""The whole bank as pure functions: every mode's exact step under `vmap`, then Bayes' rule.

They compute in JAX's current precision, and work under `jit`, `vmap` and `grad`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nisme_jax.backend.devices import share_out, spread
from nisme_jax.bank.nise import Belief, Evidence, initial_root, nise_init, nise_step
from nisme_jax.bank.posterior import default_floor, relative_scores, update_posterior
from nisme_jax.bank.split import Bank
from nisme_jax.errors import InputError
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row, row_at


class State(NamedTuple):
    """Every mode's belief, stacked, and the modes' log-probabilities."""

    beliefs: Belief
    log_probability: Float[Array, "modes"]


def init(problem: Problem, bank: Bank, row: Row) -> State:
    """The state at the first row, with all modes equally likely."""
    mean, root = jnp.asarray(problem.initial.mean), initial_root(problem)
    beliefs = jax.vmap(lambda mode: nise_init(problem, mode, row, mean, root))(bank)
    count = len(bank.switches)
    return State(beliefs, jnp.zeros(count, mean.dtype) - jnp.log(count))


def step(
    problem: Problem, bank: Bank, state: State, row: Row, floor: Any = None
) -> tuple[State, Evidence]:
    """Advance to `row`. The evidence has a leading axis of modes; `floor` is the paper's δ."""
    beliefs, evidence = jax.vmap(nise_step, (None, 0, 0, None))(problem, bank, state.beliefs, row)
    floor = default_floor(len(bank.switches)) if floor is None else floor
    log_probability = update_posterior(
        state.log_probability, relative_scores(evidence.log_likelihood), floor
    )
    return State(beliefs, jax.nn.log_softmax(log_probability)), evidence


def _log_likelihoods(state: State, evidence: Evidence) -> Array:
    return evidence.log_likelihood


def scan(
    problem: Problem,
    bank: Bank,
    rows: Row,
    save: Callable[[State, Evidence], Any] = _log_likelihoods,
    floor: Any = None,
) -> tuple[State, Any]:
    """`init` on the first of the stacked `rows` and `step` on the rest.

    Returns the last state, and `save(state, evidence)` for each step: by default, log N alone.
    """

    def body(state: State, row: Row) -> tuple[State, Any]:
        state, evidence = step(problem, bank, state, row, floor)
        return state, save(state, evidence)

    first = init(problem, bank, row_at(rows, 0))
    return jax.lax.scan(body, first, row_at(rows, slice(1, None)))


def scan_traces(
    problem: Problem,
    bank: Bank,
    rows: Sequence[Row],
    save: Callable[[State, Evidence], Any] = _log_likelihoods,
    floor: Any = None,
) -> tuple[State, Any]:
    """`scan` for traces of one length, spread over the local devices; results are stacked."""
    if len({len(trace.time) for trace in rows}) != 1:
        raise InputError("scan_traces needs one or more traces of one length. Use scan for others.")
    index, mesh = share_out(len(rows))
    stacked = jax.tree.map(lambda *columns: jnp.stack(columns)[index], *rows)
    results = _scan_spread(stacked, (problem, bank, floor), save, mesh)
    return jax.tree.map(lambda leaf: leaf[: len(rows)], results)


@partial(jax.jit, static_argnums=(2, 3))
def _scan_spread(rows: Row, fixed: Any, save: Any, mesh: Any) -> Any:
    def on_device(rows: Row, fixed: Any) -> Any:
        problem, bank, floor = fixed
        return jax.vmap(lambda trace: scan(problem, bank, trace, save, floor))(rows), None

    return spread(on_device, mesh)(rows, fixed)[0]
