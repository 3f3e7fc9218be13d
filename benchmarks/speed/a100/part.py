"""The jobs and their tables. These are counts, not timings.

The jobs run in a process of their own, which has one CPU device and the CUDA plugin.
"""

import json
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import jax

from benchmarks import cases
from benchmarks.speed.a100 import card
from benchmarks.speed.a100.hlo import count_launches
from benchmarks.speed.a100.watch import Program, Record, as_gpu, watch
from benchmarks.speed.timing import Settings, run_process
from benchmarks.tables import Table
from nisme_jax.estimate import estimate
from nisme_jax.model.noise import Noise
from nisme_jax.tune import tune

_JOBS, _PROGRAMS, _READS = "A100: counts, not timings", "A100: by program", "A100: blocking reads"
_PEAK = "Peak device memory, MB"


def a100(settings: Settings, only: str = "") -> dict[str, Table]:
    """The 68-bus job under both rules, clean and damaged, and the tuning of the small plant.

    With `only`, just the jobs whose names start so.
    """
    if not card.has_plugin():
        print(f"The A100's kernels and memory are left out. {card.INSTALL}", file=sys.stderr)
    environment = {**os.environ, **card.ENVIRONMENT, "JAX_NUM_CPU_DEVICES": "1"}
    command = [sys.executable, "-m", __name__, json.dumps(asdict(settings)), only]
    return json.loads(run_process(command, environment)[2])


def _jobs(settings: Settings) -> Iterator[tuple[str, Callable[[], Any]]]:
    grid = cases.ieee68(settings.size(cases.FULL_STEPS, 64))
    for state, damage in (("clean", 0.0), ("missing and jitter", 0.01)):
        trace = grid.with_scenario(missing=damage, jitter=damage).simulate()[0]
        for rule in ("paper", "persistent"):
            options = replace(grid.options, rule=rule)
            yield f"{rule}, {state}", partial(estimate, grid.problem, trace, options)

    small = cases.small(settings.size(2000, 200)).with_scenario(attacks={})
    process, measurement = small.problem.noise
    mistuned = replace(small.problem, noise=Noise(10 * process, measurement / 10))
    yield "tune, small plant", partial(tune, mistuned, small.simulate()[0])


def _measure(settings: Settings, only: str) -> dict[str, Table]:
    tables: dict[str, Table] = {_JOBS: [], _PROGRAMS: [], _READS: []}
    for name, job in [each for each in _jobs(settings) if each[0].startswith(only)]:
        jax.clear_caches()
        with as_gpu():
            with watch() as record:
                job()
            rows = [_program_row(program) for program in record.programs.values()]
        reads = {"Blocking host reads": record.reads.total(), "Arrays read": record.copies}
        on_host = {"Calls that stay on the CPU": record.host_calls}
        tables[_JOBS].append({"Job": name, **_total(rows), **reads, **on_host})
        tables[_PROGRAMS] += [{"Job": name, **row} for row in _by_name(rows)]
        tables[_READS] += [{"Job": name, **row} for row in _read_rows(record)]
    return tables


def _program_row(program: Program) -> dict[str, Any]:
    shapes = " ".join(aval.str_short(short_dtypes=True) for aval in program.jaxpr.in_avals)
    row = {"Program": program.name, "Calls": program.calls, "shapes": shapes}
    if not card.has_plugin():
        return row
    try:
        compiled = card.compile_for_a100(program.lower("cuda"))
    except Exception as error:
        error.add_note(f"{program.name} does not compile for an A100.")
        raise
    launches = count_launches(compiled.hlo, program.calls, program.counts)
    return row | {
        "Kernels": round(launches.kernels),
        "Predicates": round(launches.predicates),
        "Loops and branches not observed": launches.unobserved,
        _PEAK: (program.held_bytes + compiled.working_bytes) / 1e6,
    }


def _total(rows: Table) -> dict[str, Any]:
    total = {"Programs": len(rows)}
    for heading in rows[0]:
        if heading not in ("Program", "shapes"):
            combine = max if heading == _PEAK else sum
            total[heading] = combine(row[heading] for row in rows)
    return total


def _by_name(rows: Table) -> Table:
    """A row for each function, over all its shapes, with the most kernels first."""
    groups = defaultdict(list)
    for row in rows:
        groups[row["Program"]].append(row)
    totals = [
        {"Program": name, **_total(group), "calls": {row["shapes"]: row["Calls"] for row in group}}
        for name, group in groups.items()
    ]
    return sorted(totals, key=lambda row: -row.get("Kernels", row["Calls"]))


def _read_rows(record: Record) -> Table:
    return [{"Function": place, "Reads": count} for place, count in record.reads.most_common()]


if __name__ == "__main__":
    print(json.dumps(_measure(Settings(**json.loads(sys.argv[1])), sys.argv[2])))
