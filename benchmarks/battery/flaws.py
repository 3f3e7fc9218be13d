"""The ways in which a true plant differs from its problem."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from benchmarks.battery.plant import Plant
from benchmarks.battery.response import disturbance_effect
from benchmarks.battery.simulator import Flaw


def _params(share: float, plant: Plant, random: Generator) -> Flaw:
    """Every parameter is off by `share`, up or down."""
    factors = 1 + share * _signs(len(plant.params), random)
    return Flaw(
        params={k: v * f for (k, v), f in zip(plant.params.items(), factors.tolist(), strict=True)}
    )


def _mixed_noise(plant: Plant, random: Generator) -> Flaw:
    return Flaw(
        process=3.0 ** _signs(len(plant.states), random),
        measurement=3.0 ** _signs(len(plant.sensors), random),
    )


def _bias(plant: Plant, random: Generator) -> Flaw:
    count = len(plant.sensors)
    return Flaw(bias=_signs(count, random) * random.uniform(0.7, 1.3, count))


def _lag(plant: Plant, random: Generator) -> Flaw:
    """The actuators lag by 4 rows, and one sensor by 2."""
    return Flaw(
        actuator_lag=4.0, sensor_lag=2.0 * random.permutation(np.eye(len(plant.sensors))[0])
    )


def _disturbance(plant: Plant, random: Generator) -> Flaw:
    """A slow load on one state, which moves a sensor by about 2σ."""
    direction = random.permutation(np.eye(len(plant.states))[0]) * plant.process_sd
    return Flaw(disturbance=2 * direction / disturbance_effect(plant, direction))


def _signs(count: int, random: Generator) -> np.ndarray:
    """As many of each sign as can be, in a random order."""
    return random.permutation(np.resize([1.0, -1.0], count))


FLAWS: dict[str, Callable[[Plant, Generator], Flaw]] = {
    "exact": lambda plant, random: Flaw(),
    "params_2": partial(_params, 0.02),
    "params_10": partial(_params, 0.1),
    "noise_up": lambda plant, random: Flaw(process=3.0, measurement=3.0),
    "noise_down": lambda plant, random: Flaw(process=1 / 3, measurement=1 / 3),
    "noise_mixed": _mixed_noise,
    "colour": lambda plant, random: Flaw(correlation=0.9),
    "tails": lambda plant, random: Flaw(tails=3.0),
    "quantised": lambda plant, random: Flaw(quantum=3.0),
    "bias": _bias,
    "lag": _lag,
    "disturbance": _disturbance,
}
