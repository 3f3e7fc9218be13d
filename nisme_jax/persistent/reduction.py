"""The bias system of a few suspects, cut out of the nominal filter and made small.

A few sources move a large plant's bias in few directions. Balanced truncation (Moore, 1981) keeps
those that they both reach and show in, so a hypothesis costs the same in a plant of any size.
"""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nisme_jax.backend.roots import NEGLIGIBLE, low_rank_root
from nisme_jax.kalman.chain import Block
from nisme_jax.kalman.gains import Gains
from nisme_jax.kalman.nominal import Nominal

RANKS = (4, 8, 16, 32)
"""The sizes that a reduced bias may have. One of up to the third is not reduced at all."""
_LOST, _MOST_LOST = 1e-3, 0.1
"""The χ² that the directions left out may hold, with a signal of 1σ on each suspect. For signals
known to be weak it is more, while that keeps it under 1 at their own size."""
_RESPONSE_ROWS, _LEAST_RESPONSE = 768, 32
_METRICS = 4
"""The metric of χ² is the mean of N on this many rows."""


class StateBias(NamedTuple):
    """From (ζ, signals) to the bias of the plant's updated state, on `rows` of a stretch."""

    rows: slice
    matrix: Float[np.ndarray, "#rows n r+suspects"]


class Reduced(NamedTuple):
    """F, G, C, H and ν as in `kalman.gains`, on each row, for the suspects in their own units."""

    F: Float[np.ndarray, "rows r r"]
    G: Float[np.ndarray, "rows r suspects"]
    C: Float[np.ndarray, "rows m r"]
    H: Float[np.ndarray, "rows m suspects"]
    white: Float[np.ndarray, "rows m"]
    state_bias: list[StateBias]


class _Part(NamedTuple):
    """The stretch's rows in consecutive blocks that share their gains, or in one with its own."""

    blocks: list[Block]
    gains: Gains
    kept: slice

    @property
    def length(self) -> int:
        return self.kept.stop - self.kept.start


def reduce(
    nominal: Nominal,
    observability: Mapping[int, np.ndarray],
    suspects: Sequence[int],
    units: np.ndarray,
    rows: range,
    amplitude: float = np.inf,
) -> Reduced:
    """The system on `rows`, for signals in multiples of `units`, of up to `amplitude` σ."""
    indices = nominal.indices(rows.start, rows.stop)
    groups = groupby(map(nominal.block, indices), lambda block: block.held or block.first)
    parts = [_part(list(blocks), suspects, units, rows) for _, blocks in groups]
    basis = dual = np.eye(nominal.size)
    if nominal.size > RANKS[2]:
        at = (nominal.indices(row, row + 1)[0] for row in rows[:: 1 + len(rows) // _METRICS])
        metric = np.mean([observability[index] for index in at], 0)
        basis, dual = _balanced(parts, metric, np.clip(max(amplitude, 1) ** -2, _LOST, _MOST_LOST))
    sensing = [np.concatenate([part.gains.C @ basis, part.gains.H], 2) for part in parts]
    outputs, (r, n) = (
        _output_basis(sensing, len(dual)),
        (len(dual), len(nominal.problem.model.states)),
    )

    tables, state_bias, done = [], [], 0
    for part, sensed in zip(parts, sensing, strict=True):
        moving, shown, white = _projected(part, sensed, basis, dual, outputs)
        if not all(block.stale.isdisjoint(suspects) for block in part.blocks):
            errors = [nominal.holder.switch_errors(block, suspects) for block in part.blocks]
            moving[:, :, r:] += dual[:, :n] @ np.concatenate(errors)[part.kept] * units
        tables.append((*np.split(moving, [r], 2), *np.split(shown, [r], 2), white))
        matrix = np.pad(basis[:n], ((0, 0), (0, len(suspects)))) - part.gains.K[:, :n] @ sensed
        state_bias.append(StateBias(slice(done, done := done + part.length), matrix))
    F, G, C, H, white = map(np.concatenate, zip(*tables, strict=True))
    return Reduced(F, G, C, H, white, state_bias)


def _part(blocks: list[Block], suspects: Sequence[int], units: np.ndarray, rows: range) -> _Part:
    first, gains = blocks[0].first, blocks[0].gains
    kept = slice(max(rows.start - first, 0), min(rows.stop, blocks[-1].rows.stop) - first)
    if not blocks[0].held:
        gains = Gains(*(table[kept] for table in gains))
    G, H = (table[:, :, suspects] * units for table in (gains.G, gains.H))
    return _Part(blocks, gains._replace(G=G, H=H), kept)


def _balanced(
    parts: Sequence[_Part], observability: np.ndarray, lost: float
) -> tuple[np.ndarray, np.ndarray]:
    """A basis for the bias, and a left inverse that is orthogonal in the metric of χ².

    F is a contraction in that metric, so the truncated system stays stable.
    """
    root = low_rank_root(_reach(parts), np.maximum(observability.diagonal(), 1e-300) ** -0.5)
    energies, directions = np.linalg.eigh(root.T @ observability @ root)
    energies, directions = energies[::-1], directions[:, ::-1]
    rank = next((rank for rank in RANKS if energies[rank:].sum() <= lost), RANKS[-1])
    if rank >= len(root):
        return np.eye(len(root)), np.eye(len(root))
    kept = np.flatnonzero(energies[:rank] > NEGLIGIBLE * energies.max(initial=0))
    basis = np.zeros((len(root), rank))
    basis[:, kept] = root @ directions[:, kept] / np.sqrt(energies[kept])
    return basis, basis.T @ observability


def _reach(parts: Sequence[_Part]) -> Float[np.ndarray, "q q"]:
    """The mean of ζ ζᵀ under a step, and under white noise, on each suspect.

    It is taken over the middle of the stretch. Under held gains it stops once the step has settled.
    """
    moves = [
        (part.gains.F[k * (len(part.gains.F) > 1)], part.gains.G[k * (len(part.gains.F) > 1)])
        for part in parts
        for k in range(part.length)
    ]
    moves = moves[max(len(moves) - _RESPONSE_ROWS, 0) // 2 :][:_RESPONSE_ROWS]
    distinct = np.unique(moves[0][1], axis=1, return_index=True)[1]
    held, p = all(part.blocks[0].held for part in parts), len(distinct)
    drive = np.ones((len(moves), 2, p))
    drive[:, 1] = np.random.default_rng(0).standard_normal((len(moves), p))
    responses: list[np.ndarray] = [np.zeros((len(moves[0][0]), 2 * p))]
    for (F, G), factors in zip(moves, drive, strict=True):
        responses.append(
            np.asarray(F) @ responses[-1] + (G[:, None, distinct] * factors).reshape(len(F), -1)
        )
        if held and len(responses) % _LEAST_RESPONSE == 0:
            earlier, now = responses[-_LEAST_RESPONSE // 2][:, :p], responses[-1][:, :p]
            if (np.abs(now - earlier) <= _LOST * np.abs(now).max(0)).all():
                break
    snapshots = np.hstack(responses)
    return snapshots @ snapshots.T / (len(responses) - 1)


def _output_basis(sensing: Sequence[np.ndarray], rank: int) -> np.ndarray:
    """The directions of ν in which the suspects show. The rest is noise under any hypothesis."""
    m, size = sensing[0].shape[1], rank + rank // 2
    if m <= max(size, RANKS[2]):
        return np.eye(m)
    columns = np.concatenate([table.transpose(1, 0, 2).reshape(m, -1) for table in sensing], 1)
    axes, strengths, _ = np.linalg.svd(
        low_rank_root(columns @ columns.T, np.ones(m)), full_matrices=False
    )
    needed = int((strengths**2 > 1e-3 * _LOST * strengths.max(initial=0) ** 2).sum())
    while size < needed:
        size *= 2
    return np.eye(m) if size >= m else np.pad(axes[:, :needed], ((0, 0), (0, size - needed)))


def _projected(
    part: _Part, sensing: np.ndarray, basis: np.ndarray, dual: np.ndarray, outputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[F G], [C H] and ν on each of the part's rows."""
    gains, first, total = part.gains, part.blocks[0].first, part.kept.stop
    moving = np.concatenate([dual @ gains.F @ basis, dual @ gains.G], 2)
    moving, shown = (
        np.broadcast_to(table, (part.length, *table.shape[1:])).copy()
        for table in (moving, outputs.T @ sensing)
    )
    carried = dual @ gains.AK if any(block.gaps.size for block in part.blocks) else None
    for block in (block for block in part.blocks if block.gaps.size):
        at = np.arange(block.first, block.rows.stop) - first
        inside = (at >= part.kept.start) & (at < total)
        gaps, at = block.gaps[inside], at[inside] - part.kept.start
        hidden = gaps.mT @ sensing
        moving[at] += carried @ gaps @ hidden
        shown[at] -= outputs.T @ gaps @ hidden
    white = np.concatenate([block.steps.white @ outputs for block in part.blocks])
    return moving, shown, white[part.kept]
