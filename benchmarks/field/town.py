"""A car in town, with simulated attacks on its GPS."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import nisme_jax as nisme
from benchmarks import scoring
from benchmarks.cases import CONFIGS
from benchmarks.field.common import Settings, Span, findings, listed, load, read, tuned
from benchmarks.tables import Table

REAL_JUMP = (26.0, 40.0)  # A finding inside these times is the GPS's real jump near 28 s.
ATTACKED = (110.0, 140.0)
RECOVERY = 1.0  # Seconds after an attack in which its event may still end.
OFFSETS = {"gps_east": 40.0, "gps_speed": 4.0}
PLACES = (ATTACKED, (60.0, 90.0), (165.0, 195.0))
GPS = "gps_east", "gps_north", "gps_course", "gps_speed"
COLUMNS = (
    'trace.columns.time={source="millis",scale=0.001}',
    "trace.columns.yaw_rate.source=yawrate",
    'trace.columns.accel={source="ax",scale=-1}',
    "trace.columns.gps_speed.scale=0.27778",
)


def town(settings: Settings) -> dict[str, Table]:
    folder = settings.recordings / "town"
    config = load(folder / "config.toml", settings)
    problem = tuned(config, [read(config, folder / "first_half.csv")])
    drive, options = read(config, folder / "drive.csv"), config.options
    offsets = [
        _offset(problem, options, drive, name, span)
        for name in OFFSETS
        for span in PLACES[: 1 if settings.quick else None]
    ]
    devices = [nisme.Channel(sensor=GPS, name="gps"), nisme.Channel(actuator="yaw_rate")]
    one = replace(problem, channels=devices)
    attacked = [
        {"File": name} | _recovery(nisme.estimate(one, read(config, folder / name), options))
        for name in ("frozen.csv", "drag_released.csv")
    ]
    return {
        "Town, as recorded, tuned on its first half": [_as_recorded(problem, options, drive)],
        "Town, from the log as published": _as_published(folder, settings),
        "Town, with simulated offsets": offsets,
        "Town, with a simulated freeze and drag": attacked,
    }


def _as_published(folder: Path, settings: Settings) -> list[dict[str, Any]]:
    """With a config alone. `configs/vehicle.toml` was set on this drive's first half."""
    late = [f"trace.columns.{name}.delay=1.0" for name in GPS]
    held = [f"trace.columns.{name}.held=true" for name in GPS]
    raw, vehicle = (
        nisme.load_config(folder / "raw.toml", [*late, *held]),
        nisme.load_config(CONFIGS / "vehicle.toml", [*late, *COLUMNS]),
    )
    rows = []
    for name, config in {"raw.toml, tuned": raw, "vehicle.toml": vehicle}.items():
        drive, problem = read(config, folder / "drive_raw.csv"), config.problem
        drive = replace(drive, time=drive.time - drive.time[0])
        if config is raw:
            problem = tuned(config, [drive.window(0, len(drive) // 2)])
        offset = _offset(problem, config.options, drive, "gps_east", ATTACKED)
        named = {"A simulated 40 m offset: rows named, %": offset["Attacked rows named, %"]}
        rows.append({"Config": name} | _as_recorded(problem, config.options, drive) | named)
    return rows


def _as_recorded(
    problem: nisme.Problem, options: nisme.Options, drive: nisme.Trace
) -> dict[str, Any]:
    result, model = nisme.estimate(problem, drive, options), problem.model
    found = findings(result)
    state = result.estimates.state[:, [model.states.index(n) for n in ("east", "north")]]
    fix = drive.outputs[:, [model.outputs.index(n) for n in ("gps_east", "gps_north")]]
    distance = np.linalg.norm(state - fix, axis=1)[~np.isnan(fix).any(1)]
    return {
        "Findings away from the real jump": sum(
            f.start < REAL_JUMP[0] or f.end > REAL_JUMP[1] for f in found
        ),
        "Rows in events, %": 100 * result.estimates.active.any(1).mean(),
        "Farthest from the GPS, m": distance.max(),
        "Found": listed(found),
    }


def _offset(
    problem: nisme.Problem, options: nisme.Options, drive: nisme.Trace, name: str, span: Span
) -> dict[str, Any]:
    during, sensor = (
        (span[0] <= drive.time) & (drive.time < span[1]),
        problem.model.outputs.index(name),
    )
    outputs = drive.outputs.copy()
    outputs[during, sensor] += OFFSETS[name]
    trace = replace(drive, outputs=outputs)
    result = nisme.estimate(problem, trace, options)
    active, channel = result.estimates.active, [c.name for c in problem.channels].index(name)
    return {
        "Sensor": name,
        "Offset": OFFSETS[name],
        "From, s": span[0],
        "Exact, %": 100
        * scoring.detection(problem, trace, active, {f"active.{name}": during}).exact,
        "Attacked rows named, %": 100
        * active[during & ~np.isnan(outputs[:, sensor]), channel].mean(),
        "Found": listed(findings(result)),
    }


def _recovery(result: nisme.Result) -> dict[str, Any]:
    found = findings(result)
    events = [finding for finding in found if finding.is_event]
    return {
        "Flagged": any(finding.overlaps(ATTACKED) for finding in found),
        "Gyro events": sum(event.name == "yaw_rate" for event in events),
        "GPS events after recovery": sum(
            event.name.startswith("gps") and event.end > ATTACKED[1] + RECOVERY for event in events
        ),
        "Found": listed(found),
    }
