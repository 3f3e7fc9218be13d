"""Both decision rules beside an EKF's χ² alarm and an IMM. Writes accuracy.json and accuracy.md."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import cases, scoring, trials
from benchmarks.tables import Table, add_arguments, run_parts
from nisme_jax.cli.process import usable_cores
from nisme_jax.estimate import estimate
from nisme_jax.io.config import load_config
from nisme_jax.model.options import Options
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace
from nisme_jax.results.verdict import Estimates

Run = tuple[Trace, scoring.Truth]
RULES = ("persistent", "paper")
METHODS = (*RULES, "ekf", "imm")
_LABELS = {"ekf": "EKF, χ² alarm", "imm": "IMM"}


@dataclass(frozen=True)
class Settings:
    methods: Sequence[str]
    recordings: Path | None
    quick: bool


def grid(settings: Settings) -> dict[str, Table]:
    """The paper's schedule. The IMM takes minutes a run, and gets one seed."""
    case = cases.ieee68(64 if settings.quick else cases.FULL_STEPS)
    runs = [case.simulate(seed) for seed in range(2 if settings.quick else 10)]
    table = []
    for method in settings.methods:
        chosen = runs[:1] if method == "imm" else runs
        results = _estimates(method, case.problem, case.options, chosen)
        rows = [
            _row(case.problem, run, result, cases.ACTUATORS)
            for run, result in zip(chosen, results, strict=True)
        ]
        table.append({"Method": _LABELS.get(method, method), **_mean(rows)})
    return {"68-bus, the paper's schedule (attack errors: the actuators')": table}


def schedules(settings: Settings) -> dict[str, Table]:
    """Other schedules, under the two rules."""
    table = []
    for name, case in trials.grid_schedules(64 if settings.quick else cases.FULL_STEPS).items():
        runs = [case.simulate(seed) for seed in range(1 if settings.quick else 3)]
        for rule in (method for method in settings.methods if method in RULES):
            results = _estimates(rule, case.problem, case.options, runs)
            rows = [_row(case.problem, *pair) for pair in zip(runs, results, strict=True)]
            table.append({"Schedule": name, "Method": rule, **_mean(rows)})
    return {"68-bus, other schedules": table}


def linear(settings: Settings) -> dict[str, Table]:
    """Seeded random plants on default settings, each also with one sensor in other units."""
    plants = [trials.random_plant(seed) for seed in range(2 if settings.quick else 20)]
    table = []
    for method in settings.methods:
        rows = []
        for seed, case in enumerate(plants):
            run = case.simulate(seed)
            [result] = _estimates(method, case.problem, case.options, [run])
            rows.append(_row(case.problem, run, result))
            if method in RULES:
                problem, trace = trials.in_other_units(case.problem, run[0])
                [other] = _estimates(method, problem, case.options, [(trace, {})])
                alike = (other.active == result.active).all(1)
                rows[-1]["Alike in other units, %"] = 100 * alike.mean()
        table.append({"Method": _LABELS.get(method, method), **_mean(rows)})
    return {"Random linear plants": table}


def car(settings: Settings) -> dict[str, Table]:
    return _recorded(settings, "car", ["drive.csv", "spoofed.csv", "subtle.csv"])


def emps(settings: Settings) -> dict[str, Table]:
    return _recorded(settings, "emps", ["clean.csv", "pulses.csv"])


def tclab(settings: Settings) -> dict[str, Table]:
    return _recorded(settings, "tclab", ["heaters.txt"], withhold="heater_1")


def _recorded(
    settings: Settings, plant: str, files: Sequence[str], withhold: str | None = None
) -> dict[str, Table]:
    assert settings.recordings is not None
    config, table = load_config(cases.CONFIGS / f"{plant}.toml"), []
    problem, rows = config.problem, 1500 if settings.quick else None
    runs = [trials.recording(config, settings.recordings / plant / name, rows) for name in files]
    if withhold:
        runs = [trials.withheld(problem, trace, withhold) for trace, _ in runs]
    for method in settings.methods:
        results = _estimates(method, problem, config.options, runs)
        for name, run, result in zip(files, runs, results, strict=True):
            cells = _row(problem, run, result, [withhold] if withhold else None)
            table.append({"File": name, "Method": _LABELS.get(method, method), **cells})
    return {plant: sorted(table, key=lambda row: files.index(row["File"]))}


def _estimates(
    method: str, problem: Problem, options: Options, runs: Sequence[Run]
) -> list[Estimates]:
    if method in RULES:
        options = replace(options, rule=method)
        return [estimate(problem, trace, options).estimates for trace, _ in runs]
    from benchmarks import rivals  # It needs the `peers` extra.

    return (rivals.imm if method == "imm" else rivals.chi_square_alarm)(problem, runs)


def _row(
    problem: Problem, run: Run, result: Estimates, channels: Sequence[str] | None = None
) -> dict[str, Any]:
    trace, truth = run
    found = scoring.detection(problem, trace, result.active, truth)
    error = scoring.errors(problem, trace, result, truth, channels)
    row = {
        "Exact, %": 100 * found.exact,
        "Events": found.events,
        "False": found.false_events,
        "Missed": found.missed_events,
        "Delay, s": found.delay,
    }
    if result.active.ndim == 2:  # An alarm gives no sizes.
        row["Attack RMS"], row["Attack RMS, all rows"] = error.attack_rms, error.attack_rms_overall
        row["Attack covered, %"] = 100 * error.attack_coverage
    if any(name.startswith("state.") for name in truth):
        row["State RMS"], row["State covered, %"] = error.state_rms, 100 * error.state_coverage
    return row


def _mean(rows: Table) -> dict[str, Any]:
    """The mean over runs; the delay's is over those that found an event."""
    means = {key: np.mean([row[key] for row in rows]) for key in rows[0]}
    delays = [row["Delay, s"] for row in rows if np.isfinite(row["Delay, s"])]
    means["Delay, s"] = np.mean(delays or np.nan)
    worst = min(row["Exact, %"] for row in rows)
    return {"Runs": len(rows), **means, "Worst run exact, %": worst, "measured": {"runs": rows}}


RECORDED = {part.__name__: part for part in (car, emps, tclab)}
PARTS = {part.__name__: part for part in (grid, schedules, linear)} | RECORDED


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    add_arguments(parser, list(PARTS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--recordings", type=Path, metavar="DIR", help="holds car/, emps/, tclab/")
    given = parser.parse_args(arguments)
    parts = {name: PARTS[name] for name in given.parts}
    for name in (name for name in given.parts if name in RECORDED):
        if given.recordings is None:
            print(f"{name} is left out: it needs --recordings.", file=sys.stderr)
            del parts[name]
        elif not (given.recordings / name).is_dir():
            parser.error(f"{given.recordings} has no folder {name}.")
    threadpool_limits(1)
    jax.config.update("jax_num_cpu_devices", usable_cores())
    settings = Settings(given.methods, given.recordings, given.quick)
    return run_parts(parts, settings, given.output / "accuracy", {"quick": given.quick})[1]


if __name__ == "__main__":
    sys.exit(main())
