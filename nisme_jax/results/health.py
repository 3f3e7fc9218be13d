"""Judging, a chunk at a time, whether the chosen explanation fits the data."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from nisme_jax.errors import InputError
from nisme_jax.results.verdict import Health, Summary

_DECADES, _BINS = 12, 4800
_WINDOW = 32
FEW_EMPTY_ROWS = 5
"""This many rows with no state may be one restart after a wild sample; more are a misfit."""
_EMPTY = "The states are empty"


class Tally(NamedTuple):
    """Running sums.

    Attributes:
        sizes: a histogram of log10(χ² / its median).
        judged, beyond: rows that have a χ², and those beyond its 99.9% point.
        lost: rows in windows that are mostly far beyond it; `lost_from` is the first such time.
        last: each output's latest innovation on a quiet row, else NaN.
        moments: for each output: pairs of successive innovations, their products, their squares.
        rows, empty: rows given to `add_states`, and those with no state; `empty_from` is the first
            such time.
    """

    sizes: np.ndarray
    last: np.ndarray
    moments: np.ndarray
    judged: int = 0
    beyond: int = 0
    lost: int = 0
    lost_from: float | None = None
    rows: int = 0
    empty: int = 0
    empty_from: float | None = None


def empty_tally(outputs: int) -> Tally:
    """Before any row."""
    return Tally(np.zeros(_BINS), np.full(outputs, np.nan), np.zeros((3, outputs)))


def add_rows(
    tally: Tally,
    time: np.ndarray,
    chi2: Any,
    dof: Any,
    innovation: np.ndarray,
    quiet: Any,
) -> Tally:
    """`innovation` is NaN for a missing sensor; `quiet` marks the rows with no attack."""
    judged = dof >= 1
    levels, which = np.unique(np.maximum(dof, 1).astype(float), return_inverse=True)
    chi2 = np.nan_to_num(chi2, nan=np.inf)
    beyond = judged & (chi2 > chdtri(levels, 1e-3)[which])
    far = judged & (chi2 > chdtri(levels, 1e-6)[which])
    ratio = np.log10((chi2 / chdtri(levels, 0.5)[which])[judged].clip(1e-11, 1e11))
    starts = np.arange(0, len(time), _WINDOW)
    counts, misses = np.add.reduceat(1 * judged, starts), np.add.reduceat(1 * far, starts)
    lost = (misses > counts / 2) & (misses >= 4)
    first = float(time[starts[lost.argmax()]]) if lost.any() else None

    values = np.vstack([tally.last, np.where(quiet[:, None], innovation, np.nan)])
    sampled = np.vstack([np.ones_like(tally.last, bool), ~np.isnan(innovation)])
    latest = np.maximum.accumulate(np.arange(len(values))[:, None] * sampled, 0)
    held = np.take_along_axis(values, latest, 0)
    paired = np.isfinite(values[1:] + held[:-1])
    now, before = (np.where(paired, v, 0.0) for v in (values[1:], held[:-1]))
    moments = [paired.sum(0), (now * before).sum(0), (now**2 + before**2).sum(0) / 2]
    return tally._replace(
        sizes=tally.sizes + np.histogram(ratio, _BINS, (-_DECADES, _DECADES))[0],
        last=held[-1],
        moments=tally.moments + moments,
        judged=tally.judged + int(judged.sum()),
        beyond=tally.beyond + int(beyond.sum()),
        lost=tally.lost + int(counts[lost].sum()),
        lost_from=first if tally.lost_from is None else tally.lost_from,
    )


def add_states(tally: Tally, time: np.ndarray, state: np.ndarray) -> Tally:
    """Count the rows on which `state`, of shape (rows, states), is not finite."""
    empty = ~np.isfinite(state).all(1)
    first = float(time[empty.argmax()]) if empty.any() else None
    return tally._replace(
        rows=tally.rows + len(time),
        empty=tally.empty + int(empty.sum()),
        empty_from=first if tally.empty_from is None else tally.empty_from,
    )


def judge(tally: Tally) -> tuple[Health, list[str]]:
    """The verdict, and warnings for the user. Raises `InputError` if most states are empty."""
    if tally.empty > tally.rows / 2:
        raise InputError(_empty_states(tally))
    pairs, products, squares = tally.moments
    usable = (pairs >= 20) & (squares > 0)
    correlation = np.where(usable, products / np.where(usable, squares, 1), np.nan)
    middle = np.searchsorted(tally.sizes.cumsum(), tally.judged / 2) + 0.5
    size = 10 ** ((2 * middle / _BINS - 1) * _DECADES) if tally.judged else np.nan
    unexplained = tally.beyond / max(tally.judged, 1)
    fits = unexplained < 0.25 and tally.lost <= 0.05 * tally.judged
    notes = [_empty_states(tally)] if tally.empty else []
    if not fits or tally.lost > 4 * _WINDOW:
        since = "" if tally.lost_from is None else f", first near time {tally.lost_from:.13g}"
        notes.append(
            f"No mode fits the data on {unexplained:.0%} of the rows{since}. The verdict there "
            "cannot be trusted: the model or its noise is wrong, or something acts on the plant "
            "that no listed channel explains. Run `nisme tune` on a clean recording, or add the "
            "channel that is missing."
        )
    if size < 0.1 and tally.judged >= 20:
        notes.append(
            f"The innovations are far smaller than the noise says ({size:.2g} in variance), so "
            "attacks may be missed. Run `nisme tune` on a clean recording."
        )
    if not tally.judged:
        notes.append("No row has a spare sensor, so the model's fit could not be tested.")
    fits = fits and tally.empty <= FEW_EMPTY_ROWS
    return Health(fits, unexplained, float(size), tuple(correlation.tolist())), notes


def has_empty_states(summary: Summary) -> bool:
    """Whether `judge` warned of rows with no state."""
    return any(note.startswith(_EMPTY) for note in summary.notes)


def _empty_states(tally: Tally) -> str:
    return (
        f"{_EMPTY} on {tally.empty:,} of {tally.rows:,} rows, first at time "
        f"{tally.empty_from:.13g}: the model gave NaN or overflowed at the estimated state, so no "
        "attack can be seen there. Keep roots, logarithms and divisions in range, as in "
        "jnp.sqrt(jnp.maximum(x, 1e-9)), and check initial.mean and the trace at that time."
    )
