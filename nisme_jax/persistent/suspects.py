"""The trials of one round: for each segment and each detection, its rows and its few suspects."""

from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import chain, compress, groupby, islice
from typing import NamedTuple

import numpy as np

from nisme_jax.detect.settings import SETTINGS
from nisme_jax.model.trace import runs_of
from nisme_jax.persistent.bank import SLOTS
from nisme_jax.persistent.catalogue import Catalogue
from nisme_jax.persistent.prior import STEADY, Hypothesis, Segment, Verdict, depth_of, inflation_of
from nisme_jax.persistent.tape import COLUMNS, Signals, Stretch
from nisme_jax.persistent.viterbi import Detection

_BESIDE = 2
"""The slots that a trial keeps for the segments beside it. With a pair of its own, that is four."""


class Trial(NamedTuple):
    """`lead` is a detection, or stands for the stretch's own segments. `suspects` start with it.

    `known` are segments that fitted well in the round before, from which the edges are sought too.
    `pending` are the sources of other detections on its rows.
    """

    lead: Detection
    suspects: tuple[int, ...]
    stretch: Stretch
    known: Hypothesis
    pending: tuple[int, ...] = ()


def trials_of(
    catalogue: Catalogue,
    signals: Signals,
    verdicts: Mapping[Segment, Verdict],
    detections: Sequence[Detection],
    settled: Container,
) -> Iterator[Trial]:
    """For each segment and each cluster of them that is not `settled`, and for each detection."""
    segments = tuple(sorted(signals))
    alone = ((segment,) for segment in segments)
    several = (
        groups(catalogue, segments) for groups in (_clusters, _companies, _edge_pairs, _relays)
    )
    for own in dict.fromkeys(chain(alone, *several)):
        related = catalogue.related(own[0].source)
        is_stirred = any(related[d.source] and own[0].overlaps(*d[1:3], 1) for d in detections)
        if (is_stirred or own not in settled) and depth_of(own) <= SLOTS:
            main = max(own, key=lambda segment: segment.rows)
            lead = _lead(catalogue, signals, own, detections)
            trial = _trial(catalogue, lead, own, verdicts, known=(main, *verdicts[main].runners_up))
            yield _with_pending(trial, detections)
    for lead in detections:
        related = catalogue.related(lead.source)
        bounds = [other for other in detections if other is not lead and related[other.source]]
        yield _with_pending(_trial(catalogue, lead, (), verdicts, bounds), detections)


def _with_pending(trial: Trial, detections: Sequence[Detection]) -> Trial:
    span = Segment(*trial.lead[:3])
    others = (d for d in detections if span.overlaps(d.first, d.stop))
    return trial._replace(
        pending=tuple(d.source for d in others if d.source not in trial.stretch.sources)
    )


def _clusters(catalogue: Catalogue, segments: Hypothesis) -> Iterator[Hypothesis]:
    """Several segments on one source that are so near that they may be one."""
    for source, own in groupby(segments, key=lambda segment: segment.source):
        clusters: list[list[Segment]] = []
        for segment in own:
            last = max(clusters[-1] if clusters else [segment], key=lambda other: other.stop)
            reach = max(2 * catalogue.guard[source], min(last.rows, segment.rows) // 2)
            if not clusters or segment.first > last.stop + reach:
                clusters.append([])
            clusters[-1].append(segment)
        yield from (tuple(cluster) for cluster in clusters if len(cluster) > 1)


def is_loose(catalogue: Catalogue, segment: Segment) -> bool:
    """Whether it may be one edge of an absorbed signal, whose other edge may be anywhere."""
    has_one_edge = segment.shape == "drift" or segment.first == 0 or segment.stop == catalogue.rows
    is_absorbed = catalogue.edges_only[segment.source] and has_one_edge
    is_pulse = segment.rows <= SETTINGS.guard_rows and not catalogue.is_listed(segment.source)
    return bool(is_absorbed or is_pulse or catalogue.kind(segment.source) == "state")


def _edge_pairs(catalogue: Catalogue, segments: Hypothesis) -> Iterator[Hypothesis]:
    """Each loose segment with the next one like it, since they may be one signal's two edges."""
    loose = sorted((s for s in segments if is_loose(catalogue, s)), key=lambda s: s.first)
    for index, one in enumerate(loose):
        alike = catalogue.coherence(one.source).max(0) > 1 - SETTINGS.comparable_share
        yield from islice(((one, s) for s in loose[index + 1 :] if alike[s.source]), 1)


def _relays(catalogue: Catalogue, segments: Hypothesis) -> Iterator[Hypothesis]:
    """One that ends about where one starts on another source, if they may be one signal.

    Their sources are alike; or the second is loose, and may be the release of the first's drag.
    """
    firsts = np.array([segment.first for segment in segments])
    for one in segments:
        for other in compress(segments, np.abs(firsts - one.stop) <= SETTINGS.context_rows):
            likeness = catalogue.coherence(one.source)[:, other.source].min()
            is_release = is_loose(catalogue, other) and catalogue.related(one.source)[other.source]
            if other.source != one.source and (is_release or likeness > SETTINGS.comparable_share):
                yield one, other


def _companies(catalogue: Catalogue, segments: Hypothesis) -> Iterator[Hypothesis]:
    """Segments on related sources and about the same rows, for which another set may do better."""
    companies: list[list[Segment]] = []
    for segment in sorted(segments, key=lambda segment: segment.first):
        for company in companies[-COLUMNS:]:
            one = company[0]
            is_alike = one.matches(segment) and one.source != segment.source
            if is_alike and catalogue.related(one.source)[segment.source]:
                company.append(segment)
                break
        else:
            companies.append([segment])
    yield from (tuple(c) for c in companies if len(c) > 1)


def _lead(
    catalogue: Catalogue, signals: Signals, own: Hypothesis, detections: Sequence[Detection]
) -> Detection:
    source, first, stop = (
        own[0].source,
        min(segment.first for segment in own),
        max(segment.stop for segment in own),
    )
    if all(segment.matches(own[0]) for segment in own):
        first, stop = max(segment.first for segment in own), min(segment.stop for segment in own)
    in_sigmas = catalogue.unit[source] / catalogue.signatures.sigma[source]
    amplitude = (
        max(np.sqrt(np.mean(signals[s] ** 2)) for s in own if s.source == source) * in_sigmas
    )
    inflation = float(inflation_of(catalogue, own).max())
    left = (d for d in detections if d.first < stop and first < d.stop)
    others = tuple(other for detection in left for other in (detection.source, *detection.others))
    return Detection(source, first, stop, first, np.inf, inflation, float(amplitude), others)


def _trial(
    catalogue: Catalogue,
    lead: Detection,
    own: Hypothesis,
    verdicts: Mapping[Segment, Verdict],
    bounds: Sequence[Detection] = (),
    known: Hypothesis = (),
) -> Trial:
    """Its rows reach no further than the next segment on its source, or halfway to `bounds`."""
    source, first, stop = lead[:3]
    others = [segment for segment in verdicts if segment not in own]
    guard = catalogue.guard[source]
    is_steady = own and all(segment.shape in STEADY for segment in own)
    share = SETTINGS.comparable_share if is_steady else 1
    reach = max(int(share * (stop - first)), SETTINGS.context_rows) + guard
    if any(is_loose(catalogue, segment) for segment in own):
        reach = catalogue.rows
    same = [segment for segment in others if segment.source == source]
    lows, highs = [s.stop for s in same], [s.first for s in same]
    lows += [
        min((d.stop + first) // 2, first)
        for d in bounds
        if d.stop <= first + guard and d.first < first
    ]
    highs += [
        max((d.first + stop + 1) // 2, stop)
        for d in bounds
        if d.first >= stop - guard and d.stop > stop
    ]
    upsets = runs_of(catalogue.upset)
    lows, highs = [*lows, *upsets[:, 1]], [*highs, *upsets[:, 0]]
    low = max(first - reach, 0, *(row for row in lows if row <= first))
    high = min(stop + reach, catalogue.rows, *(row for row in highs if row >= stop))
    low, high = min([low, *(s.first for s in own)]), max([high, *(s.stop for s in own)])

    sources = _suspects(catalogue, lead, [segment.source for segment in (*own, *known)])
    suspects = tuple(sources[: SETTINGS.suspects])
    related = catalogue.related(source)
    near = [s for s in others if related[s.source] and s.overlaps(first, stop, guard)]
    near = [segment for segment in near if segment.overlaps(low, high)]
    beside: list[Segment] = []
    likeness = catalogue.coherence(source).max(0)
    for other in sorted({segment.source for segment in near}, key=lambda other: -likeness[other]):
        more = [segment for segment in near if segment.source == other]
        if (
            depth_of(beside + more) <= min(_BESIDE, SLOTS - depth_of(own))
            and len({*sources, other}) <= COLUMNS
        ):
            beside += more
            sources += [other] * (other not in sources)
    # A signature that errs leaves a share of a large signal, which must not pay for a segment.
    large = [verdicts[segment].nats for segment in near if catalogue.errs]
    large += [lead.nats * lead.inflation] * (not own and not catalogue.is_linear)
    residue = SETTINGS.signature_error * max(large, default=0) / (2 * SETTINGS.change_nats)
    variance = max(lead.inflation, residue)
    stretch = Stretch(range(int(low), int(high)), tuple(sources), own, tuple(beside), variance)
    known = tuple(s._replace(first=first, stop=stop) for s in known if s.source in suspects)
    return Trial(lead, suspects, stretch, known)


def _suspects(catalogue: Catalogue, lead: Detection, known: Sequence[int]) -> list[int]:
    """In turn, the sources that could best copy the lead, and those whose own tests stand out."""
    copies = catalogue.coherence(lead.source)[0] * np.exp(
        -catalogue.unlisted_nats / SETTINGS.change_nats
    )
    alike = catalogue.scanned[np.argsort(-copies[catalogue.scanned], kind="stable")].tolist()
    seen = [other for other in lead.others if catalogue.related(lead.source)[other]]
    ranked = sorted([*enumerate(alike), *((2 * k + 1, s) for k, s in enumerate(seen))])
    found = list(dict.fromkeys([lead.source, *known, *(source for _, source in ranked)]))
    more = [
        source for source in found[SETTINGS.suspects :] if catalogue.related(lead.source)[source]
    ]
    return [*found[: SETTINGS.suspects], *more][: COLUMNS - _BESIDE]
