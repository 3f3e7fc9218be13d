"""Which reader a file needs, judged by its first bytes and then by its name."""

import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from nisme_jax.errors import InputError
from nisme_jax.io.traces.comtrade import comtrade_files, read_comtrade
from nisme_jax.io.traces.decode import text_members
from nisme_jax.io.traces.format import TraceFormat
from nisme_jax.io.traces.frames import read_arrays
from nisme_jax.io.traces.matlab import load_mat
from nisme_jax.io.traces.table import (
    MAX_FILE_BYTES,
    MAX_ROWS,
    Batch,
    Table,
    batch_rows,
    check_loadable,
    check_size,
    reading,
)
from nisme_jax.io.traces.text import read_text
from nisme_jax.io.traces.workbook import read_workbook
from nisme_jax.model.plant import Model

ULOG = b"ULog\x01\x12\x35"


def read_table(
    path: Path, wanted: Mapping[str, str], model: Model, format: TraceFormat, notes: list[str]
) -> Table:
    start, suffix = first_bytes(path), path.suffix.lower()
    if comtrade := comtrade_files(path):
        return read_comtrade(comtrade, format, notes)
    if start.startswith(b"PAR1"):
        return _read_parquet(path)
    if len(texts := text_members(path)) > 1 or start.startswith(ULOG):
        raise InputError(
            "it holds several tables, and only one can be used here. Export that as CSV."
        )
    if texts:
        return read_text(texts[0], wanted, format, notes)
    if start.startswith(b"PK\x03\x04"):
        with reading("a workbook or NPZ"), zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        check_loadable(sum(member.file_size for member in members))
        if all(member.filename.endswith(".npy") for member in members):
            return read_arrays(load_npz(path), model)
        return read_workbook(path, wanted, format)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return read_workbook(path, wanted, format)
    if suffix == ".mat" or start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        hint = " MATLAB's table, timeseries and datetime objects cannot be read: save plain arrays."
        table = read_arrays(load_mat(path), model)
        table.hint = hint
        return table
    if suffix in (".pkl", ".pickle") or start[:2] in (b"\x80\x04", b"\x80\x05"):
        raise InputError("it is a pickle, which can run code. Save it as CSV, Parquet or NPZ.")
    return read_text(path, wanted, format, notes)


def files_of(path: Path) -> list[Path]:
    """Every file that the trace is read from."""
    return comtrade_files(path) or [path]


def first_bytes(path: Path) -> bytes:
    """The start of a file that exists, is not empty and is within the limit."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("it is a folder or a pipe. Give the path of a file.")
        with path.open("rb") as file:
            start = file.read(16)
        check_size(path.stat().st_size, MAX_FILE_BYTES, "bytes", "Split it into several files.")
    except OSError as error:
        raise InputError(f"it cannot be opened ({error.strerror}). Check the path.") from None
    if not start:
        raise InputError("the file is empty. Check that it was saved in full.")
    return start


def _read_parquet(path: Path) -> Table:
    with reading("Parquet"):
        scan = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
        names, total = scan.collect_schema().names(), scan.select(pl.len()).collect().item()
    check_size(total, MAX_ROWS, "rows", "Split it into several files.")

    def batches(chosen: Sequence[int]) -> Iterator[Batch]:
        distinct, size = sorted(set(chosen)), 2 * batch_rows(len(chosen))
        for start in range(0, total, size):
            with reading("Parquet"):
                frame = scan.select(pl.nth(distinct)).slice(start, size).collect()
            if frame.is_empty():
                raise InputError(f"it ends at row {start} of {total}. Save it again.")
            yield Batch(np.arange(len(frame)) + start + 1, [frame[names[i]] for i in chosen])

    return Table(names, batches)


def load_npz(path: Path) -> dict[str, np.ndarray]:
    arrays = {}
    with reading("NPZ"), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                raise InputError(
                    f"{name!r} is stored as a pickle, which can run code. Save plain arrays only."
                ) from None
    return arrays
