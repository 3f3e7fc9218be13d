"""What kind of attack an event is: the simplest description of its signal that fits.

A freeze and a replay show in the samples alone. Each other kind is a signal d = f + B β, with a
known part f and at most two free factors β. Its signature in the innovations (`kalman.gains`) is
fitted by least squares, and the kinds are compared by χ² / 2 plus a prior cost.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nisme_jax.persistent.passes import Passes, Span
from nisme_jax.persistent.reduction import Reduced, reduce

_MOST_ROWS, _FADING_ROWS, _FEWEST_SAMPLES = 4096, 64, 8
"""An event is judged on its first 4,096 rows, and the 64 after its end, if it has 8 samples."""
_NATS = {"offset": 0.0, "gain": 2.5, "frozen": 2.5, "ramp": 5.0, "delay": 5.0}
"""Against an offset. Like the shares below, these were set on the battery's development plants."""
_STEEP = 0.5
"""A ramp changes by at least this share of its root mean square. Less is a model's error."""
_OTHER_SHARE, _OTHER_NATS = 0.15, 15.0
"""No kind fits if the best leaves this much more of the evidence than the fitted signal does."""
_WHITE = 0.4
"""A signal is noise if half the mean square of its steps is this share of its own; white has 1."""
_INNER, _COMPARED_ROWS = 0.2, 1024
"""Samples are compared without a fifth at each end, where the event's edges may be off."""
_COPIED, _ALIKE, _LIVELY = 0.7, 3.0, 10.0
"""In noise variances. Two stretches with their own noise differ by 2, so 0.7 is a copy. If no other
kind fits, 3 will do for samples that vary by 10."""


class Kind(NamedTuple):
    """`copied` is the row from which a replay's samples were taken."""

    name: str
    copied: int | None = None


class _Shape(NamedTuple):
    kind: str
    known: Float[np.ndarray, "rows"]
    free: tuple[Float[np.ndarray, "rows"], ...] = ()


def kind_of(passes: Passes, event: Span, margin: float) -> Kind:
    """Of an event that the latest pass took out. All evidence is divided by `margin`."""
    source, nominal = passes.watch.sources[event.source], passes.nominal
    if source.kind == "switch":
        return Kind("switch")
    rows = slice(event.first, min(event.stop, event.first + _MOST_ROWS))
    signal, trace = nominal.signals[rows, event.source], nominal.recording.window(0, rows.stop)
    shapes, sampled = [*_plain_shapes(trace.time[rows])], np.ones(len(signal), bool)
    shift, difference = 0, np.inf
    if source.kind == "sensor":
        samples = trace.outputs[:, event.source]
        sampled = ~np.isnan(samples[rows])
        if len(inner := _inner(samples[rows][sampled])) > 2 and not np.ptp(inner):
            return Kind("frozen")
        shift, difference = _likest_stretch(samples, _inner(np.arange(rows.start, rows.stop)))
        shapes += _sensor_shapes(samples[rows], nominal.innovation[rows, event.source], signal)
    elif source.kind == "input":
        command = trace.inputs[:, nominal.problem.model.inputs.index(source.name)]
        shapes += _actuator_shapes(command, rows)
    replay = Kind("replay", max(event.first - shift, 0))
    if difference < _COPIED:
        return replay
    if sampled.sum() < _FEWEST_SAMPLES or not signal.any():
        return Kind("other")
    if np.mean(np.diff(signal[sampled]) ** 2) / 2 > _WHITE * np.mean(signal[sampled] ** 2):
        return Kind("noise")
    name = _best(passes, event._replace(stop=rows.stop), shapes, margin, rows.stop == event.stop)
    return replay if name == "other" and difference < _ALIKE else Kind(name)


def _plain_shapes(time: np.ndarray) -> Iterator[_Shape]:
    zero, one = np.zeros_like(time), np.ones_like(time)
    yield _Shape("offset", zero, (one,))
    yield _Shape("ramp", zero, (one, (time - time[0]) / (np.ptp(time) or 1)))


def _sensor_shapes(
    samples: np.ndarray, innovation: np.ndarray, signal: np.ndarray
) -> Iterator[_Shape]:
    """A gain is fitted on the predicted samples, which share no noise with the innovations."""
    at = np.flatnonzero(~np.isnan(samples))
    yield _Shape("gain", 0 * signal, (np.nan_to_num(samples - innovation),))
    for lag in _lags(len(at)):
        undone = signal.copy()  # the last samples never came
        undone[at[:-lag]] = samples[at[:-lag]] - samples[at[lag:]]
        yield _Shape("delay", undone)


def _actuator_shapes(command: np.ndarray, rows: slice) -> Iterator[_Shape]:
    own, at = command[rows], np.arange(rows.start, rows.stop)
    yield _Shape("gain", 0 * own, (own,))
    yield _Shape("frozen", -own, (np.ones_like(own),))
    for lag in _lags(len(own)):
        yield _Shape("delay", command[(at - lag).clip(0)] - own)


def _lags(samples: int) -> list[int]:
    """Up to a third of the samples, in steps of a tenth."""
    return sorted({int(1.1**k) for k in range(64) if 1.1**k <= samples / 3})


def _best(passes: Passes, event: Span, shapes: list[_Shape], margin: float, ends: bool) -> str:
    nominal, unit = passes.nominal, passes.watch.unit[[event.source]]
    rows = range(event.first, min(event.stop + _FADING_ROWS * ends, nominal.total))
    system = reduce(nominal, passes.smoothed.observability, [event.source], unit, rows)
    columns = [nominal.signals[event.first : event.stop, event.source]]
    columns += [column for shape in shapes for column in (shape.known, *shape.free)]
    signals = np.pad(np.transpose(columns) / unit, ((0, rows.stop - event.stop), (0, 0)))
    signatures = iter(_signatures(system, signals).T)
    fitted = system.white.ravel()
    unexplained, costs = fitted + next(signatures), []
    for kind, _, free in shapes:
        left = unexplained - next(signatures)
        if free:
            basis = np.column_stack([next(signatures) for _ in free])
            factors = np.linalg.lstsq(basis, left)[0]
            left = left - basis @ factors
        is_flat = kind == "ramp" and abs(factors[1]) < _STEEP * _rms(factors @ np.array(free))
        costs.append((left @ left / 2 / margin + _NATS[kind], "offset" if is_flat else kind))
    (cost, kind), floor = min(costs), fitted @ fitted / 2 / margin
    evidence = unexplained @ unexplained / 2 / margin - floor
    return "other" if cost - floor > _OTHER_SHARE * evidence + _OTHER_NATS else kind


def _signatures(
    system: Reduced, signals: Float[np.ndarray, "rows k"]
) -> Float[np.ndarray, "rows*m k"]:
    """ν = C ζ + H d for each column d of `signals`, with ζ ← F ζ + G d from zero."""
    pushes = system.G * signals[:, None]
    bias = np.zeros_like(pushes)
    for row in range(len(signals) - 1):
        bias[row + 1] = system.F[row] @ bias[row] + pushes[row]
    return (system.C @ bias + system.H * signals[:, None]).reshape(-1, signals.shape[1])


def _likest_stretch(samples: np.ndarray, rows: np.ndarray) -> tuple[int, float]:
    """How many rows earlier `samples` were most like those on `rows`, and how far off they were.

    That is a mean square in noise variances, or infinite if the likeness could be chance.
    """
    rows = rows[:_COMPARED_ROWS]
    own = samples[rows][~np.isnan(samples[rows])]
    if np.count_nonzero(np.diff(own)) < _FEWEST_SAMPLES or rows[0] < len(rows):
        return 0, np.inf
    earlier, later = samples[: rows[0]] - own.mean(), samples[rows] - own.mean()
    before, now = (np.nan_to_num([one * 0 + 1, one, one**2]) for one in (earlier, later))
    spectra = np.fft.rfft(before)[:, None] * np.fft.rfft(now, len(earlier)).conj()
    sums = np.fft.irfft(spectra, len(earlier))[:, :, : len(earlier) - len(rows) + 1]
    squares = (sums[2, 0] - 2 * sums[1, 1] + sums[0, 2]) / sums[0, 0].clip(1)
    squares[sums[0, 0] < len(own) / 2] = np.inf
    noise = np.mean(np.diff(own, 2) ** 2) / 6
    difference = squares.min() / noise if noise else np.inf
    is_chance = difference >= _COPIED and own.var() < _LIVELY * noise
    return int(rows[0] - squares.argmin()), np.inf if is_chance else difference


def _inner(values: np.ndarray) -> np.ndarray:
    cut = int(_INNER * len(values))
    return values[cut : len(values) - cut]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
