"""Samples that a logger repeats until the next one comes."""

import numpy as np

OPENING_ROWS = 5000
"""The reader's hints and the default rule judge a logger's habits on this many first rows."""
_FEWEST_RUNS, _REGULAR = 12, 0.7
"""Held: 70% of 12 or more runs are within half of the usual length, which is 2 or more."""
_COARSE = 1.5
"""Unless its usual step is under this many times its smallest: then it is merely quantised."""
_FAR_LONGER = 3.0
"""A repeat of over three times the usual length is no longer the logger's doing."""


def looks_held(column: np.ndarray) -> bool:
    values = column[~np.isnan(column)]
    changes = np.flatnonzero(steps := np.diff(values))
    if len(changes) <= _FEWEST_RUNS:
        return False
    lengths, sizes = np.diff(changes), np.abs(steps[changes])
    usual = np.median(lengths)
    regular = np.mean(np.abs(lengths - usual) < usual / 2) >= _REGULAR
    return bool(usual >= 2 and regular and np.median(sizes) > _COARSE * sizes.min())


def each_once(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A long repeat goes on at the sensor's usual rate, so that a frozen sensor still shows."""
    rows = np.flatnonzero(~np.isnan(values))
    fresh = np.diff(values[rows], prepend=np.nan) != 0
    if fresh.sum() < 3:
        return values
    starts, run = time[rows[fresh]], np.cumsum(fresh) - 1
    usual = np.median(np.diff(starts))
    long = np.diff(starts, append=time[rows[-1]]) > _FAR_LONGER * usual
    ticks = np.floor((time[rows] - starts[run]) / usual + 1e-6)
    kept = rows[fresh | (long[run] & (np.diff(ticks, prepend=0) > 0))]
    found = np.full_like(values, np.nan)
    found[kept] = values[kept]
    return found
