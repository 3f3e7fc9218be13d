"""The attack-free filter with known attacks taken out, in epochs of rows that share their gains."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nisme_jax.backend.compiling import program, write_row
from nisme_jax.backend.linalg import mm
from nisme_jax.bank.base import (
    TOLERANCE,
    Base,
    Basis,
    base_echo,
    base_gains,
    drift,
    first_echo,
    memory,
    same_timing,
)
from nisme_jax.bank.nise import initial_root, innovation_of
from nisme_jax.kalman.update import correct
from nisme_jax.model.noise import variances_of
from nisme_jax.model.problem import Problem, advance, observe, wrap
from nisme_jax.model.trace import Recording, Row, read_rows, row_at

_ROWS = 256
_CLIP = 3.5


class Filtered(NamedTuple):
    """For each row.

    Attributes:
        pull: S⁻¹ e, whitened, for the smoother.
        compressed: the part of the innovation that an attack could explain, whitened.
        switching: what turning each switch on adds to the predicted state, in the basis.
    """

    mean: Any
    pull: Any
    compressed: Any
    switching: Any
    chi2: Any
    innovation: Any


class Epoch(NamedTuple):
    """Consecutive rows that share `base`.

    Attributes:
        predict: from (the updated bias, the attack) to the predicted bias.
        project: from (the predicted bias, the attack) to the updated bias.
    """

    base: Base
    predict: Any
    project: Any
    rows: Filtered


def epochs(
    problem: Problem,
    basis: Basis,
    recording: Recording,
    acting: np.ndarray,
    robust: bool,
    hold: bool,
) -> Iterator[Epoch]:
    """Steps 1 on. `acting` has each row's attacks and switches.

    Outliers are clipped: on every sensor if `robust`, else only where no attack shows.
    """
    problem, basis = jax.device_put((problem, basis))
    mean, root, total = problem.initial.mean, _initial_root(problem), len(recording)
    stale, remembered, measured = True, 1.0, -_ROWS
    for first in range(1, total, _ROWS):
        around = np.arange(first - 1, first + _ROWS).clip(max=total - 1)
        window = jax.device_put((read_rows(recording, first, _ROWS), acting[around]))
        at, count = 0, min(_ROWS, total - first)
        while at < count:
            if stale:
                base, predict, project = _gains(problem, basis, *window, at, mean, root)
                root, change = base.root, float(base.change)
                if hold and change < TOLERANCE and first + at >= measured + 64:
                    remembered, measured = float(_memory(base)), first + at
                settled = hold and change * remembered < TOLERANCE / 3
            span = np.array([at, count if settled else at + 1, stale, robust])
            done, mean, rows = _held(
                problem, basis, base, *window, mean, span, TOLERANCE / remembered
            )
            stop = int(done)
            if stop > at:
                yield Epoch(
                    base,
                    predict,
                    project,
                    Filtered(*(np.array(np.asarray(r)[at:stop]) for r in rows)),
                )
            at, stale = stop, stop < count or not settled


_initial_root = jax.jit(initial_root)


@jax.jit
def _memory(base: Base) -> Array:
    echo = jnp.asarray(first_echo(len(base.root)))
    return memory(jax.lax.scan(lambda e, _: base_echo(base, e), echo, length=32)[1][8:].mean())


@program
def _gains(
    problem: Problem, basis: Basis, rows: Row, acting: Array, at: Any, mean: Array, root: Array
) -> tuple[Base, Array, Array]:
    attack, switches = jnp.split(acting[at], [len(problem.channels)])
    base = base_gains(problem, basis, row_at(rows, at), mean, attack, switches, root)
    moved = jnp.concatenate([mm(base.motion.state, basis.columns), base.motion.attack], 1)
    return base, mm(basis.dual, moved), mm(basis.dual, base.shift)


@program
def _held(
    problem: Problem,
    basis: Basis,
    base: Base,
    rows: Row,
    acting: Array,
    mean: Array,
    span: Array,
    tolerance: Any,
) -> tuple[Array, Array, Filtered]:
    """Step from row `span[0]` until `span[1]` or until the gains no longer suit."""
    (start, stop, made_here, robust), p = span, len(problem.channels)
    noise = variances_of(base.output.noise)
    reach = jnp.sqrt(noise + (mm(base.output.state, base.update.prior) ** 2).sum(1))
    telling = jnp.abs(base.compress[: len(reach)]).max(1) > 1e-2
    limit = jnp.where((robust > 0) | ~telling, _CLIP * reach, jnp.inf)
    signs = jnp.asarray(np.random.default_rng(0).choice([-1.0, 1.0], (7, len(mean))))
    timely = same_timing(problem, base, rows)

    def step(at: Array, mean: Array) -> Filtered:
        row, (attack, switches) = row_at(rows, at), jnp.split(acting[at], [p])
        flipped = jnp.abs(switches - np.eye(len(switches) + 1, len(switches), -1))
        ahead = jax.vmap(lambda s: advance(problem, row, mean, attack, s))(flipped)
        expected = observe(problem, row, ahead[0], acting[at + 1, :p], switches)
        innovation, _ = innovation_of(problem, row, expected)
        clipped = innovation.clip(-limit, limit)
        correction, whitened = correct(base.update, base.white(clipped))
        return Filtered(
            mean=wrap(problem.model, problem.model.states, ahead[0] + correction),
            pull=whitened[: len(innovation)],
            compressed=mm(base.compress.T, whitened),
            switching=mm(basis.dual, (ahead[1:] - ahead[0]).T) * (1 - 2 * switches),
            chi2=(whitened**2).sum() + ((innovation**2 - clipped**2) / reach**2).sum(),
            innovation=innovation,
        )

    def suits(carry: tuple[Array, Array, Filtered]) -> Array:
        at, mean, _ = carry

        def steady() -> Array:
            point = mean, acting[at, :p], acting[at, p:]
            probe = jnp.pad(signs[at % 7] * base.prior_sd, (0, p))
            return drift(problem, base, row_at(rows, at), point, probe) <= tolerance

        fits = timely[at] & jax.lax.cond(at % 4 == 0, steady, lambda: True)
        return (at < stop) & (fits | ((at == start) & (made_here > 0)))

    def body(carry: tuple[Array, Array, Filtered]) -> tuple[Array, Array, Filtered]:
        at, mean, table = carry
        result = step(at, mean)
        return at + 1, result.mean, write_row(table, at, result)

    shapes = jax.eval_shape(step, start, mean)
    table = jax.tree.map(lambda s: jnp.zeros((_ROWS, *s.shape), s.dtype), shapes)
    return jax.lax.while_loop(suits, body, (start, mean, table))
