"""A vehicle in the plane, dead-reckoned from its gyro and accelerometer, and seen by GPS."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def dynamics(x: Array, u: Array, switches: Array, t: Array, params: Any) -> Array:
    _, _, course, speed, gyro_bias, accel_bias = x
    yaw_rate, accel = u
    east, north = speed * jnp.sin(course), speed * jnp.cos(course)
    return jnp.array([east, north, gyro_bias - yaw_rate, accel - accel_bias, 0.0, 0.0])


def measurement(x: Array, u: Array, switches: Array, t: Array, params: Any) -> Array:
    return x[:4]
