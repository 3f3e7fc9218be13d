"""A flying wing whose right elevon really stuck."""

import numpy as np

import nisme_jax as nisme
from benchmarks.field.common import Settings, findings, listed, load, read, tuned
from benchmarks.tables import Table

STUCK = (2813.1, 2816.8)


def wing(settings: Settings) -> dict[str, Table]:
    folder = settings.recordings / "wing"
    config = load(folder / "config.toml", settings)
    problem = tuned(config, [read(config, folder / "clean.csv")])
    found = findings(nisme.estimate(problem, read(config, folder / "flight.csv"), config.options))
    right = [f for f in found if f.is_event and f.name == "right" and f.overlaps(STUCK)]
    row = {
        "Elevon named": bool(right),
        "Start error, s": right[0].start - STUCK[0] if right else np.nan,
        "End error, s": right[-1].end - STUCK[1] if right else np.nan,
        "Other findings": len(found) - len(right),
        "Found": listed(found),
    }
    return {"Wing, tuned on the flight before the fault": [row]}
