"""The bias system of a few suspects, cut out of the nominal filter and made small.

A few sources move a large plant's bias in few directions. Balanced truncation (Moore, 1981) keeps
those that they both reach and show in, so a hypothesis costs the same in a plant of any size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nisme_jax.kalman.nominal import Block, Nominal
from nisme_jax.kalman.smoother import Smoothed

RANKS = (4, 8, 16, 32)
"""The sizes that a reduced bias may have. One of up to the third is not reduced at all."""
_LOST = 1e-3
"""The χ² that the directions left out may hold, with a signal of 1σ on each suspect."""
_RESPONSE_ROWS = 768


class Reduced(NamedTuple):
    """F, G, C, H and ν as in `kalman.gains`, on each row, for the suspects in their own units.

    Attributes:
        state_bias: from the row's (ζ, signals) to the bias of the plant's updated state.
    """

    F: Float[np.ndarray, "rows r r"]
    G: Float[np.ndarray, "rows r suspects"]
    C: Float[np.ndarray, "rows m r"]
    H: Float[np.ndarray, "rows m suspects"]
    white: Float[np.ndarray, "rows m"]
    state_bias: Float[np.ndarray, "rows n r+suspects"]


def reduce(
    nominal: Nominal, smoothed: Smoothed, suspects: Sequence[int], units: np.ndarray, rows: range
) -> Reduced:
    """The system on `rows`, for signals in multiples of `units`."""
    blocks = [_columns(block, suspects, units) for block in nominal.blocks(rows.start, rows.stop)]
    basis = dual = np.eye(nominal.size)
    if nominal.size > RANKS[2]:
        at = [block.first // nominal.length for block in blocks]
        basis, dual = _balanced(blocks, smoothed.observability[at].mean(0))
    sensing = [np.concatenate([block.gains.C @ basis, block.gains.H], 2) for block in blocks]
    outputs = _output_basis(sensing, len(dual) + len(dual) // 2)
    n = len(nominal.problem.model.states)
    parts = [
        _projected(*pair, basis, dual, outputs, n) for pair in zip(blocks, sensing, strict=True)
    ]
    kept = slice(rows.start - blocks[0].first, rows.stop - blocks[0].first)
    return Reduced(*(np.concatenate(tables)[kept] for tables in zip(*parts, strict=True)))


def _columns(block: Block, suspects: Sequence[int], units: np.ndarray) -> Block:
    G, H = (table[:, :, suspects] * units for table in (block.gains.G, block.gains.H))
    return block._replace(gains=block.gains._replace(G=G, H=H))


def _balanced(blocks: Sequence[Block], observability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis for the bias, and a left inverse that is orthogonal in the metric of χ².

    F is a contraction in that metric, so the truncated system stays stable.
    """
    length, (q, p) = len(blocks[0].gaps), blocks[0].gains.G.shape[1:]
    noise = np.random.default_rng(0).standard_normal((_RESPONSE_ROWS, p))
    count = min(_RESPONSE_ROWS, length * len(blocks))
    middle = (length * len(blocks) - count) // 2
    responses = np.zeros((count + 1, q, 2 * p))
    for k in range(count):  # to a step, and to white noise, on each suspect
        gains = blocks[(middle + k) // length].gains
        at = (middle + k) % len(gains.F)
        responses[k + 1] = gains.F[at] @ responses[k]
        responses[k + 1] += np.hstack([gains.G[at], gains.G[at] * noise[k]])
    snapshots = responses.transpose(1, 0, 2).reshape(q, -1)
    reach = snapshots @ snapshots.T / count
    scale = np.sqrt(np.maximum(observability.diagonal(), 1e-300))
    strengths, axes = np.linalg.eigh(observability / np.outer(scale, scale))
    root = scale[:, None] * axes * np.sqrt(strengths.clip(0))
    energies, directions = (part[..., ::-1] for part in np.linalg.eigh(root.T @ reach @ root))
    rank = next((rank for rank in RANKS if energies[rank:].sum() <= _LOST), RANKS[-1])
    if rank >= q:
        return np.eye(q), np.eye(q)
    energies, dual = energies[:rank], root @ directions[:, :rank]
    dual *= energies > 1e-12 * energies[0]
    return reach @ dual / np.maximum(energies, 1e-300), dual.T


def _output_basis(sensing: Sequence[np.ndarray], most: int) -> np.ndarray:
    """The directions of ν in which the suspects show. The rest is noise under any hypothesis."""
    m = sensing[0].shape[1]
    if m <= max(most, RANKS[2]):
        return np.eye(m)
    columns = np.concatenate([table.transpose(1, 0, 2).reshape(m, -1) for table in sensing], 1)
    strengths, axes = np.linalg.eigh(columns @ columns.T)
    needed = int((strengths > 1e-3 * _LOST * strengths[-1]).sum())
    return axes[:, ::-1][:, : next((size for size in (most, 2 * most) if size >= needed), m)]


def _projected(
    block: Block,
    sensing: np.ndarray,
    basis: np.ndarray,
    dual: np.ndarray,
    outputs: np.ndarray,
    n: int,
) -> Reduced:
    gains, gaps, r = block.gains, block.gaps, len(dual)
    moving = np.concatenate([dual @ gains.F @ basis, dual @ gains.G], 2)
    shown = outputs.T @ sensing
    state_bias = np.pad(basis[:n], ((0, 0), (0, sensing.shape[2] - r))) - gains.K[:, :n] @ sensing
    if gaps.any():
        hidden = gaps.mT @ sensing
        moving, shown = moving + dual @ gains.AK @ gaps @ hidden, shown - outputs.T @ gaps @ hidden
    moving, shown, state_bias = (
        np.broadcast_to(table, (len(gaps), *table.shape[1:]))
        for table in (moving, shown, state_bias)
    )
    (F, G), (C, H) = np.split(moving, [r], 2), np.split(shown, [r], 2)
    return Reduced(F, G, C, H, np.asarray(block.steps.white) @ outputs, state_bias)
