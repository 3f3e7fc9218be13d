"""Gathering events from rows of estimates, a chunk at a time."""

from collections.abc import Sequence

import numpy as np

from nisme_jax.model.trace import runs_of
from nisme_jax.results.verdict import Estimates, Event

_TARGET, _FIRST, _LAST, _START, _END, _SUM, _KNOWN, _PEAK, _PROBABILITY = range(9)


def no_stretches() -> np.ndarray:
    """An empty table of stretches: a row of running sums for each event."""
    return np.zeros((0, 9))


def add_stretches(table: np.ndarray, first_row: int, estimates: Estimates) -> np.ndarray:
    """`table` with the active stretches of the next rows; one that goes on is extended."""
    table, found = table.copy(), []
    for target in np.flatnonzero(estimates.active.any(0)):
        is_channel = target < estimates.attack.shape[1]
        sizes = estimates.attack[:, target] if is_channel else np.ones(len(estimates.time))
        for first, stop in runs_of(estimates.active[:, target]):
            known = sizes[first:stop][~np.isnan(sizes[first:stop])]
            stretch = np.array(
                [
                    *(target, first_row + first, first_row + stop - 1),
                    *estimates.time[[first, stop - 1]],
                    *(known.sum(), len(known), max(known, key=abs, default=0.0)),
                    estimates.probability[first:stop].sum(),
                ]
            )
            going_on = (
                (table[:, _TARGET] == target) & (table[:, _LAST] == first_row - 1)
                if first == 0
                else []
            )
            if not np.any(going_on):
                found.append(stretch)
                continue
            earlier = table[np.argmax(going_on)]
            earlier[[_LAST, _END]] = stretch[[_LAST, _END]]
            earlier[[_SUM, _KNOWN, _PROBABILITY]] += stretch[[_SUM, _KNOWN, _PROBABILITY]]
            earlier[_PEAK] = max(earlier[_PEAK], stretch[_PEAK], key=abs)
    return np.vstack([table, *found])


def as_events(table: np.ndarray, names: Sequence[str], channels: int) -> tuple[Event, ...]:
    """The stretches as events, in the order of their starts. Switches follow the `channels`."""
    return tuple(
        Event(
            name=names[int(row[_TARGET])],
            start=row[_START],
            end=row[_END],
            first_row=int(row[_FIRST]),
            last_row=int(row[_LAST]),
            size=row[_SUM] / row[_KNOWN] if row[_KNOWN] else np.nan,
            peak=row[_PEAK] if row[_KNOWN] else np.nan,
            probability=row[_PROBABILITY] / (row[_LAST] - row[_FIRST] + 1),
            kind="other" if row[_TARGET] < channels else "switch",
        )
        for row in table[np.lexsort((table[:, _TARGET], table[:, _FIRST]))].tolist()
    )
