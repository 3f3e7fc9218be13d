"""The most probable start and stop of a lone segment, for every suspect and shape at once.

One pass of the bank, forward in time from a guess of the start, gives the likelihood of every stop.
A second, back from the best stop, gives that of every start. On each row the bank leaves a
quadratic in the segment's level and slope. Their prior is as wide as the user expects, or as their
estimates if those are larger, which stands for a prior with heavy tails.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.signatures import ratio
from nisme_jax.persistent import bank
from nisme_jax.persistent.catalogue import Catalogue
from nisme_jax.persistent.prior import SHAPES, Segment, edge_nats
from nisme_jax.persistent.tape import Tape


class Guess(NamedTuple):
    """A segment whose start is a guess. If it `ends` there instead, only a start is sought."""

    segment: Segment
    ends: bool = False


class Fit(NamedTuple):
    """`nats` is its log-likelihood, with the other segments' signals as they are."""

    segment: Segment
    nats: float


def fitted(
    catalogue: Catalogue, tape: Tape, leads: Sequence[Segment], guesses: Sequence[Sequence[Guess]]
) -> list[list[Fit]]:
    """For each stretch of `tape`, the best segment that touches its lead, from each guess."""
    forward = [
        [g.segment._replace(stop=stretch.rows.stop) for g in own]
        for stretch, own in zip(tape.stretches, guesses, strict=True)
    ]
    stops = _best_edges(catalogue, tape, leads, forward, mirrored=True)
    backward = [
        [
            (guess.segment if guess.ends else fit.segment)._replace(first=stretch.rows.start)
            for guess, fit in zip(own, fits, strict=True)
        ]
        for stretch, own, fits in zip(tape.stretches, guesses, stops, strict=True)
    ]
    return _best_edges(catalogue, tape, leads, backward, mirrored=False)


def _best_edges(
    catalogue: Catalogue,
    tape: Tape,
    leads: Sequence[Segment],
    lanes: Sequence[Sequence[Segment]],
    mirrored: bool,
) -> list[list[Fit]]:
    """Each segment with its best start; or if `mirrored`, its best stop."""
    schedule = bank.Schedule(tape, depth=1)
    for index, segments in enumerate(lanes):
        for lane, segment in enumerate(segments):
            schedule.add_open(index, lane, segment, mirrored)
    table = np.concatenate(jax.device_get(schedule.run(bank.profiles, mirrored)))
    table = table[::-1] if mirrored else table
    return [
        _best(
            catalogue,
            tape.stretches[index].rows,
            leads[index],
            own,
            table[tape.place(index)],
            mirrored,
        )
        for index, own in enumerate(lanes)
    ]


def _best(
    catalogue: Catalogue,
    rows: range,
    lead: Segment,
    segments: Sequence[Segment],
    table: Float[np.ndarray, "rows 6 lanes"],
    mirrored: bool,
) -> list[Fit]:
    edge: np.ndarray = np.arange(rows.start, rows.stop)[:, None] + mirrored
    if mirrored:
        length = edge - [segment.first for segment in segments]
    else:
        edge, table = edge[::-1], table[::-1]
        length = [segment.stop for segment in segments] - edge
    nats, size, slope = _profile(catalogue, segments, table, length.clip(1), mirrored)
    # A drift starts with no jump, so an end of the trace is no likelier a start than another row.
    is_gentle = np.array([segment.shape == "drift" and not mirrored for segment in segments])
    costs = np.where(is_gentle, SETTINGS.change_nats, edge_nats(catalogue, edge))
    guard = catalogue.guard[lead.source]
    touches = edge >= lead.first - guard if mirrored else edge <= lead.stop + guard
    posterior = np.where(touches & (length > 0) & np.isfinite(nats), nats - costs, -np.inf)
    with np.errstate(invalid="ignore"):
        mass = np.nan_to_num(np.exp(posterior - posterior.max(0))).cumsum(0)
        median = (2 * mass >= mass[-1]).argmax(0)
        best = np.where(is_gentle, median, posterior.argmax(0)), np.arange(len(segments))
        spread = np.nan_to_num(np.log(mass[-1].clip(1)) + posterior.max(0) - posterior[best])
    least = np.where(is_gentle, SETTINGS.segment_nats, SETTINGS.open_end_nats)
    slack = np.minimum(spread, edge_nats(catalogue, edge[best[0], 0]) - least)
    fits = []
    for lane, (row, segment) in enumerate(zip(best[0], segments, strict=True)):
        found = int(edge[row, 0])
        moved = segment._replace(stop=found) if mirrored else segment._replace(first=found)
        moved = moved._replace(
            size=float(size[row, lane] ** 0.5),
            slope=float(slope[row, lane] ** 0.5),
            slack=segment.slack + float(slack[lane]),
        )
        is_found = np.isfinite(posterior[row, lane])
        fits.append(Fit(moved, nats[row, lane]) if is_found else Fit(segment, -np.inf))
    return fits


def _profile(
    catalogue: Catalogue,
    segments: Sequence[Segment],
    table: Float[np.ndarray, "rows 6 lanes"],
    length: np.ndarray,
    mirrored: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For an edge on each row: the log-likelihood, and the variances of the level and the slope."""
    gain, eta_a, eta_b, aa, ab, bb = table[:, :, : len(segments)].swapaxes(0, 1)
    has_level, has_slope, _, mean, _ = map(
        np.array, zip(*(SHAPES[s.shape] for s in segments), strict=True)
    )
    sources = [segment.source for segment in segments]
    white = np.array([s.noise**2 * (SHAPES[s.shape].noise == "white") for s in segments])
    fixed = np.array([segment.size**2 for segment in segments])
    typical = catalogue.typical[sources]

    nats = np.cumsum(gain, 0) - gain + mean * (eta_a - aa * mean / 2)
    eta_a, eta_b = eta_a - aa * mean, eta_b - ab * mean
    if mirrored:  # a slope has raised the level by now
        rise = (length - 1) * has_slope
        eta_b, ab, bb = rise * eta_a - eta_b, rise * aa - ab, rise**2 * aa - 2 * rise * ab + bb

    size = np.where(mean, fixed, has_level * np.maximum(typical, np.abs(ratio(eta_a, aa))) ** 2)
    factor = 1 + size * aa.clip(0)
    eta_b, bb = eta_b - size / factor * ab * eta_a, (bb - size / factor * ab**2).clip(0)
    usual = np.maximum(typical / length, catalogue.rate[sources])
    slope = has_slope * np.maximum(usual, np.abs(ratio(eta_b, bb))) ** 2
    second = 1 + (slope + white) * bb
    nats += (size / factor * eta_a**2 + (slope + white) / second * eta_b**2) / 2
    return nats - np.log(factor * second) / 2, size, slope
