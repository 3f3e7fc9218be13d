"""The exact bank over a chunk of rows, as one compiled program for any number of devices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from nisme_jax.backend.compiling import (
    CACHE_ENTRIES,
    GPU_ENTRIES,
    in_blocks,
    in_rows,
    program,
    write_row,
)
from nisme_jax.backend.devices import merge, spread
from nisme_jax.backend.kernels import as_kernel
from nisme_jax.backend.minor import vmap_minor
from nisme_jax.bank.choice import Ballot, Chosen, choose
from nisme_jax.bank.nise import Belief, nise_init, nise_step
from nisme_jax.bank.split import Bank
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row, row_at

BLOCK = 128
"""A chunk has at most this many rows, or a multiple of it. One block's evidence is kept at once."""
_VECTOR_ENTRIES = 150


@program
def start_exact(problem: Problem, bank: Bank, row: Row, mean: Array, root: Array) -> Belief:
    """Every mode's belief at `row`, from one state and a square root of its covariance."""
    return jax.vmap(lambda mode: nise_init(problem, mode, row, mean, root))(bank)


@program
def run_exact(
    problem: Problem, bank: Bank, beliefs: Belief, ballot: Ballot, rows: Row, count: Any, mesh: Mesh
) -> tuple[Belief, tuple[Ballot, Chosen]]:
    """Step every mode through the first `count` of `rows`."""
    n, m = len(problem.model.states), len(problem.model.outputs)
    on_cpu, length = mesh.devices.flat[0].platform == "cpu", min(BLOCK, len(rows.time))
    axis = -1 if on_cpu and n * (n + m) <= _VECTOR_ENTRIES else 0
    room = max((CACHE_ENTRIES if on_cpu else GPU_ENTRIES) // (n * (n + m)), 1)

    def on_device(split: Any, whole: Any) -> tuple[Belief, tuple[Ballot, Chosen]]:
        (problem, ballot, rows, count), modes = whole, len(split[0].switches)
        bank, beliefs = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), split)
        batch = max(size for size in range(1, min(room, modes) + 1) if modes % size == 0)

        def through(problem: Problem, part: tuple[Bank, Belief], rows: Row, count: Array) -> Any:
            """Some modes through a block, while their covariances stay in the cache."""

            @jax.jit
            def step(beliefs: Belief, row: Row) -> Any:
                def one(pair: tuple[Bank, Belief]) -> Any:
                    return nise_step(problem, *pair, row)

                if axis == -1:
                    return vmap_minor(one, (part[0], beliefs))
                if batch > 1:
                    return jax.vmap(one)((part[0], beliefs))
                alone = one(jax.tree.map(lambda leaf: leaf[0], (part[0], beliefs)))
                return jax.tree.map(lambda leaf: leaf[None], alone)

            def body(index: Array, carry: Any) -> Any:
                beliefs, evidence = step(carry[0], row_at(rows, index))
                return beliefs, write_row(carry[1], index, evidence)

            shapes = step.eval_shape(part[1], row_at(rows, 0))[1]
            table = jax.tree.map(lambda s: jnp.zeros((length, *s.shape), s.dtype), shapes)
            return jax.lax.fori_loop(0, count, body, (part[1], table))

        def block(carry: tuple[Belief, Ballot], inputs: tuple[Row, Array]) -> Any:
            (beliefs, ballot), (rows, valid) = carry, inputs
            if axis == -1:
                beliefs, table = as_kernel(through)(problem, (bank, beliefs), rows, valid.sum())
            else:
                parts = in_blocks((bank, beliefs), batch)
                beliefs, table = jax.lax.map(
                    lambda part: through(problem, part, rows, valid.sum()), parts
                )
                table = jax.tree.map(lambda t: jax.lax.collapse(t.swapaxes(0, 1), 1, 3), table)
                beliefs = in_rows(beliefs)

            def pick(mode: Array) -> Any:
                return jax.tree.map(
                    lambda leaf: jax.vmap(_take, (0, 0, None))(leaf, mode, axis), table
                )

            ballot, chosen = choose(ballot, table.log_likelihood, table.blind, valid, pick)
            return (beliefs, ballot), chosen

        blocks = in_blocks((rows, jnp.arange(len(rows.time)) < count), length)
        (beliefs, ballot), chosen = jax.lax.scan(block, (beliefs, ballot), blocks)
        chosen = in_rows(chosen)
        beliefs = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), beliefs)
        return beliefs, (ballot, chosen._replace(evidence=merge(chosen.evidence)))

    return spread(on_device, mesh)((bank, beliefs), (problem, ballot, rows, count))


def _take(values: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index, axis % values.ndim, keepdims=False)
