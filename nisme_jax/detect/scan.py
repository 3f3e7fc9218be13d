"""Testing every source in windows of every length, from the smoother's scores.

These are generalised likelihood ratio tests (Willsky and Jones, 1976), in nats. With the scores s
and their variances w on a window of n samples, a signal's shape d, and e the mean of s² / w:

    a step or a ramp:   (Σ d s)² / (2 ρ Σ w)
    a rise in noise:    n (e − 1 − log e) / (2 κ)

ρ and κ allow for the correlation between the rows' scores, and come from `kalman.signatures`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import Pass
from nisme_jax.kalman.signatures import RAMP, STEP, Signatures, ratio

STARTS_PER_WINDOW = 4
"""Windows of one length start this many times within it. Stored limits were measured so."""
_ROUNDING = 1e-12
"""A variance under this share of all rows' is lost in the running sums' rounding."""


class Windows(NamedTuple):
    """A list of tests.

    Attributes:
        column: a place among the scan's sources.
        size: of the signal.
        inflation: by which `nats` has been divided.
    """

    column: Int[np.ndarray, "windows"]
    first: Int[np.ndarray, "windows"]
    stop: Int[np.ndarray, "windows"]
    nats: Float[np.ndarray, "windows"]
    size: Float[np.ndarray, "windows"]
    inflation: Float[np.ndarray, "windows"]

    def where(self, chosen: np.ndarray) -> "Windows":
        return Windows(*(field[chosen] for field in self))


class Dispersion(NamedTuple):
    """How the tests came out, for each length of window and source.

    Attributes:
        variance: of the step's z; 1 if the model is right.
        windows: about how many independent windows were counted.
        largest: the largest test, in nats.
    """

    variance: Float[np.ndarray, "levels sources"]
    windows: Float[np.ndarray, "levels sources"]
    largest: Float[np.ndarray, "levels sources"]


class _Extremes(NamedTuple):
    """In each cell of rows, where the scores' running sum is highest and lowest, and its value."""

    row: Int[np.ndarray, "2 cells sources"]
    value: Float[np.ndarray, "2 cells sources"]


class Scan:
    """The tests of `sources` in one pass. Any window's sums are differences of running sums."""

    def __init__(self, signatures: Signatures, found: Pass, sources: np.ndarray) -> None:
        self.rows = len(found)
        self.levels = self.rows.bit_length()
        score, information = (
            found.smoothed.score[:, sources],
            found.smoothed.information[:, sources],
        )
        squares = np.minimum(ratio(score**2, information), SETTINGS.outlier_sigmas**2)
        self._score, self._weight, self._squares, self._samples = map(
            _running, (score, information, squares, information > 0)
        )
        self._area = _running(self._score[:-1])
        self._rho = signatures.rho[:, :, sources]
        self._ending = signatures.ending[:, :, sources]
        lag_one = self._rho[min(1, self.levels - 1), STEP] - 1
        self._kappa = self._rho[:, STEP].max(0).clip(1) + 2 * lag_one.clip(max=0) ** 2

    def dispersion(self, counted: Bool[np.ndarray, "rows"]) -> Dispersion:
        """Over the windows of 1, 2, 4, … rows that lie within the rows `counted`."""
        others = _running(~counted)
        columns = np.arange(self._score.shape[1])
        levels = []
        for length in 1 << np.arange(self.levels):
            stride = max(length // STARTS_PER_WINDOW, 1)
            first = np.arange(0, self.rows - length + 1, stride)
            first = first[others[first + length] == others[first], None]
            steps = self._steps(columns, first, first + length).nats
            nats, squares = steps, np.minimum(2 * steps, SETTINGS.outlier_sigmas**2)
            if length >= SETTINGS.guard_rows:
                nats = np.maximum(steps, self._rises(columns, first, first + length).nats)
                squares = 2 * steps
            seen = np.count_nonzero(squares, axis=0)
            independent = seen * stride / np.maximum(length, self._kappa)
            levels.append((ratio(squares.sum(0), seen), independent, nats.max(0, initial=0)))
        return Dispersion(*map(np.array, zip(*levels, strict=True)))

    def detections(
        self, limits: Float[np.ndarray, "levels sources"], cost: Float[np.ndarray, "sources"]
    ) -> Windows:
        """The windows whose test, over its `inflation`, exceeds `cost`. `nats` is that excess.

        A window is left out if it lies in a longer one that gains more for each row.
        """

        def excess(found: Windows) -> Windows:
            factor = self.inflation(found, limits)
            return found._replace(nats=found.nats / factor - cost[found.column], inflation=factor)

        kept = [excess(self._to_the_end())]
        pyramid = list(self._pyramid())
        covered = np.zeros(pyramid[-1].value.shape[1:])
        for level in reversed(range(len(pyramid))):
            extremes, cell = pyramid[level], 1 << level
            covered = covered.repeat(2, 0)[: extremes.value.shape[1]]
            longer = covered.copy()
            for cells in range(1 if level == 0 else 2, min(STARTS_PER_WINDOW, len(covered))):
                around = np.minimum(longer[:-cells], longer[cells:])
                factor = limits[: level_of(cells * cell) + 1].min(0)
                least = factor * (cost + around * (cells * cell + SETTINGS.guard_rows))
                for found in map(excess, self._between(extremes, cell, cells, least)):
                    density = found.nats / (found.stop - found.first + SETTINGS.guard_rows)
                    at = found.first >> level
                    stands_out = density > around[at, found.column]
                    kept.append(found.where(stands_out))
                    for inner in range(1, cells):
                        np.maximum.at(covered, (at + inner, found.column), density)
        found = Windows(*map(np.concatenate, zip(*kept, strict=True)))
        return found.where(found.nats > 0)

    def inflation(
        self, found: Windows, limits: Float[np.ndarray, "levels sources"]
    ) -> Float[np.ndarray, "windows"]:
        """By what factor an innocent residual's variance exceeds the model's, for each window.

        Evidence is held against the limit of its own time scale. What the shorter windows at a
        window's two edges show belongs to theirs: a slow error has no edge, and a burst is no
        evidence of a lasting signal.
        """
        column, first, stop, nats, *_ = found
        level = level_of(stop - first)
        whole = limits[level, column]
        if not (own := np.flatnonzero((np.ptp(limits, axis=0) > 0)[column] & (nats > 0))).size:
            return whole
        column, first, stop, nats, level = (t[own] for t in (column, first, stop, nats, level))
        seen, shared, best = np.zeros((3, len(own)))
        for shorter in range(level.max()):
            rows = np.minimum(1 << shorter, stop - first)
            edges = self._edge(column, first, rows) + self._edge(column, stop, -rows)
            edges = np.where(shorter < level, edges, 0).clip(max=nats)
            shared += (edges - seen).clip(0) / limits[shorter, column]
            seen, best = np.maximum(seen, edges), np.maximum(best, edges / limits[shorter, column])
        shared += (nats - seen) / whole[own]
        whole[own] = nats / np.minimum(shared, np.maximum(best, nats / whole[own]))
        return whole

    def _edge(self, column: np.ndarray, row: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The test of a step on `rows` from `row`; plus that on the other side, if opposite."""
        ends = [(row + side * rows).clip(0, self.rows) for side in (1, -1)]
        inner, outer = (
            self._steps(column, np.minimum(row, end), np.maximum(row, end)).nats for end in ends
        )
        sums = [self._score[end, column] - self._score[row, column] for end in ends]
        return inner + outer * (sums[0] * sums[1] > 0)

    def best_of(self, column: np.ndarray, first: np.ndarray, stop: np.ndarray) -> Windows:
        """The larger of the tests for a step and for a ramp, on these windows."""
        lines, ramps = self._lines(column, first, stop), self._ramps(column, first, stop)
        return lines._replace(nats=np.maximum(lines.nats, ramps.nats))

    def _pyramid(self) -> Iterator[_Extremes]:
        """For cells of 1, 2, 4, … rows. The lowest values are stored negated."""
        value = np.stack([self._score, -self._score])
        row = np.broadcast_to(np.arange(self.rows + 1, dtype=np.int32)[:, None], value.shape)
        while value.shape[1] > 1:
            yield _Extremes(row, value)
            later = np.minimum(np.arange(1, value.shape[1] + 1, 2), value.shape[1] - 1)
            is_later = value[:, later] > value[:, ::2]
            row, value = (np.where(is_later, t[:, later], t[:, ::2]) for t in (row, value))

    def _between(
        self, extremes: _Extremes, cell: int, cells: int, least: np.ndarray
    ) -> Iterator[Windows]:
        """Those from one cell to the one `cells` later, if a rough test comes near `least`.

        A step starts and stops at the extremes of the running sum, since a signal that the filter
        absorbs shows on its edges' very rows alone.
        """
        row, value = extremes
        borders = slice(None, None, cell)
        weight = self._weight[borders][cells:] - self._weight[borders][:-cells]
        columns = np.arange(weight.shape[1])
        step, ramp = (_at(self._rho[:, shape], cells * cell, columns) for shape in (STEP, RAMP))
        for sign in (0, 1):
            total = value[sign, cells:] + value[1 - sign, :-cells]
            at, column = np.nonzero(total * np.abs(total) > least * step * weight)
            yield self._lines(column, row[1 - sign, at, column], row[sign, at + cells, column])
            if cells * cell >= SETTINGS.guard_rows:
                mean = (self._area[borders][cells:] - self._area[borders][:-cells]) / (cells * cell)
                total = value[sign, cells:] - mean * (1 - 2 * sign)
                at, column = np.nonzero(total * np.abs(total) > least * ramp * weight)
                yield self._ramps(column, at * cell, row[sign, at + cells, column])
        if cells * cell >= SETTINGS.guard_rows:
            squares = self._squares[borders][cells:] - self._squares[borders][:-cells]
            samples = self._samples[borders][cells:] - self._samples[borders][:-cells]
            at, column = np.nonzero(squares - samples > 2 * least * self._kappa)
            yield self._rises(column, at * cell, (at + cells) * cell)

    def _to_the_end(self) -> Windows:
        """For each length and source, the best step and ramp that last to the end."""
        found = []
        columns = np.arange(self._score.shape[1])
        for level in range(self.levels):
            lengths = np.arange(1 << level, min(2 << level, self.rows + 1))
            firsts = self.rows - lengths
            some = firsts[:: -max(len(firsts) // STARTS_PER_WINDOW, 1), None]
            edge = firsts[np.abs(self._score[-1] - self._score[firsts]).argmax(0)]
            for shape, first in ((STEP, edge), (RAMP, some)):
                first, column = (t.ravel() for t in np.broadcast_arrays(first, columns))
                stop = np.full_like(first, self.rows)
                variance = _at(self._ending[:, shape], stop - first, column)
                found.append(self._tested(shape, column, first, stop, variance))
        return Windows(*map(np.concatenate, zip(*found, strict=True)))

    def _steps(self, column: np.ndarray, first: np.ndarray, stop: np.ndarray) -> Windows:
        return self._tested(STEP, column, first, stop, self._variance(STEP, column, first, stop))

    def _lines(self, column: np.ndarray, first: np.ndarray, stop: np.ndarray) -> Windows:
        """Steps that may tilt, as long as they keep their sign. Their two edges then differ.

        The tilt is a ramp up less a ramp down, and its sum is independent of the step's.
        """
        step, ramp = (self._variance(shape, column, first, stop) for shape in (STEP, RAMP))
        flat = self._tested(STEP, column, first, stop, step)
        mean = (self._area[stop, column] - self._area[first, column]) / (stop - first)
        start, end = self._score[first, column], self._score[stop, column]
        tilt = np.minimum((start + end - 2 * mean) ** 2, (end - start) ** 2)
        nats = ratio(tilt, np.maximum(4 * ramp - step, step / 3)) / 2 - SETTINGS.change_nats
        return flat._replace(nats=flat.nats + nats.clip(0) * (stop - first > SETTINGS.guard_rows))

    def _ramps(self, column: np.ndarray, first: np.ndarray, stop: np.ndarray) -> Windows:
        return self._tested(RAMP, column, first, stop, self._variance(RAMP, column, first, stop))

    def _variance(
        self, shape: int, column: np.ndarray, first: np.ndarray, stop: np.ndarray
    ) -> np.ndarray:
        """A window that is mostly without samples is as correlated as a shorter one."""
        weight = self._weight[stop, column] - self._weight[first, column]
        samples = self._samples[stop, column] - self._samples[first, column]
        rows = np.minimum(stop - first, ratio(samples * self.rows, self._samples[-1, column])).clip(
            1
        )
        return weight * _at(self._rho[:, shape], rows, column)

    def _tested(
        self,
        shape: int,
        column: np.ndarray,
        first: np.ndarray,
        stop: np.ndarray,
        variance: np.ndarray,
    ) -> Windows:
        before = self._score[first, column]
        if shape == RAMP:
            before = (self._area[stop, column] - self._area[first, column]) / (stop - first)
        total = self._score[stop, column] - before
        size = ratio(total, variance * (variance > _ROUNDING * self._weight[-1, column]))
        return Windows(column, first, stop, total * size / 2, np.abs(size), np.ones_like(size))

    def _rises(self, column: np.ndarray, first: np.ndarray, stop: np.ndarray) -> Windows:
        squares, samples, weight = (
            table[stop, column] - table[first, column]
            for table in (self._squares, self._samples, self._weight)
        )
        rise = ratio(squares, samples).clip(1)
        nats = samples * (rise - 1 - np.log(rise)) / (2 * self._kappa[column])
        size = np.sqrt(ratio(squares - samples, weight).clip(0))
        return Windows(column, first, stop, nats, size, np.ones_like(size))


def threshold(rows: int, sources: int) -> float:
    """The test, in nats, that chance reaches at odds of an alternative: a Bonferroni bound."""
    return float(np.log(rows * max(sources, 1)) + SETTINGS.alternative_nats)


def deletion_residuals(found: Pass) -> Float[np.ndarray, "rows m"]:
    """s / √w: each sample against all the others, of unit variance; 0 for no sample."""
    sensors = slice(found.present.shape[1])
    score, information = found.smoothed.score[:, sensors], found.smoothed.information[:, sensors]
    return ratio(score, np.sqrt(information.clip(0)))


def level_of(rows: np.ndarray | int) -> np.ndarray:
    """The level of the longest window within `rows`. Level k has windows of 2^k rows."""
    return np.frexp(rows)[1] - 1


def _running(table: np.ndarray) -> np.ndarray:
    """The sum of the rows before each row, and then of all."""
    sums = np.zeros((len(table) + 1, *table.shape[1:]))
    np.cumsum(table, 0, out=sums[1:])
    return sums


def _at(
    table: Float[np.ndarray, "levels sources"], rows: np.ndarray | int, column: np.ndarray
) -> np.ndarray:
    """For any length of window: a power law between levels, and beyond the last."""
    level = np.log2(rows)
    lower = np.clip(level, 0, max(len(table) - 2, 0)).astype(int)
    below, above = table[lower, column], table[np.minimum(lower + 1, len(table) - 1), column]
    below = np.maximum(below, above / 2**4)  # what hardly shows yet grows by no power law
    return below * ratio(above, below).clip(0) ** (level - lower)
