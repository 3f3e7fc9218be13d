"""A plant with its noise and attack channels, as one step of a discrete-time system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.errors import InputError
from nisme_jax.model.channels import Channel, wire
from nisme_jax.model.mismatch import Mismatch, check_mismatch
from nisme_jax.model.noise import Initial, Noise, checked_covariance
from nisme_jax.model.plant import Model, as_floats, unchecked
from nisme_jax.model.trace import Row


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Problem:
    """All that is known before the data.

    It is a pytree: the noise, the initial estimate and the model's float parameters are leaves,
    so new values do not recompile. Change them with `dataclasses.replace`, also under `jax.grad`.
    `mismatch` is what `tune` learnt about the model's errors.
    """

    model: Model
    noise: Noise
    initial: Initial
    channels: Sequence[Channel] = ()
    mismatch: Mismatch = Mismatch()

    def __post_init__(self) -> None:
        model, n = self.model, len(self.model.states)
        noise = Noise(
            checked_covariance("noise.process", self.noise.process, model.process_noises or n),
            checked_covariance(
                "noise.measurement",
                self.noise.measurement,
                model.measurement_noises or len(model.outputs),
                definite=True,
            ),
        )
        mean = self.initial.mean
        if not isinstance(mean, jax.core.Tracer):
            mean = as_floats("initial.mean", mean)
        if mean.shape not in ((), (n,)):
            raise InputError(f"initial.mean has shape {mean.shape}. Give {n}, one for each state.")
        covariance = checked_covariance("initial.covariance", self.initial.covariance, n)
        object.__setattr__(self, "noise", noise)
        object.__setattr__(self, "initial", Initial(mean * np.ones(n), covariance))
        object.__setattr__(self, "channels", tuple(self.channels))
        wire(model, self.channels)
        check_mismatch(model, self.mismatch)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (self.model, self.noise, self.initial, self.mismatch), self.channels

    @classmethod
    def tree_unflatten(cls, channels: Any, parts: Sequence[Any]) -> "Problem":
        named = zip(("model", "noise", "initial", "mismatch"), parts, strict=True)
        return unchecked(cls, channels=channels, **dict(named))


def require_problem(given: Any) -> None:
    """Refuse what is easily passed in a problem's place."""
    if not isinstance(given, Problem):
        cure = "Pass its .problem." if hasattr(given, "problem") else "Make one with Problem(...)."
        raise InputError(f"the first argument is a {type(given).__name__}, not a Problem. {cure}")


def target_names(problem: Problem) -> tuple[str, ...]:
    """The names of all that can be attacked: the channels, then the switches."""
    return (*(channel.name for channel in problem.channels), *problem.model.switches)


def advance(
    problem: Problem,
    row: Row,
    state: Float[Array, "n"],
    attack: Float[Array, "p"],
    switches: Float[Array, "s"],
    noise: Float[Array, "w"] | None = None,
) -> Float[Array, "n"]:
    """The state at `row`, from the state, inputs and attack of the row before. Angles stay as is.

    `noise` is for a model with `process_noises`; it is held for the step.
    """
    model, wiring = problem.model, wire(problem.model, problem.channels)
    inputs = _add(row.held_inputs, wiring.inputs, attack)
    extra = _noise_argument(model.process_noises, noise)

    def flow(x: Array, t: Any) -> Array:
        result = model.dynamics(x, inputs, switches, t, model.params, *extra)
        return _add(_vector(result, x.dtype), wiring.states, attack)

    start, dt = row.start, row.dt
    k1 = flow(state, start)
    if model.time == "discrete":
        return k1
    if model.integrator == "euler":
        return state + dt * k1
    k2 = flow(state + dt / 2 * k1, start + dt / 2)
    k3 = flow(state + dt / 2 * k2, start + dt / 2)
    k4 = flow(state + dt * k3, row.time)
    return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def observe(
    problem: Problem,
    row: Row,
    state: Float[Array, "n"],
    attack: Float[Array, "p"],
    switches: Float[Array, "s"],
    noise: Float[Array, "v"] | None = None,
) -> Float[Array, "m"]:
    """The outputs at `row`. `noise` is for a model with `measurement_noises`."""
    model, wiring = problem.model, wire(problem.model, problem.channels)
    inputs = _add(row.inputs, wiring.inputs, attack)
    extra = _noise_argument(model.measurement_noises, noise)
    result = model.measurement(state, inputs, switches, row.time, model.params, *extra)
    return _add(_vector(result, state.dtype), wiring.outputs, attack)


def wrap(model: Model, names: Sequence[str], values: Any) -> Array:
    """`values`, whose last axis is `names`, with the model's angles brought into [-π, π]."""
    is_angle = np.isin(names, model.angles) if model.angles else np.zeros(0, bool)
    if not is_angle.any():
        return values
    return values - is_angle * 2 * jnp.pi * jnp.round(values / (2 * jnp.pi))


def _add(signal: Any, columns: np.ndarray, attack: Array) -> Array:
    return signal + (columns * attack).sum(-1) if columns.any() else jnp.asarray(signal)


def _vector(result: Any, dtype: Any) -> Array:
    return jnp.atleast_1d(jnp.asarray(result, dtype))


def _noise_argument(size: int, noise: Array | None) -> tuple[Array, ...]:
    if not size:
        return ()
    return (jnp.zeros(size) if noise is None else noise,)
