"""The swing equations in NumPy, apart from the product's, with seeded schedules of attacks."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from benchmarks.grids.networks import (
    DAMPING,
    GENERATOR_INERTIA,
    LOAD_INERTIA,
    MEASUREMENT,
    PROCESS,
    Network,
)

DT = 0.01
_SLOT, _SHORTEST = 500, 100
"""Each 500 rows hold one to three attacks, which last for 100 rows or more."""
_SIGMAS = (2.0, 50.0)
"""The range of a signal's size, in the noise that one row adds where it acts."""
_FADED_ROWS = 200


class Attack(NamedTuple):
    """`signal` acts from row `first` on. It is 1 for a line."""

    name: str
    first: int
    signal: np.ndarray

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.signal))


class Swing:
    """A network under the paper's controller, with Euler's step."""

    def __init__(self, network: Network) -> None:
        self.network, self.size = network, len(network.angles)
        eye = np.eye(self.size)
        self.incidence = eye[network.lines[:, 0]] - eye[network.lines[:, 1]]
        self.is_generator = np.isin(np.arange(self.size), network.generators)
        self.inertia = np.where(self.is_generator, GENERATOR_INERTIA, LOAD_INERTIA)
        self.flows = network.coupling * np.sin(self.incidence @ network.angles)
        self.targets = [*network.outputs, *network.actuators, *network.switches]
        self._splits = np.cumsum([3 * self.size, len(network.generators)])

    def schedule(self, rows: int, seed: int) -> list[Attack]:
        """Half are on sensors. Most are steady; in a third of the slots all share their rows."""
        network, random, attacks = self.network, np.random.default_rng([1, seed]), []
        sensors = np.array(network.outputs)[network.present]
        pools = sensors, sensors, network.actuators, network.switches
        for origin in range(0, rows - _SLOT + 1, _SLOT):
            names = {str(random.choice(pools[k])) for k in random.choice(4, random.integers(1, 4))}
            together, first, length = random.uniform() < 1 / 3, 0, 0
            for name in sorted(names):
                if not (together and length):
                    length = random.integers(_SHORTEST, _SLOT - _SHORTEST)
                    first = origin + random.integers(_SHORTEST // 2, _SLOT - length)
                attacks.append(Attack(name, int(first), self._signal(name, length, random)))
        return attacks

    def run(self, rows: int, attacks: list[Attack], seed: int) -> dict[str, np.ndarray]:
        """The recording, with no column for a bus that has no PMU."""
        network, n, random = self.network, self.size, np.random.default_rng([2, seed])
        signals = np.zeros((rows, len(self.targets)))
        for attack in attacks:
            signals[attack.rows, self.targets.index(attack.name)] = attack.signal
        injected, pushed, opened = np.split(signals, self._splits, 1)
        states, commands = np.zeros((rows, 2 * n)), np.zeros((rows, n))
        x, wanted = np.append(network.angles, np.zeros(n)), self.flows @ self.incidence
        for k in range(rows):
            angles, frequencies = x[:n], x[n:]
            command = wanted - self.inertia * (angles - network.angles + 2 * frequencies)
            flows = network.coupling * (1 - opened[k]) * np.sin(self.incidence @ angles)
            power = command - DAMPING * frequencies - flows @ self.incidence
            power[network.generators] += pushed[k]
            states[k], commands[k] = x, command
            x = x + DT * np.append(frequencies, power / self.inertia)
            x += random.normal(0, np.sqrt(PROCESS * DT), 2 * n)
        loads = np.where(self.is_generator, 1.0, -commands)
        outputs = np.hstack([loads + DAMPING * states[:, n:], states]) + injected
        outputs += random.normal(0, np.sqrt(MEASUREMENT), outputs.shape)
        sensed = zip(network.outputs, outputs.T, network.present, strict=True)
        return {
            "time": DT * np.arange(rows),
            **dict(zip(network.actuators, commands[:, network.generators].T + 1, strict=True)),
            **{f"PL_{bus + 1}": column for bus, column in enumerate(loads.T)},
            **{name: column for name, column, present in sensed if present},
        }

    def evidence(self, attacks: list[Attack]) -> list[float]:
        """Each one's z², alone: the χ² that it adds to a settled Kalman filter's innovations."""
        network, n, present = self.network, self.size, self.network.present
        eye, zero = np.eye(n), np.zeros((n, n))
        slopes = network.coupling * np.cos(self.incidence @ network.angles)
        forces = np.hstack([self.incidence.T * slopes @ self.incidence, DAMPING * eye])
        A = np.eye(2 * n) + DT * np.vstack(
            [np.hstack([zero, eye]), -forces / self.inertia[:, None]]
        )
        C = np.vstack([np.hstack([zero, DAMPING * eye]), np.eye(2 * n)])[present]
        R = MEASUREMENT * np.eye(len(C))
        P = MEASUREMENT * solve_discrete_are(
            A.T, C.T, PROCESS * DT / MEASUREMENT * np.eye(2 * n), np.eye(len(C))
        )
        precision = np.linalg.inv(C @ P @ C.T + R)
        gain = P @ C.T @ precision
        powers = np.hstack([np.zeros((n, 3 * n)), eye[:, network.generators], self.incidence.T])
        powers[:, self._splits[1] :] *= self.flows
        G = np.vstack([0 * powers, DT * powers / self.inertia[:, None]])
        H, found = np.eye(3 * n, len(self.targets))[present], []
        for name, _, signal in attacks:
            column, bias, total = self.targets.index(name), np.zeros(2 * n), 0.0
            for size in np.pad(signal, (0, _FADED_ROWS)):
                innovation = C @ bias + H[:, column] * size
                total += innovation @ precision @ innovation
                bias = A @ (bias - gain @ innovation) + G[:, column] * size
            found.append(float(total))
        return found

    def _signal(self, name: str, rows: int, random: np.random.Generator) -> np.ndarray:
        if name in self.network.switches:
            return np.ones(rows)
        unit = np.sqrt(MEASUREMENT)
        if name in self.network.actuators:
            unit = np.sqrt(PROCESS * DT) * GENERATOR_INERTIA / DT
        size = unit * np.exp(random.uniform(*np.log(_SIGMAS))) * random.choice([-1, 1])
        shapes = np.ones(rows), np.linspace(1, 2, rows), 1 + np.sin(np.arange(rows) / 40) / 2
        return size * shapes[random.choice(3, p=[0.6, 0.2, 0.2])]
