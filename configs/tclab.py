"""The Temperature Control Lab (APMonitor): two heaters side by side, each with a lagging sensor.

Temperatures are in degrees Celsius, heater commands in per cent.
"""

import jax.numpy as jnp
from jax import Array

KELVIN = 273.15
STEFAN_BOLTZMANN = 5.67e-8


def dynamics(x: Array, u: Array, switches: Array, t: Array, params: dict) -> Array:
    heaters, sensors = x[:2], x[2:]

    def gain_from(other: Array, area: float) -> Array:
        radiated = (other + KELVIN) ** 4 - (heaters + KELVIN) ** 4
        radiation = params["emissivity"] * STEFAN_BOLTZMANN * radiated
        return area * (params["U"] * (other - heaters) + radiation)

    power = (
        gain_from(params["ambient"], params["area"])
        + gain_from(heaters[::-1], params["shared_area"])
        + params["alpha"] * u
    )
    return jnp.concatenate([power / params["capacity"], (heaters - sensors) / params["tau"]])


def measurement(x: Array, u: Array, switches: Array, t: Array, params: dict) -> Array:
    return x[2:]
