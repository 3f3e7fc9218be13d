"""Deciding, on the host, whether and how a bank's modes share their gains."""

from typing import Any, NamedTuple

import jax
import numpy as np

from nisme_jax.bank.base import Basis
from nisme_jax.bank.basis import bias_directions, find_basis, whitened_system
from nisme_jax.bank.split import Bank
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row, row_at

CUTOFF = 1e-4
_WORTH_SHARING = 400_000


class Plan(NamedTuple):
    """A bank in groups of one size, each with its basis.

    Attributes:
        bank: with leading axes (groups, modes in a group); short groups repeat a mode.
        slot: where each of the original modes stands, counting through the groups.
        tied: some attack shows in the outputs and also moves the state. The first row then ties
            it to the whole state's error, which the groups cannot express.
    """

    bank: Bank
    basis: Basis
    slot: Any
    tied: Any


def exact_cost(problem: Problem, modes: int) -> int:
    """The work in one row of the exact bank, up to a constant."""
    n, m = len(problem.model.states), len(problem.model.outputs)
    return modes * n * n * (2 * n + m)


def fresh_cost(problem: Problem, plan: Plan) -> int:
    """The same for one row that computes the shared gains anew."""
    groups, modes, p, _ = plan.bank.direct.shape
    rank = plan.basis.columns.shape[2]
    return exact_cost(problem, groups) + 4 * groups * modes * rank * (rank + p) ** 2


def prepare(problem: Problem, bank: Bank, rows: Row, devices: int = 1) -> Plan | None:
    """The plan for `gains = "auto"`, or None where the exact step is the better way.

    That is so for a small bank, where overheads rule, and for noise that depends on the state.
    """
    model = problem.model
    small = exact_cost(problem, len(bank.switches)) < _WORTH_SHARING
    if small or model.process_noises or model.measurement_noises:
        return None
    members = _grouped(np.asarray(bank.switches), devices)
    grouped = Bank(*(np.asarray(part)[members] for part in bank))
    slot = np.unique(members, return_index=True)[1]
    covariance = np.asarray(problem.initial.covariance)
    covariance = np.diag(covariance) if covariance.ndim == 1 else covariance
    states = np.tile(problem.initial.mean, (len(members), 1))
    row = row_at(rows, min(1, len(rows.time) - 1))
    systems = _systems(problem, grouped, row, states)
    basis = find_basis([bias_directions(system, covariance) for system in systems], CUTOFF)
    tied = any((s[1] @ direct).any() for s, direct in zip(systems, grouped.direct, strict=True))
    return Plan(grouped, basis, slot, np.array(tied))


def widened(
    problem: Problem, plan: Plan, row: Row, states: Any, roots: Any, cutoff: float
) -> Basis:
    """A basis that holds the old one, and suits the groups' present states and covariances."""
    directions = []
    for system, root, old in zip(
        _systems(problem, plan.bank, row, states), roots, plan.basis.columns, strict=True
    ):
        columns, scale = bias_directions(system, root @ root.T)
        old = old / np.linalg.norm(old / scale[:, None], axis=0)
        directions.append((np.hstack([columns, 1e3 * cutoff * old]), scale))
    return find_basis(directions, cutoff)


def _systems(problem: Problem, grouped: Bank, row: Row, states: Any) -> list[Any]:
    """Each group's linearisation, with the channels that none of its modes uses taken out."""
    stacked = jax.device_get(whitened_system(problem, row, states, grouped.switches[:, 0]))
    used = (np.asarray(grouped.direct) + grouped.delayed != 0).any((1, 3))
    return [(A, G * u, Q, C, H * u) for u, A, G, Q, C, H in zip(used, *stacked, strict=True)]


def _grouped(switches: np.ndarray, devices: int) -> np.ndarray:
    """A table of mode numbers: a row for each group, and rows for all devices alike."""
    labels = np.unique(switches, axis=0, return_inverse=True)[1].ravel()
    groups = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    size = -(-max(map(len, groups)) // max(1, devices // len(groups)))
    rows = [np.resize(g[i : i + size], size) for g in groups for i in range(0, len(g), size)]
    return np.stack(rows + rows[-1:] * (-len(rows) % min(devices, len(rows))))
