"""Tables as CSV or Parquet, at full precision. NaN is written as an empty cell."""

import io
import tempfile
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from nisme_jax.errors import InputError
from nisme_jax.io.results.files import whole
from nisme_jax.io.traces import Column, TraceFile, TraceFormat
from nisme_jax.io.traces.logged import in_degrees
from nisme_jax.model.plant import Model
from nisme_jax.model.trace import Trace
from nisme_jax.results.verdict import Anomaly, Event

Columns = Mapping[str, Any]
CELLS_AT_ONCE = 500_000
_PLAIN = TraceFormat()


def write_table(path: Path, chunks: Iterable[Columns], style: TraceFormat = _PLAIN) -> None:
    """Write consecutive chunks of rows, one in memory at a time. The suffix picks the format."""
    with whole(path) as file:
        frames = (_frame(chunk) for chunk in chunks)
        if path.suffix.lower() == ".parquet":
            _write_parquet(file, frames, path.parent)
            return
        comma = style.decimal == ","
        usual = "\t" if path.suffix.lower() == ".tsv" else ";" if comma else ","
        separator = style.separator or usual
        for index, frame in enumerate(frames):
            buffer = io.BytesIO()
            frame.write_csv(
                buffer,
                include_header=style.header and not index,
                separator=separator,
                decimal_comma=comma,
                null_value="NaN" if separator == " " else "",
            )
            data = buffer.getvalue()
            if style.encoding:
                mark = len("".encode(style.encoding)) if index else 0
                data = data.decode().encode(style.encoding, "replace")[mark:]
            file.write(data)


def truth_path(trace: Path) -> Path:
    return trace.parent / f"{trace.stem}_truth.csv"


def in_chunks(columns: Columns) -> Iterator[Columns]:
    rows, step = len(next(iter(columns.values()))), max(CELLS_AT_ONCE // len(columns), 1)
    for start in range(0, rows, step):
        yield {name: column[start : start + step] for name, column in columns.items()}


def trace_columns(trace: Trace, model: Model, style: TraceFormat) -> Columns:
    """The table that reads back as `trace` under the config's `[trace.columns]`."""
    names = ("time", *model.inputs, *model.outputs)
    table, degrees = {}, in_degrees(trace, model, style)
    for name, values in zip(names, (trace.time, *trace.inputs.T, *trace.outputs.T), strict=True):
        column = style.columns.get(name, Column())
        if column.metres:
            values = degrees[name]
        if (header := column.source or name) in table:
            raise InputError(f"Two signals share the column {header!r}. Give each its own name.")
        # A withheld input, whose scale is 0, is written as it was.
        table[header] = (values - column.offset) / column.scale if column.scale else values
    return {header: table[header] for header in list(table)[bool(style.period) :]}


def event_columns(events: Sequence[Event], trace: TraceFile) -> Columns:
    """The columns of events.csv, with times as the trace gave them."""
    columns: dict[str, Any] = {"name": [as_text(event.name) for event in events]}
    columns |= _time_columns(events, trace)
    for key in ("size", "peak", "probability"):
        columns[key] = np.array([getattr(event, key) for event in events], float)
    columns["alternatives"] = [as_text(", ".join(event.alternatives)) for event in events]
    columns["kind"] = [event.kind for event in events]
    columns["replay_of"] = [_label(event.replay_of, trace) for event in events]
    sizes = (", ".join(f"{name} = {size!r}" for name, size in e.sizes.items()) for e in events)
    columns["sizes"] = list(map(as_text, sizes))
    return columns


def anomaly_columns(anomalies: Sequence[Anomaly], trace: TraceFile) -> Columns:
    """The columns of anomalies.csv, with times as the trace gave them."""
    return {
        **_time_columns(anomalies, trace),
        "first_row": [anomaly.first_row for anomaly in anomalies],
        "last_row": [anomaly.last_row for anomaly in anomalies],
        "suspects": [as_text(", ".join(anomaly.suspects)) for anomaly in anomalies],
        "note": [as_text(anomaly.note) for anomaly in anomalies],
    }


def as_text(text: str) -> str | None:
    """A cell that no spreadsheet takes for a formula."""
    text = text.encode(errors="replace").decode()
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky else text or None


def _label(time: float | None, trace: TraceFile) -> str | None:
    """A row's `time`, as the trace gave it."""
    if time is None:
        return None
    row = bisect_left(range(len(trace)), time, key=lambda row: trace.window(row, row + 1).time[0])
    return str(trace.time_labels(row, row + 1)[0])


def _time_columns(stretches: Sequence[Event | Anomaly], trace: TraceFile) -> Columns:
    def labels(rows: Iterable[int]) -> np.ndarray:
        return np.array([trace.time_labels(row, row + 1)[0] for row in rows])

    return {
        "start": labels(stretch.first_row for stretch in stretches),
        "end": labels(stretch.last_row for stretch in stretches),
    }


def _frame(columns: Columns) -> pl.DataFrame:
    def cells(values: Any) -> Any:
        flags = isinstance(values, np.ndarray) and values.dtype == bool
        return values.astype(np.int8) if flags else values

    return pl.DataFrame([pl.Series(k, cells(v), nan_to_null=True) for k, v in columns.items()])


def _write_parquet(file: IO[bytes], frames: Iterable[pl.DataFrame], folder: Path) -> None:
    with tempfile.TemporaryDirectory(prefix=".pieces", dir=folder) as scratch:
        pieces: list[Path] = []
        try:
            for frame in frames:
                pieces.append(Path(scratch).absolute() / f"{len(pieces)}.parquet")
                frame.write_parquet(pieces[-1], compression="uncompressed")
            rows = max(CELLS_AT_ONCE // frame.width, 1)
            pl.scan_parquet(pieces, glob=False, hive_partitioning=False).sink_parquet(
                file, row_group_size=rows
            )
        except pl.exceptions.PolarsError as error:  # how Polars reports a full disk
            raise OSError(f"Parquet could not be written in {folder}: {error}") from None
