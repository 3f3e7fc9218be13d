"""The bank with shared and held gains, a block of rows at a time.

A block runs on the gains it inherits if they have settled, its steps and sensors are theirs, and
the Jacobians pass the test on every row. Otherwise it runs again with new gains on each row.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from nisme_jax.backend.compiling import in_blocks, in_rows, program
from nisme_jax.backend.devices import AXIS, merge, spread
from nisme_jax.backend.linalg import mm
from nisme_jax.bank.base import TOLERANCE, Basis, base_echo, first_echo, memory, same_timing
from nisme_jax.bank.choice import Ballot, Chosen, choose
from nisme_jax.bank.group import Doubts, Gains, Means, Spreads, Trail, follow, group_echo, refresh
from nisme_jax.bank.nise import Evidence, initial_root, nise_init
from nisme_jax.bank.plan import Plan
from nisme_jax.bank.split import Bank
from nisme_jax.model.problem import Problem, wrap
from nisme_jax.model.trace import Row, row_at

BLOCK = 16
_LEAK_WEIGHT = 0.5
"""The anchor is updated outside the basis too, so a leak reaches the estimates only in part."""


class Shared(NamedTuple):
    """The groups' filters, stacked, with the gains of their last row.

    A family of consecutive groups shares all but its `means`.
    The echoes are errors whose fading gives `memory`, by which errors in the gains add up.
    """

    means: Means
    spreads: Spreads
    gains: Gains
    memory: Float[Array, "families"]
    base_echo: Float[Array, "families n"]
    echo: Float[Array, "families r+p modes"]


class Outcome(NamedTuple):
    """Of each block: whether it ran, whether with new gains, and its two errors."""

    done: Bool[Array, ""]
    fresh: Bool[Array, ""]
    drift: Float[Array, ""]
    leak: Float[Array, ""]


@program
def start_shared(problem: Problem, plan: Plan, row: Row, mesh: Mesh) -> Shared:
    """The groups at the first row. Their gains are placeholders that have not settled."""
    on_devices = spread(lambda plan, whole: (_start(whole[0], plan, whole[1]), None), mesh)
    return on_devices(plan._replace(slot=None, tied=None), (problem, row))[0]


def _start(problem: Problem, plan: Plan, row: Row) -> Shared:
    mean, lower = jnp.asarray(problem.initial.mean), initial_root(problem)
    (families, n, r), (groups, _, p, w) = plan.basis.columns.shape, plan.bank.direct.shape

    def one(mode: Any) -> tuple[Array, Array, Array]:
        belief = nise_init(problem, mode, row, mean, lower)
        sd = jnp.sqrt(jax.lax.stop_gradient(belief.root[n:] ** 2).sum(1))
        return belief.direct, jnp.zeros((r + p, r + w)).at[r:, 0].set(sd), belief.vague

    direct, roots, vague = jax.vmap(jax.vmap(one))(plan.bank)
    offsets = jnp.zeros((groups, r, direct.shape[1]))
    means = Means(jnp.tile(mean, (groups, 1)), jnp.zeros((groups, p)), offsets, direct.mT)
    spreads = Spreads(jnp.tile(lower, (families, 1, 1)), *plan.leaders((roots, vague)))
    return unsettled(problem, plan, means, spreads, row)


def unsettled(problem: Problem, plan: Plan, means: Means, spreads: Spreads, row: Row) -> Shared:
    """Filters whose next block computes new gains."""
    plan = plan._replace(slot=None, tied=None)
    shapes = _refresh.eval_shape(problem, plan, means, spreads, row)[1]
    gains = jax.tree.map(lambda s: jnp.ones(s.shape, s.dtype), shapes)
    n, (families, modes, size, _) = means.anchor.shape[1], spreads.roots.shape
    echoes = (
        jnp.tile(first_echo(n), (families, 1)),
        jnp.tile(first_echo(size)[:, None], (families, 1, modes)),
    )
    return Shared(means, spreads, gains, jnp.ones(families), *echoes)


@jax.jit
def _refresh(
    problem: Problem, plan: Plan, means: Means, spreads: Spreads, row: Row
) -> tuple[Spreads, Gains]:
    """Each family's gains are those of its first group."""
    bank, means = plan.leaders((plan.bank, means))
    return _each(partial(refresh, problem, row=row), bank, plan.basis, means, spreads)


@jax.jit
def _follow(
    problem: Problem, plan: Plan, means: Means, gains: Gains, row: Row, turn: Array
) -> Trail:
    def family(bank: Bank, means: Means, basis: Basis, gains: Gains) -> Trail:
        def group(switches: Array, means: Means) -> Trail:
            own = jax.tree.map(lambda leaf: leaf[0], bank)._replace(switches=switches)
            return follow(problem, own, basis, means, gains, row, turn)

        return _each(group, bank.switches, means)

    return in_rows(_each(family, *in_blocks((plan.bank, means), plan.kin), plan.basis, gains))


def _each(function: Callable[..., Any], *stacks: Any) -> Any:
    """`vmap`. A stack of one gets plain products, which are quicker than batched ones."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(function)(*stacks)
    alone = function(*jax.tree.map(lambda leaf: leaf[0], stacks))
    return jax.tree.map(lambda leaf: leaf[None], alone)


def _block(
    problem: Problem,
    plan: Plan,
    state: Shared,
    rows: Row,
    turns: Int[Array, "rows"],
    valid: Bool[Array, "rows"],
    strict: Bool[Array, ""],
    worst: Callable[[Array], Array],
    finish: Callable[[Trail, Doubts], Any],
) -> tuple[Shared, Outcome, Any]:
    """`worst` is the maximum over devices. `finish` reduces the rows' trails and doubts, which
    have one row when they are held. If `strict`, a block that fails is not done."""
    plan = plan._replace(slot=None, tied=None)

    def error(values: Array, span: Array) -> Array:
        scaled = jnp.nan_to_num(values * span, nan=jnp.inf)
        return worst(jnp.where(valid[:, None], scaled, 0).max())

    def drift(trail: Trail, span: Array) -> Array:
        return error(trail.drift + 0 * trail.log_likelihood.sum(2), span.repeat(plan.kin))

    def hold(state: Shared) -> tuple[Means, Array, Any]:
        def one(means: Means, step: tuple[Row, Array]) -> tuple[Means, Trail]:
            trail = _follow(problem, plan, means, state.gains, *step)
            return trail.means, trail

        means, trail = jax.lax.scan(one, state.means, (rows, turns))
        fixed = jax.tree.map(lambda leaf: leaf[None], state.gains.doubts)
        return means, drift(trail, state.memory), finish(trail, fixed)

    def renew(state: Shared) -> tuple[Shared, Outcome, Any]:
        @jax.checkpoint
        def one(state: Shared, step: tuple[Row, Array]) -> tuple[Shared, Any]:
            spreads, gains = _refresh(problem, plan, state.means, state.spreads, step[0])
            trail = _follow(problem, plan, state.means, gains, *step)
            fixed = jax.lax.stop_gradient(gains)
            outer, outer_fading = jax.vmap(base_echo)(fixed.base, state.base_echo)
            inner, inner_fading = jax.vmap(group_echo)(plan.leaders(plan.bank), fixed, state.echo)
            fading = jnp.column_stack([outer_fading, inner_fading])
            kept = trail, gains.doubts, gains.leak, fading
            return Shared(trail.means, spreads, gains, state.memory, outer, inner), kept

        new, (trail, doubts, leak, fading) = jax.lax.scan(one, state, (rows, turns))
        span = memory(fading[BLOCK // 4 :].mean(0).max(1))
        errors = drift(trail, span), error(_LEAK_WEIGHT * leak, span)
        done = (jnp.maximum(*errors) <= TOLERANCE) | ~strict
        new = _where(done, new._replace(memory=span), state)
        return new, Outcome(done, valid[0], *errors), finish(trail, doubts)

    timing = jax.vmap(same_timing, (None, 0, None))(problem, state.gains.base, rows) | ~valid
    settled = timing.all() & (state.gains.change * state.memory <= TOLERANCE / 3).all()
    held = jax.jit(jax.checkpoint(hold))
    nothing = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), held.eval_shape(state))
    skip = worst(1.0 * ~settled) > 0
    means, held_drift, result = jax.lax.cond(skip | ~valid[0], lambda _: nothing, held, state)
    outcome = Outcome(valid[0], jnp.array(False), held_drift, 0 * held_drift)
    return jax.lax.cond(
        valid[0] & (skip | (held_drift > TOLERANCE)),
        jax.checkpoint(renew),
        lambda state: (state._replace(means=_where(valid[0], means, state.means)), outcome, result),
        state,
    )


def _where(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _evidence(problem: Problem, plan: Plan, trail: Trail, doubts: Doubts, index: Array) -> Evidence:
    """One filter's evidence on each row; `index` counts through the groups' modes."""
    count = trail.means.offsets.shape[3]

    def one(row: Array, group: Array, mode: Array) -> Evidence:
        at, family = jnp.minimum(row, len(doubts.dof) - 1), group // plan.kin
        doubt = jax.tree.map(lambda leaf: leaf[at, family, mode], doubts)
        columns = jnp.asarray(plan.basis.columns)[family]
        away = mm(columns, trail.means.offsets[row, group, :, mode])
        return Evidence(
            log_likelihood=trail.log_likelihood[row, group, mode],
            chi2=trail.chi2[row, group, mode],
            dof=doubt.dof,
            innovation=trail.innovation[row, group],
            state=wrap(problem.model, problem.model.states, trail.means.anchor[row, group] + away),
            state_variance=doubt.state_variance,
            direct=trail.means.direct[row, group, :, mode],
            direct_variance=doubt.direct_variance,
            direct_vague=doubt.direct_vague,
            past=trail.past[row, group, :, mode],
            past_variance=doubt.past_variance,
            past_vague=doubt.past_vague,
            delta=trail.delta[row, group, :, mode],
            delta_root=doubt.delta_root,
            delta_seen=doubt.delta_seen,
            volume=doubt.volume,
            blind=doubt.blind,
            diverged=jnp.array(False),
        )

    return jax.vmap(one)(jnp.arange(len(index)), index // count, index % count)


@program
def run_shared(
    problem: Problem,
    plan: Plan,
    state: Shared,
    ballot: Ballot,
    rows: Row,
    span: Any,
    mesh: Mesh,
) -> tuple[Shared, tuple[Ballot, Chosen, Outcome]]:
    """Step through whole blocks of `rows`.

    `span` holds the first row's number, how many count, and whether to stop at a block that fails.
    """

    def on_device(split: Any, whole: Any) -> tuple[Shared, tuple[Ballot, Chosen, Outcome]]:
        (plan, state), (problem, ballot, rows, span) = split, whole
        index = jnp.arange(len(rows.time))

        def body(carry: Any, block: Any) -> Any:
            (state, before, going), (rows, turns, valid) = carry, block

            def finish(trail: Trail, doubts: Doubts) -> tuple[Ballot, Chosen]:
                scores = trail.log_likelihood.reshape(BLOCK, -1)
                blind = doubts.blind.repeat(plan.kin, 1).reshape(len(doubts.blind), -1)
                blind = jnp.broadcast_to(blind, scores.shape)
                pick = partial(_evidence, problem, plan, trail, doubts)
                return choose(before, scores, blind, valid, pick)

            worst = partial(jax.lax.pmax, axis_name=AXIS)
            state, outcome, (after, chosen) = _block(
                problem, plan, state, rows, turns, valid & going, span[2] > 0, worst, finish
            )
            return (state, _where(outcome.done, after, before), outcome.done), (chosen, outcome)

        blocks = in_blocks((rows, span[0] + index, index < span[1]), BLOCK)
        (state, ballot, _), (chosen, outcome) = jax.lax.scan(body, (state, ballot, True), blocks)
        chosen = in_rows(chosen)
        return state, (ballot, chosen._replace(evidence=merge(chosen.evidence)), outcome)

    return spread(on_device, mesh)(
        (plan._replace(slot=None, tied=None), state), (problem, ballot, rows, span)
    )


def log_likelihoods(
    problem: Problem, plan: Plan, rows: Row, save: Callable[[Evidence], Any]
) -> tuple[Any, Array]:
    """`save` of the evidence, whose axes are (steps, modes), and whether the error tests passed.

    Memory under `jax.grad` grows with the square root of the number of rows.
    """
    steps = len(rows.time) - 1
    inner = int(np.ceil((steps / BLOCK) ** 0.5))
    index = jnp.arange(-(-steps // (inner * BLOCK)) * inner * BLOCK)
    padded = row_at(jax.tree.map(jnp.asarray, rows), jnp.minimum(index + 1, steps))

    def finish(trail: Trail, doubts: Doubts) -> Any:
        def one(slot: Array) -> Evidence:
            return _evidence(problem, plan, trail, doubts, jnp.full(BLOCK, slot))

        return save(jax.vmap(one, out_axes=1)(plan.slot))

    @jax.checkpoint
    def body(state: Shared, block: Any) -> Any:
        rows, turns, valid = block
        state, outcome, scores = _block(
            problem, plan, state, rows, turns, valid, jnp.array(False), lambda x: x, finish
        )
        return state, (scores, jnp.maximum(outcome.drift, outcome.leak))

    _, (scores, errors) = jax.lax.scan(
        jax.checkpoint(partial(jax.lax.scan, body)),
        _start(problem, plan, row_at(rows, 0)),
        in_blocks(in_blocks((padded, index, index < steps), BLOCK), inner),
    )
    scores = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 3)[:steps], scores)
    return scores, (errors.max() <= TOLERANCE) & ~plan.tied
