"""The rounds on one page of rows. Each is a pure step from one `Explanation` to the next."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nisme_jax.detect.screening import Screened, next_pass
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.errors import InputError
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.persistent.catalogue import Catalogue
from nisme_jax.persistent.posterior import signals_of
from nisme_jax.persistent.prior import Hypothesis, Segment, Verdict, inflation_of
from nisme_jax.persistent.rivals import Outcome, judged
from nisme_jax.persistent.suspects import Trial, trials_of
from nisme_jax.persistent.tape import Signals
from nisme_jax.persistent.viterbi import detections_of

_TAPE_ROWS = 16_384
"""Trials are judged about this many rows at a time, which bounds the memory."""


class Explanation(NamedTuple):
    """What is believed of a page.

    Attributes:
        screened: the latest pass, which has `signals` taken out.
        verdicts: on each segment.
        kept, rejected: the segments that a trial left as they were, and the detections of which it
            made nothing. They are not tried again until something changes near them.
        unsettled: the segments that the last round changed.
        is_done: another round would have nothing to try.
    """

    screened: Screened
    signals: Signals
    verdicts: dict[Segment, Verdict]
    kept: frozenset[Hypothesis] = frozenset()
    rejected: Hypothesis = ()
    unsettled: Hypothesis = ()
    is_done: bool = False


def init(screened: Screened) -> Explanation:
    """No attack."""
    return Explanation(screened, {}, {})


def step(nominal: Nominal, catalogue: Catalogue, last: Explanation) -> Explanation:
    """Scan, judge every trial, make the changes that do not clash, and filter again."""
    found = last.screened.found
    detections = detections_of(catalogue, found, last.rejected)
    trials = list(trials_of(catalogue, last.signals, last.verdicts, detections, last.kept))
    outcomes = [o for some in _tapes(trials) for o in judged(catalogue, found, last.signals, some)]
    verdicts, changed = _adopted(catalogue, last.verdicts, outcomes)

    signals = signals_of(catalogue, found, last.signals, tuple(sorted(verdicts)))
    changed += [s for s in signals if s in last.signals and _moved(signals[s], last.signals[s])]
    if os.environ.get("NISME_DEBUG"):
        print(
            " round",
            len(signals),
            "segments",
            len(changed),
            "changed; tape",
            sum(len(t.stretch.rows) for t in trials),
        )
    kept = last.kept | {trial.stretch.own for trial, _, gain in outcomes if not gain}
    rejected = [
        Segment(*trial.lead[:3])
        for trial, chosen, _ in outcomes
        if not trial.stretch.own
        and (
            not chosen
            or changed
            and set(chosen) <= set(verdicts)
            and inflation_of(catalogue, list(chosen)).max() > trial.stretch.variance
        )
    ]
    rejected += [
        t.stretch.own[0]
        for t, chosen, _ in outcomes
        if len(t.stretch.own) == 1
        and not chosen
        and t.stretch.own[0] not in verdicts
        and catalogue.errs
    ]
    # A sure offset, whose edges the scan and the bank both found, needs no second trial.
    confirmed = {
        (segment,)
        for trial, chosen, _ in outcomes
        for segment, verdict in chosen.items()
        if segment[:3] == trial.lead[:3]
        and segment.shape in ("offset", "open")
        and not verdict.rival
        and len(chosen) == 1
        and not trial.stretch.beside
        and inflation_of(catalogue, [segment])[0] <= trial.stretch.variance
        and 0 < segment.first
        and segment.stop < catalogue.rows
    }
    after = Explanation(
        screened=last.screened,
        signals=last.signals,
        verdicts=verdicts,
        kept=frozenset(own for own in kept if not _clash(catalogue, own, changed)) | confirmed,
        rejected=(*last.rejected, *rejected),
        unsettled=tuple(changed),
        is_done=not (changed or rejected),
    )
    if not changed:
        return after
    try:
        screened = next_pass(nominal, last.screened, table_of(catalogue, signals))
    except InputError:  # these signals drive the model out of the finite numbers
        return last._replace(unsettled=after.unsettled, is_done=True)
    return after._replace(screened=screened, signals=signals)


def _adopted(
    catalogue: Catalogue, before: dict[Segment, Verdict], outcomes: Sequence[Outcome]
) -> tuple[dict[Segment, Verdict], list[Segment]]:
    """The verdicts with the best changes made; and the segments that came or went.

    Each change was judged with the rest as it was, so of two that clash only the better is made.
    """
    verdicts = dict(before)
    changed: list[Segment] = []
    moves: list[Segment] = []
    for trial, chosen, gain in sorted(outcomes, key=lambda outcome: -outcome.gain):
        own = trial.stretch.own
        # Segments that stay on their sources do not compete for evidence with those on others.
        sources = {segment.source for segment in own}
        stays = len(sources) == 1 and sources == {segment.source for segment in chosen}
        others = [*moves, *(s for s in changed if s.source in sources)] if stays else changed
        is_free = all(segment in verdicts for segment in own)
        if os.environ.get("NISME_DEBUG"):
            show = lambda ss: [
                (
                    catalogue.name(s.source),
                    s.first,
                    s.stop,
                    s.shape,
                    float(round(s.noise, 3)),
                    s.knee,
                )
                for s in ss
            ][:6]
            print(
                "  ",
                catalogue.sources[trial.lead.source].key,
                trial.lead[1:3],
                f"n={trial.lead.nats:.0f} f={trial.stretch.variance:.1f} A={trial.lead.amplitude:.2g}",
                trial.stretch.rows,
                [catalogue.name(s) for s in trial.suspects[1:]],
                show(own),
                "->",
                show(chosen) if gain else "keep",
                f"{gain:.1f}",
                "CLASH" if gain and _clash(catalogue, (*own, *chosen), others) else "",
            )
        if is_free and not gain and len(own) == 1:
            verdicts |= chosen
        elif is_free and gain and not _clash(catalogue, (*own, *chosen), others):
            for segment in own:
                del verdicts[segment]
            verdicts |= chosen
            changed += [*own, *chosen]
            moves += [] if stays else [*own, *chosen]
    return verdicts, changed


def table_of(catalogue: Catalogue, signals: Signals) -> np.ndarray:
    """By row and source, in the user's units."""
    table = np.zeros((catalogue.rows, len(catalogue.sources)))
    for segment, signal in signals.items():
        table[segment.first : segment.stop, segment.source] += (
            signal * catalogue.unit[segment.source]
        )
    return table


def _tapes(trials: Sequence[Trial]) -> Iterator[Sequence[Trial]]:
    rows = np.cumsum([len(trial.stretch.rows) for trial in trials], dtype=int)
    for tape in np.unique(rows // _TAPE_ROWS):
        yield [trials[index] for index in np.flatnonzero(rows // _TAPE_ROWS == tape)]


def _clash(catalogue: Catalogue, some: Sequence[Segment], others: Sequence[Segment]) -> bool:
    """Whether two of them could be explaining the same thing."""
    return any(
        other.overlaps(one.first, one.stop, catalogue.guard[one.source] - 1)
        and catalogue.related(one.source)[other.source]
        for one in some
        for other in others
    )


def _moved(signal: np.ndarray, before: np.ndarray) -> bool:
    """Whether the plant is now linearised elsewhere by a good share of a σ."""
    return bool(np.mean((signal - before) ** 2) > SETTINGS.comparable_share**2)
