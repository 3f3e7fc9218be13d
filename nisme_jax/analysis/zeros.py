"""The rank condition and the invariant zeros of one linear system, for a set of its channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nisme_jax.analysis.system import TOLERANCE, System, size

RINGING = 1e-3
"""A zero z counts as on the unit circle if 1 − |z|² < RINGING |z − 1|².

Sampling leaves zeros just inside −1 that make the estimate ring for thousands of rows. The margin
vanishes toward +1, where every zero of a plant goes as the sample period shrinks.
"""


class Hidden(NamedTuple):
    """The motion of the state that attacks on some channels can keep out of every output.

    Attributes:
        basis: orthonormal columns that span those states.
        motion: F on that basis. Its eigenvalues are the invariant zeros and the unobservable
            poles, each as (z − 1) / step.
        lasting: those of them that do not decay.
        directions: the states of the lasting ones, as columns.
        invertible: False if some attack of any shape in time leaves no trace at all.
    """

    basis: np.ndarray
    motion: np.ndarray
    lasting: np.ndarray
    directions: np.ndarray
    invertible: bool


class Split:
    """An attack as the paper's d1, which the outputs show at once, and d2, which they do not."""

    def __init__(self, system: System, channels: Sequence[int]) -> None:
        self.system = system
        G, H = system.G[:, channels], system.H[:, channels]
        self.shown, values, direct, delayed = _svd(H, TOLERANCE * size(system.H))
        self.G2 = G @ delayed
        self._feedback = G @ direct / values
        self._cancel = self.shown.T @ system.C

    def meets_rank_condition(self) -> bool:
        """Whether the outputs free of d1 tell all of d2 one step later: C2 G2 has full rank."""
        C, G = self.system.C, self.system.G
        effect = _without(self.shown, C @ self.G2)
        return not _svd(effect, TOLERANCE * size(C) * size(G))[3].size

    def hidden(self, start: np.ndarray | None = None) -> Hidden:
        """The largest subspace, within `start` if given, in which the state can move unseen."""
        system = self.system
        basis, first = self._silent_states() if start is None else start, None
        while True:
            spoken = self._feedback @ (self._cancel @ basis)
            scale = max(size(system.F), size(spoken))
            pushed, values, pushes, idle = _svd(
                _without(basis, self.G2), TOLERANCE * size(system.G)
            )
            moved = system.F @ basis - spoken
            moved -= self.G2 @ (pushes / values) @ (pushed.T @ moved)
            motion, leak = basis.T @ moved, _without(basis, moved)
            error = 1e-3 * TOLERANCE * max(scale, size(moved)) + system.rounding
            staying = _svd(leak, TOLERANCE * scale + 10 * error)[3]
            if staying.shape[1] == basis.shape[1]:
                break
            first = first or (basis, motion, leak, error)
            basis = basis @ staying
        zeros, vectors = _lasting(motion, system.step, 10 * error)
        directions = basis if len(zeros) == len(motion) else basis @ vectors
        if first and not len(zeros) and not idle.size:
            # Rounding grows with each pass and can lose a zero; its eigenvector still shows it.
            outer, outer_motion, leak, error = first
            zeros, vectors = _lasting(outer_motion, system.step, 10 * error)
            unseen = np.linalg.norm(leak @ vectors, axis=0) <= error
            zeros, directions = zeros[unseen], outer @ vectors[:, unseen]
            basis = span(np.hstack([basis, directions.real, directions.imag]))
        return Hidden(basis, motion, zeros, directions, not idle.size)

    def _silent_states(self) -> np.ndarray:
        """The states whose outputs d1 can cancel."""
        reached, unsensed, inverse = self.system.sensing
        mimicked = self.shown @ _svd(_without(reached, self.shown), TOLERANCE)[3]
        return np.hstack([unsensed, np.linalg.qr(inverse @ mimicked)[0]])


def hidden_throughout(splits: Sequence[Split], hidden: Sequence[Hidden], at: int) -> Hidden:
    """What stays hidden at point `at` when the plant also passes through all the others."""
    basis = hidden[at].basis
    for split, other in zip(splits, hidden, strict=True):
        allowed = span(np.hstack([other.basis, span(split.G2)]))
        basis = basis @ _svd(_without(allowed, basis), 100 * TOLERANCE)[3]
    return hidden[at] if basis.shape == hidden[at].basis.shape else splits[at].hidden(basis)


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns' range."""
    return _svd(columns, TOLERANCE * size(columns))[0]


def _lasting(motion: np.ndarray, step: float, error: float) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eig(motion)
    growth = values.real + (1 + RINGING) * step * np.abs(values) ** 2 / 2
    return values[growth >= -error], vectors[:, growth >= -error]


def _without(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return columns - basis @ (basis.conj().T @ columns)


def _svd(matrix: np.ndarray, floor: float) -> tuple[np.ndarray, ...]:
    """The range, the singular values above `floor`, the row space and the null space."""
    left, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    rank = int((values > floor).sum())
    return left[:, :rank], values[:rank], right[:rank].T, right[rank:].T
