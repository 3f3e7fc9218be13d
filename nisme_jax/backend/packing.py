"""Many small arrays as one. Each argument of a program costs about as much as a small product."""

import math
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

_Tree = TypeVar("_Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[_Tree]):
    """A tree's leaves end to end, as floats. So it must hold no very large integers."""

    values: Float[Array, "size"]
    structure: PyTreeDef = field(metadata={"static": True})
    kinds: tuple[tuple[tuple[int, ...], np.dtype], ...] = field(metadata={"static": True})

    def unpack(self) -> _Tree:
        ends = np.cumsum([math.prod(shape) for shape, _ in self.kinds], dtype=int)
        parts = zip(jnp.split(self.values, ends[:-1]), self.kinds, strict=True)
        leaves = [part.reshape(shape).astype(dtype) for part, (shape, dtype) in parts]
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: _Tree) -> Packed[_Tree]:
    """Within a program."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    values = jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves])
    return Packed(values, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
