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
    """Ω and η, with the hypotheses on the last axis."""

    omega: Float[Array, "n n lanes"]
    eta: Float[Array, "n lanes"]


class Integral(NamedTuple):
    """Given x less this noise, the noise has the mean `variance` (η − uᵀx), and that variance."""

    u: Float[Array, "n lanes"]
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
        for number, rows in reversed(list(enumerate(self.tape.mirrored if mirrored else self.tape.blocks))):
            yield rows, Slot(*kinds.take(index[number * BLOCK : (number + 1) * BLOCK], 1))

    def run(self, block: Any, mirrored: bool = False) -> list[Any]:
        """The results of a program of this file for each of the tape's blocks, on the device."""
        size, lanes = self.tape.blocks[0].F.shape[1] + 2 * self.slots, self._index.shape[2]
        later, found = Information(np.zeros((size, size, lanes)), np.zeros((size, lanes))), []
        for rows, slots in self.blocks(mirrored):
            later, results = block(later, rows, slots)
            found.append(results)
        return found[::-1]

    def _set(self, stretch: int, lane: int, slot: int, first: int, stop: int, kind: Slot) -> None:
        shift = self.tape.starts[stretch] - self.tape.stretches[stretch].rows.start
        self._index[first + shift : stop + shift, slot, lane] = len(self._kinds)
        self._kinds.append(kind)


def observe(later: Information, row: Rows, slots: Slot, scores: int) -> Information:
    """Back from the next row's ζ to this one's, with the row's own terms and a column of scores."""
    r, sources = row.G.shape
    on = 1.0 * (np.arange(sources)[:, None, None] == slots.column)
    loading = jnp.concatenate([on, on * slots.white], 1)
    G, M, W = (_times(table, loading) for table in (row.G, row.M, row.W))

    def pulled(table: Array) -> Array:
        of_slots = table[r:] + (G[:, :, None] * table[:r, None]).sum(0)
        return jnp.concatenate([_times(row.F.T, table[:r]), of_slots])

    own = jnp.concatenate([M, (loading[:, :, None] * W[:, None]).sum(0)])
    own = jnp.concatenate([jnp.pad(M.swapaxes(0, 1), ((r, 0), (0, 0), (0, 0))), own], 1)
    s = (row.s[:, scores, None, None] * loading).sum(0)
    eta = pulled(later.eta[:, None])[:, 0] + jnp.pad(s, ((r, 0), (0, 0)))
    return Information(pulled(pulled(later.omega).swapaxes(0, 1)) + own, eta)


def enter(here: Information, slots: Slot) -> tuple[Information, Array, list[Integral]]:
    """Back to the slots' states on the row before. Also what c gains, and the integrals."""
    omega, eta = here
    count = len(slots.column)
    r = len(eta) - 2 * count
    gain, widening, integrals = 0.0, 1.0, []
    for index, prior in enumerate([*slots.variance_a, *slots.variance_b], r):
        u, factor = omega[index], 1 + prior * omega[index, index].clip(0)
        integrals.append(Integral(u, eta[index], prior / factor))
        shift = prior / factor * eta[index]
        gain, widening = gain + shift * eta[index] / 2, widening * factor
        omega, eta = omega - prior / factor * u * u[:, None], eta - shift * u

    def pulled(table: Array) -> Array:
        a, b = table[r : r + count], table[r + count :]
        keep_a, trend, keep_b = (f[:, None] for f in (slots.keep_a, slots.trend, slots.keep_b))
        return jnp.concatenate([table[:r], keep_a * a, trend * a + keep_b * b])

    shifted = eta - (omega[r : r + count] * slots.mean[:, None]).sum(0)
    gain += (slots.mean * (eta + shifted)[r : r + count]).sum(0) / 2 - jnp.log(widening) / 2
    earlier = Information(pulled(pulled(omega).swapaxes(0, 1)), pulled(shifted[:, None])[:, 0])
    return earlier, gain, integrals


def _times(matrix: Array, table: Array) -> Array:
    """Over the first axis of `table`."""
    return jnp.tensordot(matrix, table, 1, precision="highest")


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
        return jnp.stack([gain, *here.eta[-2:], *here.omega[-2, -2:], here.omega[-1, -1]])

    return _block(result, 0, later, rows, slots)


@program
@as_kernel
def integrals(later: Information, rows: Rows, slots: Slot) -> tuple[Information, Integral]:
    """Each row's integrals, stacked, from which the posterior is run forward."""

    def result(_: object, __: object, found: list[Integral]) -> Integral:
        return jax.tree.map(lambda *each: jnp.stack(each), *found)

    return _block(result, 1, later, rows, slots)
