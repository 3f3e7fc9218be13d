"""Files with no header or no time, and dates that end with the hour."""

import numpy as np
import pytest

import nisme_jax as nisme

MODEL = nisme.Model.linear(A=[[1]], C=[[1], [1]], states=["x"], outputs=["a", "b"], time="discrete")
TABLE = np.column_stack([np.arange(30) / 2, np.arange(30) + 0.25, -np.arange(30.0)])


def read(folder, text, **keys):
    (folder / "trace.dat").write_text(text)
    with nisme.open_trace(folder / "trace.dat", MODEL, nisme.TraceFormat(**keys)) as file:
        trace = file.window(0, len(file))
        return np.column_stack([trace.time, trace.outputs]), file.notes


def lines(table, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in table)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (lines(TABLE), {"header": False}),
        ("# by hand\n" + lines(TABLE, ";").replace(".", ","), {"header": False}),
        ("a,b\n" + lines(TABLE[:, 1:]), {"period": 0.5}),
        ("time,a,b\n" + lines(TABLE * [7, 1, 1]), {"period": 0.5}),
        ("  " + lines(TABLE[:, 1:], "   "), {"header": False, "period": 0.5}),
        (lines(TABLE.T, " "), {"header": False, "transposed": True}),
        (
            lines(TABLE[:, [2, 0, 1]], "\t"),
            {
                "header": False,
                "period": 0.5,
                "columns": {"a": nisme.Column("column_3"), "b": nisme.Column("column_1")},
            },
        ),
    ],
)
def test_each_layout_gives_the_same_numbers(tmp_path, text, keys):
    found, notes = read(tmp_path, text, **keys)
    assert found.tolist() == TABLE.tolist() and not notes


def test_a_file_that_is_wider_than_long_is_turned_with_a_note(tmp_path):
    found, (note,) = read(tmp_path, lines(TABLE.T), header=False)
    assert found.tolist() == TABLE.tolist() and "3 signals at 30 times" in note


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (lines(TABLE), {}, "trace.header = false"),
        ("a,b\n" + lines(TABLE[:, 1:]), {}, "trace.period"),
        (lines(TABLE[:, 1:]), {"header": False}, "2 columns, and 3 are needed: time, a, b"),
        ("time,a,b\n" + lines(TABLE), {"header": False}, "row 1, column"),
        (lines(TABLE.T) + "1,2\n", {"header": False}, "row 4 has 2 cells"),
    ],
)
def test_refusals_name_the_key_or_the_row(tmp_path, text, keys, message):
    with pytest.raises(nisme.InputError, match=message):
        read(tmp_path, text, **keys)


@pytest.mark.parametrize(
    ("cells", "pattern"),
    [
        (["13/01/17 23", "14/01/17 00", "14/01/17 01"], None),
        (["04/01/17 23", "05/01/17 00", "05/01/17 01"], "%d/%m/%y"),
        (["04/01/17 23", "05/01/17 00", "05/01/17 01"], "%d/%m/%y %H"),
        (["2017010423", "2017010500", "2017010501"], "%Y%m%d%H"),
    ],
)
def test_the_hour_is_kept(tmp_path, cells, pattern):
    text = "time,a,b\n" + "".join(f"{cell},1,2\n" for cell in cells)
    assert read(tmp_path, text, date_format=pattern)[0][:, 0].tolist() == [0, 3600, 7200]
