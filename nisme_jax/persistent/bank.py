"""A bank of hypotheses of fixed shape: one backward information filter for each, under `vmap`.

A hypothesis has a few slots, each of which holds one segment at a time. With x = (ζ, the slots'
levels a, their second states b), the likelihood of a row and all later ones is

    log p = c + ηᵀ x − xᵀ Ω x / 2

Going back a row puts the dynamics into this, adds the row's own terms from `tape`, and integrates
out what is new on that row. Each integral is over one number, so no matrix is factored, and a
vague prior costs no digits. A signal that starts on a row has ζ = 0 there, so one pass also gives
the likelihood of every start.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nisme_jax.backend.compiling import program
from nisme_jax.backend.kernels import as_kernel
from nisme_jax.kalman.nominal import BLOCK
from nisme_jax.persistent.prior import SHAPES, Segment, slots_of
from nisme_jax.persistent.tape import Rows, Tape

LANES = 48
"""The hypotheses that are scored on each stretch."""
SLOTS = 4
"""The most segments that each of them has at once."""


class Slot(NamedTuple):
    """What a slot does on a row. Its signal is a + `white` b, on the tape's `column`; and

        a = keep_a a⁻ + trend b⁻ + mean + noise        b = keep_b b⁻ + noise

    where ⁻ marks the row before, and the noises have the two variances.
    """

    column: Any = -1.0
    white: Any = 0.0
    keep_a: Any = 0.0
    trend: Any = 0.0
    keep_b: Any = 0.0
    mean: Any = 0.0
    variance_a: Any = 0.0
    variance_b: Any = 0.0


class Information(NamedTuple):
    """The blocks of Ω and η that belong to ζ (z) and to the slots' states (s), by hypothesis."""

    zz: Float[Array, "r r lanes"]
    sz: Float[Array, "states r lanes"]
    ss: Float[Array, "states states lanes"]
    z: Float[Array, "r lanes"]
    s: Float[Array, "states lanes"]


class Integral(NamedTuple):
    """Given x less one state's noise, that has the mean `variance` (η − uᵀx), and that variance.

    u is the state's row of Ω: `sz`, and then `ss`.
    """

    sz: Float[Array, "r lanes"]
    ss: Float[Array, "states lanes"]
    eta: Float[Array, "lanes"]
    variance: Float[Array, "lanes"]


class Schedule:
    """What each slot of each hypothesis does on each row of a tape."""

    def __init__(self, tape: Tape, depth: int, lanes: int = LANES) -> None:
        self.tape = tape
        self.slots = 1 << (depth - 1).bit_length()  # so that few programs are compiled
        self._kinds = [Slot()]
        self._index = np.zeros((tape.rows, self.slots, lanes), np.int32)

    def add(self, stretch: int, lane: int, segments: Sequence[Segment]) -> list[int]:
        """Make `segments` a lane's hypothesis on a stretch. Returns their slots."""
        slots = slots_of(segments)
        for segment, slot in zip(segments, slots, strict=True):
            going = self._going(stretch, lane, segment, slot)
            if segment.knee:
                held = going._replace(trend=0.0, keep_b=0.0, variance_b=0.0)
                self._set(stretch, lane, slot, segment.knee, segment.stop, held)
            born = Slot(
                column=going.column,
                white=going.white,
                mean=SHAPES[segment.shape].mean,
                variance_a=segment.size**2,
                variance_b=going.variance_b if going.white else segment.slope**2,
            )
            self._set(stretch, lane, slot, segment.first, segment.first + 1, born)
        return slots

    def add_open(self, stretch: int, lane: int, segment: Segment, mirrored: bool) -> None:
        """The same for one segment with no prior at its start, or if `mirrored` at its stop."""
        going = self._going(stretch, lane, segment, 0)
        row = segment.stop - 1 if mirrored else segment.first
        self._set(stretch, lane, 0, row, row + 1, Slot(going.column, going.white))

    def _going(self, stretch: int, lane: int, segment: Segment, slot: int) -> Slot:
        shape = SHAPES[segment.shape]
        going = Slot(
            column=self.tape.stretches[stretch].sources.index(segment.source),
            white=shape.noise == "white",
            keep_a=1.0,
            trend=shape.slope,
            keep_b=shape.slope,
            variance_a=segment.noise**2 * (shape.noise == "level"),
            variance_b=segment.noise**2 * (shape.noise != "level"),
        )
        self._set(stretch, lane, slot, segment.first, segment.stop, going)
        return going

    def blocks(self, mirrored: bool = False) -> Iterable[tuple[Rows, Slot]]:
        """From the last to the first."""
        kinds = np.array(self._kinds, float).T
        index = self._index[::-1] if mirrored else self._index
        for number, rows in reversed(
            list(enumerate(self.tape.mirrored if mirrored else self.tape.blocks))
        ):
            yield rows, Slot(*kinds.take(index[number * BLOCK : (number + 1) * BLOCK], 1))

    def run(self, block: Any, mirrored: bool = False) -> list[Any]:
        """The results of a program of this file for each of the tape's blocks, on the device."""
        later, found = nothing_later(self.tape.blocks[0].F.shape[1], *self._index.shape[1:]), []
        for rows, slots in self.blocks(mirrored):
            later, results = block(later, rows, slots)
            found.append(results)
        return found[::-1]

    def _set(self, stretch: int, lane: int, slot: int, first: int, stop: int, kind: Slot) -> None:
        shift = self.tape.starts[stretch] - self.tape.stretches[stretch].rows.start
        self._index[first + shift : stop + shift, slot, lane] = len(self._kinds)
        self._kinds.append(kind)


def nothing_later(r: int, slots: int, lanes: int) -> Information:
    shapes = (r, r), (2 * slots, r), (2 * slots, 2 * slots), (r,), (2 * slots,)
    return Information._make(np.zeros((*shape, lanes)) for shape in shapes)


def observe(later: Information, row: Rows, slots: Slot, scores: int) -> Information:
    """Back from the next row's ζ to this one's, with the row's own terms and a column of scores."""
    column = jnp.tile(slots.column.astype(int).clip(0), (2, 1))
    loading = jnp.concatenate([1.0 * (slots.column >= 0), slots.white])

    def picked(table: Array, *index: Array | np.ndarray) -> Array:
        return table.at[index].get(mode="promise_in_bounds")

    states = np.arange(len(row.F))[:, None]
    G, M = (picked(table, states, column[:, None]) * loading[:, None] for table in (row.G, row.M))
    W = picked(row.W, column[:, None], column) * loading[:, None] * loading
    moved = later.sz + _sum(G.swapaxes(0, 1)[:, :, None], later.zz[:, None])
    pairs = _sum(
        moved.swapaxes(0, 1)[:, :, None] + later.sz.swapaxes(0, 1)[:, :, None],
        G.swapaxes(0, 1)[:, None],
    )
    half = _times(row.F, later.zz)
    return Information(
        zz=_times(row.F, half.swapaxes(0, 1)),
        sz=_times(row.F, moved.swapaxes(0, 1)).swapaxes(0, 1) + M,
        ss=later.ss + (pairs + pairs.swapaxes(0, 1)) / 2 + W,
        z=_times(row.F, later.z),
        s=later.s
        + _sum(G.swapaxes(0, 1), later.z[:, None])
        + picked(row.s[:, scores], column) * loading,
    )


def enter(here: Information, slots: Slot) -> tuple[Information, Array, Integral]:
    """Back to the slots' states on the row before. Also what c gains, and the integrals."""
    count = len(slots.column)

    def integrated(left: Any, given: tuple[Any, Array]) -> tuple[Any, Integral]:
        (sz, ss, s), (index, prior) = left, given
        one = Integral(
            sz[index], ss[index], s[index], prior / (1 + prior * ss[index, index].clip(0))
        )
        share = one.variance * one.ss
        return (
            sz - share[:, None] * one.sz,
            ss - share[:, None] * one.ss,
            s - share * one.eta,
        ), one

    priors = jnp.concatenate([slots.variance_a, slots.variance_b])
    given = np.arange(2 * count), priors
    (sz, ss, s), found = jax.lax.scan(integrated, (here.sz, here.ss, here.s), given, unroll=4)
    shares = found.variance[:, None] * found.sz
    narrowing = jnp.where(priors > 0, found.variance / priors, 1).prod(0)

    def pulled(table: Array) -> Array:
        keep_a, trend, keep_b = (f[:, None] for f in (slots.keep_a, slots.trend, slots.keep_b))
        return jnp.concatenate(
            [keep_a * table[:count], trend * table[:count] + keep_b * table[count:]]
        )

    shifted = s - _sum(ss[:count], slots.mean[:, None])
    gain = _sum(found.variance * found.eta, found.eta) + _sum(slots.mean, (s + shifted)[:count])
    earlier = Information(
        zz=here.zz - _sum(shares[:, :, None], found.sz[:, None]),
        sz=pulled(sz),
        ss=pulled(pulled(ss).swapaxes(0, 1)),
        z=here.z - _sum(shares, found.eta[:, None]) - _sum(sz[:count], slots.mean[:, None]),
        s=pulled(shifted[:, None])[:, 0],
    )
    return earlier, (gain + jnp.log(narrowing)) / 2, found


def _sum(a: Array, b: Array) -> Array:
    """Of products, over the first axis. XLA runs this along the lanes, unlike a matrix product."""
    return (a * b).sum(0)


def _times(F: Array, table: Array) -> Array:
    """Fᵀ times the first axis of `table`."""
    return _sum(F.reshape(*F.shape, *[1] * (table.ndim - 1)), table[:, None])


def _block(result: Any, scores: int, later: Information, rows: Rows, slots: Slot) -> Any:
    def step(later: Information, given: tuple[Rows, Slot]) -> tuple[Information, Any]:
        here = observe(later, *given, scores)
        earlier, gain, integrals = enter(here, given[1])
        return earlier, result(here, gain, integrals)

    return jax.lax.scan(step, later, (rows, slots), reverse=True)


@program
@as_kernel
def likelihoods(later: Information, rows: Rows, slots: Slot) -> tuple[Information, Array]:
    """What each hypothesis's log-likelihood gains on each row, with all signals put back."""
    return _block(lambda here, gain, integrals: gain, 1, later, rows, slots)


@program
@as_kernel
def profiles(later: Information, rows: Rows, slots: Slot) -> tuple[Information, Array]:
    """For one slot, on each row: that gain, and then η_a, η_b, Ω_aa, Ω_ab and Ω_bb before it."""

    def result(here: Information, gain: Array, _: object) -> Array:
        return jnp.stack([gain, *here.s, *here.ss[0], here.ss[1, 1]])

    return _block(result, 0, later, rows, slots)


@program
@as_kernel
def integrals(later: Information, rows: Rows, slots: Slot) -> tuple[Information, Integral]:
    """Each row's integrals, stacked, from which the posterior is run forward."""
    return _block(lambda here, gain, integrals: integrals, 1, later, rows, slots)
