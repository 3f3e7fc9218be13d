"""A verdict on the console, in the report's words."""

from collections.abc import Sequence

from nisme_jax.cli.console import number, print_table, printable
from nisme_jax.report import certainty, words
from nisme_jax.report.phrases import chance, seconds
from nisme_jax.results.verdict import Anomaly, Event, Summary

MAX_LINES, MAX_NAMES = 12, 6
BATCH_HEADER = ("events", "attacked", "anomalies", "set aside")


def print_verdict(summary: Summary, *, searched: bool) -> None:
    """`searched` is False for a config with no attack channel and no switch."""
    headline = words.headline(summary, searched=searched)
    if not summary.health.fits:
        print(f"{headline.title}. Do not rely on what follows.")
    if summary.events:
        _print_events(summary)
    elif not summary.anomalies:
        print(_no_finding(summary, headline, searched))
    if summary.anomalies:
        _print_anomalies(summary.anomalies, apart=bool(summary.events))
    if summary.below_min_size:
        _print_below_min_size(summary.below_min_size)
    for caveat in words.caveats(summary):
        print(f"\n{printable(caveat)}")
    if leaning := words.leaning(summary):
        print(f"\n{leaning}")


def batch_cells(summary: Summary) -> list[str]:
    """One trace's cells under `BATCH_HEADER`."""
    names = [
        name if level == certainty.SURE else f"{name} ({level.verdict})"
        for name, level in certainty.by_name(summary).items()
    ]
    doubt = "" if summary.health.fits else " (the model does not fit)"
    doubt += "" if summary.settled else " (the search did not settle)"
    suspects = words.suspects(summary)
    anomalies = f"{len(summary.anomalies)}" + (f" ({_few(suspects)})" if suspects else "")
    attacked = (_few(names) + doubt).strip()
    return [str(len(summary.events)), attacked, anomalies, str(words.set_aside(summary))]


def _no_finding(summary: Summary, headline: words.Headline, searched: bool) -> str:
    if not searched:
        return "No attack was looked for: the config has no [[attack]] table and no switch."
    if headline.tone == "clear":
        return f"No attack was found in {summary.rows:,} rows."
    return f"{headline.title}. {headline.detail}" if summary.health.fits else headline.detail


def _print_events(summary: Summary) -> None:
    rows = [
        [
            " or ".join((event.name, *event.alternatives)),
            *_times(event),
            words.each_size(event) or number(event.size),
            chance(event.probability),
            certainty.verdict(event, summary),
            words.kind(event),
        ]
        for event in words.longest(summary.events, MAX_LINES)
    ]
    header = ["attacked", *_time_header(summary.events), "size", "probability", "verdict", "kind"]
    print_table(header, rows)
    _print_rest(len(summary.events), "events", "events.csv")


def _print_anomalies(anomalies: Sequence[Anomaly], apart: bool) -> None:
    print("\n" * apart + f"{words.ANOMALY}:")
    for anomaly in words.longest(anomalies, MAX_LINES):
        print(printable(f"  {words.anomaly_line(anomaly)}"))
        print(printable(f"    {anomaly.note}"))
    _print_rest(len(anomalies), "anomalies", "anomalies.csv")


def _print_below_min_size(events: Sequence[Event]) -> None:
    print(f"\n{words.BELOW_MIN_SIZE}:")
    rows = [[e.name, *_times(e), number(e.size)] for e in words.longest(events, MAX_LINES)]
    print_table(["where", *_time_header(events), "size"], rows)
    _print_rest(len(events), "such stretches", "summary.json")


def _print_rest(total: int, what: str, file: str) -> None:
    if total > MAX_LINES:
        print(f"These are the longest of {total:,} {what}; {file} has them all.")


def _time_header(events: Sequence[Event]) -> tuple[str, str]:
    return ("start", "end") if events[0].dates else ("start (s)", "end (s)")


def _times(event: Event) -> tuple[str, ...]:
    return event.dates or (seconds(event.start), seconds(event.end))


def _few(names: list[str]) -> str:
    return ", ".join(names[:MAX_NAMES] + ["..."] * (len(names) > MAX_NAMES))
