"""Simulated attacks, sized from the attack-free run.

An attack's size is its RMS in sensor σ; for an actuator, the RMS by which it moves the sensor that
moves most. It is drawn from `SIZES`. Freezing, replaying and sticking have no size to choose. Any
attack whose size falls outside `ACCEPTED` is drawn again: it is invisible, or too easy.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.battery.plant import Plant
from benchmarks.battery.response import actuator_effect
from benchmarks.battery.simulator import ROWS, Attack, History

SIZES = (5.0, 10.0)
ACCEPTED = (4.5, 15.0)
LENGTHS = (200, 450)
MARGIN = 100  # Rows without an attack at each end of a run.
LONGEST_DELAY = 60  # Rows.
LARGEST_GAIN_ERROR = 0.9


class Target(NamedTuple):
    """What an attack is made for. `clean` is the channel's signal in the attack-free run."""

    plant: Plant
    channel: str
    rows: range
    clean: np.ndarray
    size: float
    sign: float

    @property
    def period(self) -> int:
        return self.plant.periods.get(self.channel, 1)

    def scaled(self, shape: np.ndarray) -> float:
        """The factor that gives `shape`, on the attacked rows, the wanted size."""
        return self.size / size_of(self.plant, self.channel, shape)


Corrupt = Callable[[np.ndarray, int], float]
Shape = Callable[[Target, Generator], Corrupt | None]
"""Makes an attack's `corrupt`, or None if the target does not allow one."""


class Kind(NamedTuple):
    """`signals` is the attribute of a plant from which the channel is drawn.

    `reported` is the kind that its event should have.
    """

    signals: str
    shape: Shape
    reported: str


def size_of(plant: Plant, channel: str, added: np.ndarray) -> float:
    if channel in plant.inputs:
        return actuator_effect(plant, channel, added)
    return float(np.sqrt(np.nanmean(added**2)) / plant.sensors[channel])


def _additive(target: Target, shape: np.ndarray) -> Corrupt:
    added = target.sign * target.scaled(shape) * shape
    return lambda honest, row: honest[row] + added[row - target.rows.start]


def _offset(target: Target, random: Generator) -> Corrupt:
    return _additive(target, np.ones(len(target.rows)))


def _ramp(target: Target, random: Generator) -> Corrupt:
    return _additive(target, np.arange(1.0, len(target.rows) + 1))


def _noise(target: Target, random: Generator) -> Corrupt:
    return _additive(target, random.standard_normal(len(target.rows)))


def _hold(target: Target, random: Generator) -> Corrupt:
    last = (target.rows.start - 1) // target.period * target.period
    return lambda honest, row: honest[last]


def _shifted(shift: int) -> Corrupt:
    return lambda honest, row: honest[row - shift]


def _replay(target: Target, random: Generator) -> Corrupt | None:
    """A stretch that ended before the attack began."""
    shifts = [s for s in range(len(target.rows), target.rows.start + 1) if s % target.period == 0]
    return _shifted(random.choice(shifts)) if shifts else None


def _delay(target: Target, random: Generator) -> Corrupt | None:
    """The shortest delay that reaches the size."""
    rows = np.array(target.rows)
    for shift in range(target.period, LONGEST_DELAY + 1, target.period):
        if target.scaled(target.clean[rows - shift] - target.clean[rows]) <= 1:
            return _shifted(shift)
    return None


def _gain(target: Target, random: Generator) -> Corrupt | None:
    error = target.scaled(target.clean[target.rows])
    if error > LARGEST_GAIN_ERROR:
        return None
    return lambda honest, row: (1 + target.sign * error) * honest[row]


def _weak(target: Target, random: Generator) -> Corrupt | None:
    return _gain(target._replace(sign=-1.0), random)


KINDS = {
    "offset": Kind("sensors", _offset, "offset"),
    "ramp": Kind("sensors", _ramp, "ramp"),
    "frozen": Kind("sensors", _hold, "frozen"),
    "replayed": Kind("sensors", _replay, "replay"),
    "scaled": Kind("sensors", _gain, "gain"),
    "delayed": Kind("sensors", _delay, "delay"),
    "noisy": Kind("sensors", _noise, "noise"),
    "actuator_offset": Kind("inputs", _offset, "offset"),
    "weak": Kind("inputs", _weak, "gain"),
    "stuck": Kind("inputs", _hold, "frozen"),
}
ATTACKS = ("clean", *KINDS, "pair", "staggered")
"""A pair is two offsets on the same rows. Staggered attacks are of any two kinds, and overlap."""


def draw_attacks(plant: Plant, name: str, clean: History, random: Generator) -> list[Attack] | None:
    """One try at the attacks of a run; None if they would not be of an accepted size."""
    length = int(random.integers(*LENGTHS, endpoint=True))
    stagger = int(random.uniform(0.3, 0.7) * length) if name == "staggered" else 0
    start = int(random.integers(MARGIN, ROWS - MARGIN - length - stagger))
    attacks = []
    for index, kind in enumerate(_kinds(name, random)):
        taken = [attack.channel for attack in attacks]
        channel = str(
            random.choice([c for c in getattr(plant, kind.signals) if c not in taken] or taken)
        )
        rows = range(start + index * stagger, start + index * stagger + length)
        signal = clean.honest[channel]
        target = Target(
            plant, channel, rows, signal, random.uniform(*SIZES), random.choice([-1, 1])
        )
        if channel in taken or (corrupt := kind.shape(target, random)) is None:
            return None
        added = np.array([corrupt(signal, row) for row in rows]) - signal[rows]
        if not ACCEPTED[0] <= size_of(plant, channel, added) <= ACCEPTED[1]:
            return None
        attacks.append(Attack(channel, rows, corrupt))
    return attacks


def _kinds(name: str, random: Generator) -> Sequence[Kind]:
    if name == "pair":
        return [KINDS["offset"], KINDS[random.choice(["offset", "offset", "actuator_offset"])]]
    if name == "staggered":
        return [KINDS[kind] for kind in random.choice(list(KINDS), 2)]
    return [] if name == "clean" else [KINDS[name]]
