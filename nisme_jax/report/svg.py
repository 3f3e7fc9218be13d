"""Charts as SVG paths, for the page.

Importing Matplotlib and laying out its axes takes several times as long as the whole page does
this way. Paths fill a square of `SIDE` units that the browser stretches; it also sets all text.
"""

import numpy as np

from nisme_jax.report.axes import TimeAxis, outline
from nisme_jax.report.charts import Series

SIDE = 4000


def percent(value: float, limits: tuple[float, float]) -> str:
    """How far along `limits` a value lies, as a CSS length."""
    return f"{100 * (value - limits[0]) / (limits[1] - limits[0]):.2f}%"


def series_path(series: Series, limits: tuple[float, float], axis: TimeAxis) -> str:
    """The outline of a series: each bin's whole range is covered, so no spike is lost."""
    x = _units(axis.middle, axis.limits)
    low, high = (SIDE - _units(values, limits) for values in (series.low, series.high))
    parts: list[str] = []
    for bins in axis.stretches(series.low, series.high):
        if series.style == "dots":
            parts += map("M{} {}V{}".format, *(v[bins].tolist() for v in (x, low, high)))
        else:
            parts.append(_polyline(*outline(series.style, x[bins], low[bins], high[bins])))
    return "".join(parts)


def spans_path(spans: np.ndarray, axis: TimeAxis) -> str:
    """A box of full height for each (start, end)."""
    return "".join(f"M{a} 0H{b}V{SIDE}H{a}Z" for a, b in _units(spans, axis.limits).tolist())


def _units(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    inside = np.nan_to_num(values).clip(*limits)
    return np.rint((inside - limits[0]) / (limits[1] - limits[0]) * SIDE).astype(int)


def _polyline(x: np.ndarray, y: np.ndarray) -> str:
    steps = np.column_stack([np.diff(x), np.diff(y)])
    moves = " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist()))
    return f"M{x[0]} {y[0]}l{moves or '0 0'}"
