"""Running a bank over whole recordings so that the result can be differentiated.

The exact step runs in blocks of about √N rows. The backward pass keeps the beliefs at the start
of each block, and recomputes one block at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from nisme_jax.bank.nise import Belief, Evidence, nise_step
from nisme_jax.bank.plan import Plan
from nisme_jax.bank.pure import init
from nisme_jax.bank.shared import log_likelihoods
from nisme_jax.bank.split import Bank
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row, row_at

_step = jax.jit(nise_step)  # so that the forward and backward passes share one trace


class Scorer(NamedTuple):
    """How a loss is made of the bank's evidence.

    Attributes:
        keep: the part of the evidence that `score` needs.
        start: given the bank, what `score` carries into a trace's first step.
        score: `(bank, carry, kept, target) -> (carry, result)` for one step.
    """

    keep: Callable[[Evidence], Any]
    start: Callable[[Bank], Any]
    score: Callable[[Bank, Any, Any, Any], tuple[Any, Any]]


def sweep_exact(
    problem: Problem, bank: Bank, scorer: Scorer, traces: Sequence[Row], targets: Any
) -> Any:
    """The scorer's results for all steps, trace after trace. `targets` are in that order too."""
    lengths = [len(rows.time) for rows in traces]
    index, real, first = _layout(lengths)
    rows = jax.tree.map(lambda *columns: jnp.concatenate(columns), *traces)
    steps = np.maximum(real.cumsum() - 1, 0).reshape(real.shape)

    def begin(row: Row) -> tuple[Belief, Any]:
        return init(problem, bank, row).beliefs, scorer.start(bank)

    def step(carry: tuple[Belief, Any], given: tuple[Row, Any]) -> tuple[Any, Any]:
        beliefs, evidence = _guarded_step(problem, bank, carry[0], given[0])
        memory, result = scorer.score(bank, carry[1], scorer.keep(evidence), given[1])
        return (beliefs, memory), result

    @jax.checkpoint
    def block(carry: Any, given: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        index, steps, first = given
        if len(traces) > 1:
            fresh = begin(row_at(rows, index[0] - 1))
            carry = jax.tree.map(lambda a, b: jnp.where(first, a, b), fresh, carry)
        wanted = jax.tree.map(lambda leaf: jnp.asarray(leaf)[steps], targets)
        return jax.lax.scan(step, carry, (row_at(rows, index), wanted))

    results = jax.lax.scan(block, begin(row_at(rows, 0)), (index, steps, first))[1]
    chosen = np.flatnonzero(real).astype(np.int32)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[chosen], results)


def sweep_shared(
    problem: Problem, bank: Bank, plan: Plan, scorer: Scorer, traces: Sequence[Row], targets: Any
) -> tuple[Any, Bool[Array, ""]]:
    """The same with held and shared gains, and whether they passed their error tests."""
    plan = jax.tree.map(jnp.asarray, plan)
    results, accurate, done = [], jnp.array(True), 0
    for rows in traces:
        steps = slice(done, done := done + len(rows.time) - 1)
        kept, passed = log_likelihoods(problem, plan, rows, scorer.keep)
        wanted = jax.tree.map(lambda leaf, steps=steps: leaf[steps], targets)
        step = jax.checkpoint(lambda carry, given: scorer.score(bank, carry, *given))
        results.append(jax.lax.scan(step, scorer.start(bank), (kept, wanted))[1])
        accurate &= passed
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *results), accurate


def _layout(lengths: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row numbers in blocks, which of them are no padding, and the blocks that open a trace."""
    size = int(np.ceil(max(lengths) ** 0.5))
    index, real, first, offset = [], [], [], 0
    for length in lengths:
        rows = 1 + np.arange(-(-(length - 1) // size) * size, dtype=np.int32).reshape(-1, size)
        index.append(offset + np.minimum(rows, length - 1))
        real.append(rows < length)
        first.append(rows[:, 0] == 1)
        offset += length
    return np.concatenate(index), np.concatenate(real), np.concatenate(first)


@jax.custom_vjp
def _guarded_step(problem: Problem, bank: Bank, beliefs: Belief, row: Row) -> Any:
    """Every mode's step. A mode that left the finite numbers adds nothing to the gradient."""
    return jax.vmap(_step, (None, 0, 0, None))(problem, bank, beliefs, row)


def _forward(*arguments: Any) -> tuple[Any, Any]:
    return _guarded_step(*arguments), arguments


def _backward(arguments: Any, cotangents: Any) -> tuple[Any, ...]:
    problem, bank, beliefs, row = arguments

    def one(mode: Bank, belief: Belief, cotangent: Any) -> Any:
        pull = jax.vjp(lambda p, b: _floats(_step(p, mode, b, row)), problem, belief)[1]
        of_problem, of_belief = pull(cotangent)
        return jax.tree.map(_finite, (of_problem, of_belief._replace(vague=None)))

    of_problem, of_beliefs = jax.vmap(one)(bank, beliefs, _floats(cotangents))
    return jax.tree.map(lambda leaf: leaf.sum(0), of_problem), None, of_beliefs, None


_guarded_step.defvjp(_forward, _backward)


def _floats(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
