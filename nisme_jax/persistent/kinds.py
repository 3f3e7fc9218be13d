"""What kind of attack an event is: the simplest description of its signal that fits.

A freeze and a replay show in the samples alone, and an offset or a ramp in the segment's shape. Any
other signal is held against templates d = f + B β, each with a known part f and free factors β.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.signal import correlate

from nisme_jax.detect.freezes import Run, departure
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.persistent.page import Page
from nisme_jax.persistent.prior import Segment, inflation_of

_MOST_ROWS = 4096
"""An event is judged on this many of its first rows, to bound the time."""
_DELAYS = np.unique(np.geomspace(1, 400, 64).astype(int))
"""Those that are tried, in samples: each is about a tenth longer than the last."""


class Kind(NamedTuple):
    """`copied` is the row from which a replay's samples were taken."""

    name: str
    copied: int | None = None


class _Template(NamedTuple):
    """f, and the columns of B."""

    kind: str
    known: Float[np.ndarray, "samples"] | float
    free: tuple[Float[np.ndarray, "samples"], ...] = ()


def kind_of(page: Page, event: Segment, signal: Float[np.ndarray, "rows"]) -> Kind:
    """`event` has the shape of its longest segment, and `signal` is in the user's unit."""
    source, table = page.catalogue.sources[event.source], page.nominal.rows
    if source.kind == "switch":
        return Kind("switch")
    rows = np.arange(event.first, min(event.stop, event.first + _MOST_ROWS))
    replay, difference, templates = Kind("other"), np.inf, list[_Template]()
    if source.kind == "sensor":
        samples = table.outputs[:, event.source]
        rows = rows[~np.isnan(samples[rows])]
        trim = int(SETTINGS.kind_share * len(rows))  # where the event's edges may be off
        inner = rows[trim : len(rows) - trim]
        if len(inner) >= SETTINGS.fewest_samples and not np.ptp(samples[inner]):
            return Kind("frozen")
        shift, difference = _best_match(samples, inner)
        replay = Kind("replay", max(event.first - shift, 0))
        templates += _sensor_templates(samples[rows], signal[rows - event.first])
    elif source.kind == "input":
        command = table.inputs[:, page.nominal.problem.model.inputs.index(source.name)]
        templates += _actuator_templates(command, rows)

    signal = signal[rows - event.first]
    if difference < 1:
        return replay
    if event.shape == "offset" or event.knee:
        return Kind("ramp" if event.knee else "offset")
    if len(rows) < SETTINGS.guard_rows:
        return Kind("other")
    if event.shape in ("noise", "rough") and np.var(np.diff(signal)) > np.mean(signal**2):
        return Kind("noise")
    one = np.ones(len(rows))
    line = _Template("ramp", 0.0, (one, table.time[rows] - table.time[rows[0]]))
    name = _simplest([_Template("offset", 0.0, (one,)), line, *templates], signal)
    return replay if name == "other" and difference < SETTINGS.chance_sigmas else Kind(name)


def gains_among(page: Page, offsets: Sequence[Segment]) -> list[Segment]:
    """Those of these steady signals that fit better as a share of the reading or the command.

    A gain on a signal that hardly varies is nearly an offset, and the search takes it for one. One
    more pass, with each offset replaced by its gain, shows which fits the little variation.
    """
    found, catalogue, table = page.found, page.catalogue, page.nominal.rows
    signals, tried = found.signals.copy(), []
    for offset in offsets:
        source, rows = offset.source, slice(offset.first, offset.stop)
        if catalogue.kind(source) == "sensor":
            honest = (
                table.outputs[rows, source] - departure(page.nominal, found, Run(*offset[:3]))[0]
            )
        elif catalogue.kind(source) == "input":
            honest = table.inputs[
                rows, page.nominal.problem.model.inputs.index(catalogue.name(source))
            ]
        else:
            continue
        if np.nanstd(honest) < SETTINGS.comparable_share * abs(np.nanmean(honest)):
            signals[rows, source] *= np.nan_to_num(honest / np.nanmean(honest), nan=1.0)
            tried.append(offset)
    if not tried:
        return []
    nats = (found.chi2 - page.nominal.run(signals, page.explanation.screened.ignored).chi2) / 2
    least = SETTINGS.alternative_nats * inflation_of(catalogue, tried)
    return [s for s, own in zip(tried, least, strict=True) if nats[s.first : s.stop].sum() > own]


def _sensor_templates(samples: np.ndarray, signal: np.ndarray) -> Iterator[_Template]:
    yield _Template("gain", 0.0, (samples - signal,))
    for delay in _DELAYS[len(samples) >= 3 * _DELAYS]:
        # The last samples' true values never came, so the signal stands in there.
        yield _Template("delay", np.append(samples[:-delay] - samples[delay:], signal[-delay:]))


def _actuator_templates(command: np.ndarray, rows: np.ndarray) -> Iterator[_Template]:
    own = command[rows]
    yield _Template("gain", 0.0, (own,))
    yield _Template("frozen", -own, (np.ones_like(own),))
    for delay in _DELAYS[len(own) >= 3 * _DELAYS]:
        yield _Template("delay", command[(rows - delay).clip(0)] - own)


def _simplest(templates: list[_Template], signal: np.ndarray) -> str:
    """The one that leaves the least of the signal's energy; but an offset, if it leaves little."""
    left = []
    for _, known, free in templates:
        residual = signal - known
        if free:
            basis = np.column_stack(free)
            residual = residual - basis @ np.linalg.lstsq(basis, residual)[0]
        left.append(residual @ residual)
    energy = signal @ signal
    if left[0] < SETTINGS.kind_share**2 * energy and min(left) > SETTINGS.kind_share * left[0]:
        return "offset"
    return templates[np.argmin(left)].kind if min(left) < SETTINGS.kind_share * energy else "other"


def _best_match(samples: Float[np.ndarray, "all"], rows: np.ndarray) -> tuple[int, float]:
    """How many rows earlier the samples were most like those on `rows`, and how unlike them.

    That is their mean square difference in noise variances: 0 for a copy, and 2 with fresh noise.
    Samples that hardly vary are alike by chance, so only a copy counts for them. At each shift
    Σ (x − y)² = Σ x² − 2 Σ x y + Σ y², and each sum is a cross-correlation.
    """
    own = samples[rows]
    if np.count_nonzero(np.diff(own)) < SETTINGS.shortest_freeze or 2 * rows[0] <= rows[-1]:
        return 0, np.inf
    x, y = (part - own.mean() for part in (samples[: rows[0]], samples[rows[0] : rows[-1] + 1]))
    has_x, has_y = 1.0 * ~np.isnan(x), 1.0 * ~np.isnan(y)
    x, y = np.nan_to_num(x), np.nan_to_num(y)
    pairs = (has_x, has_y), (x**2, has_y), (x, y), (has_x, y**2)
    counts, xx, xy, yy = (correlate(*pair, "valid") for pair in pairs)
    mean_squares = np.where(2 * counts < len(own), np.inf, (xx - 2 * xy + yy) / counts.clip(1))
    noise = np.mean(np.diff(own, 2) ** 2) / 6  # a second difference has 1² + 2² + 1² variances
    difference = mean_squares.min() / noise if noise else np.inf
    # The least of many chance differences falls short of 2 by up to this share.
    luck = np.sqrt(4 * np.log(len(counts) + 1) / len(own))
    by_chance = own.var() < SETTINGS.chance_sigmas**2 * noise and difference > 1 - luck
    return int(rows[0] - mean_squares.argmin()), np.inf if by_chance else difference
