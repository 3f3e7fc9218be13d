"""Stretches of rows, each with a few sources, laid end to end as one small linear system.

A signal d on a stretch's sources changes the log-likelihood of the whole trace by

    Σ_k  s[k]ᵀ d[k] − d[k]ᵀ W[k] d[k] / 2 − d[k]ᵀ M[k]ᵀ ζ[k]         ζ[k+1] = F[k] ζ[k] + G[k] d[k]

    s = Hᵀ ν + Gᵀ r        W = Hᵀ H + Gᵀ N G        M = Cᵀ H + Fᵀ N G

with the smoother's r and N of the next row. The rows after a signal are thus counted already. The
form is the same backward in time, with Fᵀ for F, and G and M exchanged.

F and G are zero on a stretch's last row, so the next starts afresh. One compiled loop then serves
any number of stretches, and its time follows their rows alone.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.backend.compiling import padded, program
from nisme_jax.backend.kernels import as_kernel
from nisme_jax.backend.linalg import mm
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import BLOCK, Pass
from nisme_jax.persistent.catalogue import Catalogue
from nisme_jax.persistent.prior import Hypothesis, Segment

COLUMNS = 12
"""Sources are padded to a multiple of this, so that all plants share a few compiled programs."""
_STATES = 4
"""The same for the states of ζ."""

Signals = Mapping[Segment, Float[np.ndarray, "rows"]]
"""Each segment's estimated signal, in its source's unit."""


class Stretch(NamedTuple):
    """Some rows, on which a few sources are weighed.

    Attributes:
        own: the segments in question. Their signals, which the pass took out, are put back.
        beside: segments whose signals are put back in the second column of scores alone.
        variance: the factor on the innovations' variance.
    """

    rows: range
    sources: tuple[int, ...]
    own: Hypothesis = ()
    beside: Hypothesis = ()
    variance: float = 1.0


class Rows(NamedTuple):
    """A block of the tape. `s` has two columns: see `Stretch`."""

    F: Float[Any, "rows r r"]
    G: Float[Any, "rows r sources"]
    M: Float[Any, "rows r sources"]
    W: Float[Any, "rows sources sources"]
    s: Float[Any, "rows sources 2"]


class _Raw(NamedTuple):
    """With B = [C H]: [F G], BᵀB, Bᵀν, and the signals to put back."""

    step: Float[Any, "rows r r+sources"]
    gram: Float[Any, "rows r+sources r+sources"]
    shown: Float[Any, "rows r+sources"]
    known: Float[Any, "rows sources 2"]


class Tape:
    """`blocks` are on the device; `mirrored` are the same, backward in time."""

    def __init__(
        self, catalogue: Catalogue, found: Pass, signals: Signals, stretches: Sequence[Stretch]
    ) -> None:
        self.stretches = stretches
        self.starts = np.cumsum([0, *(len(stretch.rows) for stretch in stretches)])
        self.rows = _rounded(int(self.starts[-1]), BLOCK)
        bases = [_basis(catalogue, stretch.sources) for stretch in stretches]
        rank = _rounded(max(U.shape[1] for U, _ in bases), _STATES)
        columns = _rounded(max(len(stretch.sources) for stretch in stretches), COLUMNS)
        parts = [
            _raw(catalogue, found, signals, stretch, basis, rank, columns)
            for stretch, basis in zip(stretches, bases, strict=True)
        ]
        raw = padded(_Raw(*map(np.concatenate, zip(*parts, strict=True))), self.rows)

        bias, restored = np.zeros((rank, 2)), []
        for first in range(0, self.rows, BLOCK):
            block = _Raw(*(table[first : first + BLOCK] for table in raw))
            bias, shown = _put_back(bias, block)
            restored.append(block._replace(shown=shown))
        later = np.zeros((rank, rank + 2))
        self.blocks: list[Rows] = []
        self.mirrored: list[Rows] = []
        for block in reversed(restored):
            later, forward, backward = _look_ahead(later, block)
            self.blocks.insert(0, forward)
            self.mirrored.append(backward)

    def place(self, index: int) -> slice:
        """Where a stretch lies."""
        return slice(self.starts[index], self.starts[index + 1])


def _rounded(count: int, multiple: int) -> int:
    return max(count + -count % multiple, multiple)


def _basis(catalogue: Catalogue, sources: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """U and V, with ζ ≈ U V ζ for any signal on `sources`.

    This is balanced truncation (Moore, 1981), from step responses: it keeps the directions that
    they reach and that would show.
    """
    signatures = catalogue.signatures
    q = len(signatures.N)
    if q <= SETTINGS.rank:
        return np.eye(q), np.eye(q)
    responses = np.hstack(list(signatures.responses[:, :, sources]))
    _, sizes, mixes = np.linalg.svd(signatures.root @ responses, full_matrices=False)
    kept = np.flatnonzero(sizes[: SETTINGS.rank] > SETTINGS.signature_error)
    U = responses @ mixes[kept].T / sizes[kept]
    return U, U.T @ signatures.N


def _raw(
    catalogue: Catalogue,
    found: Pass,
    signals: Signals,
    stretch: Stretch,
    basis: tuple[np.ndarray, np.ndarray],
    rank: int,
    columns: int,
) -> _Raw:
    """The rows after the stretch are folded into its last one."""
    rows, sources = slice(stretch.rows.start, stretch.rows.stop), list(stretch.sources)
    U = np.pad(basis[0], ((0, 0), (0, rank - basis[0].shape[1])))
    V = np.pad(basis[1], ((0, rank - len(basis[1])), (0, 0)))
    units = np.eye(len(sources), columns) * catalogue.unit[sources, None]
    gains = found.gains[rows]
    F, G, C, H, _ = (table[gains[0] : gains[-1] + 1] for table in found.system)
    whole_step = np.concatenate([F @ U, G[:, :, sources] @ units], 2)
    B = np.concatenate([C @ U, H[:, :, sources] @ units], 2)
    step, gram, white = V @ whole_step, B.mT @ B, found.steps.white[rows]

    if found.is_held:
        gains = gains - gains[0]
        parts = np.split(white, np.flatnonzero(np.diff(gains)) + 1)
        shown = np.concatenate([part @ own for part, own in zip(parts, B, strict=True)])
        acts = np.ones(shown.shape)
        acts[:, rank : rank + len(sources)] = ~found.hidden[rows, sources]
        step, gram = step[gains] * acts[:, None], gram[gains] * acts[:, None] * acts[:, :, None]
        shown, last = shown * acts, whole_step[-1] * acts[-1]
    else:
        shown, last = (white[:, None] @ B)[:, 0], whole_step[-1]

    r, N = found.adjoint(rows.stop)
    gram[-1] += last.T @ N @ last
    shown[-1] += r @ last
    step[-1] = 0
    known = np.zeros((len(step), columns, 2))
    for segment in (*stretch.own, *stretch.beside):
        first, stop = max(segment.first, rows.start), min(segment.stop, rows.stop)
        signal = signals[segment][first - segment.first : stop - segment.first, None]
        column, kinds = sources.index(segment.source), slice(segment not in stretch.own, None)
        known[first - rows.start : stop - rows.start, column, kinds] += signal
    return _Raw(step, gram / stretch.variance, shown / stretch.variance, known)


@program
@as_kernel
def _put_back(bias: Float[Array, "r 2"], block: _Raw) -> tuple[Array, Array]:
    """Bᵀν, with the signature of the known signals added to ν."""

    def step(bias: Array, row: _Raw) -> tuple[Array, Array]:
        both = jnp.concatenate([bias, row.known])
        return mm(row.step, both), row.shown[:, None] + mm(row.gram, both)

    return jax.lax.scan(step, bias, block)


@program
@as_kernel
def _look_ahead(later: Float[Array, "r r+2"], block: _Raw) -> tuple[Array, Rows, Rows]:
    """The smoother's recursion, on [N r]."""
    r = len(later)

    def step(later: Array, row: _Raw) -> tuple[Array, Any]:
        carried = mm(row.step.T, later)
        gram = row.gram + mm(carried[:, :r], row.step)
        shown = row.shown + carried[:, r:]
        N = (gram[:r, :r] + gram[:r, :r].T) / 2
        return jnp.hstack([N, shown[:r]]), (gram[:r, r:], gram[r:, r:], shown[r:])

    later, (M, W, s) = jax.lax.scan(step, later, block, reverse=True)
    F, G = jnp.split(block.step, [r], 2)
    return later, Rows(F, G, M, W, s), Rows(*(table[::-1] for table in (F.mT, M, G, W, s)))
