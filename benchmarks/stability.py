"""The paper's stability theorem by Monte Carlo, on two coupled pendulums with simulated attacks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nisme_jax.bank import pure as bank
from nisme_jax.bank.nise import Evidence
from nisme_jax.bank.split import make_bank
from nisme_jax.model.channels import Channel
from nisme_jax.model.noise import Initial, Noise
from nisme_jax.model.plant import Model
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row, Trace, read_rows

DT, PROCESS, MEASUREMENT = 0.05, 1e-5, 1e-4
START, SPREAD = np.array([0.5, 0.0, -0.4, 0.0]), np.array([0.2, 1.0, 0.2, 1.0])


class Errors(NamedTuple):
    """Each field has leading axes of runs and steps.

    Attributes:
        state, covariance: the state's error, and the filter's covariance of it.
        attack, attack_covariance: the same for (d1, d2): the gyro's offset and the torque.
        chi2: of the innovation, with 2 degrees of freedom.
    """

    state: np.ndarray
    covariance: np.ndarray
    attack: np.ndarray
    attack_covariance: np.ndarray
    chi2: np.ndarray


def _dynamics(x: Any, u: Any, *_: Any, xp: Any = jnp) -> Any:
    spring = 2 * xp.sin(x[2] - x[0])
    first, second = (-9 * xp.sin(x[i]) - 0.5 * x[i + 1] for i in (0, 2))
    return xp.array([x[1], first + spring + u[0], x[3], second - spring])


def _measurement(x: Any, *_: Any, xp: Any = jnp) -> Any:
    return xp.array([xp.sin(x[0]), x[1], xp.sin(x[2]), x[3]])


PROBLEM = Problem(
    Model(
        dynamics=_dynamics,
        measurement=_measurement,
        time="continuous",
        states=["angle_1", "rate_1", "angle_2", "rate_2"],
        inputs=["torque"],
        outputs=["reach_1", "gyro_1", "reach_2", "gyro_2"],
    ),
    Noise(PROCESS, MEASUREMENT),
    Initial(START, SPREAD**2),
    [Channel(sensor="gyro_2"), Channel(actuator="torque")],
)


def monte_carlo(runs: int, rows: int, *, attacked: bool = True, seed: int = 0) -> Errors:
    """The true mode's filter on runs that each start away from its initial estimate."""
    random, time = np.random.default_rng(seed), DT * np.arange(rows)
    attacks = attacked * np.stack([0.5 * np.cos(0.7 * time), 1 - 2 * np.sin(1.1 * time)], 1)
    command = np.sin(2 * time)
    x = START[:, None] + SPREAD[:, None] * random.normal(size=(4, runs))
    path = []
    for torque in command + attacks[:, 1]:
        path.append(x)
        x = _runge_kutta(x, [torque]) + np.sqrt(PROCESS * DT) * random.normal(size=x.shape)
    states = np.stack(path, -1)
    outputs = _measurement(states, xp=np) + np.sqrt(MEASUREMENT) * random.normal(size=states.shape)
    outputs[3] += attacks[:, 0]

    steps = read_rows(Trace(time=time, inputs=command, outputs=outputs[:, 0].T))
    modes = make_bank(PROBLEM, [["gyro_2", "torque"]])
    with arithmetic():
        found = jax.device_get(_filter(PROBLEM, modes, steps, outputs.transpose(1, 2, 0)))
    mean, covariance, delta, root, chi2 = (part[:, :, 0] for part in found)
    truth = np.stack([attacks[1:, 0], attacks[:-1, 1]], 1)
    error = mean - states.transpose(1, 2, 0)[:, 1:]
    return Errors(error, covariance, delta - truth, root @ root.mT, chi2)


def normalised(error: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """eᵀ P⁻¹ e, which follows χ² if the covariance is honest."""
    return (error * np.linalg.solve(covariance, error[..., None])[..., 0]).sum(-1)


def _runge_kutta(x: np.ndarray, u: list[float]) -> np.ndarray:
    k1 = _dynamics(x, u, xp=np)
    k2 = _dynamics(x + DT / 2 * k1, u, xp=np)
    k3 = _dynamics(x + DT / 2 * k2, u, xp=np)
    return x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + _dynamics(x + DT * k3, u, xp=np))


@jax.jit
def _filter(problem: Problem, modes: Any, rows: Row, outputs: jax.Array) -> tuple[jax.Array, ...]:
    def save(state: bank.State, found: Evidence) -> tuple[jax.Array, ...]:
        return found.state, state.beliefs.covariance, found.delta, found.delta_root, found.chi2

    return jax.vmap(lambda y: bank.scan(problem, modes, rows._replace(outputs=y), save)[1])(outputs)
