"""Each data set under its own protocol. Events and anomalies both count as alarms."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import nisme_jax as nisme
from benchmarks import scoring
from benchmarks.learning.detectors import Alarm, judged, learnt, pca
from benchmarks.tables import Table
from nisme_jax.io.traces import read_truth
from nisme_jax.model.trace import runs_of

_BATADAL_START = datetime(2016, 7, 4)
_TEP = nisme.TraceFormat(header=False, period=180)
_TEP_CLEAN_ROWS, _SKAB_CLEAN_ROWS = 160, 400


def batadal(recordings: Path) -> dict[str, Table]:
    """False alarms in a clean year: each quarter of `dataset03` is judged by the other three."""
    clean, attacked = (recordings / f"batadal/BATADAL_dataset0{n}.csv" for n in (3, 4))
    learning, seconds = learnt(clean)
    year, trace = (_read(path, learning) for path in (clean, attacked))
    found, attacks = judged(learning, trace), []
    for start, hours, area in pl.read_csv(recordings / "batadal/attacks.csv").rows():
        first = (datetime.fromisoformat(start) - _BATADAL_START) // timedelta(hours=1)
        attacks.append((slice(first, first + hours), area.split()))
    whole = pl.DataFrame(year.outputs, list(learning.problem.model.outputs)).with_columns(
        time=year.time
    )
    quarters, false = (
        [whole[rows[0] : rows[-1] + 1] for rows in np.array_split(range(len(year)), 4)],
        0,
    )
    for index, quarter in enumerate(quarters):
        others = learnt(*quarters[:index], *quarters[index + 1 :])[0]
        false += len(runs_of(judged(others, quarter).flags))
    ours = _batadal_scores(found.flags, attacks) | {
        "In the right area": sum(_named(found.alarms, rows) in area for rows, area in attacks),
        "False alarms in a clean year": false,
        "Learn, s": seconds,
        "Estimate, s": found.seconds,
    }
    rival = _batadal_scores(pca([year.outputs], trace.outputs), attacks)
    return {"BATADAL": _rows(ours, rival)}


def tep(recordings: Path) -> dict[str, Table]:
    clean = [recordings / f"tep/{name}.dat.gz" for name in ("d00", "d00_te")]
    learning, seconds = learnt(*clean, format=_TEP)
    normal = [_read(path, learning, _TEP).outputs for path in clean]
    paths = sorted(set(recordings.glob("tep/d*_te.dat.gz")) - set(clean))
    traces = [_read(path, learning, _TEP) for path in paths]
    found = [judged(learning, trace) for trace in traces]

    def scores(flags: Sequence[np.ndarray]) -> dict[str, Any]:
        before, after = np.split(np.array(flags), [_TEP_CLEAN_ROWS], 1)
        each = (
            f"{p.name[1:3]}: {share:.0%}" for p, share in zip(paths, after.mean(1), strict=True)
        )
        return {
            "Faulty rows, %": 100 * after.mean(),
            "Clean rows, %": 100 * before.mean(),
            "By fault": ", ".join(each),
        }

    times = {"Learn, s": seconds, "Estimate, s": max(one.seconds for one in found)}
    rival = scores([pca(normal, trace.outputs) for trace in traces])
    return {"Tennessee Eastman": _rows(scores([one.flags for one in found]) | times, rival)}


def skab(recordings: Path) -> dict[str, Table]:
    labels, ours, rival, times = [], [], [], []
    for path in sorted(recordings.glob("skab/*.csv")):
        frame = pl.read_csv(path, separator=";", infer_schema_length=None)
        clean, rest = frame[:_SKAB_CLEAN_ROWS], frame[_SKAB_CLEAN_ROWS:]
        learning, seconds = learnt(clean)
        found, names = judged(learning, rest), list(learning.problem.model.outputs)
        labels.append(rest["anomaly"].to_numpy() > 0)
        ours.append(found.flags)
        rival.append(pca([clean[names].to_numpy()], rest[names].to_numpy()))
        times.append((seconds, found.seconds))

    def scores(flagged: Sequence[np.ndarray]) -> dict[str, Any]:
        flags, true = np.concatenate(flagged), np.concatenate(labels)
        f1 = 2 * (flags & true).sum() / (flags.sum() + true.sum())
        return {"F1": f1, "Clean rows, %": 100 * flags[~true].mean()}

    slowest = dict(zip(("Learn, s", "Estimate, s"), np.max(times, 0), strict=True))
    return {"SKAB": _rows(scores(ours) | slowest, scores(rival))}


def car(recordings: Path) -> dict[str, Table]:
    """Learnt from the first half of `drive.csv`. The attacks were added to that same drive."""
    drive, table = pl.read_csv(recordings / "car/drive.csv", infer_schema_length=None), []
    learning = learnt(drive[: len(drive) // 2])[0]
    for name in ("drive", "spoofed", "subtle"):
        trace, known = (
            _read(recordings / f"car/{name}.csv", learning),
            recordings / f"car/{name}_truth.csv",
        )
        truth = read_truth(known, learning.problem) if known.exists() else {}
        found = judged(learning, trace)
        scores = scoring.detection(learning.problem, trace, found.result.estimates.active, truth)
        table.append(
            {
                "File": f"{name}.csv",
                "Exact, %": 100 * scores.exact,
                "Events": scores.events,
                "False": scores.false_events,
                "Missed": scores.missed_events,
                "Anomalies": len(found.result.summary.anomalies),
                "Estimate, s": found.seconds,
            }
        )
    return {"The car, with no physics": table}


def _read(path: Path, learning: Any, *format: nisme.TraceFormat) -> nisme.Trace:
    with nisme.open_trace(path, learning.problem.model, *format) as file:
        return file.window(0, len(file))


def _rows(ours: dict[str, Any], rival: dict[str, Any]) -> Table:
    return [{"Detector": "nisme learn", **ours}, {"Detector": "PCA, T² and SPE", **rival}]


def _batadal_scores(flags: np.ndarray, attacks: Sequence[tuple[slice, Any]]) -> dict[str, Any]:
    """S of Taormina and others (2018). A missed attack is as late as it is long."""
    true, delays = np.zeros_like(flags), []
    for rows, _ in attacks:
        true[rows] = True
        delays.append(flags[rows].argmax() / len(flags[rows]) if flags[rows].any() else 1)
    return {
        "S": (1 - np.mean(delays)) / 2 + (flags[true].mean() + (~flags[~true]).mean()) / 4,
        "Found": int(np.less(delays, 1).sum()),
        "False alarms": sum(not true[first:stop].any() for first, stop in runs_of(flags).tolist()),
    }


def _named(alarms: Sequence[Alarm], rows: slice) -> str | None:
    """By the alarm that covers most of `rows`."""
    shared = [min(own.stop, rows.stop) - max(own.start, rows.start) for _, own in alarms]
    return alarms[int(np.argmax(shared))].name if max(shared, default=0) > 0 else None
