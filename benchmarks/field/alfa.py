"""Flights of a fixed-wing drone, most of which end in a real fault."""

import csv
from collections.abc import Sequence
from typing import Any

import nisme_jax as nisme
from benchmarks.field.common import Finding, Settings, Span, findings, listed, load, read, tuned
from benchmarks.tables import Table

EARLY = 2.0  # Seconds by which a finding may start before its fault and be no false alarm.


def alfa(settings: Settings) -> dict[str, Table]:
    folder, most = settings.recordings / "alfa", 1 if settings.quick else None
    config = load(folder / "config.toml", settings)
    with (folder / "labels.csv").open(newline="", encoding="utf-8") as file:
        faults = {
            row["flight"]: (float(row["start"]), float(row["end"])) for row in csv.DictReader(file)
        }
    paths = sorted((folder / "flights").glob("*.csv"))
    clean = {p.stem: read(config, p) for p in [p for p in paths if p.stem not in faults][:most]}
    faulty = {p.stem: read(config, p) for p in [p for p in paths if p.stem in faults][:most]}
    problem, flights = tuned(config, list(clean.values())), []
    for name, trace in (clean | faulty).items():
        found = findings(nisme.estimate(problem, trace, config.options))
        flights.append({"Flight": name} | verdict(found, faults.get(name)))
    total = {
        "Clean flights": len(clean),
        "Faulty flights": len(faulty),
        "Flagged": sum(bool(flight["Flagged"]) for flight in flights),
        "False alarms": sum(flight["False alarms"] for flight in flights),
    }
    return {"ALFA, tuned on the clean flights": [total], "ALFA, by flight": flights}


def verdict(found: Sequence[Finding], fault: Span | None) -> dict[str, Any]:
    """A finding that starts early and lasts into the fault both flags it and is a false alarm."""
    return {
        "Flagged": None if fault is None else any(finding.overlaps(fault) for finding in found),
        "False alarms": sum(fault is None or finding.start < fault[0] - EARLY for finding in found),
        "Found": listed(found, 3),
    }
