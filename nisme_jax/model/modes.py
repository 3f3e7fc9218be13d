"""Modes: which channels and switches are attacked."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from nisme_jax.errors import InputError, suggest
from nisme_jax.model.options import Options
from nisme_jax.model.problem import Problem, target_names

Mode = tuple[str, ...]
"""The attacked names, in the order of `target_names`."""

MAX_MODES = 65_536
FEWER_MODES = (
    'Set bank.max_attacked, use bank.modes = "reduced", or list the modes that matter in '
    "bank.modes."
)


def requested_modes(problem: Problem, options: Options) -> list[Mode]:
    """The modes that `options` lists, or else all of them, before any reduction."""
    if not isinstance(options.modes, str):
        return _listed(problem, options.modes)
    channels = [channel.name for channel in problem.channels]
    limit = len(channels) if options.max_attacked is None else options.max_attacked
    sizes = range(min(limit, len(channels)) + 1)
    count = sum(math.comb(len(channels), size) for size in sizes) * 2 ** len(problem.model.switches)
    if count > MAX_MODES:
        raise InputError(
            f"bank.modes: the bank would have {count:,} modes, too many for memory; the limit is "
            f"{MAX_MODES:,}. {FEWER_MODES}"
        )
    sets = [chosen for size in sizes for chosen in itertools.combinations(channels, size)]
    return [attacked + opened for opened in switch_states(problem) for attacked in sets]


def switch_states(problem: Problem) -> list[Mode]:
    """Every set of attacked switches, smallest first."""
    names = problem.model.switches
    if 2 ** len(names) > MAX_MODES:
        raise InputError(
            f"model.switches: {len(names)} switches have more than {MAX_MODES:,} states. "
            "List the modes that matter in bank.modes."
        )
    return [s for size in range(len(names) + 1) for s in itertools.combinations(names, size)]


def membership(problem: Problem, modes: Sequence[Mode]) -> np.ndarray:
    """A boolean table with a row for each mode and a column for each of `target_names`."""
    names = target_names(problem)
    table = [[name in mode for name in names] for mode in modes]
    return np.array(table, bool).reshape(len(modes), len(names))


def _listed(problem: Problem, given: Sequence[Sequence[str]]) -> list[Mode]:
    names = target_names(problem)
    modes: dict[Mode, None] = {}
    for listed in given:
        for name in listed:
            if name not in names:
                raise InputError(
                    f"bank.modes: {name!r} is no attack channel or switch. {suggest(name, names)}"
                )
        mode = tuple(name for name in names if name in listed)
        if mode in modes:
            raise InputError(f"bank.modes lists {list(mode)} twice. Remove one.")
        modes[mode] = None
    return list(modes)
