"""Undoing what a logger did: repeated samples, latency, and positions in degrees."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from nisme_jax.errors import InputError
from nisme_jax.io.traces.format import Column, TraceFormat
from nisme_jax.model.held import each_once
from nisme_jax.model.plant import Model
from nisme_jax.model.trace import Trace

_INVERSIONS = 8
"""Each gains two digits within 50 km of the origin."""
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
            values = each_once(time, values)
        if column.delay and is_input:
            values = values[_nearest(time, time + column.delay)]
        elif column.delay:
            values = _earlier(time, values, column.delay)
        table[:, index] = values
    return table


def in_degrees(trace: Trace, model: Model, format: TraceFormat) -> dict[str, np.ndarray]:
    """The latitudes and longitudes that read back as the signals with `metres`, about `origin`."""
    names = (*model.inputs, *model.outputs)
    signals = dict(zip(names, (*trace.inputs.T, *trace.outputs.T), strict=True))
    norths, easts = (
        [name for name in names if format.columns.get(name, Column()).metres == way]
        for way in ("north", "east")
    )
    origin, found = np.array(format.origin or (0.0, 0.0)), dict[str, np.ndarray]()
    for pair in zip(norths, easts, strict=True):
        wanted = np.column_stack([signals[name] for name in pair])
        step = np.degrees(1 / _RADIUS) / [1, np.cos(np.radians(origin[0]))]
        degrees = origin + 0 * wanted
        for _ in range(_INVERSIONS):
            degrees += step * (wanted - _on_plane(degrees, origin))
        found |= dict(zip(pair, degrees.T, strict=True))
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
        table[:, pair] = _on_plane(table[:, pair], np.asarray(origin))


def _on_plane(degrees: Float[np.ndarray, "rows 2"], origin: np.ndarray) -> np.ndarray:
    """From latitude and longitude to north and east."""
    (latitude, longitude), start = np.radians(degrees - [0, origin[1]]).T, np.radians(origin[0])
    (radial, axial), (radial_0, axial_0) = _meridian(latitude), _meridian(start)
    outward = radial * np.cos(longitude) - radial_0
    north = (axial - axial_0) * np.cos(start) - outward * np.sin(start)
    return np.column_stack([north, radial * np.sin(longitude)])


def _meridian(latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A point's distances from the Earth's axis and from its equator's plane."""
    normal = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    return normal * np.cos(latitude), normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
