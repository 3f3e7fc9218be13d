"""Which sets of sources, each with a steady signal on a trial's rows, explain those rows best.

Two attacks together can look more like a third source than like either. So the steps' Gram matrix
J and scores s are summed once for all of a stretch's sources, and every small set is tried:

    gain = sᵀ J⁻¹ s / 2
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.backend.compiling import program
from nisme_jax.backend.kernels import as_kernel
from nisme_jax.backend.linalg import mm
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import BLOCK
from nisme_jax.persistent.bank import SLOTS
from nisme_jax.persistent.catalogue import Catalogue
from nisme_jax.persistent.suspects import Trial
from nisme_jax.persistent.tape import Rows, Tape


def subsets_of(
    catalogue: Catalogue, tape: Tape, trials: Sequence[Trial]
) -> list[list[dict[int, float]]]:
    """For each trial, the best sets of two or more sources, with their signals' sizes."""
    on = np.zeros(tape.rows)
    for index, (lead, _, stretch, *_) in enumerate(trials):
        shift = tape.starts[index] - stretch.rows.start
        on[lead.first + shift : lead.stop + shift] = 1
    bias, parts = np.zeros(tape.blocks[0].G.shape[1:]), []
    for block, own in zip(tape.blocks, on.reshape(-1, BLOCK), strict=True):
        bias, part = _steps(bias, block, own)
        parts.append(part)
    sums = np.add.reduceat(np.concatenate(jax.device_get(parts)), tape.starts[:-1])
    return [
        list(_best(catalogue, t.stretch.sources, own)) for t, own in zip(trials, sums, strict=True)
    ]


def _best(
    catalogue: Catalogue, sources: Sequence[int], sums: Float[np.ndarray, "columns columns+1"]
) -> Iterator[dict[int, float]]:
    """A set must add more than an error in the signatures would. Fewer of the larger are given."""
    widest = catalogue.typical[list(sources)] + np.abs(sums[:, -1] / sums.diagonal().clip(1)).max()
    smaller = 0.0
    for count in range(1, min(SLOTS, len(sources)) + 1):
        sets = np.array(list(combinations(range(len(sources)), count)))
        s = sums[sets, -1]
        J = sums[sets[:, :, None], sets[:, None]] + np.eye(count) / widest[sets, None] ** 2
        J += np.eye(count) * J * np.finfo(float).eps ** 0.5  # twins would make it singular
        sizes = np.linalg.solve(J, s[:, :, None])[:, :, 0]
        gains = (sizes * s).sum(1) / 2 - catalogue.nats[np.array(sources)[sets]].sum(1)
        for best in np.argsort(-gains)[: (SLOTS + 1 - count) * (count > 1)]:
            if gains[best] > smaller * (1 + SETTINGS.signature_error * (count > 2)) or count == 2:
                yield {
                    sources[i]: abs(size) for i, size in zip(sets[best], sizes[best], strict=True)
                }
        smaller = gains.max()


@program
@as_kernel
def _steps(bias: Float[Array, "r columns"], rows: Rows, on: Array) -> tuple[Array, Array]:
    """Each row's share of [J s], for unit steps where `on` is 1."""

    def step(bias: Array, given: tuple[Rows, Array]) -> tuple[Array, Array]:
        row, on = given
        cross = mm(row.M.T, bias)
        return mm(row.F, bias) + on * row.G, on * jnp.hstack(
            [row.W + cross + cross.T, row.s[:, :1]]
        )

    return jax.lax.scan(step, bias, (rows, on))
