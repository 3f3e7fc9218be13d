"""Loops of a length known at run time, against masked loops of a fixed length."""

import jax
import jax.numpy as jnp
import numpy as np

from nisme_jax.backend.loops import repeat

COUNTS = np.array([0, 1, 6, 13])


def masked(step, count, carry):
    return jax.lax.fori_loop(0, 13, lambda i, x: jnp.where(i < count, step(i, x), x), carry)


def test_reverse_mode_through_jacobians_and_nested_batches():
    def total(loop, gains, states):
        def end(count, gain, state):
            return loop(lambda i, x: jnp.sin(gain * x[::-1] + i), count, state)

        lanes = jax.vmap(jax.jacfwd(end, 2), (0, None, 1))
        return (jax.vmap(lanes, (None, 1, None))(COUNTS, gains, states) ** 2).sum()

    random = np.random.default_rng(0)
    point = random.normal(size=(2, 3)), random.normal(size=(2, 4))
    both = jax.jit(jax.value_and_grad(total, (1, 2)), static_argnums=0)
    for got, want in zip(
        *(jax.tree.leaves(both(f, *point)) for f in (repeat, masked)), strict=True
    ):
        np.testing.assert_allclose(got, want, rtol=1e-11)


def test_each_lane_runs_for_its_own_count():
    steps = []

    def step(index, x):
        jax.debug.callback(steps.append, index)
        return x + 1

    ends = jax.vmap(lambda count: repeat(step, count, jnp.zeros(())))(COUNTS)
    np.testing.assert_array_equal(ends, COUNTS)
    jax.effects_barrier()
    assert len(steps) == COUNTS.sum()
