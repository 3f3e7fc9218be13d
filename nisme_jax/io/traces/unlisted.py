"""Which columns of a table hold numbers, when no model lists them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from nisme_jax.errors import InputError
from nisme_jax.io.traces.format import Column, TraceFormat
from nisme_jax.io.traces.frames import read_frame
from nisme_jax.io.traces.names import locate
from nisme_jax.io.traces.numbers import Numbers, is_text
from nisme_jax.io.traces.sources import read_table
from nisme_jax.io.traces.table import Table, naming
from nisme_jax.io.traces.times import NO_TIME_HINT
from nisme_jax.model.plant import Model

_PROBED = 40
"""A column is text if most of this many of its cells are no numbers."""
_NO_SIGNALS = Model.linear(A=[[0]], C=[[0]], states=["x"], outputs=["y"], time="discrete")


class Headers(NamedTuple):
    """A table's columns but its time, in order. One that `format` renames has its new name."""

    numeric: list[str]
    text: list[str]


def headers_of(source: Path | Any, format: TraceFormat) -> Headers:
    """Of a file or a data frame."""
    time = {"time": format.columns.get("time", Column()).source or "time"}

    def table(wanted: Mapping[str, str]) -> Table:
        if isinstance(source, Path):
            return read_table(source, wanted, _NO_SIGNALS, format, [])
        return read_frame(source, wanted, _NO_SIGNALS)

    with naming(source if isinstance(source, Path) else "the data frame"):
        names = table(time).names
        taken = {} if format.period else locate(names, time, ["time"], NO_TIME_HINT)
        own = {i: name.strip() for i, name in enumerate(names) if i not in taken.values()}
        own = {i: name for i, name in own.items() if name and name != "time"}
        whole = table({name: name for name in own.values()} | ({} if format.period else time))
        batch = next(whole.batches(list(own)), None) if own else None
        if batch is None:
            raise InputError(
                "it has no rows of data beside the time. Check that it is the right file."
            )
    renamed = {column.source: name for name, column in format.columns.items()}
    found = Headers([], [])
    for name, cells in zip(own.values(), batch.columns, strict=True):
        kind = found.numeric if _holds_numbers(cells, format, whole.separator) else found.text
        kind.append(renamed.get(name, name))
    return found


def _holds_numbers(cells: pl.Series, format: TraceFormat, separator: str | None) -> bool:
    """A stray word among numbers is left for the reader to refuse, with its row."""
    if not is_text(cells):
        return cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null)
    given, votes = cells.drop_nulls(), 0
    for cell in given.gather_every(1 + len(given) // _PROBED).cast(pl.String):
        try:
            value = Numbers(format, separator, []).read(np.zeros(1, int), [pl.Series([cell])])
            votes += not np.isnan(value).all()
        except InputError:
            votes -= 1
    return votes >= 0
