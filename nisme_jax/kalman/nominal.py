"""The nominal filter over a whole recording: the plant and its error states, with no unknown input.

It runs in blocks. Those with each row's own gains are kept while memory allows, and made again
otherwise.
"""

from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from nisme_jax.errors import InputError
from nisme_jax.kalman.augment import augmented_start
from nisme_jax.kalman.blocks import Belief, Steps, Tangent, fresh_block, no_tangents
from nisme_jax.kalman.gains import Gains
from nisme_jax.kalman.held import Held, held_block, held_gains, switch_motions, typical_rows
from nisme_jax.kalman.sampling import LONGEST_GAP, Steady, gap_bases, most_gaps, steady_rows
from nisme_jax.model.mismatch import ErrorModel, Mismatch
from nisme_jax.model.problem import Problem, errors_of
from nisme_jax.model.sources import sources_of, with_every_source
from nisme_jax.model.trace import Recording, Row, read_rows, row_at

CACHE_BYTES = 400e6
LARGE = 150_000
"""The q² (2 q + m) from which a row's gains cost enough to be worth holding: about 35 states."""
_SMALL_BLOCK, _BLOCK_BYTES = 256, 70e6
HELD_BLOCK = 32
_DRIFT, _STALE = 0.02, 0.1
"""In σ: gains serve while their Jacobians err by less than the first. A switch's effect that is
off by the second would add a hundredth to each row's χ²."""
_LONGEST_HOLD = 512
"""Rows after which gains are also made anew for a switch's effect, or for noise that may vary."""
_ALIKE = 0.05
"""Gains also serve a time step, or a later pass's covariance, within this share of theirs."""
_ENDING = 4
"""A held block takes at most a quarter of the rows left, where the smoother's gains change."""
_ERROR_STATES_AT_ONCE = 4
"""Error states are padded to a multiple of this, so that fewer programs are compiled."""


class Block(NamedTuple):
    """Rows `first` on. `gains` has an entry for each row; or one for all, if they are `held`.

    The last block may run past the end of the recording, with zeros.

    Attributes:
        stale: the sources that are switches with another effect here than the held G says.
        bent: the gains before no longer suited the plant's Jacobians.
    """

    first: int
    gains: Gains
    gaps: Float[np.ndarray, "rows m g"]
    steps: Steps
    held: Held | None = None
    stale: frozenset[int] = frozenset()
    bent: bool = False

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.gaps))


class _Start(NamedTuple):
    """The prediction for row `first`. Its covariance is given, or lies on the way of held gains."""

    first: int
    mean: Float[np.ndarray, "q"]
    course: Float[np.ndarray, "q q"] | Held
    tangents: tuple[Tangent, Tangent]

    @property
    def belief(self) -> Belief:
        course = self.course
        P = course.covariance(self.first) if isinstance(course, Held) else course
        return Belief(*jax.device_put((self.mean, P)))


class Nominal:
    """One pass of the filter.

    Args:
        signals: for each row, what is known to act on each of `sources_of(problem)`.
        ignored: the samples to take as missing. The first row's always are.
        volatility: for each row, a factor on all noise variances.
        hold: whether a large plant may hold its gains through a block.
        earlier: the held gains of an earlier pass, in order, to use again where they suit.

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
        earlier: Sequence[Held] = (),
    ) -> None:
        self.problem, self.recording, self.total = problem, recording, len(recording)
        self.sources, m = sources_of(problem), len(problem.model.outputs)
        self.signals = np.zeros((self.total, len(self.sources))) if signals is None else signals
        self.ignored = np.zeros((self.total, m), bool) if ignored is None else ignored
        self.volatility = np.ones(self.total) if volatility is None else volatility
        self.plant = jax.device_put(with_every_source(problem))
        self._errors = _padded_errors(replace(problem, mismatch=Mismatch(problem.mismatch.states)))
        self.size = len(problem.model.states) + len(self._errors.rate)
        self.is_large = self.size**2 * (2 * self.size + m) >= LARGE
        self.holds, self._earlier = hold and self.is_large, earlier
        row_bytes = 8 * (self.size + m) * (2 * self.size + m + len(self.sources))
        most = HELD_BLOCK if self.is_large else _SMALL_BLOCK
        self._length = int(np.clip(_BLOCK_BYTES // row_bytes, 1, most))
        self._no_gaps = jax.device_put(np.zeros((HELD_BLOCK * self.holds, m, most_gaps(m))))
        self._cache: OrderedDict[int, Block] = OrderedDict()
        self._held_blocks: dict[int, Block] = {}
        self._starts, self._bytes = [self._first_start()], 0
        self.chi2, self.dof, self.log_det = np.zeros((3, self.total))
        self.innovation, self.undefined = np.zeros((self.total, m)), np.zeros(self.total, bool)

    def run(self, stop: int | None = None) -> "Nominal":
        """Filter the rows before `stop`, by default all. Raises `InputError` on a lost filter."""
        self.indices(0, stop)
        return self

    def again(self, **changes: np.ndarray) -> "Nominal":
        """A whole pass with other `signals`, `ignored` or `volatility`."""
        given = {"signals": self.signals, "ignored": self.ignored, "volatility": self.volatility}
        # Only the first pass hands on its gains, so no pass depends on those in between.
        courses = dict.fromkeys(s.course for s in self._starts if isinstance(s.course, Held))
        given, earlier = given | changes, self._earlier or list(courses)
        return Nominal(
            self.problem, self.recording, **given, hold=self.holds, earlier=earlier
        ).run()

    def indices(self, first: int = 0, stop: int | None = None) -> range:
        """Of the blocks that hold rows `first` to `stop`. Those that have not been are filtered."""
        stop = min(self.total, stop or self.total)
        while self._starts[-1].first < stop:
            self.block(len(self._starts) - 1)
        after = partial(bisect_right, self._starts, key=lambda start: start.first)
        return range(after(first) - 1, after(stop - 1))

    def block(self, index: int) -> Block:
        """One of `indices`."""
        if index in self._held_blocks:
            return self._held_blocks[index]
        if index not in self._cache:
            if (block := self._filter(index)).held:
                return self._held_blocks.setdefault(index, block)
            self._cache[index] = block
            self._bytes += _bytes_of(block)
            while self._bytes > CACHE_BYTES and len(self._cache) > 1:
                self._bytes -= _bytes_of(self._cache.popitem(last=False)[1])
        self._cache.move_to_end(index)
        return self._cache[index]

    def log_likelihood(self, stop: int | None = None) -> float:
        """Of the rows before `stop`, up to a constant."""
        self.run(stop)
        return float(-(self.chi2 + self.log_det)[:stop].sum() / 2)

    def is_straight(self, rows: range) -> bool:
        """Whether gains were held throughout `rows`, and none was `bent`."""
        indices = self.indices(rows.start, rows.stop)
        return all(i in self._held_blocks and not self._held_blocks[i].bent for i in indices)

    def switch_errors(
        self, block: Block, sources: Sequence[int]
    ) -> Float[np.ndarray, "rows n sources"]:
        """What a held block's G lacks on each row, for those of `sources` that are switches."""
        n, (gains, steps) = len(self.problem.model.states), (block.gains, block.steps)
        switches = np.array(sources) - len(self.plant.channels)
        if block.stale.isdisjoint(sources):
            return np.zeros((len(block.gaps), n, len(sources)))
        corrected = np.resize(steps.mean + steps.white @ gains.K[0].T, (HELD_BLOCK, self.size))
        given = corrected, *self._given(block.first, HELD_BLOCK), switches.clip(0)
        found = np.asarray(switch_motions(self.plant, self._errors, *given))[: len(block.gaps)]
        held = gains.G[0][:n, sources] + gains.AK[0][:n] @ gains.H[0][:, sources]
        return (found - held) * (switches >= 0)

    def _first_start(self) -> _Start:
        mean, covariance = self.problem.initial
        padded = np.pad(np.asarray(mean, float), (0, len(self._errors.rate)))
        row = row_at(read_rows(self.recording, 1, 1), 0)
        tangents = no_tangents(self.plant, row, self.signals[0])
        return _Start(0, padded, np.asarray(_start(covariance, self._errors)), tangents)

    def _filter(self, index: int) -> Block:
        start = self._starts[index]
        after, block = (self._held(start) if self.holds else None) or self._fresh(start)
        if index == len(self._starts) - 1:
            self._starts.append(after)
            here = slice(start.first, min(after.first, self.total))
            real, steps = here.stop - here.start, block.steps
            self.chi2[here] = (steps.white[:real] ** 2).sum(1)
            self.dof[here] = (~self._missing(here.start, here.stop)).sum(1)
            self.log_det[here] = block.gains.log_det[:real]
            self.innovation[here] = steps.innovation[:real]
            self.undefined[here] = steps.undefined[:real]
            self._require_finite(here)
        return block

    def _missing(self, first: int, stop: int) -> Bool[np.ndarray, "rows m"]:
        """Rows before the first and after the last are like the nearest."""
        if 0 < first < stop <= self.total:
            return np.isnan(self.recording.window(first, stop).outputs) | self.ignored[first:stop]
        at = np.arange(first, stop).clip(0, self.total - 1)
        outputs = self.recording.window(at[0], at[-1] + 1).outputs[at - at[0]]
        return np.isnan(outputs) | self.ignored[at] | (at == 0)[:, None]

    def _given(self, first: int, count: int) -> tuple[Row, Float[np.ndarray, "rows sources"]]:
        """`count` rows and one more, with the samples that are used; and the signals on them."""
        rows, at = read_rows(self.recording, first, count + 1), first + np.arange(count + 1)
        unused = self._missing(first, first + count + 1) | (at >= self.total)[:, None]
        rows = rows._replace(outputs=np.where(unused, np.nan, rows.outputs))
        return rows, self.signals[at[:-1].clip(max=self.total - 1)]

    def _fresh(self, start: _Start) -> tuple[_Start, Block]:
        first, length = start.first, self._length
        factors = self.volatility[np.arange(first, first + length).clip(max=self.total - 1)]
        given = start.belief, *self._given(first, length), factors, start.tangents
        (mean, P), tangents, *tables = jax.device_get(fresh_block(self.plant, self._errors, *given))
        if (real := self.total - first) < length:  # the padding may have left the model's domain
            tables = jax.tree.map(lambda leaf: _zero_from(leaf, real), tables)
        gains, steps = tables
        gaps = np.zeros((*steps.white.shape, 0))
        return _Start(first + length, mean, P, tangents), Block(first, gains, gaps, steps)

    def _held(self, start: _Start) -> tuple[_Start, Block] | None:
        """None if the sampling is irregular here, or the model undefined."""
        first, (rows, signals) = start.first, self._given(start.first, HELD_BLOCK)
        missing = self._missing(first - LONGEST_GAP, first + HELD_BLOCK + LONGEST_GAP)
        dt = rows.dt[1:] if self.problem.model.time == "continuous" else np.ones(HELD_BLOCK)
        if (steady := steady_rows(missing, dt)) is None:
            return None
        switches = signals[:, len(self.plant.channels) :].round().clip(0, 1)
        flips = np.flatnonzero((switches != switches[0]).any(1))
        most = min(HELD_BLOCK - first % HELD_BLOCK, max((self.total - first) // _ENDING, 1), *flips)
        bent, by_switch = False, np.arange(len(self.plant.channels), len(self.sources))
        for held in self._candidates(start, rows, signals[0], steady, float(dt.mean())):
            gaps = gap_bases(
                np.asarray(held.gains.W[0]), steady.missing[: min(most, held.rows.stop - first)]
            )
            length, padded = len(gaps), self._no_gaps
            if gaps.size:
                room = (0, HELD_BLOCK - length), (0, 0), (0, padded.shape[2] - gaps.shape[2])
                padded = np.pad(gaps, room)
            given = start.mean, rows, signals, held.placed, held.effects, padded, held.dt
            mean, steps, drift = jax.device_get(held_block(self.plant, self._errors, *given))
            is_old = first - held.rows.start >= _LONGEST_HOLD
            stale = frozenset(by_switch[drift.switches > _STALE].tolist())
            if drift.jacobians < _DRIFT and not (is_old and stale):
                break
            bent |= first > 0 and not drift.jacobians < _DRIFT
        if steps.undefined[:length].any() or not np.isfinite(held.change.sum()):
            return None
        mean = steps.mean[length] if length < HELD_BLOCK else mean
        steps = Steps(*(table[:length] for table in steps))
        block = Block(first, held.gains, gaps, steps, held, stale, bent)
        return _Start(first + length, mean, held, start.tangents), block

    def _candidates(
        self, start: _Start, rows: Row, signal: np.ndarray, steady: Steady, dt: float
    ) -> Iterator[Held]:
        """The gains to try in turn: the last block's, an earlier pass's, and new ones."""
        first, course, model = start.first, start.course, self.problem.model

        def serves(held: Held) -> bool:
            alike = abs(held.dt / dt - 1) < _ALIKE and (held.present == steady.present).all()
            return bool(alike and first in held.rows)

        if isinstance(course, Held) and serves(course):
            yield course
        belief = start.belief
        if at := bisect_right(self._earlier, first, key=lambda held: held.rows.start):
            held = self._earlier[at - 1]
            if held is not course and serves(held):
                variances = held.covariance(first).diagonal(), np.diagonal(belief.covariance)
                if np.allclose(*variances, _ALIKE, 0):
                    yield held
        varies = model.process_noises or model.measurement_noises
        longest = _LONGEST_HOLD if varies else 2 * (self.total - first)
        most = np.int32(len(steady.missing) if steady.ends else longest)
        given = belief, typical_rows(rows, dt), signal, steady.present, most
        placed, effects, count, change = held_gains(self.plant, self._errors, *given)
        length = int(count) - (first + int(count)) % HELD_BLOCK * (int(count) >= HELD_BLOCK)
        reach, change = range(first, first + length), np.asarray(change) * (length / int(count))
        yield Held(reach, jax.device_get(placed), placed, effects, steady.present, dt, change)

    def _require_finite(self, here: slice) -> None:
        lost = ~np.isfinite(self.chi2[here] + self.log_det[here])
        if lost.any():
            row = here.start + int(lost.argmax())
            time = self.recording.window(row, row + 1).time[0]
            raise InputError(
                f"model: the filter left the finite numbers at time {time:g}. "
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


def _zero_from(table: np.ndarray, row: int) -> np.ndarray:
    return np.concatenate([table[:row], np.zeros_like(table[row:])])


def _bytes_of(block: Block) -> int:
    return sum(leaf.nbytes for leaf in (*block.gains, *block.steps))
