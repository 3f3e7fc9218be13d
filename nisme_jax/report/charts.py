"""What each plot holds. The page draws these as SVG, and `plots` with Matplotlib."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nisme_jax.errors import InputError, suggest
from nisme_jax.model.channels import wire
from nisme_jax.model.problem import event_names, target_names
from nisme_jax.report.axes import TimeAxis, value_range
from nisme_jax.report.digest import Digest
from nisme_jax.results.verdict import Summary

MAX_LANES, MAX_PANELS, MAX_BARS = 40, 12, 8
USUAL_PANELS = 4
"""Quiet signals are added only to bring a plot up to this many panels."""
COLOURS = {
    "attack": "#d1432b",
    "anomaly": "#7b3fb5",
    "outlier": "#6b7686",
    "estimate": "#1769c2",
    "measured": "#e39a2d",
    "truth": "#1c2430",
}
MARKS = {"attack": "event", "anomaly": "anomaly", "outlier": "outlier or glitch"}
"""What a lane's colour stands for."""

Names = Sequence[str] | None


class Series(NamedTuple):
    """The range of one signal in each bin, drawn as a `"line"`, a `"band"`, `"dots"` or `"dashes"`.

    `colour` is a key of `COLOURS`.
    """

    label: str
    style: str
    colour: str
    low: np.ndarray
    high: np.ndarray


class Panel(NamedTuple):
    """Series against time, back to front. If `log`, their values are powers of ten."""

    title: str
    series: list[Series]
    limits: tuple[float, float]
    log: bool = False


class Lane(NamedTuple):
    """When a channel or switch is active, or there are anomalies or outliers, as (start, end).

    `found` has the bins with any active row, `mostly` those where at least half are.
    `colour` is a key of `MARKS`.
    """

    name: str
    found: np.ndarray
    mostly: np.ndarray
    truth: np.ndarray | None
    colour: str = "attack"


def timeline(digest: Digest, axis: TimeAxis, summary: Summary, names: Names = None) -> list[Lane]:
    """A lane for each channel and switch, or the most active of many; then anomalies, outliers."""
    targets, rows = target_names(digest.problem), digest.active_rows()
    share, true = digest.bins["active"].mean, digest.bins.get("true_active")
    lanes, shown = list[Lane](), event_names(digest.problem)
    for i in _choose(shown, names, [rows[name] for name in targets], MAX_LANES, MAX_LANES):
        truth = axis.spans(true.high[:, i] > 0) if true and true.count[:, i].any() else None
        found, mostly = axis.spans(share[:, i] > 0), axis.spans(share[:, i] >= 0.5)
        if all(lane.name != shown[i] for lane in lanes):
            lanes.append(Lane(shown[i], found, mostly, truth))
    for name, colour, stretches in (
        ("anomalies", "anomaly", [(one.first_row, one.last_row) for one in summary.anomalies]),
        ("set aside", "outlier", [rows for sensor in summary.outliers for rows in sensor.rows]),
    ):
        marked = np.zeros(len(axis.middle), bool)
        for first, last in stretches:
            marked[digest.bin_of(first) : digest.bin_of(last) + 1] = True
        if stretches:
            lanes.append(Lane(name, axis.spans(marked), axis.spans(marked), None, colour))
    return lanes


def attacks(digest: Digest, names: Names = None) -> list[Panel]:
    """The size of each attack that was found, or is in the truth. A switch is drawn if named."""
    targets, channels = target_names(digest.problem), len(digest.problem.channels)
    weight = list(digest.active_rows().values())[:channels]
    return [
        _estimate(digest, "attack" if i < channels else "active", i, targets[i], "attack")
        for i in _choose(targets, names, weight, 0, MAX_PANELS)
    ]


def signals(digest: Digest, names: Names = None) -> list[Panel]:
    """Attacked outputs and inputs first; then the outputs whose recovery differs most."""
    problem, bins = digest.problem, digest.bins
    outputs, wiring = problem.model.outputs, wire(problem.model, problem.channels)
    active = np.array(list(digest.active_rows().values()))[: len(problem.channels)]
    driven = wiring.inputs[wiring.inputs.any(axis=1)]
    attacked = (np.vstack([wiring.outputs, driven]) != 0) @ active
    with np.errstate(all="ignore"):
        gap = np.fmax.reduce(np.abs(bins["measured"].mean - bins["recovered"].mean))
        gap /= np.fmax.reduce(bins["measured"].high) - np.fmin.reduce(bins["measured"].low)
    tiebreak = np.concatenate([np.nan_to_num(gap), np.full(len(driven), -1.0)])
    known = [*outputs, *digest.driven]
    panels = []
    for i in _choose(known, names, attacked, USUAL_PANELS, MAX_PANELS, tiebreak):
        if i < len(outputs):
            given = _series(digest, "measured", i, "measured", "dots", "measured")
            found = _series(digest, "recovered", i, "recovered", "line", "estimate")
        else:
            given = _series(digest, "commanded", i - len(outputs), "commanded", "line", "measured")
            found = _series(digest, "applied", i - len(outputs), "applied", "line", "estimate")
        series = [given, found] if i < len(outputs) else [found, given]
        panels.append(_panel(known[i], series))
    return panels


def states(digest: Digest, names: Names = None) -> list[Panel]:
    """All the states of a small model; else those that move most against their uncertainty."""
    known, bins = digest.problem.model.states, digest.bins
    with np.errstate(all="ignore"):
        moves = np.fmax.reduce(bins["state"].high) - np.fmin.reduce(bins["state"].low)
        moves /= np.median(bins["state_ceiling"].mean - bins["state"].mean, axis=0)
    count = len(known) if len(known) <= 2 * USUAL_PANELS else USUAL_PANELS
    chosen = _choose(known, names, np.zeros(len(known)), count, count, np.nan_to_num(moves))
    return [_estimate(digest, "state", i, known[i], "estimate") for i in chosen]


def misfit(digest: Digest) -> Panel:
    """Each row's χ² over its degrees of freedom, on a log scale."""
    bins = digest.bins["misfit"]
    mean, high = (np.log10(np.maximum(v[:, 0], 1e-3)) for v in (bins.mean, bins.high))
    one = np.zeros(len(mean))
    series = [
        Series("worst row", "band", "estimate", mean, high),
        Series("mean", "line", "estimate", mean, mean),
        Series("a good fit", "dashes", "truth", one, one),
    ]
    limits = value_range([mean, high, np.array([-1.0, 1.0])])
    return Panel("Misfit: χ² over its degrees of freedom", series, limits, log=True)


def mode_shares(summary: Summary) -> list[tuple[str, float]]:
    """The modes chosen most often, each with its share of the rows."""
    chosen = sorted((mode for mode in summary.modes if mode.share > 0), key=lambda m: -m.share)
    return [(mode_name(mode.attacked), mode.share) for mode in chosen[:MAX_BARS]]


def mode_name(mode: Sequence[str]) -> str:
    return " + ".join(mode) or "no attack"


def autocorrelations(digest: Digest, summary: Summary) -> list[tuple[str, float]]:
    """The outputs whose innovations are least white, each with its autocorrelation."""
    pairs = zip(digest.problem.model.outputs, summary.health.autocorrelation, strict=False)
    return sorted((p for p in pairs if np.isfinite(p[1])), key=lambda p: -abs(p[1]))[:MAX_BARS]


def _choose(
    known: Sequence[str],
    names: Names,
    weight: Sequence[float] | np.ndarray,
    least: int,
    most: int,
    tiebreak: np.ndarray | None = None,
) -> list[int]:
    """The places of `names`; by default of all with any weight, within `least` and `most`."""
    if names is None:
        second = np.zeros(len(weight)) if tiebreak is None else tiebreak
        order = np.lexsort((-second, np.negative(weight)))
        return sorted(order[: np.clip(np.count_nonzero(weight), least, most)].tolist())
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in known:
            raise InputError(f"This plot has no {name!r}. {suggest(name, known)}")
    return [known.index(name) for name in names]


def _estimate(digest: Digest, key: str, column: int, title: str, colour: str) -> Panel:
    series = [_series(digest, key, column, "estimate", "line", colour)]
    if f"{key}_floor" in digest.bins:
        floor, ceiling = digest.bins[f"{key}_floor"].low, digest.bins[f"{key}_ceiling"].high
        series.insert(0, Series("95% band", "band", colour, floor[:, column], ceiling[:, column]))
    if f"true_{key}" in digest.bins:
        series.append(_series(digest, f"true_{key}", column, "truth", "dashes", "truth"))
    return _panel(title, series)


def _series(digest: Digest, key: str, column: int, label: str, style: str, colour: str) -> Series:
    bins = digest.bins[key]
    return Series(label, style, colour, bins.low[:, column], bins.high[:, column])


def _panel(title: str, series: list[Series]) -> Panel:
    """The range shows every line in full, but not the few bins where a band is at its widest."""
    series = [s for s in series if np.isfinite(s.low + s.high).any()]
    shown = []
    for s in series:
        if s.style == "band":
            shown += [np.nanquantile(s.low, [0.02]), np.nanquantile(s.high, [0.98])]
        else:
            shown += [s.low, s.high]
    return Panel(title, series, value_range(shown))
