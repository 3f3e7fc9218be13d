"""Running the search through a recording, and noticing on the way whether the model errs."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.model.trace import Recording
from nisme_jax.persistent.pieces import Limits
from nisme_jax.persistent.search import Beam, Choices, best_path, search, start_beam
from nisme_jax.persistent.track import Channels
from nisme_jax.persistent.views import View
from nisme_jax.results.verdict import Progress

_ROWS = 512
_PILOT_ROWS = 16 * _ROWS
_WIDENING, _WRONG_START = 1e6, 10.0
"""The rival to `initial.covariance` is this much wider, and must win by this many nats."""


class Searching(NamedTuple):
    """A search under way."""

    channels: Channels
    beam: Beam
    choices: Choices


class Forward:
    """One search with fixed `channels`, from the first row or from `saved`."""

    def __init__(
        self, view: View, recording: Recording, limits: Limits, start: Channels | Searching
    ) -> None:
        self.view, self.recording, self.limits = view, recording, limits
        if isinstance(start, Searching):
            self.channels, self.beam, self.made = start.channels, start.beam, [start.choices]
        else:
            self.channels, self.beam, self.made = start, start_beam(view.system, start), []

    def so_far(self) -> Searching:
        """All that it takes to go on, or to read the best path."""
        self.made = [Choices(*map(np.concatenate, zip(*self.made, strict=True)))]
        return Searching(self.channels, jax.device_get(self.beam), self.made[0])

    def chunks(self, progress: Progress, stop: float = np.inf) -> Iterator[np.ndarray]:
        """Go on up to row `stop`. Yields the leading path's standardised innovations."""
        total = len(self.recording)
        for first in range(1 + sum(len(part.parent) for part in self.made), total, _ROWS):
            if first >= stop:
                return
            progress("Searching", first, total)
            rows, count = self.view.rows(first, _ROWS), min(_ROWS, total - first)
            self.beam, tables = search(
                self.view.system, self.channels, self.limits, self.beam, rows, first, count
            )
            choices, innovations = jax.tree.map(_head(count), jax.device_get(tables))
            self.made.append(choices)
            if np.isneginf(self.beam.score).all():
                start, end = self.recording.window(first, first + count).time[[0, -1]]
                raise InputError(
                    f"model: the filter left the finite numbers between times {start:g} and "
                    f"{end:g}, whichever attack it assumed. Check the dynamics and the measurement "
                    "there (a root or logarithm of a negative number, a step too long for the "
                    "integrator) and initial.mean."
                )
            yield innovations
        progress("Searching", total, total)


def begin(
    view: View,
    recording: Recording,
    limits: Limits,
    calibrated: Callable[[float], Channels],
    progress: Progress,
) -> Forward:
    """A search that has checked two things on the opening rows: the start, and the model.

    `calibrated` gives the channels for a `slow_error`.
    """
    forward = Forward(view, recording, limits, calibrated(0.0))
    opening = next(forward.chunks(progress))
    uneasy = np.mean(opening[:16] ** 2) > 3 or any(
        p.first < 16 for p in best_path(*forward.so_far())
    )
    if uneasy and np.any(view.system.initial()[1]):
        rival = Forward(
            view, recording, limits, forward.channels._replace(widening=np.array(_WIDENING))
        )
        innovations = next(rival.chunks(progress))
        if rival.beam.score.max() > forward.beam.score.max() + _WRONG_START:
            forward, opening = rival, innovations
    if error := slow_error(np.concatenate([opening, *forward.chunks(progress, _PILOT_ROWS)])):
        channels = calibrated(error)._replace(widening=forward.channels.widening)
        return Forward(view, recording, limits, channels)
    return forward


def slow_error(innovations: np.ndarray) -> float:
    """The size of the innovations' changes over 8 rows, or 0 if white noise explains them.

    It takes most sensors, over 8 or over 32 rows. Medians keep outliers out of the measure.
    """
    sizes, coloured = [], []
    for column in innovations.T:
        if len(column := column[column != 0]) >= 200:
            fast, slow, slower = (_change(column, rows) for rows in (1, 8, 32))
            margin = 8 / len(column) ** 0.5
            sizes.append(slow)
            coloured.append(slow > fast * (1.1 + margin) or slower > fast * (1.1 + 2 * margin))
    return float(np.median(sizes)) if sum(coloured) > len(coloured) / 2 else 0.0


def _change(values: np.ndarray, rows: int) -> float:
    """The spread between successive sums of `rows` values; for white noise, its own spread."""
    sums = np.convolve(values, np.ones(rows), "valid")
    return float(np.median(np.abs(sums[rows:] - sums[:-rows])) / (0.6745 * (2 * rows) ** 0.5))


def _head(count: int) -> Callable[[Any], Any]:
    return lambda table: table[:count]
