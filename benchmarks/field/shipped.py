"""The shipped configs of the car and the rig, without their `min_size`."""

from collections.abc import Sequence
from dataclasses import replace

import nisme_jax as nisme
from benchmarks import cases, scoring, trials
from benchmarks.field.common import Settings, load, tuned
from benchmarks.tables import Table


def car(settings: Settings) -> dict[str, Table]:
    return _tuned_on_first(settings, "car", ["drive.csv", "spoofed.csv", "subtle.csv"])


def emps(settings: Settings) -> dict[str, Table]:
    return _tuned_on_first(settings, "emps", ["clean.csv", "pulses.csv"])


def _tuned_on_first(settings: Settings, plant: str, files: Sequence[str]) -> dict[str, Table]:
    config, rows = load(cases.CONFIGS / f"{plant}.toml", settings), 1500 if settings.quick else None
    runs = [trials.recording(config, settings.recordings / plant / name, rows) for name in files]
    channels = [replace(channel, min_size=None) for channel in config.problem.channels]
    config = replace(config, problem=replace(config.problem, channels=channels))
    problem, table = tuned(config, [runs[0][0]]), []
    for name, (trace, truth) in zip(files, runs, strict=True):
        result = nisme.estimate(problem, trace, config.options)
        found = scoring.detection(problem, trace, result.estimates.active, truth)
        table.append(
            {
                "File": name,
                "Exact, %": 100 * found.exact,
                "Events": found.events,
                "False": found.false_events,
                "Missed": found.missed_events,
                "Anomalies": len(getattr(result.summary, "anomalies", ())),
            }
        )
    return {f"{plant}, without min_size, tuned on {files[0]}": table}
