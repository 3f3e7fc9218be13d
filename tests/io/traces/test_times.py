"""The time column, and the rules that rows must keep."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nisme_jax.errors import InputError
from nisme_jax.io.traces import Column

pytestmark = pytest.mark.usefixtures("small_batches")


def log(times, header="time"):
    return f"{header};y\n" + "".join(f"{time};1\n" for time in times)


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        *((h, 0.01) for h in ("Time (ms)", "t_ms", "time/ms", "TimeMS", "time in ms", "t [msec]")),
        *((h, 10) for h in ("Time (sec)", "t", "Timestamp", "time_s", "time (s since start)")),
        ("time [µs]", 1e-5),
        ("Time (min)", 600),
    ],
)
def test_the_unit_in_the_header_is_applied(read, header, seconds):
    trace, labels, _ = read(log([0, 10], header))
    assert (trace.time.tolist(), labels.tolist()) == ([0, seconds], [0, 10])


def test_a_scale_replaces_the_unit(read):
    columns = {"time": Column(scale=0.5)}
    for header in ("time (ms)", "time (ticks)"):
        assert read(log([0, 10], header), columns=columns)[0].time[1] == 5
    assert read(log([0, 10], "tick_ms"), columns={"time": Column("tick_ms")})[0].time[1] == 0.01
    with pytest.raises(InputError, match="unknown unit 'ticks'"):
        read(log([0, 10], "time (ticks)"))


def test_epoch_numbers_come_back_digit_for_digit(read):
    stamps = [1_700_000_000_000_000_001 + i * 10**9 for i in range(3)]
    trace, labels, notes = read(log(stamps))
    assert labels.tolist() == stamps
    assert trace.time == pytest.approx([1.7e9, 1.7e9 + 1, 1.7e9 + 2], abs=1e-6, rel=0)
    assert "nanoseconds" in notes
    assert read(log([1.7e9, 1.7e9 + 0.5]))[0].time.tolist() == [1.7e9, 1.7e9 + 0.5]


def test_what_may_be_a_spreadsheet_day_number_is_noted(read):
    assert "86400" in read(log([45362.5, 45362.75]))[2]


@pytest.mark.parametrize(
    ("cells", "step"),
    [
        (["2024-03-31T01:59:59.5+01:00", "2024-03-31T03:00:00+02:00"], 0.5),
        (["2024-01-01T00:00:00Z", "2023-12-31T19:00:00.000000001-0500"], 1e-9),
        (["2024-02-28 23:59:59", "2024-02-29"], 1),
        (["31.12.2023 23:59:59,75", "01.01.2024 00:00:00,00"], 0.25),
        (["1/12/2024 11:59:00 PM", "1/13/2024 12:00:00 AM"], 60),
        (["01/02/2024 10:00", "01/02/2024 10:01"], 60),
        (["05-Mar-2024 10:00:00 CET", "05-Mar-2024 10:00:02 CET"], 2),
        (["23:59:59", "0:00:01"], 2),
    ],
)
def test_dates_become_seconds_from_the_first_row(read, cells, step):
    trace, labels, _ = read(log(cells))
    assert (trace.time.tolist(), labels.tolist()) == ([0, step], cells)


def test_a_date_column_completes_a_clock(read):
    trace, labels, _ = read("Date,Time,y\n2024-01-01,10:00:00,1\n2024-01-03,10:00:00,1\n")
    assert (trace.time[1], labels[1]) == (2 * 86400, "2024-01-03 10:00:00")


def test_the_order_of_day_and_month_is_asked_for_when_it_matters(read):
    text = log(["01/02/2024 23:59:59", "02/02/2024 00:00:00"])
    with pytest.raises(InputError, match=r"row 3.*trace\.date_format"):
        read(text)
    assert read(text, date_format="%d/%m/%Y")[0].time[1] == 1


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 1, 2], "row 4.*repeated"),
        ([0, 2, 1, 3], "row 4.*backward, from 2 to 1"),
        ([0, 1, "", 3], "row 4.*no time"),
        ([0, 1, 2, 500], "row 5.*gap of 498 s"),
        (["2024-01-01 10:00:00", "2024-01-01 10:00:01Z"], "row 3.*zone"),
        (["2024-02-29 10:00:00", "2024-02-30 10:00:00"], "row 3.*not a time"),
        (["2024-02-29 10:00:00", "2024-02-29 25:00:00"], "row 3.*not a time"),
        (["10:00", "10:01"], "hours or minutes"),
        ([5e16, 6e16], "too large for seconds"),
    ],
)
def test_bad_times_are_refused(read, times, message):
    with pytest.raises(InputError, match=message) as error:
        read(log(times))
    assert "column 'time'" in str(error.value)


def test_repeats_can_be_left_out(read):
    text = "time,y\n0,1\n1,2\n1,3\n1,4\n2,5\n"
    trace, labels, notes = read(text, repeated_times="first")
    assert (trace.outputs[:, 0].tolist(), labels.tolist()) == ([1, 2, 5], [0, 1, 2])
    assert "repeat a time: 2" in notes


def test_gaps_are_noted_and_max_gap_moves_the_limit(read):
    assert "row 5: a gap of 18 s" in read(log([0, 1, 2, 20]))[2]
    assert "gap of 498 s" in read(log([0, 1, 2, 500]), max_gap=498)[2]
    with pytest.raises(InputError, match="row 5"):
        read(log([0, 1, 2, 5]), max_gap=2)


def test_a_discrete_model_never_steps_silently_over_lost_rows(read):
    for times in ([0, 1, 2, 4, 5], [0, 2, 4, 5, 7]):
        with pytest.raises(InputError, match=r"row 5.*discrete"):
            read(log(times), time="discrete")
    assert "row 5" in read(log([0, 1, 2, 4, 5]), time="discrete", max_gap=2)[2]
    assert read(log([0, 1.1, 1.9, 3, 4]), time="discrete")[2] == ""


def test_a_missing_input_is_refused_or_held(read):
    text = "time,u,y,z\n0,1,1,\n1,2,1,\n2,,1,\n3,NA,,\n4,5,1,\n"
    with pytest.raises(InputError, match="row 4, column 'u'"):
        read(text, inputs=["u"])
    trace, _, notes = read(text, ["y", "z"], ["u"], missing_inputs="hold")
    assert trace.inputs[:, 0].tolist() == [1, 2, 2, 2, 5]
    assert_array_equal(trace.outputs[:, 0], [1, 1, 1, np.nan, 1])
    assert "before them: 2" in notes
    assert "no sample at all of 'z'" in notes
    with pytest.raises(InputError, match=r"row 2.*none before"):
        read("time,u,y\n0,,1\n1,1,1\n", inputs=["u"], missing_inputs="hold")
