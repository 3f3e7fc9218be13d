"""Refusing a bank that would not fit."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jax.numpy as jnp

from nisme_jax.backend.devices import local_devices
from nisme_jax.errors import InputError

_CAPS = Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(entries: int, modes: int, cure: str) -> None:
    """`entries` is how many numbers a bank of `modes` needs at once."""
    needed = entries * jnp.zeros(0).dtype.itemsize
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in local_devices()]
    available = sum(limits) or _host_memory()
    if needed > 0.8 * available:
        raise InputError(
            f"bank.modes: {modes:,} modes need about {needed / 1e9:,.0f} GB of memory, and this "
            f"machine has {available / 1e9:,.0f} GB. {cure}"
        )


def _host_memory(caps: Sequence[Path] = _CAPS) -> int:
    """Within a container's cap."""
    total = 16 * 10**9
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for cap in caps:
        with suppress(OSError, ValueError):  # no container, or "max"
            total = min(total, int(cap.read_text()))
    return total
