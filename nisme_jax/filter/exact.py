"""The exact bank over a chunk of rows, as one compiled program for any number of devices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from nisme_jax.filter.choice import Ballot, Chosen, choose
from nisme_jax.filter.compiling import program, write_row
from nisme_jax.filter.devices import merge, spread
from nisme_jax.filter.nise import Belief, nise_init, nise_step
from nisme_jax.filter.split import Bank
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row, row_at

_CACHE_ENTRIES = 2**16
_GPU_ENTRIES = 2**25


def modes_at_once(problem: Problem, modes: int, platform: str) -> int:
    """How many modes to batch: what stays in a CPU's cache, or fits easily on a GPU."""
    n, m = len(problem.model.states), len(problem.model.outputs)
    most = (_CACHE_ENTRIES if platform == "cpu" else _GPU_ENTRIES) // (n * (n + m))
    return max(size for size in range(1, max(min(most, modes), 1) + 1) if modes % size == 0)


@program
def start_exact(problem: Problem, bank: Bank, row: Row, mean: Array, root: Array) -> Belief:
    """Every mode's belief at `row`, from one state and a square root of its covariance."""
    return jax.vmap(lambda mode: nise_init(problem, mode, row, mean, root))(bank)


@program
def run_exact(
    problem: Problem, bank: Bank, beliefs: Belief, ballot: Ballot, rows: Row, count: Any, mesh: Mesh
) -> tuple[Belief, tuple[Ballot, Chosen]]:
    """Step every mode through the first `count` of `rows`."""

    def on_device(split: Any, whole: Any) -> tuple[Belief, tuple[Ballot, Chosen]]:
        (bank, beliefs), (problem, ballot, rows, count) = split, whole
        length, modes = len(rows.time), len(bank.switches)
        batch = modes_at_once(problem, modes, mesh.devices.flat[0].platform)

        @jax.jit
        def step(beliefs: Belief, row: Row) -> Any:
            def one(pair: tuple[Bank, Belief]) -> Any:
                return nise_step(problem, *pair, row)

            if batch == modes:
                return jax.vmap(one)((bank, beliefs))
            return jax.lax.map(one, (bank, beliefs), batch_size=batch if batch > 1 else None)

        def body(index: Array, carry: Any) -> Any:
            beliefs, evidence = step(carry[0], row_at(rows, index))
            return beliefs, write_row(carry[1], index, evidence)

        shapes = step.eval_shape(beliefs, row_at(rows, 0))[1]
        table = jax.tree.map(lambda s: jnp.zeros((length, *s.shape), s.dtype), shapes)
        beliefs, table = jax.lax.fori_loop(0, count, body, (beliefs, table))
        each = jnp.arange(length)
        ballot, chosen = choose(
            ballot,
            table.log_likelihood,
            table.blind,
            each < count,
            lambda mode: jax.tree.map(lambda leaf: leaf[each, mode], table),
        )
        return beliefs, (ballot, chosen._replace(evidence=merge(chosen.evidence)))

    return spread(on_device, mesh)((bank, beliefs), (problem, ballot, rows, count))
