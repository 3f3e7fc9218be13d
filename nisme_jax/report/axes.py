"""Ranges, ticks and the time axis that all plots share."""

import math
from collections.abc import Sequence

import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.model.trace import runs_of
from nisme_jax.report.digest import Digest


class TimeAxis:
    """Where the digest's bins lie in time.

    Attributes:
        origin: taken off every time; not 0 for a clock that starts far from 0, as an epoch does.
        middle: of each bin.
        edges: each bin's start, and the last one's end.
    """

    def __init__(self, digest: Digest) -> None:
        if not digest.rows or digest.rows_added != digest.rows:
            raise InputError(
                f"The report has {digest.rows_added} of {digest.rows} rows. Add them all, and at "
                "least one."
            )
        first, last = digest.bins["time"].low[:, 0], digest.bins["time"].high[:, 0]
        span = last[-1] - first[0]
        self.origin = float(first[0]) if abs(first[0]) > min(1e8, 100 * span) else 0.0
        self.middle = (first + last) / 2 - self.origin
        self.step = float(span / (digest.rows - 1)) if span > 0 else 1.0
        self.edges = np.append(first, last[-1] + self.step) - self.origin
        self.limits = (float(self.edges[0]), float(self.edges[-1]))
        self.label = "seconds from the first row" if self.origin else "time in seconds"

    def spans(self, chosen: np.ndarray) -> np.ndarray:
        """The (start, end) of each run of chosen bins."""
        return self.edges[runs_of(chosen)]

    def stretches(self, low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
        """The bins with a value, split where values are missing for over 1% of the axis."""
        bins = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
        long = np.diff(self.middle[bins]) > 0.01 * (self.limits[1] - self.limits[0])
        breaks = np.flatnonzero(long & (np.diff(bins) > 1)) + 1
        return np.split(bins, breaks) if len(bins) else []

    def text(self, time: float) -> str:
        """A time as on this axis, with the digits that tell one row from the next."""
        decimals = max(0, math.ceil(-math.log10(self.step) - 0.01)) + 1
        return f"{time - self.origin:.{decimals}f}".rstrip("0").rstrip(".") + " s"


def value_range(values: Sequence[np.ndarray]) -> tuple[float, float]:
    """A range with a margin around the finite values; never empty."""
    joined = np.concatenate([np.zeros(0), *values])
    finite = joined[np.isfinite(joined)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    size = max(abs(low), abs(high))
    if size < 1e-150:
        return -1.0, 1.0
    margin = 0.07 * (high - low if high - low > 1e-12 * size else size)
    return low - margin, high + margin


def ticks(limits: tuple[float, float], most: int, *, log: bool = False) -> dict[float, str]:
    """At most `most` round values within `limits`, with labels. If `log`, they are exponents."""
    low, high = limits
    power = math.floor(math.log10((high - low) / most))
    step = next(s * 10.0**power for s in (1, 2, 5, 10) if high - low < most * s * 10.0**power)
    step = max(step, 1.0) if log else step
    values = [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
    if log:
        return {v: f"{10**v:g}" if abs(v) < 4 else f"1e{v:.0f}" for v in values}
    return {value: f"{value:.14g}" for value in values}


def outline(
    style: str, x: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points that cover each bin's range: around it to be filled, or for dashes through it."""
    if style != "dashes":
        return np.concatenate([x, x[::-1], x[:1]]), np.concatenate([high, low[::-1], high[:1]])
    level = (low + high) / 2
    before = np.concatenate([level[:1], level[:-1]])
    low_first = np.abs(low - before) <= np.abs(high - before)
    return x.repeat(2), np.where(low_first, [low, high], [high, low]).T.ravel()
