"""Tools for long compiled loops, first `jax.jit` with the XLA options that suit them on a CPU."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

from nisme_jax.backend.devices import local_devices

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # The library's reductions cost more to start than ours take to run.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Cores are used through devices; threads within a small product only add waiting.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile a third faster
}


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`; an argument named `mesh` is static. It may be nested like `jax.jit`."""
    static = [name for name in ("mesh",) if name in function.__annotations__]
    plain = jax.jit(function, static_argnames=static)

    @cache
    def tuned() -> Callable[..., Any]:
        if local_devices()[0].platform != "cpu":
            return plain
        return jax.jit(function, static_argnames=static, compiler_options=_known_options())

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nested = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
        return (plain if nested else tuned())(*arguments)

    return call


@cache
def _known_options() -> dict[str, Any]:
    """Those that this jaxlib has. Without one, a program is slower and just as right."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(abs, compiler_options=options)(1.0)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if known({name: value})}


def write_row(tables: Any, index: Any, values: Any) -> Any:
    """`tables` with row `index` of each leaf replaced, in place within a loop."""

    def write(table: jax.Array, value: Any) -> jax.Array:
        row = jax.numpy.asarray(value, table.dtype)
        return jax.lax.dynamic_update_index_in_dim(
            table, row, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, tables, values)


def in_blocks(tree: Any, size: int) -> Any:
    """`tree` with each leaf's first axis cut into blocks of `size`."""
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // size, size, *leaf.shape[1:]), tree)


def in_rows(tree: Any) -> Any:
    """The reverse of `in_blocks`."""
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), tree)
