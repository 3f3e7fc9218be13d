"""Ramps from zero on a listed sensor, with an exact model, beside the ideal test.

A drag rises for 200 to 450 rows. It is then released, or else the trace ends there. Its size is
that at which the test in `ideal.py`, which knows its sensor, rows and shape, sees it at a given z.
Seeds take the sensors in turn. Each drag that is not named, or has a false event, is logged.
"""

import argparse
import sys
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm
from threadpoolctl import threadpool_limits

import nisme_jax as nisme
from benchmarks.battery import ideal
from benchmarks.battery.attacks import LENGTHS, MARGIN
from benchmarks.battery.runs import GROUPS, PLANTS, Run, generator_of, run_of
from benchmarks.battery.scores import SURE, score
from benchmarks.battery.simulator import ROWS, Attack, Drive, Flaw, draw_drive, simulate
from benchmarks.tables import Table, markdown

ENDINGS = ("released", "held")


class Drag(NamedTuple):
    """`statistic` is the ideal test's on this run, with the drag's sign: N(z, 1)."""

    run: Run
    statistic: float


def make_drag(plant_name: str, ending: str, z: float, seed: int = 0) -> Drag:
    """A seed has the same noise, set points, sensor and length at every z and with each ending."""
    plant, (drive, clean) = PLANTS[plant_name], _clean(plant_name, seed)
    random, sensor = generator_of(f"{plant_name} drag {seed}"), seed % len(plant.sensors)
    length, sign = int(random.integers(*LENGTHS, endpoint=True)), random.choice([-1, 1])
    first = random.integers(MARGIN, ROWS - MARGIN - length)
    rows = range(first, first + length) if ending == "released" else range(ROWS - length, ROWS)
    shape = np.zeros(ROWS)
    shape[rows] = sign * np.arange(1, length + 1) / length
    added = shape * z / ideal.matched(clean, sensor, shape).unit_z
    attack = Attack(list(plant.sensors)[sensor], rows, lambda honest, row: honest[row] + added[row])
    history = simulate(plant, Flaw(), drive, [attack])
    run = run_of(f"{plant_name} {ending} z={z:g} {seed}", plant, history, [attack])
    return Drag(run, ideal.matched(ideal.filtered(plant, history), sensor, shape).statistic)


@lru_cache(1)
def _clean(plant_name: str, seed: int) -> tuple[Drive, list[ideal.Step]]:
    plant = PLANTS[plant_name]
    drive = draw_drive(plant, Flaw(), generator_of(f"{plant_name} drive {seed}"))
    return drive, ideal.filtered(plant, simulate(plant, Flaw(), drive))


def judged(drag: Drag) -> dict[str, Any]:
    """The battery's `score`, with what a drag adds to it."""
    run, (true,) = drag.run, drag.run.events
    result, rows = nisme.estimate(run.problem, run.trace), slice(true.first_row, true.last_row + 1)
    states = np.column_stack([run.truth[f"state.{name}"] for name in run.problem.model.states])
    inside = np.abs(result.estimates.state - states) <= 1.96 * result.estimates.state_sd
    scores = score(run, result)
    return scores | {
        "named": scores["attacks"][0] is not None,
        "alternative": any(true.name in event.alternatives for event in result.summary.events),
        "coverage_within": inside[rows].mean(),
        "statistic": drag.statistic,
    }


def table_of(records: Sequence[dict[str, Any]], key: str, false_alarm: float) -> Table:
    """A row for each value of `key`. The ideal test is two-sided."""
    table, threshold = [], norm.isf(false_alarm / 2)
    for value in dict.fromkeys(record[key] for record in records):
        own = [record for record in records if record[key] == value]
        row = {key: value, "Runs": len(own)}
        for ending in dict.fromkeys(record["ending"] for record in own):
            row[f"Named, {ending}, %"] = _percent(r["named"] for r in own if r["ending"] == ending)
        false = [chance for r in own for chance, is_true in r["events"] if not is_true]
        table.append(
            row
            | {
                "Named or an alternative, %": _percent(r["named"] or r["alternative"] for r in own),
                "Ideal test, %": _percent(abs(r["statistic"]) > threshold for r in own),
                "Its mean statistic": np.mean([r["statistic"] for r in own]),
                "False events": len(false),
                "Of them at 0.99": sum(chance >= SURE for chance in false),
                "States in their 95% bands, %": _percent(r["coverage"] for r in own),
                "During the drag, %": _percent(r["coverage_within"] for r in own),
            }
        )
    return table


def _percent(shares: Any) -> float:
    return 100 * float(np.mean(list(shares)))


def main(arguments: Sequence[str] | None = None) -> int:
    given, records = _parser().parse_args(arguments), []
    plants = dict.fromkeys(plant for name in given.plants for plant in GROUPS.get(name, [name]))
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    with threadpool_limits(1):
        for plant, seed, z, ending in product(plants, seeds, given.z, given.endings):
            record = judged(make_drag(plant, ending, z, seed))
            records.append(record | {"Plant": f"{plant}, z = {z:g}", "z": z, "ending": ending})
            if not record["named"] or record["false_events"]:
                print(
                    "{run}: ideal {statistic:.1f}; in their bands {coverage_within:.0%}; "
                    "truth: {truth}; found: {found}".format(**record),
                    file=sys.stderr,
                    flush=True,
                )
    for key in ("Plant", "z"):
        print(markdown(table_of(records, key, given.false_alarm)), end="\n\n")
    print(f"The ideal test raises a false alarm with a probability of {given.false_alarm:g}.")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.battery.drags", description=__doc__)
    add = parser.add_argument
    add(
        "--plants", nargs="+", choices=[*GROUPS, *PLANTS], default=list(GROUPS), help="default: all"
    )
    add("--z", nargs="+", type=float, default=[4.0, 6.0, 8.0, 10.0, 14.0])
    add("--endings", nargs="+", choices=ENDINGS, default=ENDINGS)
    add("--seeds", type=int, default=5, metavar="COUNT", help="default: 5, to reach every sensor")
    add("--first-seed", type=int, default=0, metavar="SEED")
    add("--false-alarm", type=float, default=1e-6, metavar="P", help="the ideal test's, in a run")
    return parser


if __name__ == "__main__":
    sys.exit(main())
