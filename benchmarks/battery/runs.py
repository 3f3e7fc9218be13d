"""Seeded runs: a plant, an attack and a flaw, each by name."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import nisme_jax as nisme
from benchmarks.battery.attacks import ACCEPTED, draw_attacks, size_of
from benchmarks.battery.development import DEVELOPMENT
from benchmarks.battery.flaws import FLAWS
from benchmarks.battery.held_out import HELD_OUT
from benchmarks.battery.plant import Plant
from benchmarks.battery.simulator import ROWS, Attack, Flaw, History, draw_drive, simulate

PLANTS = {plant.name: plant for plant in (*DEVELOPMENT, *HELD_OUT)}
GROUPS = {
    "development": tuple(plant.name for plant in DEVELOPMENT),
    "held-out": tuple(plant.name for plant in HELD_OUT),
}
LARGEST_SIZE = 25.0
"""In σ. Feedback makes a held signal's error larger than it is in the attack-free run."""
_TUNING_SEED = -1
_DRIVES, _TRIES = 20, 200


@dataclass(frozen=True)
class TrueEvent:
    """A simulated attack on one channel. `size` is in sensor σ, RMS."""

    name: str
    first_row: int
    last_row: int
    size: float


@dataclass(frozen=True)
class Run:
    """What an estimator is given, and the truth under the result's column names."""

    label: str
    problem: nisme.Problem
    trace: nisme.Trace
    truth: dict[str, np.ndarray]
    events: tuple[TrueEvent, ...]

    def unlisted(self) -> "Run":
        """The same run, with the attacked channels left out of the problem."""
        attacked = {event.name for event in self.events}
        channels = [channel for channel in self.problem.channels if channel.name not in attacked]
        return replace(self, problem=replace(self.problem, channels=channels))


def make_run(plant_name: str, attack_name: str, flaw_name: str = "exact", seed: int = 0) -> Run:
    """The same four arguments give the same run. A flaw's values do not depend on the seed.

    Attacks are drawn again until they are of an accepted size and leave the plant in its physical
    range. No estimator has a say in that.
    """
    plant, flaw = PLANTS[plant_name], flaw_of(plant_name, flaw_name)
    label = f"{plant_name} {attack_name} {flaw_name} {seed}"
    random = generator_of(label)
    for _ in range(_DRIVES):
        drive = draw_drive(plant, flaw, random)
        clean = simulate(plant, flaw, drive)
        for _ in range(_TRIES):
            if (attacks := draw_attacks(plant, attack_name, clean, random)) is None:
                continue
            history = simulate(plant, flaw, drive, attacks) if attacks else clean
            run = run_of(label, plant, history, attacks)
            if _acceptable(plant, history, run.events):
                return run
    raise ValueError(f"{label}: no attack of this kind is of an accepted size on this plant.")


def run_of(label: str, plant: Plant, history: History, attacks: Sequence[Attack]) -> Run:
    events = tuple(_event(plant, history, attack) for attack in attacks)
    return Run(
        label, plant.problem, _trace(plant, history), _truth(plant, history, attacks), events
    )


def tuning_run(plant_name: str, flaw_name: str) -> Run:
    """A clean run with the same flaw, whose noise and set points no judged run shares."""
    return make_run(plant_name, "clean", flaw_name, _TUNING_SEED)


@cache
def flaw_of(plant_name: str, flaw_name: str) -> Flaw:
    return FLAWS[flaw_name](PLANTS[plant_name], generator_of(f"{plant_name} {flaw_name}"))


def generator_of(label: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(label.encode()))


def _event(plant: Plant, history: History, attack: Attack) -> TrueEvent:
    name, rows, _ = attack
    added = history.corrupted[name][rows] - history.honest[name][rows]
    return TrueEvent(name, rows[0], rows[-1], size_of(plant, name, added))


def _acceptable(plant: Plant, history: History, events: Sequence[TrueEvent]) -> bool:
    low, high = np.array(list(plant.states.values())).T
    physical = bool(((low <= history.states) & (history.states <= high)).all())
    return physical and all(ACCEPTED[0] <= event.size <= LARGEST_SIZE for event in events)


def _trace(plant: Plant, history: History) -> nisme.Trace:
    return nisme.Trace(
        time=plant.dt * np.arange(ROWS),
        inputs=np.column_stack([history.honest[name] for name in plant.inputs]),
        outputs=np.column_stack([history.corrupted[name] for name in plant.sensors]),
    )


def _truth(plant: Plant, history: History, attacks: Sequence[Attack]) -> dict[str, np.ndarray]:
    truth = {"time": plant.dt * np.arange(ROWS)}
    for name, column in zip(plant.states, history.states.T, strict=True):
        truth[f"state.{name}"] = column
    for name, honest in history.honest.items():
        truth[f"attack.{name}"] = np.nan_to_num(history.corrupted[name] - honest)
        truth[f"active.{name}"] = np.zeros(ROWS, np.int8)
    for attack in attacks:
        truth[f"active.{attack.channel}"][attack.rows] = 1
    return truth
