"""What `check` finds, as JSON and as text."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from nisme_jax.analysis.limits import STEADY_ROWS
from nisme_jax.model.modes import Mode

_SHOWN = 8
_WIDTH = 100


class Limit(NamedTuple):
    """The size, in a channel's own unit, at which half of its attacks are detected.

    Attributes:
        one_row: by the paper's filter from one row; None if it cannot estimate the channel.
        steady: for a step that lasts 100 rows, by any method; None if no output shows it.
    """

    one_row: float | None
    steady: float | None


@dataclass(frozen=True, kw_only=True)
class Check:
    """What a model can and cannot detect.

    Attributes:
        modes: for each mode, why the paper's filter cannot estimate it; None if it can.
        reduced_modes: the largest estimable modes; None if there are too many.
        indistinguishable: pairs of modes that can produce just the same recordings; at most
            10,000 of the `indistinguishable_count`.
        stealthy_sets: the smallest sets of channels on which a lasting attack can leave no trace,
            with no switch attacked.
        locatable: how many simultaneous attacks on channels can always be located; a lower bound
            unless `locatable_is_exact`.
        smallest_attacks: for each channel, at `confidence` and the sample period `dt`.
    """

    modes: dict[Mode, str | None]
    reduced_modes: list[Mode] | None
    indistinguishable: list[tuple[Mode, Mode]]
    indistinguishable_count: int
    stealthy_sets: list[Mode]
    locatable: int
    locatable_is_exact: bool
    smallest_attacks: dict[str, Limit]
    confidence: float
    dt: float | None
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The object that `nisme check --json` prints."""
        reduced = self.reduced_modes
        return {
            "version": 1,
            "modes": [
                {"attacked": list(mode), "estimable": cause is None, "cause": cause}
                for mode, cause in self.modes.items()
            ],
            "reduced_modes": None if reduced is None else [list(mode) for mode in reduced],
            "indistinguishable": [[list(a), list(b)] for a, b in self.indistinguishable],
            "indistinguishable_count": self.indistinguishable_count,
            "stealthy_sets": [list(mode) for mode in self.stealthy_sets],
            "locatable": self.locatable,
            "locatable_is_exact": self.locatable_is_exact,
            "smallest_attacks": {
                name: limit._asdict() for name, limit in self.smallest_attacks.items()
            },
            "confidence": self.confidence,
            "dt": self.dt,
            "notes": list(self.notes),
        }

    def to_text(self) -> str:
        """The same for people, with long lists cut short."""
        sections = (self._estimable, self._reduced, self._alike, self._located, self._smallest)
        blocks = ["\n".join(section()) for section in sections]
        blocks += [_paragraph(f"Note: {note}") for note in self.notes]
        return "\n\n".join(filter(None, blocks))

    def _estimable(self) -> Iterator[str]:
        failed = {mode: cause for mode, cause in self.modes.items() if cause}
        total = len(self.modes)
        yield f"The paper's filter can estimate {total - len(failed):,} of {_count(total, 'mode')}."
        counts = Counter(failed.values())
        smallest: dict[str, Mode] = {}
        for mode in sorted(failed, key=len):
            smallest.setdefault(failed[mode], mode)
        lines = []
        for cause, mode in smallest.items():
            more = f" and {_count(counts[cause] - 1, 'more mode')}" if counts[cause] > 1 else ""
            lines.append(f"{_label(mode)}{more}: {cause}.")
        yield from _items(lines)
        if failed:
            yield _paragraph(
                'decision.rule = "paper" leaves those modes out. The persistent rule, the default, '
                "still covers a channel that acts with a delay or is not estimable in this sense, "
                "as long as some output shows it."
            )

    def _reduced(self) -> Iterator[str]:
        if self.reduced_modes is not None:
            count = _count(len(self.reduced_modes), "mode")
            yield f'Reduced set (bank.modes = "reduced"): {count}.'
            yield from _items([_label(mode) for mode in self.reduced_modes])

    def _alike(self) -> Iterator[str]:
        total = self.indistinguishable_count
        yield f"Pairs of modes that no data can tell apart: {f'{total:,}' if total else 'none'}."
        yield from _items(
            [f"{_label(a)} and {_label(b)}" for a, b in self.indistinguishable], total
        )

    def _located(self) -> Iterator[str]:
        if not self.smallest_attacks:
            return
        bound = "" if self.locatable_is_exact else "at least "
        yield (
            f"Simultaneous attacks that can always be located: {bound}{self.locatable} of "
            f"{_count(len(self.smallest_attacks), 'channel')}."
        )
        if self.stealthy_sets:
            yield "A lasting attack of the right shape leaves no trace if it holds all of:"
            yield from _items([_label(mode) for mode in self.stealthy_sets])

    def _smallest(self) -> Iterator[str]:
        if not self.smallest_attacks:
            return
        period = f", a row every {self.dt:.3g} s" if self.dt else ""
        yield (
            "Smallest detectable attack, in each channel's own unit "
            f"(confidence {self.confidence:g}{period}):"
        )
        table = [("channel", "from one row", f"steady for {STEADY_ROWS} rows")]
        for name, (row, steady) in self.smallest_attacks.items():
            table.append(
                (
                    name,
                    "not estimable" if row is None else f"{row:.3g}",
                    "never seen" if steady is None else f"{steady:.3g}",
                )
            )
        width = max(len(name) for name, *_ in table)
        yield from (f"  {name:<{width}}  {one:>13}  {many:>19}" for name, one, many in table)


def _label(mode: Mode) -> str:
    return f"[{', '.join(mode)}]" if mode else "[no attack]"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _items(lines: Sequence[str], total: int = 0) -> Iterator[str]:
    yield from (_paragraph(line, "  ", "    ") for line in lines[:_SHOWN])
    if (rest := max(total, len(lines)) - _SHOWN) > 0:
        yield f"  ... and {rest:,} more (see --json)"


def _paragraph(text: str, first: str = "", later: str = "") -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )
