"""The EMPS positioning rig: a mass with viscous and dry friction, driven by a voltage.

The model and its values are those of Janot, Gautier and Brunot, "Data Set and Reference Models of
EMPS".
"""

import jax.numpy as jnp
from jax import Array


def dynamics(x: Array, u: Array, switches: Array, t: Array, params: dict) -> Array:
    _, velocity = x
    direction = jnp.tanh(velocity / params["creep"])  # a sign() that has a slope
    friction = params["viscous"] * velocity + params["dry"] * direction + params["offset"]
    return jnp.array([velocity, (params["gain"] * u[0] - friction) / params["mass"]])


def measurement(x: Array, u: Array, switches: Array, t: Array, params: dict) -> Array:
    return x[:1]
