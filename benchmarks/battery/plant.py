"""A plant with its controller, and the `Problem` that a user would write for it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

import nisme_jax as nisme

Params = Mapping[str, float]
Range = tuple[float, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """Equations, noise and a controller. Every sensor and actuator is a listed channel.

    Attributes:
        dynamics: `(xp, x, u, params)` to the derivative, or to the next state if time is discrete.
            `xp` is NumPy in the simulator and JAX's NumPy in the problem.
        measurement: the state to the outputs.
        control: the latest readings, and a set point of order 1 for each input, to the commands.
        states: each one's physical range.
        inputs: the range to which each command is clipped.
        sensors: each one's standard deviation.
        process_sd: of each state's noise: per √s, or per row if time is discrete.
        start: the mean of the first state, near an equilibrium.
        start_sd: its standard deviation.
        dt: seconds in a row.
        linear: whether the problem gives matrices in place of functions.
        periods: rows from one sample to the next, for sensors at a lower rate.
    """

    name: str
    dynamics: Callable[[ModuleType, Any, Any, Params], Sequence[Any]]
    measurement: Callable[[Any], Sequence[Any]]
    control: Callable[[np.ndarray, np.ndarray], Sequence[float]]
    params: Params
    states: Mapping[str, Range]
    inputs: Mapping[str, Range]
    sensors: Mapping[str, float]
    process_sd: Sequence[float]
    start: Sequence[float]
    start_sd: Sequence[float]
    dt: float
    time: str = "continuous"
    linear: bool = False
    periods: Mapping[str, int] = field(default_factory=dict)

    @cached_property
    def sensor_sd(self) -> np.ndarray:
        return np.array(list(self.sensors.values()))

    @cached_property
    def problem(self) -> nisme.Problem:
        """One object for all runs, so that its programs compile once."""
        channels = [nisme.Channel(sensor=name) for name in self.sensors]
        channels += [nisme.Channel(actuator=name) for name in self.inputs]
        noise = nisme.Noise(np.square(self.process_sd), np.square(self.sensor_sd))
        initial = nisme.Initial(np.array(self.start, float), np.square(self.start_sd))
        return nisme.Problem(self._model(), noise, initial, channels)

    def _model(self) -> nisme.Model:
        layout: dict[str, Any] = {
            "states": list(self.states),
            "inputs": list(self.inputs),
            "outputs": list(self.sensors),
            "time": self.time,
        }
        if self.linear:
            n = len(self.states)
            basis = np.eye(n + len(self.inputs))
            AB = np.array([self.dynamics(np, e[:n], e[n:], self.params) for e in basis]).T
            C = np.array([self.measurement(e) for e in np.eye(n)]).T
            return nisme.Model.linear(A=AB[:, :n], B=AB[:, n:], C=C, **layout)
        return nisme.Model(
            dynamics=lambda x, u, switches, t, params: jnp.array(self.dynamics(jnp, x, u, params)),
            measurement=lambda x, u, switches, t, params: jnp.array(self.measurement(x)),
            params=self.params,
            **layout,
        )
