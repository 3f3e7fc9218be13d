"""The verdict in plain words: whether, where, when, by how much, and how sure."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nisme_jax.model.problem import Problem
from nisme_jax.report.phrases import chance, count, listing, number, share
from nisme_jax.results.verdict import Event, Summary

SURE = 0.9
"""An event less probable than this is only a possible attack."""
BRIEF_ROWS = 10
"""Under the paper's rule, noise and jolts make events of up to about this many rows."""
MANY_UNEXPLAINED = 0.02
_LEADING = 8

Clock = Callable[[float, int], str]
"""From a row's time and number to its time as text."""


class Headline(NamedTuple):
    """`tone` is `"attack"`, `"doubt"` or `"clear"`."""

    tone: str
    title: str
    detail: str


class Finding(NamedTuple):
    """What was found on one channel or switch."""

    name: str
    kind: str
    when: str
    size: str
    certainty: str
    alternatives: str


def headline(summary: Summary) -> Headline:
    """The answer to "was it attacked?", no surer than the model's health allows."""
    health, events = summary.health, summary.events
    unexplained = f"{share(health.unexplained)} of the rows fit no mode"
    if not health.fits:
        flagged = f" The events on {_where(events)} may be model error too." if events else ""
        return Headline(
            "doubt",
            "No verdict: the model does not fit this recording",
            f"{unexplained}. Either the model or its noise is wrong, or something acts on the "
            f"plant that it has no channel for, which may be an attack.{flagged}",
        )
    if events:
        return _alarm(summary)
    if math.isnan(health.innovation_size):
        return Headline("doubt", "No verdict: too few samples", "No row could test the model.")
    if health.unexplained > MANY_UNEXPLAINED:
        return Headline(
            "doubt",
            "No attack found, but some rows are unexplained",
            f"{unexplained}. That can be heavy-tailed noise, model error, or an attack that the "
            "model has no channel for.",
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
        + (" Read the warnings below." if summary.notes else ""),
    )


def findings(problem: Problem, summary: Summary, clock: Clock) -> list[Finding]:
    """One for each channel or switch with an event; those with only brief alarms come last."""
    kinds = dict.fromkeys(problem.model.switches, "switch")
    for c in problem.channels:
        kinds[c.name] = "sensor" if c.sensor else "actuator" if c.actuator else "channel"
    lasting, found = _by_name(_lasting(summary)), []
    groups = _by_name(summary.events)
    for name, events in (lasting | {n: e for n, e in groups.items() if n not in lasting}).items():
        every = groups[name]
        when = _when(events, clock)
        if brief := len(every) - len(events):
            when += f"; also {count(brief, 'brief alarm')}"
        certainty = chance(_mean(events, "probability")) if name in lasting else "may be noise"
        certainty = certainty if summary.health.fits else "not to be trusted"
        size = "switched" if kinds[name] == "switch" else _size(events)
        found.append(Finding(name, kinds[name], when, size, certainty, _alternatives(every)))
    return found


def length(event: Event) -> int:
    return event.last_row - event.first_row + 1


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


def _lasting(summary: Summary) -> list[Event]:
    return [e for e in summary.events if summary.rule != "paper" or length(e) > BRIEF_ROWS]


def _alarm(summary: Summary) -> Headline:
    events, lasting = summary.events, _lasting(summary)
    sure = [event for event in lasting if event.probability >= SURE]
    detail = [f"{count(len(events), 'event')} in {count(summary.rows, 'row')}."]
    if sure and (unsure := set(_by_name(lasting)) - set(_by_name(sure))):
        detail.append(f"Less surely, also on {_where([e for e in lasting if e.name in unsure])}.")
    if others := _alternatives(events):
        detail.append(f"The place is in doubt: an attack on {others} fits as well.")
    if brief := len(events) - len(lasting):
        detail.append(
            f"Brief alarms ({brief:,}, of at most {BRIEF_ROWS} rows) may be noise, or a short or "
            "weak attack: the paper's rule judges each row alone. The persistent rule is surer."
        )
    if sure:
        return Headline("attack", f"Attack found on {_where(sure)}", " ".join(detail))
    title = "Possible attack on" if lasting else "Only brief alarms, on"
    return Headline("doubt", f"{title} {_where(lasting or events)}", " ".join(detail))


def _when(events: Sequence[Event], clock: Clock) -> str:
    def period(first: Event, last: Event) -> str:
        return f"{clock(first.start, first.first_row)} to {clock(last.end, last.last_row)}"

    events = sorted(events, key=lambda event: event.start)
    if len(events) <= 3:
        return listing(period(event, event) for event in events)
    return f"{len(events):,} times from {period(events[0], events[-1])}"


def _size(events: Sequence[Event]) -> str:
    if not (sized := [event for event in events if math.isfinite(event.size)]):
        return "cannot be known"
    peak = max((event.peak for event in sized), key=abs)
    return f"mean {number(_mean(sized, 'size'))}, peak {number(peak)}"


def _mean(events: Sequence[Event], key: str) -> float:
    return sum(getattr(event, key) * length(event) for event in events) / sum(map(length, events))
