"""How far an input or a disturbance moves the sensors, in the noiseless closed loop."""

from functools import cache

import numpy as np

from benchmarks.battery.plant import Plant
from benchmarks.battery.simulator import Attack, Drive, Flaw, simulate

_ROWS = 450
_PROBE = 1e-4  # Of an input's range, or of a state's noise: small enough to be linear.


def actuator_effect(plant: Plant, name: str, added: np.ndarray) -> float:
    """The RMS, in σ, of the sensor that moves most while `added` is added to an input."""
    pulse = _pulse_response(plant, name)
    return _largest_rms(np.array([np.convolve(added, h)[: len(added)] for h in pulse]))


def disturbance_effect(plant: Plant, direction: np.ndarray) -> float:
    """The same for a constant that is added to the dynamics."""
    return _largest_rms(_response(plant, _PROBE * direction, ()) / _PROBE)


@cache
def _pulse_response(plant: Plant, name: str) -> np.ndarray:
    size = _PROBE * np.ptp(plant.inputs[name])
    pulse = Attack(name, range(1), lambda honest, row: honest[row] + size)
    return _response(plant, np.zeros(len(plant.states)), (pulse,)) / size


def _response(plant: Plant, disturbance: np.ndarray, attacks: tuple[Attack, ...]) -> np.ndarray:
    n = len(plant.states)
    quiet = Drive(
        start=np.array(plant.start, float),
        set_points=np.zeros((_ROWS, len(plant.inputs))),
        process_noise=np.zeros((_ROWS, 1, n)),
        sensor_noise=np.zeros((_ROWS, len(plant.sensors))),
        disturbance=np.zeros((_ROWS, n)),
    )
    driven = quiet._replace(disturbance=quiet.disturbance + disturbance)
    before, after = simulate(plant, Flaw(), quiet), simulate(plant, Flaw(), driven, attacks)
    moved = np.subtract(plant.measurement(after.states.T), plant.measurement(before.states.T))
    return moved / plant.sensor_sd[:, None]


def _largest_rms(signals: np.ndarray) -> float:
    return float(np.sqrt(np.mean(signals**2, axis=1)).max())
