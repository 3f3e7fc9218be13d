"""The battery's tables. Each reports the development and the held-out plants apart."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks.battery.attacks import KINDS
from benchmarks.battery.runs import GROUPS
from benchmarks.battery.scores import LIKELY, SURE
from benchmarks.battery.trials import Record
from benchmarks.tables import Table

Cells = dict[str, Any]


class Part(NamedTuple):
    """A table of `cells`, over the trials in `conditions`: for all, then for each value of `by`."""

    title: str
    conditions: tuple[str, ...]
    by: str
    cells: Callable[[Sequence[Record]], Cells]

    def __call__(self, records: Sequence[Record]) -> dict[str, Table]:
        return {self.title: list(self._rows(records))}

    def _rows(self, records: Sequence[Record]) -> Iterator[Cells]:
        for group, plants in GROUPS.items():
            chosen = [
                r for r in records if r["plant"] in plants and r["condition"] in self.conditions
            ]
            if chosen:
                yield self._row(group, "all", chosen) | {"measured": {"runs": chosen}}
            for value in dict.fromkeys(record[self.by] for record in chosen):
                yield self._row(group, value, [r for r in chosen if r[self.by] == value])

    def _row(self, group: str, value: str, records: Sequence[Record]) -> Cells:
        labels = {"Plants": group, self.by.capitalize(): value, "Runs": len(records)}
        return labels | self.cells(records)


def _exact(records: Sequence[Record]) -> Cells:
    return {
        "Rows exact, %": _percent(record["exact"] for record in records),
        "Worst run, %": 100 * min(record["exact"] for record in records),
        "Attacks": sum(len(record["attacks"]) for record in records),
        f"Found at {SURE}, %": _found(records, SURE),
        "False events": sum(record["false_events"] for record in records),
        "Anomalies": sum(record["anomalies"] for record in records),
    }


def _tuned(records: Sequence[Record]) -> Cells:
    return {
        "Wrong runs, %": _percent(record["wrong"] for record in records),
        "With a false event, %": _percent(record["false_events"] > 0 for record in records),
        "Rows exact, %": _percent(record["exact"] for record in records),
        "Anomalies": sum(record["anomalies"] for record in records),
    }


def _calibration(records: Sequence[Record]) -> Cells:
    cells: Cells = {"Attacks": sum(len(record["attacks"]) for record in records)}
    for level in (SURE, LIKELY):
        true = [true for record in records for p, true in record["events"] if p >= level]
        cells[f"Events at {level}"] = len(true)
        cells[f"True at {level}, %"] = _percent(true)
        cells[f"Found at {level}, %"] = _found(records, level)
    return cells


def _unlisted(records: Sequence[Record]) -> Cells:
    blamed = (any(p >= LIKELY for p, _ in record["events"]) for record in records)
    return {
        "An anomaly, %": _percent(record["anomaly"] for record in records),
        "First suspect, %": _percent(record["suspected"] for record in records),
        f"Another channel at {LIKELY}, %": _percent(blamed),
    }


def _kinds(records: Sequence[Record]) -> Cells:
    pairs = [(KINDS[r["attack"]].reported, *r["kinds"]) for r in records if r["attack"] in KINDS]
    wrong = Counter(found or "not named" for wanted, found in pairs if found != wanted)
    return {
        "Single attacks": len(pairs),
        "Kind right, %": _percent(wanted == found for wanted, found in pairs),
        "Otherwise": ", ".join(f"{count} {kind}" for kind, count in wrong.most_common()),
    }


def _coverage(records: Sequence[Record]) -> Cells:
    return {
        "States covered, %": _percent(record["coverage"] for record in records),
        "In clean runs, %": _percent(r["coverage"] for r in records if r["attack"] == "clean"),
        "Worst run, %": 100 * min(record["coverage"] for record in records),
    }


def _found(records: Sequence[Record], level: float) -> float:
    """Of all simulated attacks, so that a missed one counts against it."""
    return _percent((p or 0) >= level for record in records for p in record["attacks"])


def _percent(shares: Iterable[float]) -> float:
    values = list(shares)
    return 100 * float(np.mean(values)) if values else np.nan


PARTS = {
    "exact": Part("Exact models", ("exact",), "attack", _exact),
    "tuned": Part(
        "Flawed models, tuned (wrong: a false event, or under 90% of rows exact)",
        ("tuned",),
        "flaw",
        _tuned,
    ),
    "calibration": Part(
        "Flawed models: events that are true, and attacks found, by least probability",
        ("untuned", "tuned"),
        "condition",
        _calibration,
    ),
    "unlisted": Part("An attack on an unlisted channel", ("unlisted",), "attack", _unlisted),
    "kinds": Part("The kind of a single attack, exact models", ("exact",), "attack", _kinds),
    "tuned_kinds": Part("The same, flawed models, tuned", ("tuned",), "attack", _kinds),
    "coverage": Part("True states inside the 95% bands, tuned", ("tuned",), "flaw", _coverage),
}
