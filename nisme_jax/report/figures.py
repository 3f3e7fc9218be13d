"""Charts drawn with Matplotlib. Users' names are never parsed as mathtext or TeX."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nisme_jax.report.axes import TimeAxis, outline, ticks
from nisme_jax.report.charts import COLOURS, MARKS, Lane, Panel, Series

_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_LEGEND: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "ncols": 3,
    "frameon": False,
    "borderpad": 0,
    "fontsize": "small",
}
_LONGEST_NAME = 48


class NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot, whose global state stays untouched."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def lanes(chart: Sequence[Lane], axis: TimeAxis) -> Figure:
    (axes,) = _stack([0.6 + 0.3 * max(len(chart), 1)])
    for row, lane in enumerate(chart):
        for spans, top, height, colour, alpha in (
            (lane.found, -0.35, 0.5, lane.colour, 0.45),
            (lane.mostly, -0.35, 0.5, lane.colour, 1.0),
            (lane.truth, 0.24, 0.1, "truth", 1.0),
        ):
            boxes = [] if spans is None else [(start, end - start) for start, end in spans]
            axes.broken_barh(boxes, (row + top, height), color=COLOURS[colour], alpha=alpha, lw=0.8)
    _name_rows(axes, [lane.name for lane in chart])
    axes.set(xlim=axis.limits, xlabel=axis.label)
    colours = dict.fromkeys(lane.colour for lane in chart)
    keys = [Patch(color=COLOURS[colour], label=MARKS[colour]) for colour in colours]
    if any(lane.truth is not None for lane in chart):
        keys.append(Patch(color=COLOURS["truth"], label="truth"))
    axes.legend(handles=keys, **_LEGEND)
    return axes.figure


def panels(chart: Sequence[Panel], axis: TimeAxis) -> Figure:
    stack = _stack([1.6] * max(len(chart), 1))
    for axes, panel in zip(stack, chart, strict=False):
        _panel(axes, panel, axis)
        if axes is not stack[0]:
            axes.sharex(stack[0])
    if not chart:
        stack[0].set(title="Nothing to show", xlim=axis.limits, yticks=[])
    stack[-1].set_xlabel(axis.label)
    return stack[0].figure


def modes(shares: Sequence[tuple[str, float]]) -> Figure:
    (axes,) = _stack([0.6 + 0.3 * len(shares)])
    _bars(axes, shares, "share of the rows", (0, 1))
    return axes.figure


def health(misfit: Panel, axis: TimeAxis, worst: Sequence[tuple[str, float]]) -> Figure:
    above, below = _stack([1.8, 0.6 + 0.25 * len(worst)])
    _panel(above, misfit, axis)
    above.set_xlabel(axis.label)
    _bars(below, worst, "autocorrelation of the innovation; 0 is white", (-1, 1))
    return above.figure


def _stack(heights: Sequence[float]) -> list[Any]:
    """Axes one above another in a new figure; `heights` are in inches."""
    figure = NotebookFigure(figsize=(9, sum(heights) + 0.5), layout="constrained")
    stack = list(figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    for axes in stack:
        axes.spines[["top", "right"]].set_visible(False)
    return stack


def _panel(axes: Axes, panel: Panel, axis: TimeAxis) -> None:
    axes.set(xlim=axis.limits, ylim=panel.limits)
    axes.set_title(_short(panel.title), loc="left", fontsize="medium", **_AS_TEXT)
    for series in panel.series:
        for part, bins in enumerate(axis.stretches(series.low, series.high)):
            low, high = (v[bins].clip(*panel.limits) for v in (series.low, series.high))
            _series(axes, series, axis.middle[bins], low, high, "" if part else series.label)
    if panel.log:
        marks = ticks(panel.limits, 6, log=True)
        axes.set_yticks(list(marks), list(marks.values()))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**_LEGEND)


def _series(
    axes: Axes, series: Series, x: np.ndarray, low: np.ndarray, high: np.ndarray, label: str
) -> None:
    look: dict[str, Any] = {"color": COLOURS[series.colour], "label": label, "zorder": 2}
    if series.style == "dots" or len(x) == 1:
        points = np.column_stack([low, high, np.full(len(x), np.nan)]).ravel()
        axes.plot(x.repeat(3), points, lw=1.5, marker=".", markersize=2, **look)
    elif series.style == "dashes":
        axes.plot(*outline(series.style, x, low, high), lw=0.9, ls="--", **look)
    else:
        look |= {"alpha": 0.22, "lw": 0} if series.style == "band" else {"lw": 1}
        axes.fill(*outline(series.style, x, low, high), joinstyle="round", **look)


def _bars(
    axes: Axes, bars: Sequence[tuple[str, float]], label: str, limits: tuple[float, float]
) -> None:
    axes.barh(range(len(bars)), [value for _, value in bars], 0.6, color=COLOURS["estimate"])
    _name_rows(axes, [name for name, _ in bars])
    axes.set(xlim=limits, xlabel=label)


def _name_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), [_short(name) for name in names], **_AS_TEXT)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)


def _short(name: str) -> str:
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
