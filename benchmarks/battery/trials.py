"""Which runs a battery has, and estimating them plant by plant."""

import multiprocessing
import pickle
import sys
import traceback
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
from threadpoolctl import threadpool_limits

import nisme_jax as nisme
from benchmarks.battery.attacks import ATTACKS, KINDS
from benchmarks.battery.flaws import FLAWS
from benchmarks.battery.runs import PLANTS, make_run, tuning_run
from benchmarks.battery.scores import failure, score

Record = dict[str, Any]
"""A `Trial`'s fields, and its `score`."""

UNLISTED = ("offset", "ramp", "frozen", "noisy", "actuator_offset", "weak")
ATTACKS_PER_FLAW = 2


@dataclass(frozen=True)
class Settings:
    """`attacks` is None for the default choice. `tuned` is a folder that keeps tuned problems."""

    plants: Sequence[str]
    conditions: Collection[str]
    seeds: Sequence[int]
    flaws: Sequence[str]
    attacks: Sequence[str] | None = None
    tuned: Path | None = None
    jobs: int = 1


class Trial(NamedTuple):
    """`condition` is "exact", "untuned", "tuned" or "unlisted"."""

    condition: str
    plant: str
    attack: str
    flaw: str
    seed: int


def trials_of(settings: Settings, plant: str) -> list[Trial]:
    return [
        Trial(condition, plant, attack, flaw, seed)
        for condition in settings.conditions
        for flaw in (settings.flaws if condition in ("untuned", "tuned") else ["exact"])
        for seed in settings.seeds
        for attack in _attacks(settings, condition, plant, flaw, seed)
    ]


def _attacks(settings: Settings, condition: str, plant: str, flaw: str, seed: int) -> Sequence[str]:
    """By default a flaw gets a clean run and two attacks, which rotate with the plant and seed."""
    if condition == "unlisted":
        return [attack for attack in settings.attacks or UNLISTED if attack in KINDS]
    if settings.attacks or condition == "exact":
        return settings.attacks or ATTACKS
    attacks = [attack for attack in ATTACKS if attack != "clean"]
    turn = ATTACKS_PER_FLAW * (list(PLANTS).index(plant) + list(FLAWS).index(flaw) + seed)
    return ["clean", *(attacks[(turn + k) % len(attacks)] for k in range(ATTACKS_PER_FLAW))]


def run_trials(settings: Settings) -> list[Record]:
    """A plant's trials stay in one process, so that its programs compile once."""
    work = partial(_run_plant, settings)
    if settings.jobs == 1:
        return [record for plant in settings.plants for record in work(plant)]
    with ProcessPoolExecutor(settings.jobs, multiprocessing.get_context("spawn")) as pool:
        return [record for records in pool.map(work, settings.plants) for record in records]


def _run_plant(settings: Settings, plant: str) -> list[Record]:
    with threadpool_limits(1):
        records = list(_records(trials_of(settings, plant), settings.tuned))
    jax.clear_caches()
    return records


def _records(trials: Sequence[Trial], folder: Path | None) -> Iterator[Record]:
    """A run on which the library raises an error counts as wrong, and the others still run."""
    for trial in trials:
        run = make_run(trial.plant, trial.attack, trial.flaw, trial.seed)
        run = run.unlisted() if trial.condition == "unlisted" else run
        try:
            problem = run.problem
            if trial.condition == "tuned":
                problem = tuned_problem(trial.plant, trial.flaw, folder)
            scores = score(run, nisme.estimate(problem, run.trace))
        except Exception as error:
            traceback.print_exc()
            scores = failure(run, error)
        missed = (
            not scores["suspected"] if trial.condition == "unlisted" else None in scores["attacks"]
        )
        if scores["wrong"] or missed:
            print(
                f"{trial.condition}: {run.label}: {scores['exact']:.1%} exact; "
                f"truth: {scores['truth']}; found: {scores['found']}",
                file=sys.stderr,
                flush=True,
            )
        yield trial._asdict() | scores


@cache
def tuned_problem(plant: str, flaw: str, folder: Path | None = None) -> nisme.Problem:
    """Tuned on a clean run at default settings. Empty `folder` whenever `tune` has changed."""
    path = folder and folder / f"{plant}-{flaw}.pickle"
    if path and path.exists():
        return replace(PLANTS[plant].problem, **pickle.loads(path.read_bytes()))
    clean = tuning_run(plant, flaw)
    problem = nisme.tune(clean.problem, clean.trace).problem
    if path:  # The model holds functions, and default settings leave it as it is.
        learnt = {f.name: getattr(problem, f.name) for f in fields(problem) if f.name != "model"}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(learnt))
    return problem
