"""The nominal filter and smoother over some rows: the plant and its errors, with no unknown input.

All blocks of a pass are sent to the device without waiting, and then read at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from nisme_jax.backend.compiling import padded, program
from nisme_jax.errors import InputError
from nisme_jax.kalman import extended, held, smoother
from nisme_jax.kalman.augment import augmented_start
from nisme_jax.kalman.gains import BiasSystem, Prediction, Steps, Wild
from nisme_jax.kalman.smoother import Adjoint, Smoothed
from nisme_jax.model.mismatch import ErrorModel, Mismatch
from nisme_jax.model.problem import Problem, errors_of
from nisme_jax.model.sources import sources_of, with_every_source
from nisme_jax.model.trace import Recording, Row, read_rows, row_at

_LARGE = 150_000
"""The q² (2 q + m) from which a row's gains cost enough to be worth holding: about 35 states."""
BLOCK = 256
"""The most rows in one compiled call."""
_HOLDS = {BLOCK: 5e-4, 64: 0.05, 16: 0.05}
"""The longest blocks under held gains that are tried in turn, before each row gets its own; and by
how many σ the Jacobians may change in one. States with no sensor add that up over long blocks.
Set on the test grids, to keep the states within 0.2σ of those under each row's own gains."""
_ERROR_STATES_AT_ONCE = 4
"""Error states are padded to a multiple of this, so that fewer programs are compiled."""


@dataclass(frozen=True, eq=False)
class Pass:
    """One run of the filter and the smoother, as NumPy's arrays.

    Attributes:
        signals: what was taken to act on each source.
        present: the samples that were used.
        system, N: for each set of gains, and at its first row.
        gains: for each row, the number of its set.
        blocks: the rows of each compiled call.
    """

    signals: Float[np.ndarray, "rows sources"]
    present: Bool[np.ndarray, "rows m"]
    steps: Steps
    smoothed: Smoothed
    system: BiasSystem
    N: Float[np.ndarray, "sets q q"]
    gains: Int[np.ndarray, "rows"]
    blocks: Sequence[range]

    def __len__(self) -> int:
        return len(self.gains)

    @property
    def is_held(self) -> bool:
        return len(self.N) < len(self)

    @cached_property
    def chi2(self) -> Float[np.ndarray, "rows"]:
        return (self.steps.white**2).sum(1)

    @cached_property
    def state(self) -> Float[np.ndarray, "rows q"]:
        """Given all rows."""
        return self.steps.mean + self.smoothed.correction

    @cached_property
    def hidden(self) -> Bool[np.ndarray, "rows sources"]:
        """Where a source shows mostly through a missing sample, which held gains do not know."""
        hidden = np.zeros(self.signals.shape, bool)
        for block, H in zip(self.blocks, self.system.H, strict=True):
            gaps = ~self.present[block.start : block.stop]
            if len(missing := np.flatnonzero(gaps.any(0))):
                sizes = (H**2).sum(0)
                is_alike = sizes[missing, None] * sizes < 2 * (H[:, missing].T @ H) ** 2
                hidden[block.start : block.stop] = 1.0 * gaps[:, missing] @ is_alike
        hidden[:, : self.present.shape[1]] = ~self.present
        return hidden

    def adjoint(self, row: int) -> Adjoint:
        """Of the rows from `row` on."""
        if row == len(self):
            return Adjoint(np.zeros_like(self.N[0, 0]), np.zeros_like(self.N[0]))
        return Adjoint(self.smoothed.r[row], self.N[self.gains[row]])

    def shifts(
        self, sources: Int[np.ndarray, "rows k"], signals: Float[np.ndarray, "rows k draws"]
    ) -> Float[np.ndarray, "rows 3 q"]:
        """`smoother.shift_block` for these signals, on every row."""
        bias = r = np.zeros((self.N.shape[1], signals.shape[2]))
        forward, found = [], []
        for index, block in enumerate(self.blocks):
            rows = slice(block.start, block.stop)
            own = BiasSystem(*(table[index if self.is_held else rows] for table in self.system))
            own = own if self.is_held else padded(own, BLOCK)
            given = padded((sources[rows], signals[rows]), BLOCK)
            bias, tables = smoother.bias_block(bias, own, *given, len(block))
            forward.append((own, *tables, len(block)))
        while forward:
            r, shifts = smoother.shift_block(r, *forward.pop())
            found.append(shifts)
        return _joined(jax.device_get(found[::-1]), self.blocks)


class Nominal:
    """The filter for `rows` of a recording, by default all.

    Args:
        start: the prediction for the first of them; by default the problem's initial estimate.
        hold: whether a large plant may hold its gains.
    """

    def __init__(
        self,
        problem: Problem,
        recording: Recording,
        rows: range | None = None,
        start: Prediction | None = None,
        hold: bool = True,
    ) -> None:
        rows = rows or range(len(recording))
        self.problem = problem
        self.first = rows.start
        self.sources = sources_of(problem)
        self.plant = with_every_source(problem)
        self.errors = _padded_errors(replace(problem, mismatch=Mismatch(problem.mismatch.states)))
        self._steps = read_rows(recording, rows.start, len(rows) + BLOCK + 1)
        self.rows = row_at(self._steps, slice(len(rows)))
        self.sampled = ~np.isnan(self.rows.outputs)
        self.sampled[0] &= rows.start > 0  # the initial estimate is that of row 0 itself
        self.start = start or _initial(
            problem.initial.mean, problem.initial.covariance, self.errors
        )
        self._holds = list(_HOLDS) if hold and is_large(problem) else []
        self._is_settled = False

    def run(
        self,
        signals: Float[np.ndarray, "rows sources"] | None = None,
        ignored: Bool[np.ndarray, "rows m"] | None = None,
    ) -> Pass:
        """With `signals` taken out, and the `ignored` samples taken as missing.

        Raises:
            InputError: if the filter leaves the finite numbers.
        """
        signals = np.zeros((len(self.sampled), len(self.sources))) if signals is None else signals
        present = self.sampled if ignored is None else self.sampled & ~ignored
        steps = self._steps._replace(outputs=self._steps.outputs.copy())
        steps.outputs[: len(present)][~present] = np.nan
        dt = self.rows.dt if self.plant.model.time == "continuous" else np.ones(len(present))
        found = None
        while (
            self._holds and not found and (plan := held.plan_blocks(~present, dt, self._holds[0]))
        ):
            found, change = self._held(steps, signals, present, *plan)
            # The first pass decides, so that all passes of one trace are alike.
            if not (change < _HOLDS[self._holds[0]] or self._is_settled and np.isfinite(change)):
                found, self._holds = None, self._holds[1:]
        found = found or self._exact(steps, signals, present)
        self._is_settled = True
        if (lost := ~np.isfinite(found.chi2 + found.steps.log_det)).any():
            raise InputError(
                f"model: the filter left the finite numbers at time "
                f"{self.rows.time[lost.argmax()]:g}. Check the dynamics and the measurement there "
                "(a root or logarithm of a negative number, a division by zero), and initial.mean."
            )
        return found

    def _exact(self, steps: Row, signals: np.ndarray, present: np.ndarray) -> Pass:
        total = len(signals)
        blocks = [range(first, min(first + BLOCK, total)) for first in range(0, total, BLOCK)]
        state = extended.init(self.plant, self.start, self._tame(), row_at(steps, 1), signals[0])
        forward, backward = [], []
        for block in blocks:
            given = _inputs(steps, signals, block)
            state, tables = extended.filter_block(self.plant, self.errors, state, *given)
            forward.append(tables)
        later = self._last_adjoint()
        for block, (system, found) in zip(blocks[::-1], forward[::-1], strict=True):
            later, tables = smoother.smooth_block(later, system, found.white, len(block))
            backward.append(tables)
        (system, found), (smoothed, N) = (
            _joined(side, blocks) for side in jax.device_get((forward, backward[::-1]))
        )
        return Pass(signals, present, found, smoothed, system, N, np.arange(total), blocks)

    def _held(
        self,
        steps: Row,
        signals: np.ndarray,
        present: np.ndarray,
        blocks: list[range],
        absent: np.ndarray,
    ) -> tuple[Pass, float]:
        """Also how far the Jacobians change within a typical one of the longest blocks."""
        state, wild, forward, changes, backward = self.start, self._tame(), [], [], []
        for block in blocks:
            given = _inputs(steps, signals, block)
            two = row_at(steps, slice(block.start, block.start + 2))
            two = two._replace(dt=np.full(2, steps.dt[block.start + 1 : block.stop + 1].mean()))
            at_first = two, signals[block.start], ~absent[block.start], len(block).bit_length() - 1
            gains, jump = held.gains_for(self.plant, self.errors, state, *at_first)
            arguments = self.plant, self.errors, state, wild, *given, gains, jump
            state, wild, found, change = held.filter_block(*arguments)
            forward.append((gains.system, found, jump))
            changes.append(change)
        later = self._last_adjoint()
        for block, (system, found, jump) in zip(blocks[::-1], forward[::-1], strict=True):
            later, tables = smoother.smooth_held(later, system, found.white, len(block), jump)
            backward.append((system, found, *tables))
        results, changes = jax.device_get((backward[::-1], changes))
        found, smoothed = _joined([result[1:3] for result in results], blocks)
        system, N = jax.tree.map(lambda *each: np.stack(each), *(r[::3] for r in results))
        lengths = np.array([len(block) for block in blocks])
        gains = np.repeat(np.arange(len(blocks)), lengths)
        change = np.median(np.array(changes)[gains]) + 0 * found.white.sum()
        own = Pass(signals, present, found, smoothed, system, N, gains, blocks)
        _widen_at_gaps(own, ~present & ~absent)
        smoothed.score[own.hidden] = smoothed.information[own.hidden] = 0
        return own, change

    def _tame(self) -> Wild:
        """A filter that starts a trace has yet to converge, and so follows whatever it sees."""
        return Wild(
            np.zeros(self.sampled.shape[1]),
            np.zeros(len(self.start.mean)),
            np.array(self.first > 0),
        )

    def _last_adjoint(self) -> Adjoint:
        q = len(self.start.mean)
        return Adjoint(np.zeros(q), np.zeros((q, q)))


def size_of(problem: Problem) -> int:
    """The filter's states, q."""
    errors = len(problem.mismatch.states)
    return len(problem.model.states) + errors + -errors % _ERROR_STATES_AT_ONCE


def is_large(problem: Problem) -> bool:
    """Whether its gains are worth holding."""
    q = size_of(problem)
    return q**2 * (2 * q + len(problem.model.outputs)) >= _LARGE


def _widen_at_gaps(found: Pass, gaps: Bool[np.ndarray, "rows m"]) -> None:
    """Held gains count on every sample. Deleting one adds (P M)² / w to its row's variances."""
    for row in np.flatnonzero(gaps.any(1)):
        sensors, index = np.flatnonzero(gaps[row]), found.gains[row]
        F, G, C, H, P = (table[index] for table in found.system)
        M = C.T @ H[:, sensors] + F.T @ (found.N[index] @ G[:, sensors])
        found.smoothed.variance[row] += (P @ M) ** 2 @ (
            1 / found.smoothed.information[row, sensors]
        )


def _inputs(steps: Row, signals: np.ndarray, block: range) -> tuple[Row, np.ndarray, int]:
    rows = row_at(steps, slice(block.start, block.start + BLOCK + 1))
    return rows, padded(signals[block.start : block.stop], BLOCK), len(block)


def _joined(parts: Sequence[Any], blocks: Sequence[range]) -> Any:
    """Each block's tables without their padding, end to end."""

    def join(*tables: np.ndarray) -> np.ndarray:
        return np.concatenate([t[: len(block)] for t, block in zip(tables, blocks, strict=True)])

    return jax.tree.map(join, *parts)


@program
def _initial(mean: jax.Array, covariance: jax.Array, errors: ErrorModel) -> Prediction:
    mean = jnp.pad(mean, (0, len(errors.rate)))
    return Prediction(mean, augmented_start(covariance, errors))


@program
def _padded_errors(problem: Problem) -> ErrorModel:
    disturbance, offset, rate, white = errors_of(problem)
    extra = (0, -len(rate) % _ERROR_STATES_AT_ONCE)
    disturbance, offset = (jnp.pad(table, ((0, 0), extra)) for table in (disturbance, offset))
    return ErrorModel(disturbance, offset, jnp.pad(rate, extra), white)
