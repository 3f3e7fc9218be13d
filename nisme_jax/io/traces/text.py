"""CSV and its kin, split into cells a batch at a time."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
import polars as pl

from nisme_jax.errors import InputError
from nisme_jax.io.traces.decode import GUESSED_PAGE, find_encoding, read_lines
from nisme_jax.io.traces.format import TraceFormat
from nisme_jax.io.traces.header import HEAD_ROWS, Header, best_header, is_units, merge_units
from nisme_jax.io.traces.table import MAX_COLUMNS, Batch, Table, batch_rows, check_size, reading

# Rows are rewritten with this mark between their cells, so that one strict parser reads them all.
_MARK = "\x1f"
_WIDE_SPACES = "  "
_SEPARATORS = (",", ";", "\t", "|", " ", _WIDE_SPACES)
_COMMENT = re.compile(r'"?(?:#+(?!#|N/A|NA\b|DIV/0|VALUE!|NUM!|REF!)|%+|//)')
_PADDING = " \t\n\0\x1a\ufeff\xa0"
_BATCH_CHARACTERS = 8_000_000


def read_text(path: Path, wanted: Mapping[str, str], format: TraceFormat, notes: list) -> Table:
    encoding = find_encoding(path, format.encoding)
    head = islice(read_lines(path, encoding), HEAD_ROWS)
    _, header = best_header(_possible_headers(head, format.separator), wanted)
    if header is None:
        raise InputError("it has no header. Put the names of the columns in a row above the data.")
    names = header.names
    while len(names) > 1 and not names[-1]:
        names = names[:-1]
    check_size(len(names), MAX_COLUMNS, "columns", "Save one row for each time.")

    def records() -> Iterator[tuple[int, str, bool]]:
        return _records(read_lines(path, encoding), header, len(names))

    units = []
    for _, record, _ in islice(records(), 3):
        if not is_units(cells := record.split(_MARK), names, wanted):
            break
        units.append(cells)
    repeats = {_MARK.join(cells) for cells in (header.names, *units)}

    def batches(chosen: Sequence[int]) -> Iterator[Batch]:
        rows: list[int] = []
        lines: list[str] = []
        size, most = 0, batch_rows(len(names))
        data = islice(records(), len(units), None)
        for row, line in _whole_rows(data, names, max(chosen), repeats, notes):
            rows.append(row)
            lines.append(line)
            size += len(line)
            if len(rows) == most or size > _BATCH_CHARACTERS:
                yield _parse(rows, lines, names, chosen)
                rows, lines, size = [], [], 0
        if rows:
            yield _parse(rows, lines, names, chosen)

    guessed = encoding == GUESSED_PAGE and not format.encoding
    hint = " The file was read as Windows-1252; trace.encoding names another code page."
    return Table(names, batches, merge_units(units, len(names)), header.separator, hint * guessed)


def _possible_headers(lines: Iterable[str], separator: str | None) -> Iterator[Header]:
    separators = {None: _SEPARATORS, " ": (" ", _WIDE_SPACES)}.get(separator, (separator or "",))
    for index, line in enumerate(lines):
        if not re.search(r"[^\W\deE]", line):
            continue
        line = line.strip("\n\ufeff")
        if comment := _COMMENT.match(line.lstrip()):
            line = line.lstrip()[comment.end() :]
        for mark in separators:
            if mark not in line and mark != separators[0]:
                continue
            try:
                names = [cell.strip() for cell in _split(line, mark)]
            except csv.Error:
                continue
            if mark == " ":  # a unit belongs to the name before it
                names = re.sub(rf"{_MARK}(?=[(\[])", " ", _MARK.join(names)).split(_MARK)
            yield Header(index, names, mark, bool(comment))


def _split(line: str, separator: str) -> list[str]:
    if separator == _WIDE_SPACES:
        return re.split(r"\s{2,}|\t", line.strip())
    if separator == " ":
        line = line.strip().replace("\t", " ")
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _records(lines: Iterator[str], header: Header, width: int) -> Iterator[tuple[int, str, bool]]:
    """The rows under the header: line number, marked cells, and whether the line was ended."""
    separator, spaced = header.separator[0], header.separator[0] == " "
    numbered = islice(enumerate(lines, 1), header.index + 1, None)
    for row, raw in numbered:
        line = raw.rstrip("\n\0\x1a")
        if not line[:1].isdigit():
            bare = line.strip(_PADDING + separator)
            if not bare.strip('"' + separator) or _COMMENT.match(line.lstrip(_PADDING)):
                continue
            line = line.lstrip("\ufeff")
        if "#" in line and '"' not in line:
            line = re.sub(r"(?<=[^\s,;|])\s+# .*", "", line)
        if '"' in line:
            following = (text for _, text in numbered)
            cells = _quoted_cells(line, following, separator, row)
            line = _MARK.join(cells).replace("\n", " ")
        elif spaced:
            cells = line.split()
            if len(cells) < width and len(single := line.split(" ")) == width:
                cells = single if header.separator == " " else cells
            elif len(cells) > width and len(wide := _split(line, _WIDE_SPACES)) == width:
                cells = wide
            line = _MARK.join(cells)
        else:
            line = line.replace(separator, _MARK)
        yield row, line, raw[-1] == "\n"


def _quoted_cells(line: str, following: Iterator[str], separator: str, row: int) -> list[str]:
    try:
        if line.count('"') % 2 == 0:
            return _split(line, separator)
        lines = chain([line + "\n"], following)
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(
            f"row {row}: a quotation mark is not closed. Close or remove it."
        ) from None


def _whole_rows(
    records: Iterator[tuple[int, str, bool]],
    names: Sequence[str],
    last_used: int,
    repeats: set[str],
    notes: list[str],
) -> Iterator[tuple[int, str]]:
    """The rows of data, each with as many cells as the header."""
    marks, padded = len(names) - 1, False
    recent: deque[str] = deque(maxlen=20)
    for row, line, ended in records:
        if not line[:1].isdigit() and _MARK.join(map(str.strip, line.split(_MARK))) in repeats:
            continue
        extra = line.count(_MARK) - marks
        if extra > 0:
            line, *rest = line.rsplit(_MARK, extra)
            if "".join(rest).strip():
                raise InputError(
                    f"row {row} has {marks + 1 + extra} cells and the header has {marks + 1}. "
                    "Name every column, and quote cells that hold the separator, such as numbers "
                    "with a decimal comma."
                )
        elif extra < 0:
            if not ended:
                notes.append(f"row {row}, the last, is cut short and was left out.")
                return
            if marks + extra < last_used:
                raise InputError(
                    f"row {row} has {marks + 1 + extra} of the header's {marks + 1} cells, and ends "
                    f"before column {names[marks + 1 + extra]!r}. Write a separator for each empty "
                    "cell, or start the row with # if it is not data."
                )
            if not padded:
                notes.append(f"row {row} is the first to end before its last, unused columns.")
            line, padded = line + _MARK * -extra, True
        elif not ended and last_used == marks and len(recent) == recent.maxlen:
            *before, last = (len(text.rpartition(_MARK)[2]) for text in (*recent, line))
            if last < min(before):
                notes.append(f"row {row}, the last, may be cut short in column {names[-1]!r}.")
        recent.append(line)
        yield row, line


def _parse(rows: list[int], lines: list[str], names: Sequence[str], chosen: Sequence[int]) -> Batch:
    with reading("a table"):
        columns = pl.read_csv(
            "\n".join(chain([_MARK.join(map(str, range(len(names))))], lines, [""])).encode(),
            separator=_MARK,
            quote_char=None,
            infer_schema=False,
        ).get_columns()
    return Batch(np.array(rows), [columns[i].alias(names[i]) for i in chosen])
