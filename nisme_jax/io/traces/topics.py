"""Traces that come as several tables, each with its own times: files, tags, or a log's topics."""

import contextlib
import io
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from nisme_jax.errors import InputError
from nisme_jax.io.traces.decode import Member, text_members
from nisme_jax.io.traces.format import TraceFormat
from nisme_jax.io.traces.names import fold, locate
from nisme_jax.io.traces.sources import ULOG, first_bytes, read_table
from nisme_jax.io.traces.table import (
    MAX_COLUMNS,
    Batch,
    Table,
    cell_error,
    check_loadable,
    check_size,
    naming,
    optional_library,
    reading,
    table_of,
)
from nisme_jax.io.traces.text import read_text
from nisme_jax.model.plant import Model

Topics = dict[str, Table]


def other_files(path: Path, format: TraceFormat) -> list[Path]:
    """Those of `trace.files`, beside the trace."""
    return [path.parent / name.replace("{stem}", path.stem) for name in format.files]


def topics_of(
    path: Path, wanted: Mapping[str, str], model: Model, format: TraceFormat, notes: list[str]
) -> Topics:
    """A plain file is one topic, named by its stem."""
    found = _in_file(path, wanted, model, format, notes)
    for name, other in zip(format.files, other_files(path, format), strict=True):
        with naming(f"trace.files, {other}"):
            own = _in_file(other, wanted, model, format, notes)
        if list(own) == [other.stem]:  # so that a config can name it for any trace
            own = {Path(name.replace("{stem}", "")).stem.strip("_-. "): own[other.stem]}
        if twice := found.keys() & own.keys():
            raise InputError(f"trace.files: two tables are called {twice.pop()!r}. Rename one.")
        found |= own
    return found


def by_tag(table: Table, time: str, format: TraceFormat, notes: list[str]) -> Topics:
    """A long table, with a row for each sample, as a topic for each tag."""
    wanted = {"time": time, "tag": format.tag or "", "value": format.value}
    hint = " For a long table these are trace.tag and trace.value."
    found = locate(table.names, wanted, list(wanted), hint + table.hint)
    if not (batches := list(table.batches(list(found.values())))):
        raise InputError("it has no rows of data. Check that this is the right file.")
    rows = np.concatenate([batch.rows for batch in batches])
    times, tags, values, *day = map(pl.concat, zip(*(b.columns for b in batches), strict=True))
    tags = tags.cast(pl.String).str.strip_chars()
    if (blank := (tags == "").fill_null(True)).any():
        raise cell_error(
            rows[blank.arg_true()[0]], tags.name, "there is no tag. Give one, or remove the row."
        )
    check_size(tags.n_unique(), MAX_COLUMNS, "tags", "Check trace.tag.")
    groups = (
        pl.DataFrame({"tag": tags})
        .with_row_index()
        .group_by("tag", maintain_order=True)
        .agg("index")
    )

    spellings: dict[str, str] = {}
    for tag in groups["tag"]:
        if (first := spellings.setdefault(fold(tag), tag)) != tag:
            notes.append(
                f"the tags {first!r} and {tag!r} were read as two. If not, spell them alike."
            )

    def own(tag: str, at: list[int], chosen: Sequence[int]) -> Iterator[Batch]:
        columns = [times, values.alias(tag), *day]
        yield Batch(rows[at], [columns[index].gather(at) for index in chosen])

    units, dates = (
        [table.units[found["time"]], "", ""] if table.units else [],
        [d.name for d in day],
    )
    return {
        tag: Table([times.name, tag, *dates], partial(own, tag, at), units, table.separator)
        for tag, at in groups.iter_rows()
    }


def _in_file(
    path: Path, wanted: Mapping[str, str], model: Model, format: TraceFormat, notes: list[str]
) -> Topics:
    if first_bytes(path).startswith(ULOG):
        return _read_ulog(path, notes)
    if len(members := text_members(path)) > 1:
        return dict(_zipped(members, wanted, format, notes))
    if format.tag is None:
        return {path.stem: read_table(path, wanted, model, format, notes)}
    long = {"time": wanted["time"], "tag": format.tag, "value": format.value}
    return by_tag(read_table(path, long, model, format, notes), wanted["time"], format, notes)


def _zipped(
    members: Sequence[Member], wanted: Mapping[str, str], format: TraceFormat, notes: list[str]
) -> Iterator[tuple[str, Table]]:
    stems = [Path(member.name).stem for member in members]
    for member, stem in zip(members, stems, strict=True):
        with naming(member.name):
            yield (
                stem if stems.count(stem) == 1 else member.name,
                read_text(member, wanted, format, notes),
            )


def _read_ulog(path: Path, notes: list[str]) -> Topics:
    """A topic's second instance is `NAME_1`."""
    library = optional_library("pyulog", "a PX4 log")
    check_loadable(path.stat().st_size)
    with reading("a PX4 log"), contextlib.redirect_stdout(io.StringIO()), path.open("rb") as file:
        log = library.ULog(file, disable_str_exceptions=True)
    if log.file_corruption:
        notes.append("the log is damaged, and the messages that could not be read were left out.")

    def table(fields: Mapping[str, np.ndarray]) -> Table:
        names = list(fields)
        found = table_of(names, lambda index: pl.Series(np.ascontiguousarray(fields[names[index]])))
        found.units = ["us" * (name == "timestamp") for name in names]
        return found

    return {t.name + f"_{t.multi_id}" * bool(t.multi_id): table(t.data) for t in log.data_list}
