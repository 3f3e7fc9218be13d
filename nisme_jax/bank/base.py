"""One attack-free Kalman filter, and the small linear system that attacks add to it.

An attack biases the attack-free filter's prediction by U ζ, where U has few columns. The bias
obeys a linear system with no noise of its own, and the filter's innovations measure it. So all
that differs between attack hypotheses can be worked out on ζ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.backend.linalg import add_noise, cholesky, diagonal, gram, invert_lower, mm
from nisme_jax.kalman.update import Kalman, Whitener, correct, kalman, whitener
from nisme_jax.model.linearise import Linear, linear_dynamics, linear_measurement
from nisme_jax.model.problem import Problem, advance, observe
from nisme_jax.model.trace import Row

TOLERANCE = 3e-3
"""The relative error in the gains up to which they are held and shared."""
SAME_STEP = 1e-4
"""Time steps within this share of each other count as one."""


class Basis(NamedTuple):
    """U, and a left inverse of it."""

    columns: Float[Any, "*groups n r"]
    dual: Float[Any, "*groups r n"]


class Base(NamedTuple):
    """The attack-free filter's gains on one row.

    Attributes:
        root: of the updated covariance.
        sensing: how (ζ, direct attack) shows in the compressed innovation, whose noise is I.
        compress: from the whitened innovation to the compressed one; orthonormal columns.
        shift: how (ζ, direct attack) moves the updated state.
        prior_sd: of the predicted state.
        change: how much the covariance changed on this row, relative to itself.
    """

    motion: Linear
    output: Linear
    white: Whitener
    update: Kalman
    root: Float[Array, "n n"]
    sensing: Float[Array, "r+p r+p"]
    compress: Float[Array, "m+n r+p"]
    shift: Float[Array, "n r+p"]
    prior_sd: Float[Array, "n"]
    change: Float[Array, ""]
    dt: Float[Array, ""]


def base_gains(
    problem: Problem,
    basis: Basis,
    row: Row,
    state: Array,
    attack: Array,
    switches: Array,
    root: Array,
) -> Base:
    """One step of the covariance whose square root is `root`, linearised at `state`."""
    motion = linear_dynamics(problem, row, state, attack, switches)
    output = linear_measurement(problem, row, motion.value, 0 * attack, switches)

    def along(function: Callable[[Array], Array], at: Array, columns: Array) -> Array:
        """The Jacobian times `columns`. A plant's own equations are mostly far sparser than it."""
        return jax.vmap(jax.linearize(function, at)[1], 1, 1)(columns)

    if problem.model.is_integrated:
        carried = mm(motion.state, root)
    else:
        carried = along(lambda x: advance(problem, row, x, attack, switches), state, root)
    predicted = add_noise(mm(carried, carried.T), motion.noise)
    white = whitener(output.noise, ~jnp.isnan(row.outputs))
    prior = cholesky(predicted)
    sensed = along(lambda x: observe(problem, row, x, 0 * attack, switches), motion.value, prior)
    update = kalman(prior, white(sensed))
    updated = update.root()
    effects = white(jnp.concatenate([mm(output.state, basis.columns), output.attack], 1))
    absorbed, signature = correct(update, effects)
    lower = cholesky(gram(signature))
    return Base(
        motion=motion,
        output=output,
        white=white,
        update=update,
        root=updated,
        sensing=lower.T,
        compress=mm(signature, invert_lower(lower).T),
        shift=jnp.pad(basis.columns, ((0, 0), (0, len(attack)))) - absorbed,
        prior_sd=jnp.sqrt(jax.lax.stop_gradient(diagonal(predicted)) + _tiny(root)),
        change=relative_change((root**2).sum(1), (updated**2).sum(1)),
        dt=jnp.asarray(row.dt),
    )


def relative_change(before: Array, after: Array) -> Array:
    """The largest change among variances, as a share of their size."""
    change = jnp.abs(after - before) / (jnp.maximum(after, before) + _tiny(after))
    return jax.lax.stop_gradient(change.max(initial=0))


def same_timing(problem: Problem, base: Base, rows: Row) -> Array:
    """For each of `rows`: whether it has the step and the sensors that `base` was made for."""
    same = (~jnp.isnan(rows.outputs) == base.white.present).all(-1)
    if problem.model.time == "discrete":
        return same
    return same & (jnp.abs(rows.dt - base.dt) <= SAME_STEP * base.dt)


def drift(
    problem: Problem, base: Base, row: Row, point: tuple[Array, Array, Array], probe: Array
) -> Array:
    """How far the Jacobians at `point` (state, attack, switches) are from those of `base`.

    `probe` is a direction in (state, attack), about one standard deviation long in each entry.
    The result is in standard deviations too.
    """
    (state, attack, switches), n = point, len(point[0])
    along, push = probe[:n], probe[n:]
    ahead, moved = jax.jvp(
        lambda x, d: advance(problem, row, x, d, switches), (state, attack), (along, push)
    )
    _, sensed = jax.jvp(
        lambda x, d: observe(problem, row, x, d, switches), (ahead, 0 * attack), (along, push)
    )
    moved -= mm(base.motion.state, along) + mm(base.motion.attack, push)
    sensed -= mm(base.output.state, along) + mm(base.output.attack, push)
    return jnp.maximum(jnp.abs(moved / base.prior_sd).max(), jnp.abs(base.white(sensed)).max())


def first_echo(size: int) -> np.ndarray:
    """An arbitrary error, to pass through a filter row after row and see how fast it fades."""
    return np.random.default_rng(1).choice([-1.0, 1.0], size) * np.linspace(0.5, 1, size)


def base_echo(base: Base, echo: Float[Array, "n"]) -> tuple[Array, Array]:
    """One row of an error, in standard deviations, through the attack-free filter."""
    ahead = mm(base.motion.state, echo * base.prior_sd)
    left = ahead - correct(base.update, base.white(mm(base.output.state, ahead)))[0]
    return faded(echo, left / base.prior_sd)


def faded(before: Array, after: Array) -> tuple[Array, Array]:
    """`after`, scaled back up along its first axis, and the logarithm of how much it shrank."""
    after = after + 1e-4 * first_echo(len(after)).reshape(-1, *[1] * (after.ndim - 1))
    size = jnp.abs(after).max(0)
    return after / size, jnp.log(size / jnp.abs(before).max(0))


def memory(fading: Array) -> Array:
    """About how many rows a filter remembers an error, from its mean fading per row."""
    return 1 / jnp.maximum(1 - jnp.exp(2 * fading), 1e-3)


def _tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny ** 0.5)
