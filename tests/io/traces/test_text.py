"""Text files: layout, names and numbers."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nisme_jax.errors import InputError
from nisme_jax.io.traces import Column, TraceFormat

SAME = {
    "numpy header": "# time y\n0 1.5\n1 2.5\n",
    "title that names the columns": "Log of time, y\n\ntime,y\n0,1.5\n1,2.5\n",
    "metadata": "Time,12:00\nRig,4\ntime,y\n0,1.5\n1,2.5\n",
    "separator hint": "sep=;\ntime;y\n0;1,5\n1;2,5\n",
    "two files joined": "time,y\ns,V\n0,1.5\n\ufefftime,y\ns,V\n1,2.5\n",
    "index column": ",time,y\n0,0,1.5\n1,1,2.5\n",
    "trailing separators": "time,y,\n0,1.5\n,,\n1,2.5,,\n",
    "quoted line break": 'time,note,y\n0,"a,\nb",1.5\n1,5" pipe,2.5\n',
    "quoted decimal comma": 'time,y\n0,"1,5"\n1,"2,5"\n',
    "remark after the data": "time,y\n0,1.5 # start\n1,2.5\n",
    "aligned": "  Time (s)   Other one   Y (V)\n     0    a b   1.5\n     1    7   2.5\n",
    "units after spaces": "t [s] y [V]\n0 1.5\n1 2.5\n",
    "milliseconds in a comment": "time,y\n# ms,V\n0,1.5\n1000,2.5\n",
    "description and unit": "time,y\nElapsed,Level\nms,m\n0,1.5\n1000,2.5\n",
    "no units": "time,y\n-,-\n0,1.5\n1,2.5\n",
    "old line ends": "time,y\r0,1.5\r1,2.5\r\x1a",
    "zeros after a power cut": "time,y\n0,1.5\n1,2.5\n\0\0\0\0\0\0",
    "exact name first": "time,Y,y,y (raw)\n0,9,1.5,9\n1,9,2.5,9\n",
    "gzip": gzip.compress(b"time,y\n0,1.5\n1,2.5\n", mtime=0),
}


@pytest.mark.parametrize("name", SAME)
def test_a_layout_reads_as_the_clean_file(read, name):
    trace, _, notes = read(SAME[name])
    assert (trace.time.tolist(), trace.outputs.tolist(), notes) == ([0, 1], [[1.5], [2.5]], "")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("0,1\n1,2\n", "no header"),
        ("time,y\n", "fewer than two rows"),
        ("time,yy\n0,1\n1,2\n", "no column 'y'.*'yy'.*trace.columns.y.source"),
        ("time,y,y\n0,1,1\n1,2,2\n", "columns 2 .* and 3 .* each fit 'y'"),
        ("time,y (V),y (mV)\n0,1,1\n1,2,2\n", "each fit 'y'"),
        ("time,y\n0,1\n\n# c\n1,oops\n", "row 5, column 'y': 'oops' is not a number"),
        ("time,y\n0,1\n1,-inf\n", "row 3, column 'y': '-inf' is infinite"),
        ("time,y\n0,1\n1,1e999\n", "row 3, column 'y'.*infinite"),
        ("time,y\n0,1,5\n1,2,5\n", "row 2 has 3 cells"),
        ("time,y\n0,1\n1\n2,3\n", "row 3 has 1 .* before column 'y'"),
        ('time,y,note\n0,1,"a\n1,2,b\n2,3,c\n', "row 2: a quotation mark"),
        ("time\ty\n0\t1,234\n1\t2,345\n", "row 2, column 'y'.*trace.decimal"),
        ("time;y\n0;1.234\n1;2.345\n", "row 2, column 'y'.*trace.decimal"),
        ("time;y\n0;1,5\n1;2,5\n2;3.5\n", "row 4, column 'y': '3.5' is not a number"),
        ("time,y\n0,\n1,\n", "every output cell is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0", "neither text nor"),
        (b"\x80\x04\x95abc", "pickle"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(read, small_batches, content, message):
    with pytest.raises(InputError, match=f"trace.csv: .*{message}"):
        read(content)


def test_the_decimal_option_settles_a_doubt(read):
    text = "time\ty\n0\t1,234\n1\t2,345\n"
    assert read(text, decimal=",")[0].outputs[0] == 1.234
    assert read(text, decimal=".")[0].outputs[0] == 1234


def test_thousands_marks_are_read_and_noted(read):
    trace, _, notes = read("time;y\n0,0;1.234,5\n0,5;2.345\n")
    assert trace.outputs[:, 0].tolist() == [1234.5, 2345]
    assert "marking thousands" in notes


def test_sentinels_are_matched_before_scaling(read):
    trace, *_ = read(
        "v,time\n-999.0,0\nBad,1\n#N/A,2\ninf,3\n2,4\n",
        missing=[-999, "bad", "inf"],
        columns={"y": Column("V", scale=10, offset=1)},
    )
    assert_array_equal(trace.outputs[:, 0], [np.nan] * 4 + [21])


def test_a_cut_last_line_is_left_out_or_doubted(read):
    text = "time,u,y\n" + "".join(f"{i},1,2.125\n" for i in range(6))
    trace, _, notes = read(text + "6,1")
    assert len(trace) == 6
    assert "row 8, the last, is cut short" in notes
    assert "may be cut short in column 'y'" in read(text + "6,1,2.1")[2]
    assert read(text + "6,1,2.125")[2] == ""


def test_names_that_differ_slightly_stay_apart(read):
    text = "time,T,Line 12-3,line 1 23,v-,v+\n0,1,2,3,4,5\n1,1,2,3,4,5\n"
    trace, *_ = read(text, ["line_1_23", "line_12_3", "V+", "V-", "T"])
    assert trace.outputs[0].tolist() == [3, 2, 5, 4, 1]
    with pytest.raises(InputError, match="no column 't'"):
        read(text, ["T", "t"])


def test_a_code_page_can_be_named(read):
    content = "time,ток\n0,1\n1,2\n".encode("cp1251")
    with pytest.raises(InputError, match=r"trace\.encoding"):
        read(content, ["ток"])
    assert read(content, ["ток"], encoding="cp1251")[0].outputs[1] == 2


def test_a_stray_byte_in_an_unused_cell_is_harmless(read):
    assert read("time,θ,n\n0,1,".encode() + b"\xff\0\n1,2,b\n", ["θ"])[0].outputs[1] == 2


def test_an_angle_in_degrees_needs_a_scale(read):
    text = "time,y (deg)\n0,180\n1,90\n"
    with pytest.raises(InputError, match="degrees"):
        read(text, angles=["y"])
    assert read(text, angles=["y"], columns={"y": Column(scale=np.pi / 180)})[0].outputs[0] == np.pi


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"separator": ";;"},
        {"decimal": ";"},
        {"max_gap": 0},
        {"missing_inputs": "zero"},
        {"columns": {"time": Column(scale=0)}},
        {"columns": {"y": Column(scale=np.inf)}},
    ],
)
def test_a_bad_option_names_its_key(options):
    with pytest.raises(InputError, match=f"trace.{next(iter(options))}"):
        TraceFormat(**options)


def test_a_scale_of_zero_withholds_an_input_but_no_sensor(read):
    text = "time,u,y\n0,5,1\n1,6,2\n"
    trace = read(text, inputs=["u"], columns={"u": Column(scale=0, offset=3)})[0]
    assert (trace.inputs.tolist(), trace.outputs.tolist()) == ([[3], [3]], [[1], [2]])
    with pytest.raises(InputError, match="y.scale is 0"):
        read(text, columns={"y": Column(scale=0)})


def test_a_mapping_for_an_unknown_name_gets_a_suggestion(read):
    with pytest.raises(InputError, match="Did you mean 'speed'"):
        read("time,v\n", ["speed"], columns={"sped": Column("v")})


def test_the_heater_log_reads_as_published(read, shared):
    path = shared / "recordings/tclab/heaters.txt"
    expected = np.loadtxt(path, delimiter=",", skiprows=1)
    mapping = {"T": Column("Temperature 1 (degC)", offset=273.15), "Q": Column("Heater 1")}
    for output in ("temperature_1", "Temperature 1"):
        trace, _, notes = read(path, [output], ["heater_1"])
        assert_array_equal(np.c_[trace.time, trace.inputs, trace.outputs], expected[:, [0, 1, 3]])
        assert notes == ""
    trace, *_ = read(path, ["T"], ["Q"], columns=mapping)
    assert_array_equal(trace.outputs[:, 0], expected[:, 3] + 273.15)


def test_the_uneven_car_log_reads_without_a_note(read, shared):
    trace, _, notes = read(shared / "recordings/car/drive.csv", ["gnss_speed"], ["accel"])
    assert (len(trace), notes) == (4974, "")
