"""Logs as they come: held and late samples, codes, degrees, and several tables."""

import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from numpy.testing import assert_allclose

import nisme_jax as nisme
from nisme_jax.io.traces import trace_from_frame
from nisme_jax.io.traces.given import as_recording

nan = np.nan


def model_of(*outputs, inputs=(), time="continuous"):
    names = {"states": ["x"], "outputs": outputs, "inputs": inputs}
    return nisme.Model.linear(A=[[0]], C=[[1]] * len(outputs), time=time, **names)


def framed(frame, *outputs, inputs=(), origin=None, **columns):
    format = nisme.TraceFormat({k: nisme.Column(**v) for k, v in columns.items()}, origin=origin)
    return trace_from_frame(frame, model_of(*outputs, inputs=inputs), format)


def read(path, model, **keys):
    with nisme.open_trace(path, model, nisme.TraceFormat(**keys)) as file:
        trace = file.window(0, len(file))
        return np.column_stack([trace.time, trace.inputs, trace.outputs]), file.notes


def test_a_held_sample_counts_once_on_the_row_that_it_describes_and_a_freeze_goes_on():
    fixes = np.random.default_rng(0).normal(size=60)
    fixes[20:40] = fixes[20]
    frame = {"time": np.arange(300) / 10, "y": fixes.repeat(5), "u": np.arange(300)}
    trace = framed(frame, "y", inputs=["u"], y={"held": True, "delay": 1.0}, u={"delay": 0.2})
    wanted = np.full(300, nan)
    wanted[:290:5] = fixes[2:]
    assert_allclose(trace.outputs[:, 0], wanted)
    assert trace.inputs[[0, 100, -1], 0].tolist() == [2, 102, 299]
    with pytest.warns(UserWarning, match=r"trace\.columns\.y\.held = true"):
        framed(frame, "y")


@pytest.mark.filterwarnings("error")
def test_a_code_is_named_until_it_is_declared_and_a_quantised_ramp_is_not_held():
    hertz = 60 + np.random.default_rng(0).normal(0, 0.01, 200)
    hertz[::40] = 0
    frame = {
        "time": np.arange(200),
        "f": hertz,
        "ramp": np.arange(200) // 5,
        "s": ["BAD", *hertz[1:] + 1],
    }
    with pytest.warns(UserWarning, match=r"trace\.columns\.f\.missing = \[0\]"):
        framed(frame, "f", f={"offset": -60})
    trace = framed(
        frame, "f", "ramp", "s", f={"offset": -60, "missing": 0}, s={"missing": ["bad", 1]}
    )
    assert np.isnan(trace.outputs).sum(0).tolist() == [5, 0, 5]


def test_degrees_become_metres():
    """At 45°, a degree is 111,132 m of latitude and 78,847 m of longitude."""
    frame = {"time": [0, 1, 2], "n": [45e7, 45.001e7, 45e7], "e": [179.9995, 179.9995, -179.9995]}
    settings = {"n": {"metres": "north", "scale": 1e-7}, "e": {"metres": "east"}}
    wanted = np.array([[0, 0], [111.132, 0], [0, 78.847]])
    assert_allclose(framed(frame, "n", "e", **settings).outputs, wanted, atol=2e-3)
    moved = framed(frame, "n", "e", origin=[45.001, 179.9995], **settings).outputs
    assert_allclose(moved, wanted - wanted[1], atol=3e-3)
    with pytest.raises(nisme.InputError, match=r"no angle in degrees.*columns\.n\.scale"):
        framed(frame, "n", "e", **settings | {"n": {"metres": "north"}})


IMU, GPS = "time_ms,u,z\n500,1,0\n1000,2,0\n2000,3,0\n", "t,y,z\n0,9,7\n1,10,8\n1.5,11,9\n"
JOINED = [[0.5, 1, nan, nan], [1, 2, 10, 8], [1.5, 2, 11, 9], [2, 3, nan, nan]]
CAR, BY_TABLE = model_of("y", "z", inputs=["u"]), {"z": nisme.Column("gps.z")}


def test_files_a_zip_and_a_long_table_are_joined_alike(tmp_path):
    (tmp_path / "run.csv").write_text(IMU)
    (tmp_path / "run_gps.csv").write_text(GPS)
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for name, text in {"log/imu.csv": IMU, "log/gps.csv": GPS, "README.txt": "hello"}.items():
            archive.writestr(name, text)
    samples = "2,u,3 0,y,9 0.5,u,1 1,u,2 1,y,10 1,z,8 1.5,y,11 1.5,z,9 1.2,other,text"
    (tmp_path / "long.csv").write_text("time,Tag,value\n" + samples.replace(" ", "\n") + "\n")
    for name, keys in (
        ("run.csv", {"files": ["{stem}_gps.csv"], "columns": BY_TABLE}),
        ("both.zip", {"columns": BY_TABLE}),
        ("long.csv", {"tag": "Tag"}),
    ):
        table, (note,) = read(tmp_path / name, CAR, **keys)
        assert_allclose(table, JOINED)
        assert "not every input had begun" in note
    with pytest.raises(nisme.InputError, match='source to "imu.z" or "gps.z"'):
        read(tmp_path / "both.zip", CAR)


def test_dated_files_share_one_clock_and_other_clocks_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("time,y\n2024-03-01 00:00:01,1\n2024-03-01 00:00:03,2\n")
    (tmp_path / "b.csv").write_text("time,z\n2024-02-29 23:59:59,3\n2024-03-01 00:00:03,4\n")
    table = read(tmp_path / "a.csv", model_of("y", "z"), files=["b.csv"])[0]
    assert_allclose(table, [[0, nan, 3], [2, 1, nan], [4, 2, 4]])
    for text, message in (
        ("time,z\n0,3\n1,4\n", "a has dates and b has numbers"),
        ("time,z\n2025-01-01 00:00:00,3\n2025-01-01 00:00:01,4\n", "a ends before b begins"),
        ("time,z\n2024-03-01 00:00:02,3\n2024-03-01 00:00:01,4\n", "b: row 3.*goes backward"),
    ):
        (tmp_path / "b.csv").write_text(text)
        with pytest.raises(nisme.InputError, match=message):
            read(tmp_path / "a.csv", model_of("y", "z"), files=["b.csv"])


def test_one_zipped_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("gps.csv", GPS)
        archive.writestr("__MACOSX/._gps.csv", "\0\0")
    assert read(tmp_path / "a.zip", model_of("y"))[0].tolist() == [[0, 9], [1, 10], [1.5, 11]]


def test_a_px4_log_is_read_by_topic(shared):
    from pyulog import ULog

    path = shared / "recordings/formats/px4.ulg"
    air = ULog(str(path), ["vehicle_air_data"]).data_list[0].data
    table = read(path, model_of("baro_alt_meter", "vehicle_attitude.q[0]"))[0]
    sampled = table[~np.isnan(table[:, 1])]
    assert_allclose(sampled[:, :2].T, [air["timestamp"] / 1e6, air["baro_alt_meter"]], atol=2e-6)


def comtrade(folder, declared, rows):
    settings = f"s,d\n1,1A,0D\n1,y,,,V,2,0,0,-9,9\n50\n1\n1000,{declared}\n"
    (folder / "a.cfg").write_text(settings + "01/01/20,00:00:00.000000\n" * 2 + "ASCII\n")
    (folder / "a.dat").write_text("".join(f"{n},{t},{y}\n" for n, (t, y) in enumerate(rows, 1)))
    return read(folder / "a.cfg", model_of("y"))


def test_comtrade_keeps_gaps_a_sample_too_many_and_the_code_of_1991(tmp_path):
    table, notes = comtrade(tmp_path, 4, [(-1000, 1), (0, 999999), (1000, 3), (6000, 4), (7000, 5)])
    assert_allclose(table.T, [[0, 0.001, 0.002, 0.007, 0.008], [2, nan, 6, 8, 10]])
    assert "holds 5" in notes[0] and "gaps (1)" in notes[1]


def test_a_workbooks_times_stay_even_at_60_hz(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet, style = (
            book.add_worksheet(),
            book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss.000"}),
        )
        sheet.write_row(0, 0, ["time", "y"])
        for row in range(120):
            sheet.write_datetime(
                row + 1, 0, datetime(2024, 1, 1) + timedelta(seconds=row / 60), style
            )
            sheet.write_number(row + 1, 1, row)
    assert_allclose(np.diff(read(tmp_path / "a.xlsx", model_of("y"))[0][:, 0]), 1 / 60, atol=1e-5)


def test_a_blank_first_time_is_blamed_on_its_own_row(tmp_path):
    (tmp_path / "a.csv").write_text("time,y\n,5\n2024-03-01 00:00:03,2\n2024-03-01 00:00:04,2\n")
    with pytest.raises(nisme.InputError, match="row 2, column 'time': there is no time"):
        read(tmp_path / "a.csv", model_of("y"))


def test_a_trace_takes_masks_dates_and_named_columns_as_a_frame_does():
    dates = pd.date_range("2024-01-01", periods=3, freq="500ms")
    for time in (
        dates,
        dates.to_numpy(),
        dates.tz_localize("UTC").to_series(),
        list(dates.to_pydatetime()),
    ):
        assert nisme.Trace(time=time, outputs=[1, 2, 3]).time.tolist() == [0, 0.5, 1]
    for outputs in (
        np.ma.masked_equal([1, -9, 3], -9),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        [1, pd.NA, 3],
        [1, None, 3],
    ):
        assert_allclose(nisme.Trace(time=dates, outputs=outputs).outputs[:, 0], [1, nan, 3])

    def first_row(**columns):
        trace = nisme.Trace(time=[0], outputs=pd.DataFrame(columns, [0]))
        return as_recording(trace, model_of("y", "z")).outputs[0].tolist()

    assert first_row(z=2, y=1) == first_row(first=1, second=2) == [1, 2]
    with pytest.raises(nisme.InputError, match="no column 'y'"):
        first_row(z=2, other=1)


def test_comtrades_float32_code_is_no_sample(tmp_path):
    settings = "s,d,2013\n1,1A,0D\n1,y,,,V,1,0,0,-9,9,1,1,P\n50\n1\n1000,3\n"
    settings += "01/01/2020,00:00:00.000000\n" * 2 + "FLOAT32\n1\n0,0\n0,0\n"
    (tmp_path / "a.cfg").write_text(settings)
    rows = [(1, 0, 1.5), (2, 1000, np.finfo("f4").min), (3, 2000, 2.5)]
    (tmp_path / "a.dat").write_bytes(np.array(rows, "<u4,<u4,<f4").tobytes())
    assert_allclose(read(tmp_path / "a.cfg", model_of("y"))[0][:, 1], [1.5, nan, 2.5])


def test_a_tag_with_two_spellings_gets_a_note(tmp_path):
    (tmp_path / "a.csv").write_text("time,tag,value\n0,y,1\n1,Y,2\n2,y,3\n")
    assert "'y' and 'Y'" in read(tmp_path / "a.csv", model_of("y"), tag="tag")[1][0]
