"""The suspects' bank on cells of several rows, for signals that cannot be placed more finely.

The signals are taken to be constant within a cell, and ν is summed over it (lifting). With Φ, Γ and
δ carrying ζ, the signals and the drift from the cell's first row to its row k:

    ν' = Σ (ν[k] − C[k] δ[k]) / √n       C' = Σ C[k] Φ[k] / √n       H' = Σ (C[k] Γ[k] + H[k]) / √n

where n counts the output's samples in the cell. With one at most, next to nothing is lost.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nisme_jax.persistent.bank import Bank, Placed, Posterior
from nisme_jax.persistent.lanes import Rows


class CoarseBank:
    """As `Bank`, on a `system` that was `lifted`. Each edge acts at the nearest cell's border."""

    def __init__(self, system: Rows, suspects: Sequence[int], rows: range, cell: int) -> None:
        self._bank = Bank(system, suspects, range(len(system.F)))
        self.rows, self.rank, self._cell, self._suspects = rows, self._bank.rank, cell, suspects

    def log_likelihoods(self, hypotheses: Sequence[Sequence[Placed]]) -> np.ndarray:
        return self._bank.log_likelihoods([self._in_cells(one) for one in hypotheses])

    def spliced(self, before: Sequence[Placed], after: Sequence[Placed], rows: range) -> np.ndarray:
        cells = range(self._border(rows.start), self._border(rows[-1]) + 1)
        profile = self._bank.spliced(self._in_cells(before), self._in_cells(after), cells)
        borders = np.minimum(self.rows.start + self._cell * np.array(cells), self.rows.stop)
        return np.nan_to_num(np.interp(rows, borders, profile), nan=-np.inf, neginf=-np.inf)

    def posterior(self, hypothesis: Sequence[Placed], rows: range) -> Posterior:
        """A segment's rows beyond its cells take the nearest of those."""
        at = np.array(rows)
        whole = self._bank.posterior(self._in_cells(hypothesis), self._bank.rows)
        cells = (at - self.rows.start) // self._cell
        mean, covariance = whole.mean[cells], whole.covariance[cells]
        for segment, _, _ in hypothesis:
            on = (segment.first <= at) & (at < segment.stop)
            own = cells[on].clip(self._border(segment.first), self._border(segment.stop) - 1)
            column = self.rank + self._suspects.index(segment.source)
            mean[on, column] = whole.mean[own, column]
            covariance[on, column, column] = whole.covariance[own, column, column]
        return Posterior(mean, covariance)

    def _border(self, row: int) -> int:
        if row >= self.rows.stop:
            return len(self._bank.rows)
        return (row - self.rows.start + self._cell // 2) // self._cell

    def _in_cells(self, hypothesis: Sequence[Placed]) -> list[Placed]:
        """In order, so that a segment with no cell left gives way to the next in its slot."""
        found = []
        for segment, slot, ready in sorted(hypothesis, key=lambda one: one.ready):
            spread = segment.spread._replace(white=segment.spread.white / self._cell**0.5)
            first, stop = self._border(segment.first), self._border(segment.stop)
            coarse = segment._replace(first=first, stop=stop, spread=spread)
            found.append(Placed(coarse, slot, self._border(ready)))
        return found


def lifted(system: Rows, cell: int) -> Rows:
    """`system` with a row for each `cell` rows."""

    def folded(table: ArrayLike) -> np.ndarray:
        table = np.asarray(table)
        padding = ((0, -len(table) % cell), *[(0, 0)] * (table.ndim - 1))
        return np.pad(table, padding).reshape(-1, cell, *table.shape[1:])

    F, G, C, H, white, drift, command, span = map(folded, system)
    cells, _, r, width = G.shape
    carried = np.broadcast_to(np.eye(r, r + width + 1), (cells, r, r + width + 1))  # [Φ Γ δ]
    shown = np.zeros((cells, C.shape[2], r + width + 1))
    for k in range(cell):
        shown += C[:, k] @ carried
        carried = F[:, k] @ carried
        carried[:, :, r:] += np.concatenate([G[:, k], drift[:, k, :, None]], 2)
    root = np.sqrt((C.any(3) | H.any(3) | (white != 0)).sum(1).clip(1))
    return Rows(
        F=carried[:, :, :r],
        G=carried[:, :, r:-1],
        C=shown[:, :, :r] / root[:, :, None],
        H=(shown[:, :, r:-1] + H.sum(1)) / root[:, :, None],
        white=(white.sum(1) - shown[:, :, -1]) / root,
        drift=carried[:, :, -1],
        command=command.mean(1),
        span=span.sum(1),
    )
