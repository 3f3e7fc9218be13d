"""The grids, as plain arrays, and the problems that watch all of each."""

import tomllib
from typing import NamedTuple

import numpy as np

import nisme_jax as nisme
from benchmarks.cases import CONFIGS

PROCESS, MEASUREMENT, INITIAL = 1e-6, 1e-8, 1e-4
DAMPING, GENERATOR_INERTIA, LOAD_INERTIA = 1.0, 10.0, 100.0
_COUPLING = 1.5
_LINES_A_BUS, _GENERATORS_A_BUS = 411 / 300, 69 / 300
"""As in the IEEE 300-bus case."""


class Network(NamedTuple):
    """Buses are counted from 0 here, and from 1 in names. `measured` buses have a PMU."""

    lines: np.ndarray
    coupling: np.ndarray
    generators: np.ndarray
    angles: np.ndarray
    measured: np.ndarray

    @property
    def outputs(self) -> list[str]:
        buses = range(1, len(self.angles) + 1)
        return [f"{kind}_{bus}" for kind in ("Pelec", "theta", "f") for bus in buses]

    @property
    def present(self) -> np.ndarray:
        return np.tile(self.measured, 3)

    @property
    def actuators(self) -> list[str]:
        return [f"PM_{bus + 1}" for bus in self.generators]

    @property
    def switches(self) -> list[str]:
        return [f"line_{a + 1}_{b + 1}" for a, b in self.lines]

    def with_pmus(self, share: float, seed: int = 0) -> "Network":
        """With PMUs at that share of the buses, chosen at random."""
        order = np.random.default_rng(seed).permutation(len(self.angles))
        return self._replace(measured=order < share * len(order))


def ieee68() -> Network:
    """That of `configs/ieee68_all.toml`."""
    document = tomllib.loads((CONFIGS / "ieee68_all.toml").read_text(encoding="utf-8"))
    lines, generators = (np.array(document["model"][key]) - 1 for key in ("lines", "generators"))
    angles = np.array(document["initial"]["mean"][:68])
    return Network(lines, np.full(len(lines), _COUPLING), generators, angles, np.ones(68, bool))


def synthetic(buses: int, seed: int = 0) -> Network:
    """Buses scattered over a square, each tied to the nearest before it and some to a second."""
    random = np.random.default_rng(seed)
    places = random.uniform(size=(buses, 2))
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    lines = [(int(apart[bus, :bus].argmin()), bus) for bus in range(1, buses)]
    second = random.permutation(np.arange(2, buses))[: round(_LINES_A_BUS * buses) - len(lines)]
    lines += [(int(apart[bus, :bus].argsort()[1]), int(bus)) for bus in second]
    generators = np.sort(random.choice(buses, round(_GENERATORS_A_BUS * buses), replace=False))
    ends, coupling = np.array(lines), np.full(len(lines), _COUPLING)
    return Network(ends, coupling, generators, loading_angles(ends, seed), np.ones(buses, bool))


def loading_angles(lines: np.ndarray, seed: int = 0) -> np.ndarray:
    """Angles of three or four levels, 0.4 rad apart, that differ across every line."""
    random, buses = np.random.default_rng(seed), lines.max() + 1
    level = np.full(buses, -1)
    for bus in range(buses):
        beside = level[lines[(lines == bus).any(1)]]
        free = np.setdiff1d(np.arange(3), beside)
        level[bus] = random.choice(free) if len(free) else np.setdiff1d(np.arange(buses), beside)[0]
    return 0.4 * (level - 1)


def problem_of(network: Network, integrator: str = "euler") -> nisme.Problem:
    """Every sensor, generator and line is a target. The loads are not."""
    grid = nisme.Grid(
        lines=network.lines + 1, generators=network.generators + 1, switches=["line_*"]
    )
    model = grid.model({"coupling": network.coupling}, integrator=integrator)
    start = nisme.Initial(np.append(network.angles, 0 * network.angles), INITIAL)
    channels = [nisme.Channel(sensor="*"), nisme.Channel(actuator="PM_*")]
    return nisme.Problem(model, nisme.Noise(PROCESS, MEASUREMENT), start, channels)
