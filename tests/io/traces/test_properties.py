"""Seeded properties: a table in any form reads back the same; damaged bytes give a clear error."""

import struct
from datetime import datetime, timedelta, timezone

import h5py
import numpy as np
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal
from scipy.io import savemat

from nisme_jax.errors import InputError

NAMES = ["time", "heater_1", "débit", "y_2"]
SIGNALS = {"inputs": NAMES[1:2], "outputs": NAMES[2:]}


def random_table(rng, quarters=False):
    """Time, an input and two outputs; in `quarters`, which every format holds exactly."""
    rows = rng.integers(4, 12)
    table = rng.normal(size=(rows, 4)) * 10.0 ** rng.integers(-9, 9, (rows, 4))
    if quarters:
        table = rng.integers(-999, 999, (rows, 4)) / 4
    table[:, 0] = np.arange(rows) / 4
    table[1:, 2:][rng.random((rows - 1, 2)) < 0.25] = np.nan
    return table


def as_text(rng, table):
    def pick(*options):
        return options[rng.integers(len(options))]

    separator = pick(",", ", ", ";", "\t", " ", "   ", "|")
    spaced = not separator.strip(" ")
    quote = pick("", "", '"')
    mark = pick(".", ",") if "," not in separator or quote else "."
    absent = pick("NaN", "NA", "#N/A", "-9999", "nan" if spaced else "")
    start = datetime(2024, 2, 29, 23, 59, 59, tzinfo=pick(None, timezone(timedelta(hours=-3))))
    dated = pick(False, True)
    style = pick(str, str.upper, lambda name: name.replace("_", "-" if spaced else " ").title())
    units = ["s", "%", "m³/h", "°C"]
    header, order = [style(name) for name in NAMES], rng.permutation(4)
    rows = pick(
        [header], [header, units], [[f"{h} ({u})" for h, u in zip(header, units, strict=True)]]
    )
    for row in table.tolist():
        cells = [absent if np.isnan(value) else repr(value).replace(".", mark) for value in row]
        rows.append(
            [(start + timedelta(seconds=row[0])).isoformat(), *cells[1:]] if dated else cells
        )
    lines = pick([], ["Rig 4, run 2; März", ""])
    for row in rows:
        lines.append(separator.join(quote + row[i] + quote for i in order))
        lines += pick([], [], [], [""], ['# a "remark, here'])
    end = pick("\n", "\r\n")
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    return (end.join(lines) + pick("", end)).encode(encoding)


def write_text(path, table):
    path.write_bytes(as_text(np.random.default_rng(len(table)), table))


def write_parquet(path, table):
    pl.DataFrame(table, schema=NAMES, orient="row").fill_nan(None).write_parquet(path)


def write_npz(path, table):
    np.savez_compressed(path, **dict(zip(NAMES, table.T, strict=True)))


def write_mat(path, table, compress=True):
    arrays = {"time": table[:, 0], "inputs": table[:, 1], "outputs": table[:, 2:]}
    savemat(path, arrays, do_compression=compress)


def write_plain_mat(path, table):
    write_mat(path, table, compress=False)


def write_hdf5_mat(path, table):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in zip(NAMES, table.T, strict=True):
            file.create_dataset(f"log/{name}", data=column[None]).attrs["MATLAB_class"] = b"double"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_xlsx(path, table):
    with xlsxwriter.Workbook(path) as book:
        book.set_properties({"created": datetime(2024, 1, 1)})
        sheet = book.add_worksheet()
        rows = [[None if np.isnan(value) else value for value in row] for row in table]
        for i, row in enumerate([["Rig 4"], [], NAMES, ["s", "%"], *rows]):
            sheet.write_row(i, 0, row)


def write_comtrade(path, table, kind="ASCII"):
    channels = [f"{i},{NAMES[i]},,,V,0.25,1,0,-32767,32767,1,1,P" for i in (1, 2, 3)]
    stamps = ["01/01/2024,00:00:00.000000"] * 2
    lines = [
        "rig,relay,1999",
        "3,3A,0D",
        *channels,
        "50",
        "1",
        f"4,{len(table)}",
        *stamps,
        kind,
        "1",
    ]
    settings, samples = ("\r\n".join(lines) + "\r\n").encode(), b""
    raw = np.nan_to_num((table[:, 1:] - 1) * 4, nan=99999 if kind == "ASCII" else -32768)
    for n, row in enumerate(raw.astype(int).tolist(), 1):
        text = ", ".join(map(str, [n, 0, *row])) + "\r\n"
        samples += text.encode() if kind == "ASCII" else struct.pack("<II3h", n, 0, *row)
    if path.suffix == ".cff":
        marks = b"--- file type: CFG ---\r\n", f"--- file type: DAT {kind} ---\r\n".encode()
        path.write_bytes(marks[0] + settings + marks[1] + samples)
    else:
        path.with_suffix(".cfg").write_bytes(settings)
        path.with_suffix(".dat").write_bytes(samples)


WRITERS = {
    "a.csv": write_text,
    "a[1].parquet": write_parquet,
    "a.npz": write_npz,
    "a.mat": write_mat,
    "plain.mat": write_plain_mat,
    "hdf5.mat": write_hdf5_mat,
    "a.xlsx": write_xlsx,
    "a.cfg": write_comtrade,
    "a.dat": lambda path, table: write_comtrade(path, table, "BINARY"),
    "a.cff": write_comtrade,
    "binary.cff": lambda path, table: write_comtrade(path, table, "BINARY"),
}


def as_table(trace):
    return np.c_[trace.time, trace.inputs, trace.outputs]


@pytest.mark.parametrize("seed", range(10))
def test_any_text_form_reads_back_bit_for_bit(read, small_batches, seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        table = random_table(rng)
        content = as_text(rng, table)
        trace, *_ = read(content, **SIGNALS, missing=-9999)
        assert_array_equal(as_table(trace), table, err_msg=repr(content))


@pytest.mark.parametrize("name", WRITERS)
def test_any_format_reads_back_the_same(read, small_batches, tmp_path, name):
    rng = np.random.default_rng(0)
    for _ in range(1 if name.endswith(".mat") else 5):
        table = random_table(rng, quarters=True)
        WRITERS[name](tmp_path / name, table)
        assert_array_equal(as_table(read(tmp_path / name, **SIGNALS, missing=-9999)[0]), table)


def damaged(rng, content):
    at, noise = rng.integers(len(content)), rng.bytes(rng.integers(1, 9))
    start, end = content[:at], content[at + len(noise) :]
    return (start, start + noise + end, start + end, start + noise + content[at:])[rng.integers(4)]


@pytest.mark.parametrize("name", WRITERS)
def test_damaged_bytes_give_a_clear_error_or_a_valid_trace(read, tmp_path, name):
    rng, path, refused = np.random.default_rng(1), tmp_path / name, 0
    trials = 4 if name.endswith(".mat") else 40  # each MATLAB file starts a process
    for _ in range(trials):
        WRITERS[name](path, random_table(rng, quarters=True))
        path.write_bytes(damaged(rng, path.read_bytes()))
        try:
            trace, *_ = read(path, **SIGNALS)
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
            refused += 1
        else:
            assert (np.diff(trace.time) > 0).all()
            assert np.isfinite(trace.inputs).all()
            assert not np.isinf(trace.outputs).any()
    assert refused >= trials / 4


def test_a_mat_file_that_crashes_its_parser_is_only_bad_input(read, tmp_path):
    savemat(tmp_path / "a.mat", {"time": [0.0, 1.0]})
    tag = struct.pack("<II", 9, 16)  # 16 bytes of doubles
    content = (tmp_path / "a.mat").read_bytes().replace(tag, struct.pack("<II", 0xFFF0, 16))
    with pytest.raises(InputError, match="cannot be read as a MATLAB file"):
        read(content)


def test_a_short_comtrade_record_is_not_padded_with_zeros(read, tmp_path):
    write_comtrade(tmp_path / "a.cfg", random_table(np.random.default_rng(0), True), "BINARY")
    (tmp_path / "a.dat").write_bytes((tmp_path / "a.dat").read_bytes()[:28])
    with pytest.raises(InputError, match="samples and holds 2"):
        read(tmp_path / "a.cfg", **SIGNALS)
