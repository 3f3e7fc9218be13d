"""Numbers and lists as a reader would say them."""

import math
from collections.abc import Iterable


def number(value: float) -> str:
    if not math.isfinite(value):
        return "unknown"
    return f"{value:,.0f}" if 1e3 <= abs(value) + 0.5 < 1e7 else f"{value + 0.0:.3g}"


def seconds(time: float) -> str:
    """A time to the microsecond, with the digits that an epoch needs."""
    return f"{round(time, 6):.13g}"


def period(start: str, end: str) -> str:
    """Two times that are text already; one row is a moment."""
    return f"at {start}" if start == end else f"{start} to {end}"


def share(value: float) -> str:
    """A percentage that is never rounded to none or all."""
    if not math.isfinite(value):
        return "unknown"
    if 0 < value < 0.001 or 0.999 < value < 1:
        return "under 0.1%" if value < 0.5 else "over 99.9%"
    return f"{100 * value:.1f}".removesuffix(".0") + "%"


def chance(probability: float) -> str:
    """A probability, which is never quite certain, and never rounded up past a level's edge."""
    if 0.001 < probability <= 0.999:
        probability = math.floor(round(1000 * probability, 9)) / 1000
    return share(min(probability, 0.9999))


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def listing(names: Iterable[str], most: int = 8, last: str = "and") -> str:
    """`a, b and c`, or the first few and how many more."""
    shown = list(names)
    if len(shown) > most:
        shown[most - 1 :] = [f"{len(shown) - most + 1} more"]
    return f" {last} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
