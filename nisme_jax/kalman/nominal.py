"""The nominal filter over a whole recording: the plant and its error states, with no unknown input.

It runs in blocks. Each block's gains are kept while memory allows, and made again otherwise.
"""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from nisme_jax.errors import InputError
from nisme_jax.kalman.augment import augmented_start
from nisme_jax.kalman.blocks import (
    Belief,
    Steps,
    Tangent,
    fresh_block,
    held_block,
    linearisation_error,
    no_tangents,
    settled_gains,
)
from nisme_jax.kalman.gains import Gains
from nisme_jax.model.mismatch import ErrorModel, Mismatch
from nisme_jax.model.problem import Problem, errors_of
from nisme_jax.model.sources import sources_of, with_every_source
from nisme_jax.model.trace import Recording, Row, read_rows, row_at

CACHE_BYTES = 400e6
LARGE = 150_000
"""The q² (2 q + m) from which a row's gains cost enough to be worth holding: about 35 states."""
_SMALL_BLOCK, _LARGE_BLOCK = 256, 32
_MOST_GAPS = 12
"""Missing samples on one row of a block with held gains."""
_LEAST_PRESENT = 0.75
"""The share of such a block's rows on which each sensor must have a sample, unless it has none."""
_UNEVEN = 0.3
"""The share by which its time steps may differ from their mean."""
_DRIFT, _LONGEST_HOLD = 0.02, 16
"""Gains serve the next block too while their Jacobians err by less than 0.02σ, for 16 blocks."""
_ERROR_STATES_AT_ONCE = 4
"""Error states are padded to a multiple of this, so that fewer programs are compiled."""


class Block(NamedTuple):
    """Rows `first` on. `gains` has an entry for each row, or one for all; `gaps` go with one."""

    first: int
    gains: Gains
    gaps: Float[np.ndarray, "rows m g"]
    steps: Steps


class _Start(NamedTuple):
    belief: Belief
    tangents: tuple[Tangent, Tangent]
    held: Gains | None = None


class Nominal:
    """One pass of the filter.

    Args:
        signals: for each row, what is known to act on each of `sources_of(problem)`.
        ignored: the samples to take as missing. The first row's always are.
        volatility: for each row, a factor on all noise variances.
        hold: whether a large plant may hold its gains through a block.

    Attributes:
        innovation: y − ŷ on each row, with its `chi2`, `dof` and `log_det`.
        undefined: the rows on which the model was NaN or infinite at the estimate.
    """

    def __init__(
        self,
        problem: Problem,
        recording: Recording,
        signals: Float[np.ndarray, "rows sources"] | None = None,
        ignored: Bool[np.ndarray, "rows m"] | None = None,
        volatility: Float[np.ndarray, "rows"] | None = None,
        hold: bool = True,
    ) -> None:
        self.problem, self.recording, self.total = problem, recording, len(recording)
        self.sources, m = sources_of(problem), len(problem.model.outputs)
        self.signals = np.zeros((self.total, len(self.sources))) if signals is None else signals
        self.ignored = np.zeros((self.total, m), bool) if ignored is None else ignored
        self.volatility = np.ones(self.total) if volatility is None else volatility
        self._plant = jax.device_put(with_every_source(problem))
        self._errors = _padded_errors(replace(problem, mismatch=Mismatch(problem.mismatch.states)))
        self.size = len(problem.model.states) + len(self._errors.rate)
        self.is_large = self.size**2 * (2 * self.size + m) >= LARGE
        self.length, self.holds = (
            _LARGE_BLOCK if self.is_large else _SMALL_BLOCK,
            hold and self.is_large,
        )
        self.count = -(-self.total // self.length)
        self._no_gaps = np.zeros((self.length, m, _MOST_GAPS))
        self._cache: OrderedDict[int, Block] = OrderedDict()
        self._starts, self._bytes = [self._first_start()], 0
        self.chi2, self.dof, self.log_det = np.zeros((3, self.total))
        self.innovation, self.undefined = np.zeros((self.total, m)), np.zeros(self.total, bool)

    def run(self, stop: int | None = None) -> "Nominal":
        """Filter the rows before `stop`, by default all. Raises `InputError` on a lost filter."""
        for _ in self.blocks(0, stop):
            pass
        return self

    def again(self, **changes: np.ndarray) -> "Nominal":
        """A whole pass with other `signals`, `ignored` or `volatility`."""
        given = {"signals": self.signals, "ignored": self.ignored, "volatility": self.volatility}
        return Nominal(self.problem, self.recording, **given | changes, hold=self.holds).run()

    def blocks(self, first: int = 0, stop: int | None = None) -> Iterator[Block]:
        """The blocks that hold rows `first` to `stop`."""
        last = (min(self.total, stop or self.total) - 1) // self.length
        return map(self.block, range(first // self.length, last + 1))

    def block(self, index: int) -> Block:
        """One block. Those before it are filtered first, if they have not been."""
        while len(self._starts) <= index:
            self.block(len(self._starts) - 1)
        if index not in self._cache:
            self._cache[index] = block = self._filter(index)
            self._bytes += _bytes_of(block)
            while self._bytes > CACHE_BYTES and len(self._cache) > 1:
                self._bytes -= _bytes_of(self._cache.popitem(last=False)[1])
        self._cache.move_to_end(index)
        return self._cache[index]

    def log_likelihood(self, stop: int | None = None) -> float:
        """Of the rows before `stop`, up to a constant."""
        self.run(stop)
        return float(-(self.chi2 + self.log_det)[:stop].sum() / 2)

    def _first_start(self) -> _Start:
        mean, covariance = self.problem.initial
        padded = np.pad(np.asarray(mean, float), (0, len(self._errors.rate)))
        belief = Belief(jnp.asarray(padded), _start(covariance, self._errors))
        row = row_at(read_rows(self.recording, 1, 1), 0)
        return _Start(belief, no_tangents(self._plant, row, self.signals[0]))

    def _filter(self, index: int) -> Block:
        first, start = index * self.length, self._starts[index]
        rows, real = read_rows(self.recording, first, self.length + 1), self.total - first
        at = np.arange(first, first + self.length + 1)
        unused = (
            self.ignored[at.clip(max=self.total - 1)] | ((at == 0) | (at >= self.total))[:, None]
        )
        rows = rows._replace(outputs=np.where(unused, np.nan, rows.outputs))
        signals = self.signals[at[:-1].clip(max=self.total - 1)]
        present = ~np.isnan(rows.outputs[:-1])
        inner = self.holds and 0 < index < self.count - 1
        result = self._held(first, start, rows, signals, present) if inner else None
        after, block = result or self._fresh(first, start, rows, signals)
        if index == len(self._starts) - 1:
            self._starts.append(after)
            here, steps = slice(first, first + self.length), block.steps
            self.chi2[here] = (steps.white[:real] ** 2).sum(1)
            self.dof[here] = present[:real].sum(1)
            self.log_det[here] = np.broadcast_to(block.gains.log_det, self.length)[:real]
            self.innovation[here], self.undefined[here] = (
                steps.innovation[:real],
                steps.undefined[:real],
            )
            self._require_finite(here, rows)
        return block

    def _fresh(
        self, first: int, start: _Start, rows: Row, signals: np.ndarray
    ) -> tuple[_Start, Block]:
        factors = self.volatility[np.arange(first, first + self.length).clip(max=self.total - 1)]
        given = self._plant, self._errors, start.belief, rows, signals, factors, start.tangents
        belief, tangents, gains, steps = jax.device_get(fresh_block(*given))
        if (
            real := self.total - first
        ) < self.length:  # the padding may have left the model's domain
            gains, steps = jax.tree.map(lambda leaf: _zero_from(leaf, real), (gains, steps))
        return _Start(belief, tangents), Block(first, gains, self._no_gaps[:, :, :0], steps)

    def _held(
        self, first: int, start: _Start, rows: Row, signals: np.ndarray, present: np.ndarray
    ) -> tuple[_Start, Block] | None:
        """None if the block's sensors, time steps or covariance are not steady enough."""
        share, dt = present.mean(0), rows.dt[1:]
        missing = ~present & (share > 0)
        even = self.problem.model.time == "discrete" or np.abs(dt / dt.mean() - 1).max() <= _UNEVEN
        if not even or share[share > 0].min(initial=1) < _LEAST_PRESENT:
            return None
        if missing.sum(1).max() > _MOST_GAPS:
            return None
        typical = row_at(rows, 1)._replace(dt=dt.mean(), time=rows.start[1] + dt.mean())
        gains, covariance = start.held, start.belief.covariance
        if gains is None or not self._still_suit(
            gains, first, start.belief.mean, typical, share > 0
        ):
            given = self._plant, self._errors, start.belief, typical, signals[0], share > 0
            gains, covariance, settled = jax.device_get(settled_gains(*given))
            if not settled:
                return None
        gaps = _gap_bases(np.asarray(gains.W[0]), missing) if missing.any() else self._no_gaps
        held = held_block(self._plant, self._errors, start.belief.mean, rows, signals, gains, gaps)
        mean, steps = jax.device_get(held)
        if steps.undefined.any():
            return None
        block = Block(first, gains, gaps, steps)
        return _Start(Belief(mean, covariance), start.tangents, gains), block

    def _still_suit(
        self, gains: Gains, first: int, mean: jax.Array, row: Row, present: np.ndarray
    ) -> bool:
        if first // self.length % _LONGEST_HOLD == 0 or (gains.W[0].any(1) != present).any():
            return False
        return bool(
            linearisation_error(self._plant, mean, row, self.signals[first], gains) < _DRIFT
        )

    def _require_finite(self, here: slice, rows: Row) -> None:
        lost = ~np.isfinite(self.chi2[here] + self.log_det[here])
        if lost.any():
            raise InputError(
                f"model: the filter left the finite numbers at time {rows.time[lost.argmax()]:g}. "
                "Check the dynamics and the measurement there (a root or logarithm of a negative "
                "number, a division by zero), and initial.mean."
            )


_start = jax.jit(augmented_start)


@jax.jit
def _padded_errors(problem: Problem) -> ErrorModel:
    disturbance, offset, rate, white = errors_of(problem)
    extra = (0, -len(rate) % _ERROR_STATES_AT_ONCE)
    disturbance, offset = (jnp.pad(table, ((0, 0), extra)) for table in (disturbance, offset))
    return ErrorModel(disturbance, offset, jnp.pad(rate, extra), white)


def _gap_bases(W: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """For each row, an orthonormal basis of the columns of W that belong to missing samples."""
    bases = np.zeros((*missing.shape, _MOST_GAPS))
    for row in np.flatnonzero(missing.any(1)):
        bases[row, :, : missing[row].sum()] = np.linalg.qr(W[:, missing[row]]).Q
    return bases


def _zero_from(table: np.ndarray, row: int) -> np.ndarray:
    return np.concatenate([table[:row], np.zeros_like(table[row:])])


def _bytes_of(block: Block) -> int:
    """Held gains are not counted: the next block's start keeps them anyway."""
    gains = block.gains if len(block.gains.F) > 1 else ()
    return sum(leaf.nbytes for leaf in (*gains, *block.steps))
