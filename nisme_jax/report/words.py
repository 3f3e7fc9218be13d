"""The verdict in plain words: whether, where, when, by how much, and how sure."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from nisme_jax.decision.verdict import Event, Summary
from nisme_jax.model.problem import Problem

SURE = 0.9
"""An event less probable than this is only a possible attack."""
BRIEF_ROWS = 3
"""Under the paper's rule, noise alone makes events of up to about this many rows."""
MANY_UNEXPLAINED = 0.02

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
    health, events, lasting = summary.health, summary.events, lasting_events(summary)
    unexplained = f"{share(health.unexplained)} of the rows fit no mode"
    if not health.fits:
        flagged = f" The events on {_where(events)} may be model error too." if events else ""
        return Headline(
            "doubt",
            "No verdict: the model does not fit this recording",
            f"{unexplained}. Either the model or its noise is wrong, or something acts on the "
            f"plant that it has no channel for, which may be an attack.{flagged}",
        )
    if lasting:
        detail = f"{count(len(events), 'event')} in {count(summary.rows, 'row')}."
        if others := _alternatives(events):
            detail += f" The place is in doubt: an attack on {others} fits some of them as well."
        if sure := [event for event in lasting if event.probability >= SURE]:
            return Headline("attack", f"Attack found on {_where(sure)}", detail)
        return Headline("doubt", f"Possible attack on {_where(lasting)}", detail)
    if events:
        return Headline(
            "doubt",
            f"Only brief alarms, on {_where(events)}",
            f"{count(len(events), 'event')}, none longer than {BRIEF_ROWS} rows. The paper's rule "
            "judges each row alone, so noise can cause these; so can a very short attack.",
        )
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
        f"The model explains these {count(summary.rows, 'row')} without one. An attack that is "
        "lost in the noise, or that mimics the plant, cannot be ruled out.",
    )


def lasting_events(summary: Summary) -> list[Event]:
    """The events, without those of channels that have nothing but brief alarms."""
    if summary.rule != "paper":
        return list(summary.events)
    names = {event.name for event in summary.events if length(event) > BRIEF_ROWS}
    return [event for event in summary.events if event.name in names]


def findings(problem: Problem, summary: Summary, clock: Clock) -> list[Finding]:
    """One for each channel or switch with an event, the longest active first."""
    kinds = dict.fromkeys(problem.model.switches, "switch")
    for c in problem.channels:
        kinds[c.name] = "sensor" if c.sensor else "actuator" if c.actuator else "channel"
    return [
        _finding(name, kinds[name], events, clock, summary.health.fits)
        for name, events in _by_name(summary.events).items()
    ]


def length(event: Event) -> int:
    return event.last_row - event.first_row + 1


def number(value: float) -> str:
    if not math.isfinite(value):
        return "unknown"
    return f"{value:,.0f}" if 1e3 <= abs(value) + 0.5 < 1e7 else f"{value + 0.0:.3g}"


def share(value: float) -> str:
    """A percentage that is never rounded to none or all."""
    if not math.isfinite(value):
        return "unknown"
    if 0 < value < 0.001 or 0.999 < value < 1:
        return "under 0.1%" if value < 0.5 else "over 99.9%"
    return f"{100 * value:.1f}".removesuffix(".0") + "%"


def chance(probability: float) -> str:
    """A probability, which is never quite certain."""
    return share(min(probability, 0.9999))


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def listing(names: Iterable[str], most: int = 8, last: str = "and") -> str:
    """`a, b and c`, or the first few and how many more."""
    shown = list(names)
    if len(shown) > most:
        shown[most - 1 :] = [f"{len(shown) - most + 1} more"]
    return f" {last} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def _by_name(events: Sequence[Event]) -> dict[str, list[Event]]:
    groups: dict[str, list[Event]] = {}
    for event in events:
        groups.setdefault(event.name, []).append(event)
    return dict(sorted(groups.items(), key=lambda group: -sum(map(length, group[1]))))


def _where(events: Sequence[Event]) -> str:
    return listing(_by_name(events))


def _alternatives(events: Sequence[Event]) -> str:
    names = dict.fromkeys(name for event in events for name in event.alternatives)
    return listing(names, 20, "or")


def _finding(name: str, kind: str, events: list[Event], clock: Clock, fits: bool) -> Finding:
    def period(first: Event, last: Event) -> str:
        return f"{clock(first.start, first.first_row)} to {clock(last.end, last.last_row)}"

    when = period(min(events, key=lambda e: e.start), max(events, key=lambda e: e.end))
    if len(events) > 1:
        longest = max(events, key=length)
        when = f"{len(events):,} times from {when}; longest {period(longest, longest)}"
    size = "switched" if kind == "switch" else "cannot be known"
    if kind != "switch" and (sized := [e for e in events if math.isfinite(e.size)]):
        mean = sum(e.size * length(e) for e in sized) / sum(map(length, sized))
        size = f"mean {number(mean)}, peak {number(max((e.peak for e in sized), key=abs))}"
    probability = sum(e.probability * length(e) for e in events) / sum(map(length, events))
    certainty = chance(probability) if fits else "not to be trusted"
    return Finding(name, kind, when, size, certainty, _alternatives(events))
