"""Undoing what a logger did: repeated samples, latency, and positions in degrees."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from nisme_jax.errors import InputError
from nisme_jax.io.traces.format import Column, TraceFormat
from nisme_jax.model.plant import Model

_FAR_LONGER = 3.0
"""A repeat of over three times the usual length is no longer the logger's doing."""
_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3  # WGS 84


def is_needed(format: TraceFormat) -> bool:
    return any(column.held or column.delay or column.metres for column in format.columns.values())


def as_sampled(
    table: Float[np.ndarray, "rows 1+k+m"], model: Model, format: TraceFormat
) -> Float[np.ndarray, "rows 1+k+m"]:
    """The time, inputs and outputs, with each sample once and on the row that it describes."""
    names, time, table = ("time", *model.inputs, *model.outputs), table[:, 0], table.copy()
    settings = [format.columns.get(name, Column()) for name in names]
    _to_metres(table, names, settings, format.origin)
    for index, column in enumerate(settings):
        is_input, values = index <= len(model.inputs), table[:, index]
        if column.held and not is_input:
            values = _once(time, values)
        if column.delay and is_input:
            values = values[_nearest(time, time + column.delay)]
        elif column.delay:
            values = _earlier(time, values, column.delay)
        table[:, index] = values
    return table


def _once(time: np.ndarray, values: np.ndarray) -> np.ndarray:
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


def _earlier(time: np.ndarray, values: np.ndarray, delay: float) -> np.ndarray:
    """Each sample goes to the nearest row. Of several for one row, the nearest stays."""
    rows = np.flatnonzero(~np.isnan(values))
    wanted, slack = time[rows] - delay, np.median(np.diff(time)) / 2
    inside = (wanted >= time[0] - slack) & (wanted <= time[-1] + slack)
    rows, wanted = rows[inside], wanted[inside]
    targets = _nearest(time, wanted)
    order = np.argsort(np.abs(time[targets] - wanted), kind="stable")
    targets, firsts = np.unique(targets[order], return_index=True)
    found = np.full_like(values, np.nan)
    found[targets] = values[rows[order[firsts]]]
    return found


def _nearest(time: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted(time[:-1] + np.diff(time) / 2, wanted)


def _to_metres(
    table: np.ndarray,
    names: Sequence[str],
    settings: Sequence[Column],
    origin: Sequence[float] | None,
) -> None:
    """In place: each pair of latitude and longitude, on the plane that touches the origin."""
    norths, easts = (
        [i for i, c in enumerate(settings) if c.metres == way] for way in ("north", "east")
    )
    for pair in map(list, zip(norths, easts, strict=True)):
        for index, most in zip(pair, (90, 360), strict=True):
            if (largest := np.nanmax(np.abs(table[:, index]), initial=0)) > most:
                raise InputError(
                    f"{names[index]!r} reaches {largest:.6g}, which is no angle in degrees. Give "
                    f"trace.columns.{names[index]}.scale, or list its code for no fix in missing."
                )
        if not len(fixes := table[:, pair][~np.isnan(table[:, pair]).any(1)]):
            raise InputError(
                f"{names[pair[0]]!r} and {names[pair[1]]!r} share no row. Log them together."
            )
        origin = tuple(fixes[0]) if origin is None else origin
        latitude, longitude = np.radians(table[:, pair] - [0, origin[1]]).T
        start = np.radians(origin[0])
        (radial, axial), (radial_0, axial_0) = _meridian(latitude), _meridian(start)
        outward = radial * np.cos(longitude) - radial_0
        table[:, pair[0]] = (axial - axial_0) * np.cos(start) - outward * np.sin(start)
        table[:, pair[1]] = radial * np.sin(longitude)


def _meridian(latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A point's distances from the Earth's axis and from its equator's plane."""
    normal = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    return normal * np.cos(latitude), normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
