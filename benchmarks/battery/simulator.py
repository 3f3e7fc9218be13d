"""A closed-loop simulator in NumPy, which shares no stepping code with the library.

Continuous plants take substeps of the stochastic Heun method, with noise in each:

    x̃ = x + h f(x) + w        x ← x + h (f(x) + f(x̃)) / 2 + w        w ~ N(0, Q h)
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from benchmarks.battery.plant import Params, Plant

ROWS = 1200
SUBSTEPS = 4


@dataclass(frozen=True)
class Flaw:
    """How the true plant differs from its problem. An array has an entry for each signal.

    Attributes:
        params: true values, in place of the plant's.
        process, measurement: factors on the variances.
        correlation: of each sensor's noise, from one row to the next.
        tails: the degrees of freedom of Student's t for the sensors' noise, at the same variance.
        quantum, bias: of the readings, in sensor σ.
        sensor_lag, actuator_lag: time constants of first-order lags, in rows.
        disturbance: the standard deviation of a Gauss-Markov process added to the dynamics.
        disturbance_rows: its time constant.
    """

    params: Params = field(default_factory=dict)
    process: np.ndarray | float = 1.0
    measurement: np.ndarray | float = 1.0
    correlation: float = 0.0
    tails: float | None = None
    quantum: float = 0.0
    bias: np.ndarray | float = 0.0
    sensor_lag: np.ndarray | float = 0.0
    actuator_lag: np.ndarray | float = 0.0
    disturbance: np.ndarray | float = 0.0
    disturbance_rows: float = 300.0


class Drive(NamedTuple):
    """All that is random in a run, so that it can be repeated with and without an attack."""

    start: np.ndarray
    set_points: np.ndarray
    process_noise: np.ndarray
    sensor_noise: np.ndarray
    disturbance: np.ndarray


class Attack(NamedTuple):
    """On `rows`, a channel's signal becomes `corrupt(its honest values up to the row, the row)`."""

    channel: str
    rows: range
    corrupt: Callable[[np.ndarray, int], float]


class History(NamedTuple):
    """A run, row by row.

    Attributes:
        honest, corrupted: by channel, a sensor's readings or an actuator's commands, before and
            after the attack. Readings are NaN between samples. The log holds the corrupted
            readings and the honest commands.
    """

    states: np.ndarray
    honest: Mapping[str, np.ndarray]
    corrupted: Mapping[str, np.ndarray]


def draw_drive(plant: Plant, flaw: Flaw, random: np.random.Generator) -> Drive:
    n, m = len(plant.states), len(plant.sensors)
    substeps, h = (SUBSTEPS, plant.dt / SUBSTEPS) if plant.time == "continuous" else (1, 1.0)
    process_sd = np.multiply(plant.process_sd, np.sqrt(flaw.process * h))
    if flaw.tails is None:
        white = random.standard_normal((ROWS, m))
    else:
        white = random.standard_t(flaw.tails, (ROWS, m)) * np.sqrt(1 - 2 / flaw.tails)
    errors = np.sqrt(flaw.measurement) * _gauss_markov(white, flaw.correlation) + flaw.bias
    slow = _gauss_markov(random.standard_normal((ROWS, n)), np.exp(-1 / flaw.disturbance_rows))
    return Drive(
        start=random.normal(plant.start, plant.start_sd),
        set_points=np.column_stack([_set_point(random) for _ in plant.inputs]),
        process_noise=process_sd * random.standard_normal((ROWS, substeps, n)),
        sensor_noise=plant.sensor_sd * errors,
        disturbance=flaw.disturbance * slow,
    )


def simulate(plant: Plant, flaw: Flaw, drive: Drive, attacks: Sequence[Attack] = ()) -> History:
    """The controller sees the latest corrupted readings. A row's inputs are held until the next."""
    params, m = {**plant.params, **flaw.params}, len(plant.sensors)
    names, rows = [*plant.sensors, *plant.inputs], len(drive.set_points)
    honest, corrupted = np.empty((2, rows, len(names)))
    signals = dict(zip(names, honest.T, strict=True)), dict(zip(names, corrupted.T, strict=True))
    sampled = np.arange(rows)[:, None] % [plant.periods.get(name, 1) for name in plant.sensors] == 0
    low, high = np.array(list(plant.inputs.values()), float).T
    quantum = flaw.quantum * plant.sensor_sd
    sensor_pole, actuator_pole = _pole(flaw.sensor_lag), _pole(flaw.actuator_lag)

    def attack_on(channels: Mapping[str, object], row: int) -> None:
        for name, span, corrupt in attacks:
            if row in span and name in channels:
                signals[1][name][row] = corrupt(signals[0][name], row)

    states, x = np.empty((rows, len(plant.states))), drive.start
    sensed = latest = np.array(plant.measurement(x))
    applied = np.array(plant.control(sensed, drive.set_points[0]))
    for row in range(rows):
        states[row] = x
        sensed = sensor_pole * sensed + (1 - sensor_pole) * np.array(plant.measurement(x))
        reading = sensed + drive.sensor_noise[row]
        if flaw.quantum:
            reading = quantum * np.round(reading / quantum)
        honest[row, :m] = corrupted[row, :m] = reading
        attack_on(plant.sensors, row)
        latest = np.where(sampled[row], corrupted[row, :m], latest)
        command = np.minimum(np.maximum(plant.control(latest, drive.set_points[row]), low), high)
        honest[row, m:] = corrupted[row, m:] = command
        attack_on(plant.inputs, row)
        applied = actuator_pole * applied + (1 - actuator_pole) * corrupted[row, m:]
        x = _step(
            plant, params, x, applied.tolist(), drive.disturbance[row], drive.process_noise[row]
        )
    honest[:, :m][~sampled] = corrupted[:, :m][~sampled] = np.nan
    return History(states, *signals)


def _step(
    plant: Plant,
    params: Params,
    x: np.ndarray,
    u: list[float],
    disturbance: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    def f(state: np.ndarray) -> np.ndarray:
        return np.array(plant.dynamics(np, state.tolist(), u, params))

    if plant.time == "discrete":
        return f(x) + disturbance + noise[0]
    h = plant.dt / len(noise)
    for w in noise + h * disturbance:
        slope = f(x)
        guess = x + h * slope + w
        x = guess + h / 2 * (f(guess) - slope)
    return x


def _set_point(random: np.random.Generator) -> np.ndarray:
    """Steps every 50 to 150 rows, on a sine with a period of 120 to 300 rows."""
    rows = np.arange(ROWS)
    changes = random.integers(50, 150, ROWS // 50).cumsum()
    levels = np.append(0, random.uniform(-1, 1, len(changes)))
    sine = random.choice([-0.7, 0.7]) * np.sin(2 * np.pi * rows / random.uniform(120, 300))
    return levels[np.searchsorted(changes, rows)] + sine


def _gauss_markov(white: np.ndarray, correlation: float) -> np.ndarray:
    """e[k] = φ e[k−1] + √(1 − φ²) w[k], which keeps the variance of w."""
    coloured, gain = white.copy(), np.sqrt(1 - correlation**2)
    for row in range(1, len(white) if correlation else 0):
        coloured[row] = correlation * coloured[row - 1] + gain * white[row]
    return coloured


def _pole(lag: np.ndarray | float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.exp(-1 / np.asarray(lag, float))
