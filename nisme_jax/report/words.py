"""The verdict in plain words: whether, where, when, by how much, and how sure."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from nisme_jax.model.problem import Problem
from nisme_jax.report import certainty
from nisme_jax.report.certainty import BRIEF, BRIEF_ROWS, length
from nisme_jax.report.phrases import chance, count, listing, number, period, seconds, share
from nisme_jax.results.health import has_empty_states
from nisme_jax.results.verdict import Anomaly, Event, Summary

MANY_UNEXPLAINED = 0.02
"""A share of the rows, 20 times what noise alone leaves. Over it, no verdict is "clear". By
judgement."""
ANOMALY = "Something is wrong, but no listed channel can be named"
BELOW_MIN_SIZE = "Seen, but under its channel's min_size and so not counted as an attack"
UNSETTLED = "The search did not settle, so findings may be missing or rough."
_LEADING = 8

Stretch = TypeVar("Stretch", Event, Anomaly)
Clock = Callable[[float, int], str]
"""From a row's time and number to its time as text."""


class Headline(NamedTuple):
    """`tone` is `"attack"`, `"suspect"` (a less sure finding), `"doubt"` or `"clear"`."""

    tone: str
    title: str
    detail: str


class FindingLine(NamedTuple):
    """What was found on one channel or switch, at one level of certainty."""

    name: str
    kind: str
    when: str
    size: str
    certainty: str
    alternatives: str


def headline(summary: Summary, *, searched: bool = True) -> Headline:
    """The answer to "was it attacked?", no surer than the model's health allows.

    `searched` is False for a model with no attack channel and no switch.
    """
    health = summary.health
    unexplained = f"{share(health.unexplained)} of the rows fit no mode"
    if not health.fits:
        return _misfit(summary, unexplained)
    if any(level != BRIEF for level in certainty.by_level(summary)):
        return _alarm(summary)
    if summary.anomalies:
        return Headline("suspect", ANOMALY, _anomalies(summary))
    if summary.events:
        return _alarm(summary)
    if has_empty_states(summary):
        return Headline(
            "doubt",
            "No verdict on a few rows: their states are empty",
            "Nothing was found on the other rows. The warning gives the time and the cause.",
        )
    if not summary.settled:
        return Headline(
            "doubt",
            "No verdict: the search did not settle",
            "It ran out of rounds while its findings were still changing, so an attack may have "
            "been missed. The warning gives the time.",
        )
    if not searched:
        return Headline(
            "doubt",
            "No attack was looked for",
            "The model has no attack channel and no switch, so only its state was estimated.",
        )
    if math.isnan(health.innovation_size):
        return Headline("doubt", "No verdict: too few samples", "No row could test the model.")
    if health.unexplained > MANY_UNEXPLAINED:
        return Headline(
            "doubt",
            "No attack found, but some rows are unexplained",
            f"{unexplained}. That can be heavy-tailed noise, model error, or an attack too brief "
            "or too odd to be named.",
        )
    if left_out := sum(mode.left_out is not None for mode in summary.modes):
        return Headline(
            "doubt",
            "No attack found in the modes that could be run",
            f"{count(left_out, 'mode')} could not be estimated; such an attack may go unseen.",
        )
    return Headline(
        "clear",
        "No attack found",
        f"The model explains {share(1 - health.unexplained)} of the rows without one. An attack "
        "that is lost in the noise, or that mimics the plant, cannot be ruled out."
        + (" Something under min_size was seen." if summary.below_min_size else "")
        + (" Read the warnings below." if summary.notes else ""),
    )


def findings(problem: Problem, summary: Summary, clock: Clock) -> list[FindingLine]:
    """The surest first. A name's brief alarms get a line only if it has no other."""
    kinds = dict.fromkeys(problem.model.switches, "switch")
    for c in problem.channels:
        own = "sensor" if c.sensor else "actuator" if c.actuator else "channel"
        kinds[c.device or c.name] = "device" if c.device else own
    levels, surest, found = certainty.by_level(summary), certainty.by_name(summary), []
    alarms = _by_name(levels.get(BRIEF, []))
    for level, group in levels.items():
        for name, events in _by_name(group).items():
            if level == BRIEF and surest[name] != BRIEF:
                continue
            when, sure = _when(events, clock), certainty.verdict(events[0], summary)
            brief = alarms.get(name, []) if level == surest[name] != BRIEF else []
            if brief:
                when += f"; also {count(len(brief), 'brief alarm')}"
            if level != BRIEF and summary.health.fits:
                sure += f" ({chance(_mean(events, 'probability'))})"
            size = "switched" if kinds[name] == "switch" else _size(events)
            others = _alternatives([*events, *brief])
            found.append(FindingLine(name, kinds[name], when, size, sure, others))
    return found


def kind(event: Event) -> str:
    """For a replay, with how old its samples were."""
    if event.replay_of is None:
        return event.kind
    return f"replay of {seconds(event.start - event.replay_of)} s before"


def each_size(event: Event) -> str:
    """The means of a device's signals."""
    return ", ".join(f"{name} {number(size)}" for name, size in event.sizes.items() if size)


def anomaly_line(anomaly: Anomaly) -> str:
    """When it was and what is suspected, where there is no time axis to go by."""
    when = period(*anomaly.dates or (f"{seconds(anomaly.start)} s", f"{seconds(anomaly.end)} s"))
    return f"Anomaly, {when}. Suspects: {listing(anomaly.suspects, 6, 'or') or 'none'}."


def suspects(summary: Summary) -> list[str]:
    """Each anomaly's likeliest suspect, once."""
    return list(dict.fromkeys(name for found in summary.anomalies for name in found.suspects[:1]))


def leaning(summary: Summary) -> str:
    """How much the model's fit rests on the events; empty if there is no fit to compare."""
    alone = summary.health_without_events
    if alone is None or not summary.events or not summary.health.fits:
        return ""
    return (
        f"The model explains {share(1 - summary.health.unexplained)} of the rows with the events "
        f"found, and {share(1 - alone.unexplained)} without them. The gap shows how much the "
        "verdict leans on them."
    )


def caveats(summary: Summary) -> list[str]:
    """What stands beside any headline: a search cut short, and the samples that were set aside."""
    told = [] if summary.settled else [UNSETTLED]
    if summary.outliers:
        worst_first = sorted(summary.outliers, key=lambda sensor: -sensor.samples)
        each = listing(f"{sensor.name} ({sensor.samples:,})" for sensor in worst_first)
        total = count(set_aside(summary), "sample")
        told.append(f"Set aside as outliers or glitches, and not as an attack: {total}, of {each}.")
    return told


def set_aside(summary: Summary) -> int:
    """How many samples were outliers or glitches."""
    return sum(sensor.samples for sensor in summary.outliers)


def longest(stretches: Sequence[Stretch], most: int) -> list[Stretch]:
    """At most `most` of them, in the order of their starts."""
    return sorted(sorted(stretches, key=length, reverse=True)[:most], key=lambda s: s.first_row)


def _by_name(events: Sequence[Event]) -> dict[str, list[Event]]:
    """The few names active longest come first, in the order of their main events."""
    groups: dict[str, list[Event]] = {}
    for event in events:
        groups.setdefault(event.name, []).append(event)
    ranked = sorted(groups, key=lambda name: -sum(map(length, groups[name])))
    leading = sorted(ranked[:_LEADING], key=lambda name: max(groups[name], key=length).start)
    return {name: groups[name] for name in leading + ranked[_LEADING:]}


def _where(events: Sequence[Event]) -> str:
    return listing(_by_name(events), _LEADING + 1)


def _alternatives(events: Sequence[Event]) -> str:
    names = dict.fromkeys(name for event in events for name in event.alternatives)
    return listing(names, 20, "or")


def _misfit(summary: Summary, unexplained: str) -> Headline:
    title = "No verdict: the model does not fit this trace"
    detail = [
        f"{unexplained}. Either the model or its noise is wrong, or something acts on the plant "
        "that no listed channel explains, which may be an attack."
    ]
    if has_empty_states(summary):
        title = "No verdict: the model gave no state on some rows"
        detail = [f"{unexplained}. The warning gives the time and the cause."]
    if summary.events:
        detail.append(f"The events on {_where(summary.events)} may be model error too.")
    if summary.anomalies:
        detail.append(_anomalies(summary))
    return Headline("doubt", title, " ".join(detail))


def _anomalies(summary: Summary) -> str:
    amount, names = len(summary.anomalies), suspects(summary)
    found = f"{amount:,} {'anomaly' if amount == 1 else 'anomalies'}"
    look = f" Look first at {listing(names)}." if names else ""
    return f"{found}: an attack, a fault or something that the model lacks.{look}"


def _alarm(summary: Summary) -> Headline:
    events, levels = summary.events, certainty.by_level(summary)
    best, surest = next(iter(levels)), certainty.by_name(summary)
    detail = [f"{count(len(events), 'event')} in {count(summary.rows, 'row')}."]
    for level, group in levels.items():
        first_here = [event for event in group if surest[event.name] == level]
        if first_here and level not in (best, BRIEF):
            detail.append(f"Also {level.verdict}: {_where(first_here)}.")
    if summary.anomalies:
        detail.append(f"Also {_anomalies(summary)}")
    if others := _alternatives(events):
        detail.append(f"The place is in doubt: an attack on {others} fits as well.")
    if brief := len(levels.get(BRIEF, [])):
        detail.append(
            f"Brief alarms ({brief:,}, of at most {BRIEF_ROWS} rows) may be noise, or a short or "
            "weak attack: the paper's rule judges each row alone. The persistent rule is surer."
        )
    return Headline(best.tone, f"{best.title} {_where(levels[best])}", " ".join(detail))


def _when(events: Sequence[Event], clock: Clock) -> str:
    def span(first: Event, last: Event) -> str:
        return period(clock(first.start, first.first_row), clock(last.end, last.last_row))

    events = sorted(events, key=lambda event: event.start)
    if len(events) <= 3:
        return listing(span(event, event) for event in events)
    return f"{len(events):,} times from {span(events[0], events[-1])}"


def _size(events: Sequence[Event]) -> str:
    if not (sized := [event for event in events if math.isfinite(event.size)]):
        return "cannot be known"
    kinds = dict.fromkeys(kind(event) for event in sized if event.kind != "other")
    what = f"{listing(kinds, 3)}: " if kinds else ""
    if sized[0].sizes:
        return what + each_size(max(sized, key=length))
    peak = max((event.peak for event in sized), key=abs)
    return f"{what}mean {number(_mean(sized, 'size'))}, peak {number(peak)}"


def _mean(events: Sequence[Event], key: str) -> float:
    return sum(getattr(event, key) * length(event) for event in events) / sum(map(length, events))
