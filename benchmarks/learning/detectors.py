"""The rows that a learnt model flags, and those that PCA does."""

import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import nisme_jax as nisme

_KEPT, _QUANTILE = 0.9, 0.99


class Alarm(NamedTuple):
    """An event, or an anomaly under the name of its first suspect."""

    name: str
    rows: slice


class Judged(NamedTuple):
    flags: np.ndarray
    alarms: list[Alarm]
    seconds: float
    result: nisme.Result


def learnt(*clean: Any, **settings: Any) -> tuple[Any, float]:
    """What `learn` returns, and the seconds that it took."""
    start = time.perf_counter()
    return nisme.learn(list(clean), **settings), time.perf_counter() - start


def judged(learning: Any, trace: Any) -> Judged:
    start = time.perf_counter()
    result = nisme.estimate(learning.problem, trace, learning.options)
    seconds, summary = time.perf_counter() - start, result.summary
    named = [(e.name, e) for e in summary.events] + [(a.suspects[0], a) for a in summary.anomalies]
    alarms = [Alarm(name, slice(found.first_row, found.last_row + 1)) for name, found in named]
    flags = np.zeros(summary.rows, bool)
    for alarm in alarms:
        flags[alarm.rows] = True
    shown = [f"{name} {rows.start}-{rows.stop}" for name, rows in alarms]
    print(
        f"{seconds:.1f} s, {len(summary.events)} events:", *shown[:30], file=sys.stderr, flush=True
    )
    return Judged(flags, alarms, seconds, result)


def pca(clean: Sequence[np.ndarray], table: np.ndarray) -> np.ndarray:
    """T² on 90% of the variance, or SPE on the rest, beyond its 99% point in the clean rows."""
    train = np.vstack(clean)
    mean, scale = train.mean(0), np.where(np.ptp(train, axis=0) > 0, train.std(0), 1)
    _, sizes, axes = np.linalg.svd((train - mean) / scale, full_matrices=False)
    kept = 1 + np.searchsorted(np.cumsum(sizes**2), _KEPT * (sizes**2).sum())

    def statistics(rows: np.ndarray) -> np.ndarray:
        scores = (rows - mean) / scale @ axes.T
        return np.array(
            [((scores / sizes.clip(1e-12))[:, :kept] ** 2).sum(1), (scores[:, kept:] ** 2).sum(1)]
        ).T

    return (statistics(table) > np.quantile(statistics(train), _QUANTILE, axis=0)).any(1)
