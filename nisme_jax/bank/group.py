"""One row for a group of modes that have the same switches and share a linearisation.

The best mode, the anchor, runs through the nonlinear model. Each mode's state is the anchor's
plus U z, and its covariance is the attack-free filter's plus U Σ Uᵀ. The unknown-input update of
`unknowns.py` runs on z and Σ. Arrays in the hot loop have the modes on their last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nisme_jax.backend.compiling import in_batches
from nisme_jax.backend.linalg import cholesky, invert_lower, mm
from nisme_jax.bank.base import (
    Base,
    Basis,
    base_gains,
    drift,
    faded,
    relative_change,
)
from nisme_jax.bank.nise import LOG_2PI, Belief, innovation_of
from nisme_jax.bank.split import Bank
from nisme_jax.bank.unknowns import fit, loads, past_variance, visibility
from nisme_jax.kalman.update import correct, kalman
from nisme_jax.model.problem import Problem, advance, observe, wrap
from nisme_jax.model.trace import Row


class Means(NamedTuple):
    """The anchor's state and direct attack, and each mode's z and direct attack."""

    anchor: Float[Array, "n"]
    anchor_direct: Float[Array, "p"]
    offsets: Float[Array, "r modes"]
    direct: Float[Array, "p modes"]


class Spreads(NamedTuple):
    """Square roots of the attack-free covariance and of each mode's cov(z, direct attack)."""

    base: Float[Array, "n n"]
    roots: Float[Array, "modes r+p r+w"]
    vague: Bool[Array, "modes p"]


class Doubts(NamedTuple):
    """For each mode, the parts of its evidence that do not depend on the data."""

    state_variance: Float[Array, "modes n"]
    direct_variance: Float[Array, "modes p"]
    direct_vague: Bool[Array, "modes p"]
    past_variance: Float[Array, "modes p"]
    past_vague: Bool[Array, "modes p"]
    delta_root: Float[Array, "modes w w"]
    delta_seen: Bool[Array, "modes w"]
    volume: Float[Array, "modes"]
    dof: Float[Array, "modes"]
    blind: Bool[Array, "modes"]
    constant: Float[Array, "modes"]


class Gains(NamedTuple):
    """All that a row's means need, and that can be held.

    Attributes:
        predict: from (z, direct attack) to the predicted bias ζ.
        project: from the updated (ζ, direct attack) to z.
        response: from a mode's compressed innovation to (its correction of ζ, δ, its residual).
        probe_sd: the largest standard deviations of (state, attack) among the modes.
        leak: the bias that falls outside U on one row, in standard deviations.
        change: of the covariances on this row, relative to themselves.
    """

    base: Base
    predict: Float[Array, "r r+p"]
    project: Float[Array, "r r+p"]
    response: Float[Array, "r+p outputs modes"]
    doubts: Doubts
    probe_sd: Float[Array, "n+p"]
    leak: Float[Array, ""]
    change: Float[Array, ""]


class Trail(NamedTuple):
    """What one row leaves behind, for the mode estimator to pick from."""

    means: Means
    delta: Float[Array, "w modes"]
    past: Float[Array, "p modes"]
    chi2: Float[Array, "modes"]
    log_likelihood: Float[Array, "modes"]
    innovation: Float[Array, "m"]
    drift: Float[Array, ""]


def refresh(
    problem: Problem, modes: Bank, basis: Basis, means: Means, spreads: Spreads, row: Row
) -> tuple[Spreads, Gains]:
    """Step the covariances to `row`, linearised at the anchor."""
    r, p = len(basis.dual), len(means.direct)
    switches = jnp.asarray(modes.switches[0])
    base = base_gains(
        problem, basis, row, means.anchor, means.anchor_direct, switches, spreads.base
    )
    motion, output = base.motion, base.output
    moved = jnp.concatenate([mm(motion.state, basis.columns), motion.attack], 1)
    predict, project = mm(basis.dual, moved), mm(basis.dual, base.shift)
    effects = jnp.concatenate([output.attack, mm(output.state, motion.attack)], 1)
    variance = (base.root**2).sum(1)
    eye, sensing = jnp.eye(r + p, dtype=moved.dtype), base.sensing[:, :r]
    compressed = jnp.concatenate([base.sensing[:, r:], mm(sensing, predict[:, r:])], 1)

    def one(given: tuple[Bank, Array, Array]) -> tuple[Array, Array, Doubts, Array]:
        mode, root, vague = given
        carried = mm(predict, root)
        prior = cholesky(mm(carried, carried.T))
        update = kalman(prior, mm(sensing, prior))
        visible = visibility(mode, effects, motion.attack, base.white, output.noise)
        result = fit(update, mode, visible, compressed, predict[:, r:], eye)
        tie = mm(sensing, mm(carried, root[r:].T))
        dof = (base.white.present.sum() - visible.seen.sum()).astype(eye.dtype)
        log_det = base.update.log_det + base.white.log_det + result.log_det - visible.log_det
        new = jnp.concatenate([mm(project, result.root), result.root[r:]])
        doubts = Doubts(
            state_variance=variance + (mm(new[:r].T, basis.columns.T) ** 2).sum(0),
            direct_variance=(new[r:] ** 2).sum(1),
            direct_vague=loads(mode.direct, result.vague),
            past_variance=past_variance(mode, result, root[r:], tie),
            past_vague=vague | loads(mode.delayed, result.vague),
            delta_root=result.delta_root,
            delta_seen=visible.seen,
            volume=visible.log_det,
            dof=dof,
            blind=visible.blind,
            constant=log_det + dof * LOG_2PI,
        )
        response = jnp.concatenate([result.correction, result.delta, result.residual])
        return new, response, doubts, (result.root**2).sum(1)

    given = modes, spreads.roots, spreads.vague
    roots, response, doubts, fitted = in_batches(one, given, (r + p) ** 2)

    before, after, fitted, past = jax.lax.stop_gradient(
        ((spreads.roots**2).sum(2), (roots**2).sum(2), fitted, doubts.past_variance)
    )
    squares, own = basis.columns**2, base.prior_sd**2
    state_sd = jnp.sqrt(own + mm(squares, after[:, :r].max(0)))
    attack_sd = jnp.sqrt(jnp.where(doubts.past_vague, 0, past).max(0))
    carried_sd = jnp.concatenate([before[:, :r].max(0) ** 0.5, attack_sd])
    lost = jnp.concatenate(
        [
            (moved - mm(basis.columns, predict)) * carried_sd,
            (base.shift - mm(basis.columns, project)) * fitted.max(0) ** 0.5,
        ],
        1,
    )
    floor = jnp.concatenate([mm(basis.dual**2, own), jnp.zeros(p, own.dtype)])
    gains = Gains(
        base=base,
        predict=predict,
        project=project,
        response=response.transpose(2, 1, 0),
        doubts=doubts,
        probe_sd=jax.lax.stop_gradient(jnp.concatenate([state_sd, attack_sd])),
        leak=jax.lax.stop_gradient(jnp.sqrt(((lost**2).sum(1) / own).max())),
        change=jnp.maximum(base.change, relative_change(before + floor, after + floor)),
    )
    return Spreads(base.root, roots, doubts.direct_vague), gains


def follow(
    problem: Problem, modes: Bank, basis: Basis, means: Means, gains: Gains, row: Row, turn: Array
) -> Trail:
    """Step the means to `row`. `turn` is the row's number, which varies the error test."""
    base, switches = gains.base, jnp.asarray(modes.switches[0])
    r, (p, w) = len(means.offsets), modes.direct.shape[1:]
    predicted = advance(problem, row, means.anchor, means.anchor_direct, switches)
    expected = observe(problem, row, predicted, jnp.zeros(p), switches)
    innovation, _ = innovation_of(problem, row, expected)
    correction, whitened = correct(base.update, base.white(innovation))
    compressed = mm(base.compress.T, whitened)
    common = ((whitened - mm(base.compress, compressed)) ** 2).sum()

    apart = jnp.concatenate([means.offsets, means.direct - means.anchor_direct[:, None]])
    bias = mm(gains.predict, apart)
    own = compressed[:, None] - mm(base.sensing[:, :r], bias)
    outputs = (gains.response * own[:, None]).sum(0)
    delta = outputs[r : r + w]
    direct, late = ((v.transpose(2, 1, 0) * delta[:, None]).sum(0) for v in modes[1:])
    chi2 = common + (outputs[r + w :] ** 2).sum(0)
    log_likelihood = -(chi2 + gains.doubts.constant) / 2

    fitted = jnp.concatenate([bias + outputs[:r], direct])
    best = (chi2 - 4 * gains.doubts.dof).argmin()
    anchor = predicted + correction + mm(base.shift, fitted[:, best])
    new = Means(
        anchor=wrap(problem.model, problem.model.states, anchor),
        anchor_direct=direct[:, best],
        offsets=mm(gains.project, fitted - fitted[:, best, None]),
        direct=direct,
    )
    test = jax.lax.stop_gradient((problem, basis, means, gains, late[:, best], innovation))
    error = _drift(*test, switches, row, turn)
    return Trail(new, delta, means.direct + late, chi2, log_likelihood, innovation, error)


def _drift(
    problem: Problem,
    basis: Basis,
    means: Means,
    gains: Gains,
    late: Array,
    innovation: Array,
    switches: Array,
    row: Row,
    turn: Array,
) -> Array:
    """Test the Jacobians at the anchor, at the mode farthest from it, or at each mode in turn."""
    n, count = len(means.anchor), means.offsets.shape[1]
    farthest = (means.offsets**2).sum(0).argmax()
    mode = jnp.where(turn % 2 == 1, farthest, turn // 4 % count)
    away = jnp.where(turn % 4 == 0, 0, mm(basis.columns, means.offsets[:, mode]))
    attack = jnp.where(turn % 4 == 0, means.anchor_direct, means.direct[:, mode])
    signs = jnp.asarray(np.random.default_rng(0).choice([-1.0, 1.0], (7, len(gains.probe_sd))))
    probe = signs[turn % 7] * gains.probe_sd.at[n:].add(jnp.abs(late))
    error = drift(problem, gains.base, row, (means.anchor + away, attack, switches), probe)
    angles = np.isin(problem.model.outputs, problem.model.angles)
    if angles.any():  # a mode that is half a turn off would wrap its innovation the other way
        beyond = jnp.abs(innovation - mm(gains.base.output.state, away)) > jnp.pi
        error = jnp.where((beyond & angles).any(), jnp.inf, error)
    return error


def group_echo(modes: Bank, gains: Gains, echo: Float[Array, "r+p modes"]) -> tuple[Array, Array]:
    """One row of an error in (z, direct attack) through each mode's filter; see `faded`."""
    r, w = len(gains.predict), modes.direct.shape[2]
    bias = mm(gains.predict, echo)
    pull = -(gains.response[:, : r + w] * mm(gains.base.sensing[:, :r], bias)[:, None]).sum(0)
    direct = (modes.direct.transpose(2, 1, 0) * pull[r:, None]).sum(0)
    offsets = mm(gains.project, jnp.concatenate([bias + pull[:r], direct]))
    scaled, fading = faded(echo[:r], offsets)
    return jnp.concatenate([scaled, direct / jnp.exp(fading)]), fading


def expand(problem: Problem, basis: Basis, means: Means, spreads: Spreads) -> Belief:
    """Each mode's own belief, for the exact step to go on from."""
    (n, r), p = basis.columns.shape, len(means.direct)

    def one(offset: Array, direct: Array, root: Array, vague: Array) -> Belief:
        extra, attack = mm(basis.columns, root[:r]), root[r:]
        lower = cholesky(mm(spreads.base, spreads.base.T) + mm(extra, extra.T))
        explained = mm(invert_lower(lower), extra)
        tied = mm(attack, explained.T)
        rest = mm(attack, attack.T) - mm(tied, tied.T)
        strengths, axes = jnp.linalg.eigh(rest)
        w = root.shape[1] - r
        own = (axes * jnp.sqrt(strengths.clip(0)))[:, p - w :]
        mean = wrap(problem.model, problem.model.states, means.anchor + mm(basis.columns, offset))
        return Belief(mean, direct, jnp.block([[lower, jnp.zeros((n, w))], [tied, own]]), vague)

    return jax.lax.map(lambda parts: one(*parts), (means.offsets.T, means.direct.T, *spreads[1:]))
