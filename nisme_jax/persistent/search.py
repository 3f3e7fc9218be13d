"""The rounds on one page of rows. Each is a pure step from one `Explanation` to the next."""

from collections.abc import Container, Iterator, Sequence
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from nisme_jax.detect.screening import Screened, next_pass
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.errors import InputError
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.persistent.catalogue import Catalogue
from nisme_jax.persistent.posterior import signals_of
from nisme_jax.persistent.prior import SHAPES, STEADY, Hypothesis, Segment, Verdict, inflation_of
from nisme_jax.persistent.rivals import Outcome, judged
from nisme_jax.persistent.suspects import Trial, is_loose, trials_of
from nisme_jax.persistent.tape import Signals
from nisme_jax.persistent.viterbi import could_disturb, detections_of

_TAPE_ROWS = 16_384
"""Trials are judged about this many rows at a time, which bounds the memory."""
_LEAST_PAGE_ROWS = 4096
"""A shorter page has the budget of one of these."""


class Explanation(NamedTuple):
    """What is believed of a page.

    Attributes:
        screened: the latest pass, which has `signals` taken out.
        verdicts: on each segment.
        kept: the segments that a trial left as they were. They are not tried again until something
            changes near them.
        rejected: the detections of which a trial made nothing. They are not tried again.
        unsettled: the segments that the last round changed, or had no time for.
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
    wanted = trials_of(catalogue, last.signals, last.verdicts, detections, last.kept)
    trials, waiting = _within_budget(catalogue, list(wanted))
    outcomes = [o for some in _tapes(trials) for o in judged(catalogue, found, last.signals, some)]
    outcomes = [_unless_rejected(outcome, last.rejected) for outcome in outcomes]
    verdicts, changed = _adopted(catalogue, last.verdicts, outcomes)

    signals = signals_of(catalogue, found, last.signals, tuple(sorted(verdicts)))
    changed += [s for s in signals if s in last.signals and _moved(signals[s], last.signals[s])]
    rejected = [s for outcome in outcomes for s in _rejected(catalogue, outcome, verdicts)]
    open_trials = [o for o in outcomes if _has_a_contender(catalogue, o, last.verdicts)]
    kept = last.kept | {
        o.trial.stretch.own for o in outcomes if not o.gain and o not in open_trials
    }
    confirmed = {tuple(o.verdicts) for o in outcomes if _is_confirmed(catalogue, o)}
    after = Explanation(
        screened=last.screened,
        signals=last.signals,
        verdicts=verdicts,
        kept=frozenset(own for own in kept if not _clash(catalogue, own, changed)) | confirmed,
        rejected=(*last.rejected, *rejected),
        unsettled=(*changed, *(Segment(*trial.lead[:3]) for trial in waiting)),
        is_done=not (changed or rejected or open_trials or waiting),
    )
    if not changed:
        return after
    try:
        screened = next_pass(nominal, last.screened, table_of(catalogue, signals))
    except InputError:  # these signals drive the model out of the finite numbers
        return last._replace(unsettled=after.unsettled, is_done=True)
    return after._replace(screened=screened, signals=signals)


def _within_budget(catalogue: Catalogue, trials: list[Trial]) -> tuple[list[Trial], list[Trial]]:
    """Those of this round, and those that wait. The strongest detection leads, then the short."""
    new = [trial for trial in trials if not trial.stretch.own][:1]
    trials = new + sorted((t for t in trials if [t] != new), key=lambda t: len(t.stretch.rows))
    rows = np.cumsum([len(trial.stretch.rows) for trial in trials])
    count = (rows <= SETTINGS.round_pages * max(catalogue.rows, _LEAST_PAGE_ROWS)).sum()
    return trials[:count], trials[count:]


def _unless_rejected(outcome: Outcome, rejected: Hypothesis) -> Outcome:
    """A detection may not bring back a segment that was dropped, or the two would take turns."""
    spans = {span[:3] for span in rejected}
    is_back = not outcome.trial.stretch.own and all(s[:3] in spans for s in outcome.verdicts)
    return outcome._replace(verdicts={}, gain=0.0) if is_back else outcome


def _rejected(catalogue: Catalogue, outcome: Outcome, verdicts: Container[Segment]) -> Hypothesis:
    """The detection that is not to be tried again, if the trial shows one.

    A model that errs leaves residuals that the scan would keep finding: where a segment was just
    dropped, and where one was chosen on a source that errs more than the lead's.
    """
    own, chosen = outcome.trial.stretch.own, list(outcome.verdicts)
    if own:
        is_dropped = len(own) == 1 and not chosen and own[0] not in verdicts
        return own if is_dropped and catalogue.errs else ()
    is_adopted = all(segment in verdicts for segment in chosen)
    errs_more = chosen and inflation_of(catalogue, chosen).max() > outcome.trial.stretch.variance
    return (Segment(*outcome.trial.lead[:3]),) if not chosen or (is_adopted and errs_more) else ()


def _is_confirmed(catalogue: Catalogue, outcome: Outcome) -> bool:
    """A sure offset, whose edges the scan and the bank both found, needs no second trial."""
    lead, stretch = outcome.trial.lead, outcome.trial.stretch
    if len(outcome.verdicts) != 1 or stretch.beside:
        return False
    ((segment, verdict),) = outcome.verdicts.items()
    has_edges = segment[:3] == lead[:3] and not is_loose(catalogue, segment)
    is_sure = not verdict.rival and inflation_of(catalogue, [segment])[0] <= stretch.variance
    is_steady = segment.shape in STEADY
    return bool(has_edges and is_sure and is_steady and catalogue.is_listed(segment.source))


def _has_a_contender(
    catalogue: Catalogue, outcome: Outcome, before: dict[Segment, Verdict]
) -> bool:
    """Whether an unlisted signal has a listed runner-up whose noise is still being refined."""

    def contenders(verdict: Verdict) -> set[tuple[int, str, float]]:
        listed = (s for s in verdict.runners_up if catalogue.is_listed(s.source))
        return {(s.source, s.shape, round(np.log(s.noise))) for s in islice(listed, 1)}

    return any(
        contenders(verdict) - contenders(before[segment])
        for segment, verdict in outcome.verdicts.items()
        if segment in before
        and SHAPES[segment.shape].noise
        and not catalogue.is_listed(segment.source)
    )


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
        yield list(compress(trials, rows // _TAPE_ROWS == tape))


def _clash(catalogue: Catalogue, some: Sequence[Segment], others: Sequence[Segment]) -> bool:
    """Whether two of them could be explaining the same thing."""
    return any(
        one.source == other.source
        or could_disturb(
            min(one.stop, other.stop) - max(one.first, other.first),
            min(one.rows, other.rows),
            catalogue.guard[one.source] - 1,
        )
        for one in some
        for other in others
        if other.overlaps(one.first, one.stop, catalogue.guard[one.source] - 1)
        and catalogue.related(one.source)[other.source]
    )


def _moved(signal: np.ndarray, before: np.ndarray) -> bool:
    """Whether the plant is now linearised elsewhere by a good share of a σ."""
    return bool(np.mean((signal - before) ** 2) > SETTINGS.comparable_share**2)
