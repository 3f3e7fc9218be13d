"""Stretches in which something is wrong, and no listed channel can be named."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nisme_jax.kalman.scan import threshold
from nisme_jax.model.trace import runs_of
from nisme_jax.persistent.search import Search
from nisme_jax.persistent.seeds import find_seeds

_LEFT_OVER = 4.0
"""A test that nothing explains counts if it, and the excess χ², reach this many thresholds."""
_VIOLENT = 25.0
"""A rise in every sensor's noise counts from this factor in variance: five times in size."""


class Unnamed(NamedTuple):
    """An anomaly on rows `first` to `stop`."""

    first: int
    stop: int
    suspects: tuple[str, ...]
    note: str


def left_over(search: Search) -> Iterator[Unnamed]:
    """Where the recording still misfits with all that was found taken out."""
    nominal, watch = search.passes.nominal, search.watch
    least = _LEFT_OVER * threshold(search.total, len(watch.scanned))
    for seed in find_seeds(watch, search.passes.scan):
        excess = (nominal.chi2 - nominal.dof)[seed.first : seed.stop].sum() / 2
        if min(seed.nats / search.margin, excess) > least:
            suspects = tuple(watch.sources[one.source].name for one in (seed, *seed.others))
            note = "The recording departs from the model here, in a way that no signal explains."
            yield Unnamed(seed.first, seed.stop, suspects, note)


def violent_spells(search: Search) -> Iterator[Unnamed]:
    """Where the filter had to take all noise to be far stronger than usual."""
    volatility, outputs = search.passes.nominal.volatility, tuple(search.problem.model.outputs)
    for first, stop in runs_of(volatility > 1).tolist():
        if (factor := volatility[first:stop].max()) >= _VIOLENT:
            note = f"Every sensor is up to {factor**0.5:.0f} times as noisy as usual."
            yield Unnamed(first, stop, outputs, note)


def merged(anomalies: Sequence[Unnamed]) -> list[Unnamed]:
    """In order. Those that overlap become one, under the note of the longest."""
    groups: list[list[Unnamed]] = []
    for anomaly in sorted(anomalies):
        if not groups or anomaly.first > max(other.stop for other in groups[-1]):
            groups.append([])
        groups[-1].append(anomaly)
    whole = []
    for group in groups:
        ranked = sorted(group, key=lambda anomaly: anomaly.first - anomaly.stop)
        suspects = tuple(dict.fromkeys(name for anomaly in ranked for name in anomaly.suspects))
        whole.append(Unnamed(group[0].first, max(a.stop for a in group), suspects, ranked[0].note))
    return whole
