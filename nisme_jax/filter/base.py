"""One attack-free Kalman filter, and the small linear system that attacks add to it.

An attack biases the attack-free filter's prediction by U ζ, where U has few columns. The bias
obeys a linear system with no noise of its own, and the filter's innovations measure it. So all
that differs between attack hypotheses can be worked out on ζ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.filter.kalman import Kalman, Whitener, correct, kalman, whitener
from nisme_jax.filter.linalg import add_noise, cholesky, diagonal, gram, invert_lower, mm
from nisme_jax.model.linearise import Linear, linear_dynamics, linear_measurement
from nisme_jax.model.problem import Problem, advance, observe
from nisme_jax.model.trace import Row

TOLERANCE = 3e-3
"""The relative error in the gains up to which they are held and shared."""


class Basis(NamedTuple):
    """U, and a left inverse of it."""

    columns: Float[Array | np.ndarray, "*groups n r"]
    dual: Float[Array | np.ndarray, "*groups r n"]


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
    carried = mm(motion.state, root)
    predicted = add_noise(mm(carried, carried.T), motion.noise)
    white = whitener(output.noise, ~jnp.isnan(row.outputs))
    prior = cholesky(predicted)
    update = kalman(prior, white(mm(output.state, prior)))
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
    return same & (jnp.abs(rows.dt - base.dt) <= 1e-4 * base.dt)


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


def memory(transition: Float[Array, "k k"], sd: Float[Array, "k"]) -> Array:
    """About how many rows a filter remembers an error, from its error's `transition`."""

    def double(power: Array, span: Array) -> tuple[Array, Array]:
        size = jnp.nan_to_num(jnp.sqrt((power**2).sum(1).max()), nan=1.0)
        return jnp.where(size > 1e-9, mm(power, power), 0), span * jnp.minimum(size, 1) ** 2

    sd = sd + _tiny(sd)
    spans = 2.0 ** jnp.arange(10)
    return 1 + jax.lax.scan(double, transition * sd / sd[:, None], spans)[1].sum()


def base_memory(base: Base) -> Array:
    """`memory` of the attack-free filter."""
    transition = base.motion.state - mm(
        base.motion.state, correct(base.update, base.white(base.output.state))[0]
    )
    return memory(transition, base.prior_sd)


def _tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny ** 0.5)
