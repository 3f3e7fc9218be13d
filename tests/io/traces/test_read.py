"""Windows, data frames, truth files and limits."""

import sys
import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal
from scipy.io import savemat

from nisme_jax.errors import InputError
from nisme_jax.io.traces import open_trace, read_truth, trace_from_frame
from nisme_jax.model.channels import Channel
from nisme_jax.model.noise import Initial, Noise
from nisme_jax.model.problem import Problem

STAMPS = [datetime(2024, 3, 1) + timedelta(seconds=i / 2) for i in range(3)]
COLUMNS = {"time": [0, 0.5, 1], "y": [1.0, None, 3.0]}


def test_windows_are_clipped_as_slices(tmp_path, model_of, small_batches):
    times = np.array([0, 1, 2, 3, 4.5])
    (tmp_path / "a.csv").write_text("time,y\n" + "".join(f"{t:g},{-t}\n" for t in times))
    with open_trace(tmp_path / "a.csv", model_of(), scratch=tmp_path) as file:
        for rows in (slice(0, 2), slice(1, 4), slice(3, 99), slice(9, 12), slice(3, 1)):
            assert_array_equal(file.window(rows.start, rows.stop).outputs[:, 0], -times[rows])
            assert_array_equal(file.time_labels(rows.start, rows.stop), times[rows], strict=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_memory_does_not_grow_with_length(tmp_path, model_of, monkeypatch):
    monkeypatch.setattr("nisme_jax.io.traces.table.BATCH_CELLS", 16_000)
    monkeypatch.setattr("nisme_jax.io.traces.rules._SAMPLED_STEPS", 100)
    peaks = []
    for rows in (6_000, 60_000):
        pl.DataFrame({"time": np.arange(rows), "y": np.ones(rows)}).write_csv(tmp_path / "a.csv")
        tracemalloc.start()
        with open_trace(tmp_path / "a.csv", model_of()) as file:
            assert len(file) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 4 * 54_000


@pytest.mark.parametrize(
    "frame",
    [
        COLUMNS,
        pl.DataFrame(COLUMNS, strict=False),
        pl.DataFrame({**COLUMNS, "time": STAMPS}).lazy(),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).set_index("time"),
        pd.DataFrame({"y": COLUMNS["y"]}, index=pd.DatetimeIndex(STAMPS, tz="Europe/Paris")),
        pd.DataFrame({**COLUMNS, "time": pd.to_timedelta(COLUMNS["time"], "s")}),
        pd.DataFrame({**COLUMNS, "time": [str(stamp) for stamp in STAMPS]}),
        {"time": STAMPS, "y": np.ma.masked_equal([1, -9, 3], -9)},
        {"time": np.array([[0, 0.5, 1]], ">f8"), "outputs": np.array([[1], [np.nan], [3]])},
    ],
)
def test_frames_and_arrays_read_alike(model_of, frame):
    trace = trace_from_frame(frame, model_of())
    assert_array_equal(np.c_[trace.time, trace.outputs], [[0, 1], [0.5, np.nan], [1, 3]])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        ({"time": [0, 1], "y": [1, 2, 3]}, "'y' has 3 values"),
        ({"time": [0, 1], "y": [1j, 2]}, "real number"),
        ({"time": [0, 1], "y": [1, np.inf]}, "row 1, column 'y'"),
        ({"time": [0, 1], "outputs": np.ones((2, 3))}, "shape"),
        (pd.DataFrame({"y": [1, 2]}), "no column 'time'"),
        (np.ones((3, 2)), "no named columns"),
    ],
)
def test_a_bad_frame_is_refused(model_of, frame, message):
    with pytest.raises(InputError, match=message):
        trace_from_frame(frame, model_of())


def test_a_note_on_a_frame_is_a_warning(model_of):
    with pytest.warns(UserWarning, match="gap"):
        trace_from_frame({"time": [0, 1, 2, 30], "y": [1, 1, 1, 1]}, model_of())


def test_a_truth_file_gives_the_columns_that_it_has(tmp_path, model_of):
    problem = Problem(model_of(), Noise(1.0, 1.0), Initial(0.0, 1.0), [Channel(sensor="y")])
    (tmp_path / "t.csv").write_text("time,attack.y,other\n0,0.5,a\n1,,b\n")
    truth = read_truth(tmp_path / "t.csv", problem)
    np.testing.assert_equal(truth, {"time": [0, 1], "attack.y": [0.5, np.nan]})
    (tmp_path / "t.csv").write_text("time,y\n0,1\n")
    with pytest.raises(InputError, match="no column of the truth"):
        read_truth(tmp_path / "t.csv", problem)


class Trap:
    """Creates a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_pickle_in_an_npz_is_never_loaded(read, tmp_path):
    np.savez(tmp_path / "a.npz", time=[0, 1], y=np.array([Trap(tmp_path / "ran"), 1], object))
    with pytest.raises(InputError, match="pickle"):
        read(tmp_path / "a.npz")
    assert not (tmp_path / "ran").exists()


def test_matlab_structs_and_matrices(read, tmp_path):
    savemat(tmp_path / "a.mat", {"log": {"t": [0, 1, 2], "y": [[1, 4], [2, 5], [3, 6]]}, "n": "a"})
    assert read(tmp_path / "a.mat", ["y2", "y_1"])[0].outputs.tolist() == [[4, 1], [5, 2], [6, 3]]


def test_the_sheet_is_found_or_asked_for(read, tmp_path):
    with xlsxwriter.Workbook(
        tmp_path / "a.xlsx", {"default_date_format": "d/m/yy h:mm:ss"}
    ) as book:
        book.add_worksheet("About").write(0, 0, "Rig 4")
        for name, header in (("One", ["y", "time", "z"]), ("Two", ["y", "time"])):
            sheet = book.add_worksheet(name)
            sheet.write_row(2, 1, header)
            sheet.write_column(3, 1, [1.234, "#N/A", "3" if name == "One" else "oops"])
            sheet.write_column(3, 2, STAMPS)
    trace, *_ = read(tmp_path / "a.xlsx", ["y", "z"])
    assert_array_equal(np.c_[trace.time, trace.outputs[:, 0]], [[0, 1.234], [0.5, np.nan], [1, 3]])
    for sheet, message in ((None, "both fit"), ("Too", "mean 'Two'"), ("Two", "row 6, column 'y'")):
        with pytest.raises(InputError, match=message):
            read(tmp_path / "a.xlsx", sheet=sheet)


def test_limits_are_refused_before_reading(read, tmp_path, monkeypatch):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "time")
        sheet.write("XFD1048576", 1)
    with pytest.raises(InputError, match="17,179,869,184 cells"):
        read(tmp_path / "a.xlsx")
    np.savez_compressed(tmp_path / "a.npz", time=np.zeros(10_000))
    monkeypatch.setattr("nisme_jax.io.traces.table.MAX_LOADED_BYTES", 10_000)
    with pytest.raises(InputError, match="limit is 10,000"):
        read(tmp_path / "a.npz")
    with pytest.raises(InputError, match="a line is over the limit"):
        read("a" * 11_000_000)


def test_what_is_absent_is_named(read, tmp_path, monkeypatch):
    (tmp_path / "a.cfg").write_text("station,device,1999\n")
    for name, message in (("no.csv", "cannot be opened"), (".", "folder"), ("a.cfg", "a.dat")):
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)
    (tmp_path / "a.dat").write_text("1,0,1\n")
    monkeypatch.setitem(sys.modules, "comtrade", None)
    with pytest.raises(InputError, match=r'pip install "\.\[formats\]"'):
        read(tmp_path / "a.cfg")
