"""The simulated plants and attacks that the benchmarks run on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.reference import Plant
from benchmarks.reference_plants import grid_plant, linear_plant
from nisme_jax.io.config import load_config
from nisme_jax.model.channels import Channel
from nisme_jax.model.noise import Initial, Noise
from nisme_jax.model.options import Options
from nisme_jax.model.plant import Model
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace
from nisme_jax.plants.grid import Grid
from nisme_jax.simulate import Scenario, Signal, simulate

CONFIGS = Path(__file__).parents[1] / "configs"
SENSORS = ("Pelec_26", "Pelec_53", "Pelec_54")
ACTUATORS = ("PM_14", "PM_15", "PM_16")
LINES = ("line_56_57", "line_59_60")
FULL_STEPS = 4000


@dataclass(frozen=True)
class Case:
    """A problem, how to estimate it and how to simulate it. `plant` is its NumPy twin, if any."""

    problem: Problem
    options: Options
    scenario: Scenario
    plant: Plant | None = None

    def simulate(self, seed: int = 0) -> tuple[Trace, dict[str, np.ndarray]]:
        return simulate(self.problem, self.scenario, seed)

    def with_options(self, **changes: Any) -> "Case":
        return replace(self, options=replace(self.options, **changes))

    def with_scenario(self, **changes: Any) -> "Case":
        return replace(self, scenario=replace(self.scenario, **changes))


def ieee68(steps: int = FULL_STEPS) -> Case:
    """`configs/ieee68.toml`, with its four phases squeezed or stretched over `steps`."""
    config = load_config(CONFIGS / "ieee68.toml", ["decision.rule=paper"])
    plant = grid_plant(config.problem, config.document["model"]["lines"])
    stretch, given = steps / FULL_STEPS, dict[str, Any](config.scenario.attacks)
    attacks = {
        name: [replace(s, start=s.start * stretch, end=s.end * stretch) for s in signals]
        for name, signals in given.items()
    }
    case = Case(config.problem, config.options, config.scenario, plant)
    return case.with_scenario(rows=steps + 1, duration=None, attacks=attacks)


def ring(buses: int, channels: int, steps: int) -> Case:
    """A ring under the 68-bus controller and noise: 2 `buses` states and 2^`channels` modes."""
    grid = _ring(buses)
    targets = [
        Channel(actuator=f"PL_{1 + k}") if k % 2 else Channel(sensor=f"Pelec_{1 + k}")
        for k in range(channels)
    ]
    angles = 0.2 * np.sin(np.arange(buses))
    start = Initial(np.append(angles, np.zeros(buses)), 1e-4)
    problem = Problem(grid.model(integrator="euler"), Noise(1e-6, 1e-8), start, targets)
    attacks = _in_turn(["Pelec_1", "PL_2"], [0.01, 10.0], 0.01 * steps)
    scenario = Scenario(rows=steps + 1, controller=grid.controller(list(angles)), attacks=attacks)
    return Case(problem, Options(rule="paper"), scenario)


def swinging_ring(steps: int, buses: int = 12) -> Case:
    """Light machines, let go up to a radian apart with no controller; 32 modes."""
    model = _ring(buses, ["line_3_4"]).model({"load_inertia": 2.0, "damping": 0.1})
    channels = [Channel(sensor="Pelec_2"), Channel(sensor="theta_5")]
    channels += [Channel(actuator="PM_1"), Channel(actuator="PL_6")]
    start = Initial(np.append(np.sin(np.arange(buses)), np.zeros(buses)), 1e-4)
    names = ["Pelec_2", "PM_1", "line_3_4", "theta_5"]
    scenario = Scenario(rows=steps + 1, attacks=_in_turn(names, [0.01, 1, 1, 0.01], 0.01 * steps))
    problem = Problem(model, Noise(1e-6, 1e-8), start, channels)
    return Case(problem, Options(rule="paper"), scenario)


def oscillators(steps: int, count: int = 10) -> Case:
    """Coupled Van der Pol oscillators on their limit cycle, with cubic sensors; 16 modes."""
    model = Model(
        dynamics=_van_der_pol,
        measurement=_cubic_sensors,
        time="continuous",
        states=_names("q", count) + _names("v", count),
        inputs=_names("force", count),
        outputs=_names("q", count) + _names("v", count) + _names("strain", count),
    )
    channels = [Channel(sensor="q1"), Channel(sensor="strain2")]
    channels += [Channel(actuator="force3"), Channel(actuator="force4")]
    start = Initial(np.append(2 * np.cos(np.arange(count)), np.zeros(count)), 1e-2)
    attacks = _in_turn(["q1", "force3", "strain2"], [0.02, 1.5, 0.05], 0.01 * steps)
    problem = Problem(model, Noise(1e-4, 1e-6), start, channels)
    return Case(problem, Options(rule="paper"), Scenario(rows=steps + 1, attacks=attacks))


def small(steps: int, seed: int = 0) -> Case:
    """A random stable plant of 4 states and 6 outputs; 3 sensors and an actuator give 16 modes."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(4, 4))
    model = Model.linear(
        A=A * random.uniform(0.6, 0.95) / abs(np.linalg.eigvals(A)).max(),
        B=random.normal(size=(4, 1)),
        C=random.normal(size=(6, 4)),
        time="discrete",
        states=_names("x", 4),
        inputs=["u"],
        outputs=_names("y", 6),
    )
    noise = Noise(1e-3 * 10 ** random.uniform(-1, 0, 4), 1e-2 * 10 ** random.uniform(-1, 0, 6))
    channels = [*(Channel(sensor=name) for name in _names("y", 3)), Channel(actuator="u")]
    problem = Problem(model, noise, Initial(0.0, 1.0), channels)
    attacks = _in_turn(["y1", "u", "y3"], [1, 1, 1], steps)
    scenario = Scenario(rows=steps + 1, inputs={"u": Signal(shape="random")}, attacks=attacks)
    return Case(problem, Options(rule="paper"), scenario, linear_plant(problem))


def _in_turn(names: Sequence[str], sizes: Sequence[float], duration: float) -> dict[str, Signal]:
    """One steady attack after another, between a clean start and a clean end."""
    span = duration / (len(names) + 2)
    return {
        name: Signal(size=size, start=k * span, end=(k + 1) * span)
        for k, (name, size) in enumerate(zip(names, sizes, strict=True), 1)
    }


def _ring(buses: int, switches: Sequence[str] = ()) -> Grid:
    lines = [(bus, bus % buses + 1) for bus in range(1, buses + 1)]
    return Grid(lines=lines, generators=range(1, buses + 1, 4), switches=switches)


def _names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{k}" for k in range(1, count + 1)]


def _van_der_pol(x: Any, u: Any, switches: Any, t: Any, params: Any) -> Any:
    q, v = jnp.split(x, 2)
    return jnp.concatenate([v, 3 * (1 - q**2) * v - q + 0.5 * (jnp.roll(q, 1) - q) + u])


def _cubic_sensors(x: Any, u: Any, switches: Any, t: Any, params: Any) -> Any:
    return jnp.concatenate([x, jnp.split(x, 2)[0] ** 3])
