"""Which header is which signal, whatever its case, spaces and unit."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

from nisme_jax.errors import InputError, suggest

# Seconds in a unit, as a fraction, so that 10 ms is exactly the float 0.01.
TIME_UNITS = {
    spelling: fraction
    for spellings, fraction in {
        "s sec secs second seconds sek sekunden": (1, 1),
        "ms msec msecs milli millis millisec millisecond milliseconds": (1, 10**3),
        "us μs usec μsec micros microsec microsecond microseconds": (1, 10**6),
        "ns nsec nanos nanosec nanosecond nanoseconds": (1, 10**9),
        "min mins minute minutes": (60, 1),
        "h hr hrs hour hours": (3600, 1),
        "d day days": (86400, 1),
    }.items()
    for spelling in spellings.split()
}
_TIME_HEADER = re.compile(
    r"(?P<word>time|timestamp|datetime|date/time|t|elapsed|elapsedtime|timeelapsed|epoch|unixtime)"
    rf"(?:(?:in|/|,)?(?P<unit>{'|'.join(TIME_UNITS)}|utc))?"
)
_WITH_UNIT = re.compile(r"(.+?)(?:[(\[{]([^()\[\]{}]*)[)\]}]| (?:/|in) (\S+))")
DATE = "\0date"  # the key of a date column that stands beside a column of clock times


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A name without case, spaces and joiners. `line_1_23` and `line 12-3` stay apart."""
    text = unicodedata.normalize("NFKC", name).casefold()
    text = re.sub(r"[(\[](\d+)[)\]]", r" \1", text)
    words = re.sub(r"[\s_.\u200b\ufeff]+|-(?=\w)", " ", text).strip()
    return re.sub(r"(?<!\d) | (?!\d)", "", words)


def split_unit(header: str) -> tuple[str, str]:
    """`Speed (m/s)` as `Speed` and `m/s`. The number in `y[2]` is no unit."""
    header = header.strip()
    found = _WITH_UNIT.fullmatch(header) if len(header) < 300 else None
    if not found or (unit := (found[2] or found[3] or "").strip()).isdigit():
        return header, ""
    return found[1].strip(), unit


def time_unit(header: str) -> str:
    """The unit in a time column's header: `Time (ms)`, `t_ms`, `TimeUS` or `time/ms`."""
    name, unit = split_unit(header)
    if unit:
        return unit
    if known := _TIME_HEADER.fullmatch(fold(name)):
        return known["unit"] or ""
    last = fold(re.split(r"[\s_./-]|(?<=[a-z])(?=[A-Z])", name)[-1])
    return last if last in TIME_UNITS else ""


def candidates(headers: Sequence[str], wanted: Mapping[str, str]) -> dict[str, list[int]]:
    """For each key of `wanted`, the positions of the headers that fit its source best.

    An exact header comes first, then one that differs by case and spaces, then one with a unit,
    and for time the other usual words. A header that fits one source better is kept from the rest.
    """
    found: dict[str, list[int]] = {}
    taken: set[int] = set()
    spellings = (
        (str.strip, str.strip),
        (lambda header: split_unit(header)[0], str.strip),
        (fold, fold),
        (lambda header: fold(split_unit(header)[0]), fold),
        (lambda header: "time" if _time_word(header) == "time" else "", str),
        (lambda header: "time" if _time_word(header) else "", str),
        (lambda header: "time" if fold(split_unit(header)[0]) == "date" else "", str),
    )
    for of_header, of_source in spellings:
        left = {key: source for key, source in wanted.items() if key not in found}
        if not left:
            break
        positions = defaultdict(list)
        for position, header in enumerate(headers):
            if position not in taken and (spelling := of_header(header)):
                positions[spelling].append(position)
        for key, source in left.items():
            if fits := positions.get(of_source(source)):
                found[key] = fits
                taken.update(fits)
    return found


def locate(
    headers: Sequence[str], wanted: Mapping[str, str], required: Sequence[str], hint: str = ""
) -> dict[str, int]:
    """The one column of each key that has any, and under `DATE` a spare column called date."""
    found = candidates(headers, wanted)
    taken = {position for fits in found.values() for position in fits}
    spare = {i: header.strip() for i, header in enumerate(headers) if i not in taken}
    if absent := [key for key in required if key not in found]:
        key, others = absent[0], ", ".join(absent[1:6]) + (", ..." if absent[6:] else "")
        choices = [h[:60] for h in spare.values() if h and h.isprintable()]
        raise InputError(
            f"there is no column {wanted[key]!r}{f' (nor for {others})' if others else ''}. "
            f"{suggest(wanted[key], choices) + ' ' if choices else ''}"
            f"Add it, or give its header as trace.columns.{key}.source in the config.{hint}"
        )
    users: dict[int, str] = {}
    for key, fits in found.items():
        if len(fits) > 1:
            listed = " and ".join(f"{i + 1} ({headers[i].strip()!r})" for i in fits[:3])
            raise InputError(
                f"columns {listed} each fit {wanted[key]!r}. Rename all but one, or give the "
                f"right header as trace.columns.{key}.source."
            )
        if wanted[other := users.setdefault(fits[0], key)] != wanted[key]:
            raise InputError(
                f"column {headers[fits[0]]!r} fits both {other!r} and {key!r}. "
                "Give each its exact header under trace.columns."
            )
    dates = [i for i, header in spare.items() if fold(split_unit(header)[0]) == "date"]
    return {key: found[key][0] for key in wanted if key in found} | (
        {DATE: dates[0]} if dates else {}
    )


def _time_word(header: str) -> str:
    found = _TIME_HEADER.fullmatch(fold(split_unit(header)[0]))
    return found["word"] if found else ""
