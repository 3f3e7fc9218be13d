"""Spreading the leading axis of arrays over the local devices."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nisme_jax.errors import InputError

AXIS = "devices"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
_Tree = TypeVar("_Tree")


def local_devices() -> list[jax.Device]:
    """The local devices of the platform that JAX computes on by default."""
    default = jax.default_device.value
    return jax.local_devices(backend=getattr(default, "platform", default))


def on_cpu() -> bool:
    return local_devices()[0].platform == "cpu"


@contextmanager
def on_host() -> Iterator[None]:
    """Meanwhile JAX computes on the CPU, unless it was told to leave that platform out."""
    host = None
    if not on_cpu():
        with suppress(RuntimeError):
            host = jax.local_devices(backend="cpu")[0]
    with jax.default_device(host) if host else nullcontext():
        yield


def use_device(kind: str) -> None:
    """Compute on the "cpu", "gpu" or "tpu" from now on."""
    try:
        platform = jax.devices(kind)[0].platform
    except RuntimeError:
        cure = 'For an NVIDIA card: pip install ".[cuda]", in a clone. ' * (kind == "gpu")
        raise InputError(
            f"--device {kind}: JAX finds only a {jax.default_backend()}. {cure}Or leave it out."
        ) from None
    if platform != jax.default_backend():
        jax.config.update("jax_default_device", platform)


def mesh_for(count: int) -> Mesh:
    """The most devices that divide `count` items evenly."""
    devices = local_devices()
    used = max(size for size in range(1, len(devices) + 1) if count % size == 0)
    return Mesh(np.array(devices[:used]), (AXIS,))


def share_out(count: int, most: float = np.inf) -> tuple[np.ndarray, Mesh]:
    """Up to `most` devices, and 0 to `count` with the last repeated until they share evenly."""
    used = int(max(1, min(len(local_devices()), count, most)))
    index = np.minimum(np.arange(-(-count // used) * used), count - 1)
    return index, Mesh(np.array(local_devices()[:used]), (AXIS,))


def spread(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    """Run `function(split, whole) -> (split, whole)` on each device's share of `split`."""
    specs = (SPLIT, WHOLE)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)


def place(tree: _Tree, mesh: Mesh) -> _Tree:
    """`tree` on the devices of `mesh`, as `spread` takes and returns it."""
    sharding = NamedSharding(mesh, SPLIT)

    def placed(leaf: jax.Array) -> jax.Array:
        if (own := getattr(leaf, "sharding", None)) == sharding:
            return leaf
        # Slicing on a device would compile a program for each shape.
        is_spread = own is not None and own.is_equivalent_to(sharding, leaf.ndim)
        return jax.device_put(leaf if is_spread else np.asarray(leaf), sharding)

    return jax.tree.map(placed, tree)


def merge(tree: _Tree) -> _Tree:
    """Inside `spread`: combine arrays that are zero on all devices but one."""

    def total(leaf: jax.Array) -> jax.Array:
        if leaf.dtype == bool:
            return jax.lax.psum(leaf.astype(jnp.int32), AXIS) > 0
        return jax.lax.psum(leaf, AXIS)

    return jax.tree.map(total, tree)
