"""Names of signals: patterns that stand for several, and lists of them in a sentence."""

from collections.abc import Sequence
from fnmatch import fnmatchcase


def is_pattern(text: str) -> bool:
    """Whether `text` holds one of the shell's wildcards: `*`, `?` or `[...]`."""
    return any(mark in text for mark in "*?[")


def matching(pattern: str, names: Sequence[str]) -> list[str]:
    """The `names` that fit `pattern`, in order. A name such as `y[1]` stands for itself alone."""
    return [pattern] if pattern in names else [n for n in names if fnmatchcase(n, pattern)]


def listing(names: Sequence[str], most: int = 6) -> str:
    """Names as words: `a`, `a and b`, `a, b and 7 more`."""
    shown = list(names) if len(names) <= most else [*names[:most], f"{len(names) - most:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def printable(text: str) -> str:
    """`text` with no character that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
