"""The default rule's misses beside its false alarms: on the battery, the grid and real recordings.

An attack is named if events on its channel, each mostly inside it, cover a third of its rows; on
the grid, as in `benchmarks.grids`. Any other event is false. A run's verdict is the names of its
events, how many attacks are named and whether there is an anomaly: an edge that moves is no change.

Traces are made, and models tuned or learnt, once and at the default settings. A run that never
reads a setting is not repeated for it.
"""

import argparse
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import nisme_jax as nisme
from benchmarks import battery, recordings, variations
from benchmarks.battery.drags import ENDINGS, make_drag
from benchmarks.battery.runs import TrueEvent
from benchmarks.battery.scores import SURE
from benchmarks.battery.trials import tuned_problem
from benchmarks.grids import networks, scores
from benchmarks.grids.simulator import Attack, Swing
from benchmarks.tables import Table, markdown
from nisme_jax.detect.settings import SETTINGS

_EXACT_RUNS, _FLAWED_RUNS = 6, 2
"""Attacks for each plant and seed. They rotate, as the flaws do, so that all have their turn."""
_DRAG_Z = 10.0
_GRID_ROWS = 2000
_LEAST_COVERED = 1 / 3


class Marks(NamedTuple):
    """`sure` counts the false events with a probability of 0.99 or more."""

    attacks: int
    named: int
    false: int
    sure: int


class Case(NamedTuple):
    """`estimate` takes the `given` arguments. `attacks` are counted, and `truth` is in words."""

    group: str
    label: str
    given: tuple[Any, ...]
    mark: Callable[[nisme.Result], Marks]
    attacks: int
    truth: str


class Outcome(NamedTuple):
    """`flagged` is the share of rows in an event or an anomaly, if the trace has no attack."""

    marks: Marks
    events: tuple[str, ...]
    anomalies: int
    flagged: float | None
    unsettled: bool
    seconds: float
    found: str
    failed: bool = False

    @property
    def verdict(self) -> tuple[Any, ...]:
        return self.events, self.marks.named, self.anomalies > 0, self.failed


def battery_cases(given: argparse.Namespace) -> Iterator[Case]:
    """Each plant with its exact model, and with one flaw: untuned, and then tuned."""
    attacks, flaws = battery.ATTACKS[1:], [flaw for flaw in battery.FLAWS if flaw != "exact"]
    for plant, seed in product(given.plants, given.seeds):
        turn = list(battery.PLANTS).index(plant) + seed
        for attack in ["clean", *_in_turn(attacks, turn, _EXACT_RUNS)]:
            yield _battery_case("battery, exact", battery.make_run(plant, attack, "exact", seed))
        flaw = flaws[(3 * turn + 1) % len(flaws)]
        tuned = tuned_problem(plant, flaw, given.tuned)
        for attack in ["clean", *_in_turn(attacks, turn, _FLAWED_RUNS)]:
            run = battery.make_run(plant, attack, flaw, seed)
            yield _battery_case("battery, untuned", run)
            yield _battery_case("battery, tuned", run)._replace(given=(tuned, run.trace))


def drag_cases(given: argparse.Namespace) -> Iterator[Case]:
    for plant, seed in product(given.plants, given.seeds):
        for turn, ending in enumerate(ENDINGS, len(ENDINGS) * seed):
            run = make_drag(plant, ending, _DRAG_Z, turn).run
            yield _battery_case(f"drags at z = {_DRAG_Z:g}", run)


def grid_cases(share: float, group: str, given: argparse.Namespace) -> Iterator[Case]:
    """With PMUs at that share of the 68 buses. Only attacks that can be seen are counted."""
    for seed in given.seeds:
        network = networks.ieee68().with_pmus(share, seed)
        swing, problem = Swing(network), networks.problem_of(network)
        for attacks in ([], swing.schedule(_GRID_ROWS, seed)):
            evidence = swing.evidence(attacks) if attacks else []
            mark, visible = (
                partial(_grid_marks, attacks, evidence),
                np.greater(evidence, scores.VISIBLE),
            )
            truth = ", ".join(f"{a.name} {a.first}-{a.rows.stop - 1}" for a in attacks)
            arguments = problem, swing.run(_GRID_ROWS, attacks, seed)
            yield Case(group, f"seed {seed}", arguments, mark, int(visible.sum()), truth)


def recorded_cases(given: argparse.Namespace) -> Iterator[Case]:
    for folder in given.sets:
        problem, options, read = recordings.fitted(folder, given.tuned)
        for added, frame in recordings.held_frames(folder):
            true = [TrueEvent(added.channel, *added[3:])] if added else []
            label, arguments = added.kind if added else "clean", (problem, read(frame), options)
            yield _case(folder.name, label, arguments, true)


PARTS = {
    "battery": battery_cases,
    "drags": drag_cases,
    "grid": partial(grid_cases, 1.0, "68 buses"),
    "third": partial(grid_cases, 1 / 3, "68 buses, a third"),
    "recordings": recorded_cases,
}


def _in_turn(items: Sequence[str], turn: int, count: int) -> list[str]:
    return [items[(count * turn + k) % len(items)] for k in range(count)]


def _battery_case(group: str, run: battery.Run) -> Case:
    return _case(group, run.label, (run.problem, run.trace), run.events)


def _case(group: str, label: str, given: tuple[Any, ...], true: Sequence[TrueEvent]) -> Case:
    return Case(group, label, given, partial(marks_of, true), len(true), _spans(true))


def marks_of(attacks: Sequence[TrueEvent], result: nisme.Result) -> Marks:
    events, rows = result.summary.events, len(result.estimates.time)
    false, named = list(events), 0
    for attack in attacks:
        inside = _rows([attack], rows)
        own = [e for e in events if e.name == attack.name and inside[_rows([e], rows)].mean() > 0.5]
        named += bool(_rows(own, rows)[inside].mean() > _LEAST_COVERED)
        false = [event for event in false if event not in own]
    return Marks(len(attacks), named, len(false), sum(e.probability >= SURE for e in false))


def _grid_marks(attacks: list[Attack], evidence: list[float], result: nisme.Result) -> Marks:
    found = scores.score(result, attacks, evidence)
    return Marks(found.visible, found.named, found.false, found.sure)


def _rows(stretches: Iterable[Any], count: int) -> np.ndarray:
    inside = np.zeros(count, bool)
    for stretch in stretches:
        inside[stretch.first_row : stretch.last_row + 1] = True
    return inside


def _spans(stretches: Sequence[Any], most: int = 12) -> str:
    phrases = [f"{getattr(s, 'name', 'anomaly')} {s.first_row}-{s.last_row}" for s in stretches]
    return ", ".join(phrases[:most] + ["…"] * (len(phrases) > most))


def outcome_of(case: Case) -> Outcome:
    """A run on which the library raises an error misses its attacks, and the others still run."""
    start = time.process_time()
    try:
        result = nisme.estimate(*case.given)
    except Exception as error:
        traceback.print_exc(-2)
        marks = Marks(case.attacks, 0, 0, 0)
        return Outcome(marks, (), 0, None, False, 0.0, repr(error), failed=True)
    summary, seconds = result.summary, time.process_time() - start
    findings = [*summary.events, *summary.anomalies]
    return Outcome(
        marks=case.mark(result),
        events=tuple(sorted(event.name for event in summary.events)),
        anomalies=len(summary.anomalies),
        flagged=None if case.truth else float(_rows(findings, len(result.estimates.time)).mean()),
        unsettled=not summary.settled,
        seconds=seconds,
        found=_spans(findings),
    )


def totals(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    marks = Marks(*(sum(column) for column in zip(*(o.marks for o in outcomes), strict=True)))
    clean = [o.flagged for o in outcomes if o.flagged is not None]
    return {
        "Runs": len(outcomes),
        "Attacks": marks.attacks,
        "Missed": marks.attacks - marks.named,
        "False events": marks.false,
        "At 0.99": marks.sure,
        "Anomalies": sum(o.anomalies for o in outcomes),
        "Clean rows flagged, %": 100 * np.mean(clean) if clean else None,
        "Unsettled": sum(o.unsettled for o in outcomes),
        "Errors": sum(o.failed for o in outcomes),
        "CPU, s": sum(o.seconds for o in outcomes),
    }


def board(cases: Sequence[Case], outcomes: Sequence[Outcome]) -> Table:
    groups: dict[str, list[Outcome]] = {}
    for case, outcome in zip(cases, outcomes, strict=True):
        groups.setdefault(case.group, []).append(outcome)
    return [{"Part": name, **totals(own)} for name, own in (groups | {"all": outcomes}).items()]


def _log(case: Case, outcome: Outcome, prefix: str = "") -> None:
    words = f"truth: {case.truth or 'nothing'}; found: {outcome.found or 'nothing'}"
    print(f"{prefix}{case.group}: {case.label}: {words}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    given = _given(arguments)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no sample at all")
        with variations.watched() as fitting:
            cases = [case for part in given.parts for case in PARTS[part](given)]
        usual, reads = [], []
        for case in cases:
            with variations.watched() as read:
                usual.append(outcome := outcome_of(case))
            reads.append(read)
            marks = outcome.marks
            if marks.named < marks.attacks or marks.false or outcome.flagged or outcome.failed:
                _log(case, outcome)
        print(markdown(board(cases, usual)), end="\n\n", flush=True)

        baked = set().union(*(read.traced for read in (fitting, *reads)))
        table = [{"Setting": "default", **totals(usual)}]
        for changes in given.changes:
            label = " ".join(f"{name}={value:g}" for name, value in changes.items())
            is_baked, outcomes, count = not baked.isdisjoint(changes), list(usual), 0
            with variations.changed(changes, recompile=is_baked):
                for k, case in enumerate(cases):
                    if is_baked or not reads[k].names.isdisjoint(changes):
                        outcomes[k] = outcome_of(case)
                    if outcomes[k].verdict != usual[k].verdict:
                        count += 1
                        _log(case, outcomes[k], f"{label}: ")
            table.append({"Setting": label, **totals(outcomes), "Verdicts changed": count})
            table[-1]["Also read in fitting"] = "yes" * (not fitting.names.isdisjoint(changes))
            if changes in given.set:
                print(f"{label}\n\n{markdown(board(cases, outcomes))}", end="\n\n", flush=True)
            else:
                print(markdown(table[-1:]).splitlines()[-1], file=sys.stderr, flush=True)
    if given.changes:
        print(markdown(table))
    return int(any(outcome.failed for outcome in usual))


def _given(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scoreboard", description=__doc__)
    add, settings, groups = parser.add_argument, asdict(SETTINGS), battery.GROUPS
    add("--parts", nargs="+", choices=list(PARTS), help="default: all, if there are --recordings")
    add("--plants", nargs="+", choices=[*groups, *battery.PLANTS], default=["development"])
    add("--recordings", type=Path, metavar="DIR", help="holds the sets, two folders down")
    add("--sets", nargs="+", help=f"default: all but {', '.join(recordings.HELD_OUT)}")
    add("--seeds", type=int, default=1, metavar="COUNT")
    add("--first-seed", type=int, default=0, metavar="SEED")
    add("--tuned", type=Path, metavar="DIR", help="keep tuned problems here, and use them again")
    add("--vary", nargs="*", choices=list(settings), metavar="NAME", help="default: every setting")
    add(
        "--set",
        nargs="+",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="these together, beside the defaults; repeat it for another run",
    )
    given = parser.parse_args(arguments)
    if not given.recordings and (given.sets or "recordings" in (given.parts or ())):
        parser.error("give the folder of the sets with --recordings")
    given.parts = given.parts or list(PARTS)
    try:
        given.set = [dict(map(variations.parsed, texts)) for texts in given.set]
        given.sets = recordings.sets_in(given.recordings, given.sets) if given.recordings else []
    except ValueError as error:
        parser.error(str(error))
    given.plants = list(dict.fromkeys(p for name in given.plants for p in groups.get(name, [name])))
    given.seeds = range(given.first_seed, given.first_seed + given.seeds)
    given.changes = given.set + [
        {name: value}
        for name in (() if given.vary is None else given.vary or settings)
        for value in variations.halved_and_doubled(name, settings[name])
    ]
    return given


if __name__ == "__main__":
    sys.exit(main())
