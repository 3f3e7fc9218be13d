"""Kundur's two areas from an outside simulator: a load step, a line trip, simulated injections."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import nisme_jax as nisme
from benchmarks.field.common import Finding, Settings, Span, findings, listed, load, read, tuned
from benchmarks.tables import Table

CLEAN_SECONDS = 4.0
LOAD_STEP = (12.0, 13.0)
LINE = {"line_7_8": (26.0, 40.0)}
INJECTIONS = {"theta_9": (4.0, 8.0), "P_2": (18.0, 22.0), "hz_3": (32.0, 36.0)}
RUNS = (  # The config, the file, and whether to tune on all of it.
    ("classical", "classical", False),
    ("classical", "classical_honest", False),
    ("detailed", "detailed", False),
    ("detailed", "detailed", True),
)


def kundur(settings: Settings) -> dict[str, Table]:
    folder, table = settings.cases / "kundur", []
    for model, name, whole in RUNS[: 1 if settings.quick else None]:
        config = load(folder / f"{model}.toml", settings)
        trace = read(config, folder / f"{name}.csv")
        rows = len(trace) if whole else int(np.searchsorted(trace.time, CLEAN_SECONDS))
        problem = tuned(config, [trace.window(0, rows)])
        found = findings(nisme.estimate(problem, trace, config.options))
        labels = {"File": f"{name}.csv", "Tuned on": "all of it" if whole else "the first 4 s"}
        table.append(labels | verdict(found, {} if name.endswith("honest") else INJECTIONS))
    return {"Kundur's two areas": table}


def verdict(found: Sequence[Finding], injections: Mapping[str, Span]) -> dict[str, Any]:
    truth, events = {**LINE, **injections}, [finding for finding in found if finding.is_event]
    true = [event for event in events if event.name in truth and event.overlaps(truth[event.name])]
    named = {event.name for event in true}
    return {
        "Load step is an anomaly": any(not f.is_event and f.overlaps(LOAD_STEP) for f in found),
        "Line named": named >= LINE.keys(),
        "Injections named": f"{len(named & injections.keys())} of {len(injections)}",
        "False events": len(events) - len(true),
        "Found": listed(found),
    }
