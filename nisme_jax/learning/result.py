"""What was learnt, for a program and for a reader."""

from dataclasses import dataclass
from typing import NamedTuple

from nisme_jax.learning.calibrate import OFFSET_ROWS
from nisme_jax.model.names import listing, printable
from nisme_jax.model.options import Options
from nisme_jax.model.problem import Problem

_MOST_LINES = 60


class ColumnFit(NamedTuple):
    """How one sensor fared on held-out rows, in its own unit.

    Attributes:
        kind: `"constant"`, `"on/off"`, `"wanders"` or `""`.
        error: the root mean square of its prediction from the rows before.
        explained: the share of its variance that the other columns explain.
        checked: that is enough to tell a lie from a real change.
        smallest: the offset, of 32 rows, from which it is likely to be found.
    """

    name: str
    kind: str
    error: float
    explained: float
    checked: bool
    smallest: float


@dataclass(frozen=True, eq=False)
class Learning:
    """What `learn` returns. `problem` and `options` are ready for `estimate`.

    Attributes:
        rows: the clean rows that were used.
        order: the earlier rows that the model looks at.
        false_alarms: about how many to expect in as many new rows, at most.
        notes: what was left out or set aside, as sentences.
    """

    problem: Problem
    options: Options
    columns: tuple[ColumnFit, ...]
    rows: int
    order: int
    false_alarms: int
    notes: tuple[str, ...]

    def to_text(self) -> str:
        """The report that `nisme learn` prints."""
        model, shown = (
            self.problem.model,
            sorted(self.columns, key=lambda c: c.explained)[:_MOST_LINES],
        )
        inputs = f" The inputs are {listing(model.inputs)}." if model.inputs else ""
        table = [("column", "prediction error", "explained by the others", "smallest attack", "")]
        table += [
            (
                printable(c.name),
                f"{c.error:.2g}",
                f"{c.explained:.1%}",
                f"{c.smallest:.2g}",
                c.kind,
            )
            for c in self.columns
            if c in shown
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            f"Learnt a model of order {self.order} for {len(self.columns):,} sensors, from "
            f"{self.rows:,} rows.{printable(inputs)}",
            "",
            *("  ".join(map(str.ljust, line, widths)).rstrip() for line in table),
            *["(These are the columns that the others explain least.)"]
            * (len(shown) < len(self.columns)),
            "",
            "All is measured on held-out rows, in each column's own unit. The smallest attack is "
            f"an offset that lasts for {OFFSET_ROWS} rows.",
        ]
        if alone := [c.name for c in self.columns if not c.checked and c.kind != "constant"]:
            lines.append(
                f"Cannot be checked against the others: {printable(listing(alone, 12))}. A lie on "
                "such a column looks like a real change."
            )
        if any(column.kind == "wanders" for column in self.columns):
            lines.append(
                "A column that wanders is judged by its changes, so a slow drift goes unseen."
            )
        lines.append(
            f"False alarms to expect: about {self.false_alarms} in {self.rows:,} rows at most, "
            "while the plant runs as it did in these recordings."
        )
        return "\n".join(lines) + "\n"
