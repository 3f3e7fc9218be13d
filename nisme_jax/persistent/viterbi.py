"""The best segments over the whole page, from the scan's windows.

For each source, dynamic programming (Viterbi, 1967) picks the windows of the largest total gain
that lie a guard apart, so that no evidence counts twice. This pairs up the edges of repeated
attacks, however many there are. A signal also raises the tests of other sources, so a pick that a
stronger one could have caused waits for the next round.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from nisme_jax.detect.scan import Scan, Windows
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import Pass
from nisme_jax.persistent.catalogue import Catalogue
from nisme_jax.persistent.prior import Segment


class Detection(NamedTuple):
    """A chain of windows on one source.

    Attributes:
        anchor, nats, inflation: its best window's first row, test, and innocent variance.
        amplitude: its size, in σ.
        others: the sources of the weaker detections that it may have caused, the strongest first.
    """

    source: int
    first: int
    stop: int
    anchor: int
    nats: float
    inflation: float
    amplitude: float
    others: tuple[int, ...] = ()


def detections_of(
    catalogue: Catalogue, found: Pass, rejected: Sequence[Segment] = ()
) -> list[Detection]:
    """The strongest first, without those that match a `rejected` one."""
    scanned = catalogue.scanned
    cost = catalogue.nats[scanned] + SETTINGS.change_nats + SETTINGS.open_end_nats
    windows = Scan(catalogue.signatures, found, scanned).detections(
        catalogue.inflation[:, scanned], cost
    )
    upset = np.append(
        0, np.cumsum(ndimage.maximum_filter1d(catalogue.upset, 2 * SETTINGS.guard_rows))
    )
    windows = windows.where(upset[windows.first] == upset[windows.stop])
    windows = windows.where(np.lexsort((windows.stop, windows.column)))
    windows = windows._replace(nats=windows.nats + cost[windows.column])
    paths = []
    for own in np.split(np.arange(len(windows.stop)), 1 + np.flatnonzero(np.diff(windows.column))):
        if len(own):
            column, first, stop, nats, _, inflation = windows.where(own)
            # The limits say which windows count. Among those, no time scale is to be preferred.
            gains = nats * inflation / inflation.min() - cost[column]
            paths.append(own[best_path(first, stop, gains, catalogue.guard[scanned[column[0]]])])
    picked = windows.where(np.concatenate([np.zeros(0, int), *paths]))
    chains = [chain for path in paths for chain in _chains(catalogue, windows.where(path), picked)]
    for span in rejected:
        related = catalogue.related(span.source)
        chains = [c for c in chains if not (related[c.source] and span.matches(Segment(*c[:3])))]
    return list(
        _strongest(catalogue, sorted(chains, key=lambda chain: -chain.nats * chain.inflation))
    )


def best_path(first: np.ndarray, stop: np.ndarray, gains: np.ndarray, guard: int) -> np.ndarray:
    """Of some windows, in the order of their stops, the best set that lie `guard` apart.

    best[i] = max(best[i − 1], gain[i] + best[the last window that ends `guard` before i starts])
    """
    earlier = np.searchsorted(stop, first - guard, "right").tolist()
    best = [0.0]
    for before, gain in zip(earlier, gains.tolist(), strict=True):
        best.append(max(best[-1], best[before] + gain))
    path, count = [], len(earlier)
    while count:
        is_taken = best[count] > best[count - 1]
        path += [count - 1] * is_taken
        count = earlier[count - 1] if is_taken else count - 1
    return np.array(path[::-1], int)


def _chains(catalogue: Catalogue, path: Windows, picked: Windows) -> Iterator[Detection]:
    """Windows that little more than the guard parts are one signal, which is no step.

    One that lies under a stronger window of another source may be that one's echo, and stays apart.
    """
    source = int(catalogue.scanned[path.column[0]])
    others = picked.where(catalogue.related(source)[catalogue.scanned[picked.column]])
    shared = np.minimum(path.stop[:, None], others.stop) - np.maximum(
        path.first[:, None], others.first
    )
    strongest = ((shared > 0) * others.nats * others.inflation).max(1)
    is_echo = path.nats * path.inflation < strongest
    rows = path.stop - path.first
    small = SETTINGS.comparable_share * np.minimum(rows[1:], rows[:-1])
    apart = path.first[1:] - path.stop[:-1] > 2 * catalogue.guard[source] + small
    apart |= is_echo[1:] != is_echo[:-1]
    for chain in np.split(np.arange(len(path.first)), 1 + np.flatnonzero(apart)):
        best = chain[path.nats[chain].argmax()]
        yield Detection(
            source=source,
            first=int(path.first[chain[0]]),
            stop=int(path.stop[chain[-1]]),
            anchor=int(path.first[best]),
            nats=float(path.nats[best]),
            inflation=float(path.inflation[best]),
            amplitude=float(path.size[best] / catalogue.signatures.sigma[source]),
        )


def _strongest(catalogue: Catalogue, chains: list[Detection]) -> Iterator[Detection]:
    """Non-maximum suppression. A signal rings for a guard for each factor of e in its test."""
    if not chains:
        return
    source, first, stop, _, nats, inflation = map(
        np.array, zip(*(c[:6] for c in chains), strict=True)
    )
    test, rows = nats * inflation, stop - first
    waiting = np.ones(len(chains), bool)
    while waiting.any():
        index = waiting.argmax()
        leader = chains[index]
        related = catalogue.related(leader.source)[source]
        shared = np.minimum(stop, leader.stop) - np.maximum(first, leader.first)
        reach = SETTINGS.guard_rows + catalogue.guard[source] * np.log(test[index] / test)
        near = waiting & could_disturb(shared, np.minimum(rows, rows[index]), reach)
        copied = test[index] * catalogue.coherence(leader.source)[0, source]
        near &= related | (SETTINGS.comparable_share * test < copied)
        waiting &= ~near
        yield leader._replace(others=tuple(dict.fromkeys(source[near].tolist()))[1:])


def could_disturb(shared: Any, shorter: Any, reach: Any) -> Any:
    """For two spans that share so many rows; negative if they are apart.

    Ringing that lasts for `reach` rows cannot pass for a signal that is much longer.
    """
    is_brief = SETTINGS.comparable_share * shorter <= reach
    return shared > np.where(is_brief, -reach, reach)
