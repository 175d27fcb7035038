import datetime
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright.compose import DataError
from loopwright.compose.tables import read_table
from loopwright.compose.tables.table import TableFile
from loopwright.compose.tables.times import (
    TIME_COLUMNS,
    in_seconds,
    moments,
    read_seconds,
    read_times,
)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def seconds(tmp_path):
    def seconds(head, *rows, **options):
        path = tmp_path / "log.csv"
        path.write_text("\n".join([head, *(f"{row};1" for row in rows)]), encoding="utf-8")
        return read_seconds(TableFile(path, [*TIME_COLUMNS, "x"]), **options).tolist()

    return seconds


@pytest.mark.parametrize(
    "table",
    [
        ("t (ms);x", 0, 900_000),
        ("time_minutes;x", 0, 15),
        ("Time in h;x", 0, "0,25"),
        ("t/min;x", 0, 15),
        ("Time, min;x", 0, 15),
        ("Minutes;x", 0, 15),
        ("t (15 min);x", 0, 1),
        ("time;x\nmin;kPa", 0, 15),
        ("min;kPa\ntime;x", 0, 15),
        ("[min];\ntime;x", 0, 15),
        ("Test 4, time in minutes\nt;x", 0, 15),
        ("# All times are in min; x in V\nt;x", 0, 15),
        ("time unit: min\n\nt;x", 0, 15),
        ("Time (minutes)\nt;x", 0, 15),
        ("Time in hours\nt (min);x", 0, 15),
        ("Logged every 15 min in Bern\nt;x", 0, 900),
        ("t (hhmm);x", "0750", "0805"),
        ("t (s);x", 1709276400, 1709277300),
        ("t (ms);x", 1709276400000, 1709277300000),
        ("t (d);x", 45352, 45352 + 1 / 96),
        ("Time;x", "0 sec", "900 sec"),
        ("t;x", "0 days 23:50:00", "1 days 00:05:00"),
        ("t;x", "23:50:00", '"1 day, 0:05:00"'),
        ("t;x", "11:50 PM", "12:05 AM"),
        ("t;x", "00:00.0", "15:00.0"),
        ("t;x", "01/02/2024 07:00", "01/02/2024 07:15"),
        ("t;x", "12/03/2024 23:50", "13/03/2024 00:05"),
        ("t;x", "3/12/24 11:50 PM", "3/13/24 12:05 AM"),
        ("t;x", "25.03.24 23:50", "26.03.24 00:05"),
        ("t;x", "2024年3月5日 7:00", "2024年3月5日 7:15"),
        ("t;x", "20240305T235000Z", "20240306T000500Z"),
        ("t;x", "2024-03-31T01:50:00+01:00", "2024-03-31T03:05:00+02:00"),
        ("t;x", "Sun Mar 31 23:50:00 2024", "Mon Apr  1 00:05:00 2024"),
        (";x", "2024-03-05 07:00", "2024-03-05 07:15"),
        ("Date;x", "2024-03-05 07:00", "2024-03-05 07:15"),
        ("time;T;x", "0;20", "900;21"),
        ("T (°C);t (s);x", "20;0", "21;900"),
        ("T;x", 0, 900),
        ("t;x", "07:00-07:15", "07:15 - 07:30"),
        ("t;x", "2024-03-05T07:00-08:00", "2024-03-05T07:15-08:00"),
        ("Time (minutes from start);x", 0, 15),
        ("Times are minutes after 07:00\nt;x", 0, 15),
        ("sec;T;x", "0;20", "900;21"),
    ],
    ids=lambda table: f"{table[0]} {table[1]}",
)
def test_a_quarter_of_an_hour(seconds, table):
    assert seconds(*table) == pytest.approx([0, 900])


@pytest.mark.parametrize(
    "days",
    [
        ("1", "1", "3"),
        ("Day 1", "", "Day 3"),
        ("Sat", "Saturday", "Mon"),
        ("20240228", "20240228", "20240301"),
        ("28.02.2024", "28.2.2024", "01.03.2024"),
        ("45350", "45350", "45352"),
    ],
)
def test_a_column_of_days(seconds, days):
    rows = [f"{day};{time}" for day, time in zip(days, ["07:00", "07:15", "07:30"], strict=True)]
    assert seconds("Day;time;x", *rows) == [0, 900, 2 * 86400 + 1800]


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [("day_index", 0, 1), ("Tag", 1, 2), ("Fecha", "13/01/2024", "14/01/2024")],
)
def test_days_under_another_name(seconds, heading, first, second):
    assert seconds(f"{heading};t;x", f"{first};07:00", f"{second};08:00") == [0, 90000]


def test_a_lone_capital_t_that_may_be_a_temperature(seconds):
    with pytest.warns(UserWarning, match="T is read as the time"):
        seconds("T;x", 20, 21)


def test_numbers_beside_days(seconds):
    assert seconds("day;t (h);x", "1;0", "1;12", "2;0") == [0, 43200, 86400]
    with pytest.warns(UserWarning, match="day is ignored"):
        assert seconds("day;t (h);x", "1;0", "2;12") == [0, 43200]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (("t;x", "01/02/2024 07:00", "02/02/2024 07:00"), "line 2.*order is unclear"),
        (("t;x", "13/02/2024 07:00", "02/14/2024 07:00", "01/02/2024 07:00"), "order is unclear"),
        (("t;x", "2024-02-30 07:00"), "line 2.*no date"),
        (("t;x", "0000", "0020", "0100"), "hhmm"),
        (("t;x", 0, 20, 40, 100, 120), "hhmm"),
        (("t (hhmm);x", 0, 75), "59 minutes"),
        (("t (min);x", "0:00", "0:30"), "hours or minutes"),
        (("t;x", "2024-03-05 07:00-07:15"), "or be a period"),
        (("t (m);x", 0, 1), "the unit 'm'"),
        (("t;x", 1709276400, 1709277300), "unlike the seconds"),
        (("t;x", "45352,0", "45352,041667", "45353,5", "45353,541667"), "count of days"),
        (("Travel time in minutes\nt;x", 0, 15), "title speaks of 'minutes'"),
        (("hour;minute;x", "7;0", "7;15"), "a part of the time"),
        (("T (°C);x", 20, 21), "no column of times"),
        (("T;x", 20, 21, 20, 22, 21), "no column of times"),
        (("day;t;x", "rain;07:00", "sun;07:00"), "line 2.*no day"),
    ],
)
def test_times_in_doubt_are_refused(seconds, table, message):
    with pytest.raises(DataError, match=message):
        seconds(*table)


def test_bare_times_that_fit_the_run_as_minutes(seconds):
    with pytest.warns(UserWarning, match="as minutes"):
        seconds("t;x", 0, 35, 70, t_end=3600)
    assert seconds("t;x", 0, 1, 2, t_end=100) == [0, 1, 2]


FORMATS = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S"]
FORMATS += ["%Y/%m/%d %H:%M:%S", "%A, %B %d, %Y %H:%M:%S", "%d/%m/%Y %H:%M:%S"]


@settings(max_examples=150)
@given(st.integers(10**9, 2 * 10**9), st.integers(1, 40 * 86400), st.sampled_from(FORMATS))
def test_a_date_is_read_rightly_or_refused_as_unclear(tmp_path, start, step, form):
    stamps = start + step * np.arange(3)
    dates = [datetime.datetime.fromtimestamp(stamp, datetime.UTC) for stamp in stamps]
    (tmp_path / "t.csv").write_text("t;x\n" + "".join(f"{date:{form}};1\n" for date in dates))
    try:
        found = read_table(tmp_path / "t.csv", ["t"], times=["t"])["t"]
    except DataError as error:
        assert "unclear" in str(error)
        assert all(date.day <= 12 for date in dates)
    else:
        np.testing.assert_array_equal(found, stamps)


@pytest.mark.parametrize(
    ("same", "other"),
    [
        (["0", "0.0", "00:00"], "0.5"),
        (["1.2.2024 7:00", "01.02.2024 07:00:00"], "2.1.2024 7:00"),
        (["2024-03-25", "25/03/2024", "25 Mar 2024"], "2024-03-26"),
        (["Peak", "PEAK "], "night"),
    ],
)
def test_spellings_of_one_moment(same, other):
    assert len(set(moments(same))) == 1
    assert len(set(moments([*same, other]))) == 2


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (range(0, 2880, 15), "minutes"),
        (range(0, 1440, 60), "minutes"),
        ((0, 120, 240), "minutes"),
        (range(0, 2400, 100), "hhmm"),
        (range(0, 3600, 60), None),
        ((0, 900), None),
    ],
)
def test_bare_times_of_a_slow_quantity_are_seconds_with_one_warning_at_most(tmp_path, times, unit):
    (tmp_path / "log.csv").write_text("t,x\n" + "".join(f"{t},1\n" for t in times))
    table = TableFile(tmp_path / "log.csv", ["t", "x"])
    with warnings.catch_warnings(record=True, action="always") as told:
        assert in_seconds(table, read_times(table), slow=True).tolist() == list(times)
    assert [unit in str(warning.message) for warning in told] == ([True] if unit else [])
