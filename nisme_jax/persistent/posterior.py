"""The signals of one hypothesis given all rows, and what their uncertainty adds to the states'.

The bank runs back with one lane. Its integrals then give each row's noise from the row before, so
the mean, and random draws of the error, run forward (backward filtering, forward sampling).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.csgraph import connected_components

from nisme_jax.backend.compiling import program
from nisme_jax.backend.kernels import as_kernel
from nisme_jax.backend.linalg import mm
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import BLOCK, Pass
from nisme_jax.persistent import bank
from nisme_jax.persistent.catalogue import Catalogue
from nisme_jax.persistent.prior import Hypothesis, Segment, depth_of, slots_of
from nisme_jax.persistent.tape import Rows, Signals, Stretch, Tape

_DRAWS = 30
"""They give a band's width exactly for one unknown number, and otherwise to about 13%."""


class Bands(NamedTuple):
    """The final estimates of one page.

    Attributes:
        signals, variances: of each segment, in its source's unit.
        state, variance: of the filter's states.
    """

    signals: Signals
    variances: Signals
    state: Float[np.ndarray, "rows q"]
    variance: Float[np.ndarray, "rows q"]


def signals_of(catalogue: Catalogue, found: Pass, known: Signals, wanted: Hypothesis) -> Signals:
    """The posterior means of the `wanted` segments. The pass took out the `known` ones."""
    return {s: draws[:, 0] for s, draws in _draws(catalogue, found, known, wanted, 0).items()}


def bands_of(catalogue: Catalogue, found: Pass, known: Signals, rival: Hypothesis) -> Bands:
    """For the hypothesis that the pass took out. The bands also cover the states under `rival`."""
    if not known:
        return Bands({}, {}, found.state, found.smoothed.variance)
    draws = _draws(catalogue, found, known, tuple(known), _DRAWS)
    others = signals_of(catalogue, found, known, rival) if set(rival) != set(known) else {}
    segments = sorted({*known, *others})
    slots = slots_of(segments)
    width = max(slots) + 1
    sources = np.zeros((len(found), max(1 << (width - 1).bit_length(), 2)), np.int32)
    columns = np.zeros((*sources.shape, 2 + _DRAWS))
    for segment, slot in zip(segments, slots, strict=True):
        sources[segment.first : segment.stop, slot] = segment.source
        own = columns[segment.first : segment.stop, slot]
        if segment in known:
            own[:, 0] = draws[segment][:, 0] - known[segment]
            own[:, 2:] = draws[segment][:, 1:]
        if others:
            own[:, 1] = others.get(segment, 0) - known.get(segment, 0) - own[:, 0]
        own *= catalogue.unit[segment.source]
    shift, apart, spread = found.shifts(sources, columns).swapaxes(0, 1)
    return Bands(
        signals={segment: own[:, 0] for segment, own in draws.items()},
        variances={segment: (own[:, 1:] ** 2).mean(1) for segment, own in draws.items()},
        state=found.state + shift,
        variance=found.smoothed.variance + spread + (apart / 2) ** 2,
    )


def groups_of(catalogue: Catalogue, segments: Sequence[Segment]) -> list[Hypothesis]:
    """Those that are near each other on related sources are in one group."""
    segments = sorted(segments, key=lambda segment: segment.first)
    linked = np.zeros((len(segments),) * 2, bool)
    reach = max((catalogue.guard[s.source] for s in segments), default=0) + SETTINGS.context_rows
    for index, one in enumerate(segments):
        for later in range(index + 1, len(segments)):
            if segments[later].first >= one.stop + reach:
                break
            linked[index, later] = catalogue.related(one.source)[segments[later].source]
    count, labels = connected_components(linked, directed=False)
    return [tuple(segments[i] for i in np.flatnonzero(labels == group)) for group in range(count)]


def _draws(
    catalogue: Catalogue, found: Pass, known: Signals, wanted: Hypothesis, count: int
) -> dict[Segment, Float[np.ndarray, "rows 1+count"]]:
    """Each segment's mean, and then `count` draws of its error."""
    stretches, members, chosen = [], [], set(wanted)
    for group in groups_of(catalogue, sorted({*known, *wanted})):
        if kept := [segment for segment in group if segment in chosen]:
            rows = range(min(s.first for s in group), max(s.stop for s in group))
            sources = tuple(sorted({segment.source for segment in group}))
            stretches.append(Stretch(rows, sources, tuple(s for s in group if s in known)))
            members.append(kept)
    if not stretches:
        return {}
    tape = Tape(catalogue, found, known, stretches)
    schedule = bank.Schedule(tape, max(2, *map(depth_of, members)), lanes=1)
    slots = [schedule.add(index, 0, segments) for index, segments in enumerate(members)]

    random = np.random.default_rng(0)
    state, parts = np.zeros((tape.blocks[0].F.shape[1] + 2 * schedule.slots, 1 + count)), []
    blocks = zip(list(schedule.blocks())[::-1], schedule.run(bank.integrals), strict=True)
    for (block, kinds), integrals in blocks:
        noise = random.standard_normal((BLOCK, 2 * schedule.slots, count))
        noise /= np.sqrt((noise**2).sum(2, keepdims=True) / max(count, 1))
        state, part = _forward(state, block, kinds, integrals, noise)
        parts.append(part)
    table = np.concatenate(jax.device_get(parts))
    return {
        segment: table[tape.place(index)][segment.first - stretch.rows.start :][
            : segment.rows, slot
        ]
        for index, stretch in enumerate(stretches)
        for segment, slot in zip(members[index], slots[index], strict=True)
    }


@program
@as_kernel
def _forward(
    state: Array, rows: Rows, slots: bank.Slot, integrals: bank.Integral, noise: Array
) -> tuple[Array, Float[Array, "rows slots 1+draws"]]:
    """The first column of `state` is the mean, and the others are errors."""
    is_mean = np.arange(state.shape[1]) == 0

    def step(x: Array, given: tuple[Rows, bank.Slot, bank.Integral, Array]) -> tuple[Array, Array]:
        row, slot, (sz, ss, eta, variance), noise = given
        u = jnp.concatenate([sz, ss], 1)
        r, count = len(row.F), len(slot.column)
        a, b = x[r : r + count], x[r + count :]
        a = slot.keep_a * a + slot.trend * b + slot.mean * is_mean
        x = jnp.concatenate([x[:r], a, slot.keep_b * b])
        fresh = variance * eta * is_mean + jnp.sqrt(variance) * jnp.pad(noise, ((0, 0), (1, 0)))

        def drawn(turn: Array, x: Array) -> Array:
            index = 2 * count - 1 - turn
            new = fresh[index] - variance[index] * (u[index] * x).sum(0)
            return x + (np.arange(len(x)) == r + index)[:, None] * new

        x = jax.lax.fori_loop(0, 2 * count, drawn, x)
        signals = x[r : r + count] + slot.white * x[r + count :]
        acting = mm(1.0 * (np.arange(row.G.shape[1])[:, None] == slot.column.T), signals)
        return jnp.concatenate([mm(row.F, x[:r]) + mm(row.G, acting), x[r:]]), signals

    return jax.lax.scan(step, state, (rows, slots, integrals, noise))
