"""A trial's rival hypotheses, their exact scores, and the probabilities that follow.

The rivals are no attack, the trial's own segments, the best segment on each suspect, other noises
for the best ones, pairs of suspects, the other side of a jump, a drift that is then held, and the
own segments cut where their signal is quiet. All are scored together with the segments beside them.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import Pass
from nisme_jax.model.trace import runs_of
from nisme_jax.persistent import bank, prior
from nisme_jax.persistent.catalogue import Catalogue
from nisme_jax.persistent.edges import Fit, Guess, fitted
from nisme_jax.persistent.prior import Hypothesis, Segment, Verdict
from nisme_jax.persistent.subsets import subsets_of
from nisme_jax.persistent.suspects import Trial
from nisme_jax.persistent.tape import Signals, Tape

_FACTORS = 10 ** (np.array([-2, -1, 1, 2]) / 2)
"""On a noise that fits: half a decade and a whole one, each way."""
_SHIFTS = (-9, -3, -1, 1, 3, 9)
"""In rows: a corner is moved by a ternary search, a step in each round."""


class Outcome(NamedTuple):
    """The best hypothesis of a trial, as its segments' verdicts, and what it gains on the old."""

    trial: Trial
    verdicts: dict[Segment, Verdict]
    gain: float


def judged(
    catalogue: Catalogue, found: Pass, signals: Signals, trials: Sequence[Trial]
) -> list[Outcome]:
    """All `trials` on one tape: two passes of the bank for the edges, and one for the scores."""
    tape = Tape(catalogue, found, signals, [trial.stretch for trial in trials])
    fits = fitted(
        catalogue,
        tape,
        [Segment(*trial.lead[:3]) for trial in trials],
        [_guesses(catalogue, trial) for trial in trials],
    )
    beside = [_beside(signals, trial) for trial in trials]
    rivals = []
    sets = subsets_of(catalogue, tape, trials)
    for others, trial, own_fits, subsets in zip(beside, trials, fits, sets, strict=True):
        room = bank.SLOTS - prior.depth_of(others)
        wanted = dict.fromkeys(_rivals(catalogue, signals, trial, own_fits, subsets))
        fitting = [one for one in wanted if len(one) <= room or prior.depth_of(one) <= room]
        rivals.append(fitting[: bank.LANES])
    depth = max(
        max(2, *map(prior.depth_of, own)) + prior.depth_of(others)
        for own, others in zip(rivals, beside, strict=True)
    )
    schedule = bank.Schedule(tape, depth)
    for index, (own, others) in enumerate(zip(rivals, beside, strict=True)):
        for lane, rival in enumerate(own):
            schedule.add(index, lane, rival + others)
    gains = np.concatenate(jax.device_get(schedule.run(bank.likelihoods)))
    return [
        _outcome(catalogue, trial, rivals[index], gains[tape.place(index)].sum(0))
        for index, trial in enumerate(trials)
    ]


def _beside(signals: Signals, trial: Trial) -> Hypothesis:
    rows = trial.stretch.rows
    return tuple(
        prior.cut(segment, rows.start, rows.stop, np.abs(signals[segment]).max())
        for segment in trial.stretch.beside
    )


def _guesses(catalogue: Catalogue, trial: Trial) -> list[Guess]:
    """Each shape on each suspect; the own segment; and the lead's source on its other sides."""
    lead, rows = trial.lead, trial.stretch.rows
    span = Segment(*lead[:3])
    guesses = [Guess(known._replace(knee=0, slack=0.0)) for known in trial.known]
    absorbed = (
        s for s in trial.suspects if catalogue.edges_only[s] and catalogue.kind(s) == "sensor"
    )
    for source in islice(absorbed, 1):
        jump = lead.first + (catalogue.kind(lead.source) != "sensor")  # a push shows a row later
        before, after = Segment(source, rows.start, jump), Segment(source, lead.stop, rows.stop)
        guesses += [Guess(before._replace(shape=shape), ends=True) for shape in ("offset", "drift")]
        guesses.append(Guess(after))
        for inner in trial.stretch.own[:1] * (len(trial.stretch.own) > 1):
            guesses.append(Guess(after._replace(first=inner.stop, shape="ramp")))
    for source in trial.suspects:
        guesses += [
            Guess(segment if segment.noise else segment._replace(first=lead.anchor))
            for segment in prior.shapes_for(catalogue, span._replace(source=source), lead.amplitude)
            if segment.shape != "ramp" or source in trial.suspects[:-2]  # lanes are short
        ]
    return [guess for guess in guesses if guess.segment.rows > 0][: bank.LANES]


def _rivals(
    catalogue: Catalogue,
    signals: Signals,
    trial: Trial,
    fits: Sequence[Fit],
    subsets: Sequence[dict[int, float]],
) -> Iterator[Hypothesis]:
    """The most needed first, since the bank takes no more than its lanes."""
    own, amplitude = trial.stretch.own, trial.lead.amplitude
    yield from ((), own)
    ranked = sorted(fits, key=lambda fit: prior.cost(catalogue, [fit.segment]) - fit.nats)
    segments = [fit.segment for fit in ranked]
    best = segments[0]
    stories: dict[tuple[int, bool], Segment] = {}
    for segment in segments:
        stories.setdefault((segment.source, segment.coincides(best)), segment)
    yield from ((segment,) for segment in (*stories.values(), *segments[: SETTINGS.suspects]))
    yield from _pieces(catalogue, signals, own)
    yield from _shifted(trial)
    yield from ((segment,) for segment in _held_drifts(catalogue, trial, segments))
    for sizes in subsets:
        added = set(sizes) - {trial.lead.source, *(segment.source for segment in own)}
        if any(catalogue.related(source)[list(added)].any() for source in trial.pending):
            continue  # it could be standing in for a source that is not in this trial
        for first, stop in (trial.lead[1:3], best[1:3]):
            yield tuple(prior.steady(catalogue, Segment(s, first, stop), sizes[s]) for s in sizes)
    for source in list(dict.fromkeys(segment.source for segment in segments))[:2]:
        for segment in _other_noises([s for s in segments if s.source == source], amplitude):
            yield (segment,)


def _shifted(trial: Trial) -> Iterator[Hypothesis]:
    """The own segments, with a row moved that `edges` cannot move: a knee, or a shared edge."""
    own, rows = trial.stretch.own, trial.stretch.rows
    if len(own) > 1 and all(segment.matches(own[0]) for segment in own):
        corners = [("first", trial.lead.first), ("stop", trial.lead.stop)]
    else:
        corners = [(key, getattr(s, key)) for s in own[:1] if s.knee for key in ("first", "knee")]
    for (key, row), shift in product(corners, _SHIFTS):
        change: dict[str, Any] = {key: row + shift}
        moved = tuple(segment._replace(**change) for segment in own)
        if all(rows.start <= s.first < (s.knee or s.stop) <= s.stop <= rows.stop for s in moved):
            yield moved


def _held_drifts(catalogue: Catalogue, trial: Trial, fits: Sequence[Segment]) -> Iterator[Segment]:
    """Drifts that are then held. Where the filter absorbs offsets, only the rise shows."""
    rows = trial.stretch.rows
    absorbed = [
        s for s in trial.suspects if catalogue.edges_only[s] and catalogue.kind(s) == "sensor"
    ]
    steps = [fit for fit in fits if fit.shape == "offset" and fit.rows > 1 and fit.stop < rows.stop]
    for source, step in product(absorbed[:2], steps[:2]):
        rise = max(trial.lead.amplitude / step.rows, step.size * (step.source != source))
        yield Segment(source, step.first, rows.stop, "drift", 0.0, rise, 0.0, step.stop, step.slack)


def _other_noises(segments: Sequence[Segment], amplitude: float) -> Iterator[Segment]:
    """From one source's `segments`, the best first: its best noise rescaled, and other shapes.

    A sinusoid of amplitude A that steps by w in a row bends by w² / A.
    """
    best, noisy = segments[0], [segment for segment in segments if segment.noise]
    yield from (noisy[0]._replace(noise=noisy[0].noise * factor) for factor in _FACTORS if noisy)
    for walk in islice((segment for segment in noisy if segment.shape == "walk"), 1):
        free = best._replace(size=max(best.size, walk.size), slope=0.0, knee=0)
        yield from (free._replace(shape="rough", noise=amplitude * f) for f in _FACTORS[1:3] / 2)
        curve = free._replace(shape="curve", slope=max(walk.noise, best.slope))
        yield from (curve._replace(noise=walk.noise**2 / amplitude * f) for f in (*_FACTORS[:2], 1))


def _pieces(catalogue: Catalogue, signals: Signals, own: Hypothesis) -> Iterator[Hypothesis]:
    """`own` without the rows on which its signal is quiet: in its own shape, and as offsets.

    Where only edges show, the level between them is vague, so they are also paired off in turn.
    """
    if len({segment.source for segment in own}) != 1 or catalogue.is_switch(own[0].source):
        return
    first, guard = own[0].first, catalogue.guard[own[0].source]
    signal = np.zeros(max(segment.stop for segment in own) - first)
    for segment in own:
        signal[segment.first - first : segment.stop - first] += signals[segment]
    amplitude = float(np.sqrt(np.mean(signal**2)))
    runs = first + runs_of(np.abs(signal) > SETTINGS.comparable_share * amplitude)
    apart = np.flatnonzero(runs[1:, 0] - runs[:-1, 1] >= guard)
    spans = [(int(some[0, 0]), int(some[-1, 1])) for some in np.split(runs, apart + 1) if len(some)]
    if len(own) == 1 and own[0].noise:
        yield tuple(prior.cut(own[0], a, b, amplitude) for a, b in spans)
    edges = sorted({row for segment in own for row in segment[1:3]})
    for some in (spans, zip(edges[::2], edges[1::2], strict=False)):
        yield tuple(prior.steady(catalogue, Segment(own[0].source, *s), amplitude) for s in some)


def _outcome(
    catalogue: Catalogue, trial: Trial, rivals: Sequence[Hypothesis], likelihoods: np.ndarray
) -> Outcome:
    """A rival on a source that erred more in the clean traces than the lead's may be innocent.

    With f the ratio of their variances, an error of the model would gain 1 − 1 / f of what an
    attack does, at no cost. The best of those stands for "no attack".
    """
    stretch = trial.stretch
    evidence = np.nan_to_num(likelihoods[: len(rivals)] - likelihoods[0], nan=-np.inf)
    base = prior.cost(catalogue, stretch.beside)
    scores, innocent = np.zeros((2, len(rivals)))
    inflation = prior.inflation_of(catalogue, [segment for rival in rivals for segment in rival])
    each = iter((inflation / stretch.variance).clip(1).tolist())
    for index, rival in islice(enumerate(rivals), 1, None):
        ratios = list(islice(each, len(rival)))
        nats = prior.cost(catalogue, rival + stretch.beside) - base
        scores[index] = evidence[index] - nats * (1 + (max(ratios) / min(ratios) - 1) / len(rival))
        innocent[index] = max(evidence[index], 0) * (1 - 1 / min(ratios))
    scores[0] = innocent.max()

    kept = rivals.index(stretch.own)
    best = int(scores.argmax())
    stays = [segment[:3] for segment in rivals[best]] == [segment[:3] for segment in stretch.own]
    if scores[best] - scores[kept] < (
        SETTINGS.alternative_nats if stays else SETTINGS.worthwhile_nats
    ):
        best = kept
    nats = evidence[best] * stretch.variance / max(len(rivals[best]), 1)
    verdicts = {s: _verdict(catalogue, s, rivals[best], rivals, scores, nats) for s in rivals[best]}
    return Outcome(trial, verdicts, float(scores[best] - scores[kept]))


def _verdict(
    catalogue: Catalogue,
    segment: Segment,
    chosen: Hypothesis,
    rivals: Sequence[Hypothesis],
    scores: np.ndarray,
    nats: float,
) -> Verdict:
    """Rivals that blame the same sources on the segment's rows are one story, as good as its best.

    An alternative is a story that fits as well, whether the user listed its sources or not.
    """
    stories: dict[tuple[frozenset[int], frozenset[int]], tuple[Hypothesis, float]] = {}
    for index in np.argsort(-scores, kind="stable"):
        rival = rivals[index]
        here = frozenset(s.source for s in rival if s.coincides(segment))
        stories.setdefault((here, frozenset(s.source for s in rival)), (rival, scores[index]))
    total = logsumexp([score for _, score in stories.values()])
    others = [told for (here, _), told in stories.items() if segment.source not in here]
    least = scores.max() - SETTINGS.alternative_nats
    close = [
        rival
        for rival, score in others
        if rival and score + max(catalogue.unlisted_nats[s.source] for s in rival) > least
    ]
    blamed = dict.fromkeys(s.source for rival in close for s in rival)
    return Verdict(
        probability=float(max(1 - sum(np.exp(score - total) for _, score in others), 0)),
        any_attack=float(1 - np.exp(scores[0] - total)),
        nats=float(nats),
        alternatives=tuple(s for s in blamed if s not in {one.source for one in chosen}),
        rival=close[0] if close and len(chosen) == 1 else (),
        other_side=next((r[0] for r in close if {s.source for s in r} == {segment.source}), None),
        runners_up=tuple(r[0] for r, _ in others if len(r) == 1 and r[0].noise)[:2],
    )
