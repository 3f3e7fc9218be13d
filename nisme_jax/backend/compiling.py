"""Tools for long compiled loops, first `jax.jit` with the XLA options that suit them on a CPU."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from nisme_jax.backend import stored
from nisme_jax.backend.devices import on_cpu, on_host
from nisme_jax.backend.kernels import KERNEL_MARK

_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # The library's reductions cost more to start than ours take to run.
    _LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Cores are used through devices; threads within a small product only add waiting.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile a third faster
}

_CACHE_ENTRIES = 2**16
"""The matrix entries in one batch on a CPU, so that it stays in the cache."""
_GPU_ENTRIES = 2**25
"""The same on a GPU, where only memory limits a batch."""
_Result = TypeVar("_Result")
_Tree = TypeVar("_Tree")
_KEPT = 256
"""Programs in memory."""
_stores: list[stored.Store] = []


def keep_programs(folder: Path, scope: str) -> None:
    """From now on, keep each `program` in `folder`. `scope` is as in `stored.Store`."""
    _stores[:] = [stored.Store(folder, scope)]


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`; a last argument `mesh` is static. It may be nested like `jax.jit`."""
    static = [name for name in ("mesh",) if name in function.__annotations__]
    plain = jax.jit(function, static_argnames=static)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        traced = len(arguments) - len(static)
        leaves, structure = jax.tree.flatten(arguments[:traced])
        nested = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if nested or getattr(jax.config, "jax_disable_jit", False) or not on_cpu():
            return plain(*arguments)
        kinds = tuple(map(_kind, leaves))
        signature = _Signature(structure, kinds, arguments[traced:], jax.enable_x64.value)
        compiled, results, _ = _executable(function, signature)
        return jax.tree.unflatten(results, compiled(*leaves))

    return call


def host_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `program` that runs on the CPU even beside a GPU.

    It suits a recursion of small steps whose result decides what the host does next. A GPU would
    launch a few dozen kernels for each step, and then be waited for.
    """
    return on_host()(program(function))


class _Signature(NamedTuple):
    structure: PyTreeDef
    kinds: tuple[Any, ...]
    static: tuple[Any, ...]
    is_double: bool


def _kind(leaf: Any) -> Any:
    """A Python number's type, or an array's shape, type and spread over devices."""
    if type(leaf) is np.ndarray:
        return leaf.shape, leaf.dtype, None
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    sharding = getattr(leaf, "sharding", None)
    return leaf.shape, leaf.dtype, sharding if isinstance(sharding, NamedSharding) else None


@lru_cache(_KEPT)
def _executable(function: Callable[..., Any], signature: _Signature) -> stored.Executable:
    given = function.__name__, (function.__module__, signature)
    paths = [path for store in _stores if (path := store.path(*given))]
    if found := next(map(stored.read, paths), None):
        return found
    results = []

    def flat(*leaves: Any) -> list[Any]:
        arguments = jax.tree.unflatten(signature.structure, leaves)
        found, structure = jax.tree.flatten(function(*arguments, *signature.static))
        results.append(structure)
        return found

    flat.__name__ = function.__name__ + "_kept" * bool(paths)
    lowered = jax.jit(flat).lower(*map(_placeholder, signature.kinds))
    text, options = lowered.as_text(), dict(_known_options())
    if KERNEL_MARK in text and _LIBRARY in options:  # a kernel cannot call the library
        options[_LIBRARY] = ""
    with stored.outside_jax_cache() if paths else nullcontext():
        executable = stored.Executable(lowered.compile(options), results[0], "@lapack_" in text)
    for path in paths:
        stored.write(path, executable)
    return executable


def _placeholder(kind: Any) -> Any:
    if isinstance(kind, type):
        return kind()
    shape, dtype, sharding = kind
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype), sharding=sharding)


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


def empty_rows(shapes: _Tree, count: int) -> _Tree:
    """Tables of zeros for `write_row`, with `count` rows of these shapes."""
    return jax.tree.map(lambda leaf: jax.numpy.zeros((count, *leaf.shape), leaf.dtype), shapes)


def write_row(tables: _Tree, index: Array, values: _Tree) -> _Tree:
    """`tables` with row `index` of each leaf replaced, in place within a loop."""

    def write(table: Array, value: Array) -> Array:
        row = jax.numpy.asarray(value, table.dtype)
        return jax.lax.dynamic_update_index_in_dim(
            table, row, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, tables, values)


def first_rows(
    step: Callable[[_Tree, Any], tuple[_Tree, _Result]],
    carry: _Tree,
    tables: PyTree,
    count: Array,
    reverse: bool = False,
) -> tuple[_Tree, _Result]:
    """`lax.scan` over the first `count` rows of `tables`. The results' other rows are zero."""
    step = jax.jit(step)  # so that it is traced once

    def row_of(index: Array | int) -> PyTree:
        return jax.tree.map(lambda table: table[index], tables)

    def body(turn: Array, state: tuple[_Tree, _Result]) -> tuple[_Tree, _Result]:
        index = count - 1 - turn if reverse else turn
        carry, found = step(state[0], row_of(index))
        return carry, write_row(state[1], index, found)

    _, shapes = jax.eval_shape(step, carry, row_of(0))
    empty = empty_rows(shapes, len(jax.tree.leaves(tables)[0]))
    return jax.lax.fori_loop(0, count, body, (carry, empty))


def padded(tables: _Tree, rows: int) -> _Tree:
    """NumPy's `tables` with zeros appended, so that every call of a program has one shape."""

    def pad(table: np.ndarray) -> np.ndarray:
        if len(table) == rows:
            return table
        whole = np.zeros((rows, *table.shape[1:]), table.dtype)
        whole[: len(table)] = table
        return whole

    return jax.tree.map(pad, tables)


def over_stack(function: Callable[..., _Result], *stacks: PyTree) -> _Result:
    """`vmap`. A stack of one gets plain products, which are quicker than batched ones."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(function)(*stacks)
    alone = function(*jax.tree.map(lambda leaf: leaf[0], stacks))
    return jax.tree.map(lambda leaf: leaf[None], alone)


def batch_size(count: int, entries: int) -> int:
    """The most items that divide `count` evenly, and whose matrices of `entries` fit the cache."""
    room = max((_CACHE_ENTRIES if on_cpu() else _GPU_ENTRIES) // entries, 1)
    return max(size for size in range(1, min(room, count) + 1) if count % size == 0)


def in_batches(function: Callable[[PyTree], _Result], items: PyTree, entries: int) -> _Result:
    """`vmap`, over `batch_size` of `items` at a time."""
    count = len(jax.tree.leaves(items)[0])
    if (size := batch_size(count, entries)) == count:
        return jax.vmap(function)(items)
    return in_rows(jax.lax.map(jax.vmap(function), in_blocks(items, size)))


def in_blocks(tree: _Tree, size: int) -> _Tree:
    """`tree` with each leaf's first axis cut into blocks of `size`."""
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // size, size, *leaf.shape[1:]), tree)


def in_rows(tree: _Tree) -> _Tree:
    """The reverse of `in_blocks`."""
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), tree)
