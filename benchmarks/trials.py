"""The runs that accuracy is measured on: simulated schedules, random plants and recordings."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import cases, reference
from benchmarks.cases import ACTUATORS, LINES, SENSORS, Case
from benchmarks.reference_plants import mode_of
from benchmarks.scoring import Truth
from nisme_jax.io.config import Config
from nisme_jax.io.traces import open_trace, read_truth
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace
from nisme_jax.scenario import Signal


def sigma(case: Case, name: str) -> float:
    """A sensor's noise; for an actuator, the error of its best estimate from a single step."""
    problem = case.problem
    if name in problem.model.outputs:
        return float(problem.noise.measurement[problem.model.outputs.index(name)] ** 0.5)
    assert case.plant is not None
    trace = case.with_scenario(rows=50, attacks={}).simulate()[0]
    *_, last = reference.nise(case.plant, *mode_of(problem, [name]), trace)
    return float(last.delayed_covariance.trace() ** 0.5)


def grid_schedules(steps: int) -> dict[str, Case]:
    """Other attacks on the 68-bus grid."""
    case = cases.ieee68(steps)

    def steady(*spans: tuple[Sequence[str], float, float, float]) -> Case:
        """Each span is names, a size, and a start and an end in fortieths of the run."""
        unit = 0.01 * steps / 40
        attacks = {
            name: Signal(size=size, start=start * unit, end=end * unit)
            for names, size, start, end in spans
            for name in names
        }
        return case.with_scenario(attacks=attacks)

    return {
        "single channels": steady(
            (SENSORS[:1], 0.01, 2, 9),
            (ACTUATORS[1:2], 0.5, 12, 19),
            (SENSORS[2:], -0.002, 22, 29),
            (ACTUATORS[:1], -0.7, 31, 38),
        ),
        "overlaps": steady(
            (SENSORS[:2], 0.01, 3, 18),
            (ACTUATORS[1:], 0.5, 10, 27),
            (LINES, 1, 15, 32),
            (SENSORS[2:], -0.005, 24, 37),
        ),
        "one line open": steady((LINES[:1], 1, 5, 15), (LINES[1:], 1, 22, 32)),
        "steps of 1.5σ": steady(
            (SENSORS, 1.5 * sigma(case, SENSORS[0]), 5, 15),
            (ACTUATORS, 1.5 * sigma(case, ACTUATORS[0]), 22, 32),
        ),
    }


def random_plant(seed: int) -> Case:
    """Each of four channels in turn gets 3σ, of a random sign, for 200 samples in every 400."""
    case, random = cases.small(1800, seed), np.random.default_rng([seed, 1])
    names = random.permutation([channel.name for channel in case.problem.channels]).tolist()
    attacks = {
        name: Signal(
            size=3 * sigma(case, name) * random.choice([-1, 1]),
            start=400 * k + 200,
            end=400 * k + 400,
        )
        for k, name in enumerate(names)
    }
    return case.with_scenario(attacks=attacks)


def in_other_units(problem: Problem, trace: Trace, factor: float = 1000.0) -> tuple[Problem, Trace]:
    """A linear plant with diagonal noise, and its trace, with the first sensor times `factor`."""
    model, unit = problem.model, np.ones(len(problem.model.outputs))
    unit[0] = factor
    params = {**model.params, **{key: unit[:, None] * model.params[key] for key in "CD"}}
    noise = problem.noise._replace(measurement=unit**2 * problem.noise.measurement)
    changed = replace(problem, model=replace(model, params=params), noise=noise)
    return changed, replace(trace, outputs=unit * trace.outputs)


def recording(config: Config, path: Path, rows: int | None = None) -> tuple[Trace, Truth]:
    """The first `rows` of a file, and of the truth beside it. With none, there was no attack."""
    with open_trace(path, config.problem.model, config.trace_format) as file:
        trace = file.window(0, rows or len(file))
    beside = path.with_stem(f"{path.stem}_truth")
    truth = read_truth(beside, config.problem) if beside.exists() else {}
    return trace, {name: column[:rows] for name, column in truth.items()}


def withheld(problem: Problem, trace: Trace, name: str) -> tuple[Trace, Truth]:
    """The trace with one input set to zero, which makes that input's real values the attack."""
    index = problem.model.inputs.index(name)
    inputs: Any = trace.inputs.copy()
    inputs[:, index] = 0
    return replace(trace, inputs=inputs), {f"attack.{name}": trace.inputs[:, index]}
