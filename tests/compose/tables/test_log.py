import numpy as np
import pytest

from loopwright.compose import DataError
from loopwright.compose.tables.log import read_rows


@pytest.fixture(params=["file", "mapping"])
def in_order(request, tmp_path):
    """Read a log with these times, whose column y numbers the rows, and sort it."""

    def read(times):
        log = {"t": times, "y": np.arange(len(times))}
        if request.param == "file":
            log = tmp_path / "log.csv"
            log.write_text("t,y\n" + "".join(f"{t},{y}\n" for y, t in enumerate(times)))
        t, rows, _ = read_rows(log, ["y"], falling_times="sort")
        return t.tolist(), rows[:, 0].tolist()

    return read


@pytest.mark.parametrize(
    ("times", "rows"),
    [
        ([0, 1, 1, 2], [0, 1, 2, 3]),
        ([2, 1, 1, 0], [3, 2, 1, 0]),
        ([0, 2, 1, 9], [0, 2, 1, 3]),
        ([0, np.nan, 2], [0, 2]),
    ],
    ids=["repeated", "newest first", "late", "missing"],
)
def test_sorting_keeps_every_row_that_has_a_time(in_order, times, rows):
    assert in_order(times) == ([times[row] for row in rows], rows)


def test_sorting_refuses_a_clock_that_starts_again(in_order):
    with pytest.raises(DataError, match=r"(line 5|row 3): the time goes back from 2 to 0 s"):
        in_order([0, 1, 2, 0, 1])


def test_sorting_needs_two_times(in_order):
    with pytest.raises(DataError, match="two or more times"):
        in_order([1, 1])


def test_a_column_may_be_read_in_two_units_and_an_infinity_is_a_gap(tmp_path):
    (tmp_path / "log.csv").write_text("t (min),v (km/h)\n0,36\n1,inf\n")
    log = read_rows(tmp_path / "log.csv", ["v", "v"], units=["m/s", None])
    np.testing.assert_allclose(np.c_[log.t, log.values], [[0, 10, 36], [60, np.nan, np.nan]])


def test_a_column_with_no_value_is_refused_unless_allowed():
    log = {"t": [0, 1], "y": [1, 2], "z": [np.nan] * 2}
    with pytest.raises(DataError, match="no values under z"):
        read_rows(log, ["y", "z"])
    assert read_rows(log, ["y", "z"], empty_columns="allow").values.shape == (2, 2)


@pytest.mark.parametrize("rows", ["0.0;1,5\n0.5;2,5", "0,0;1.5\n0,5;2.5"])
def test_times_and_values_may_each_show_their_own_decimal_mark(tmp_path, rows):
    (tmp_path / "log.csv").write_text(f"t;y\n{rows}")
    log = read_rows(tmp_path / "log.csv", ["y"])
    assert (log.t.tolist(), log.values.tolist()) == ([0, 0.5], [[1.5], [2.5]])


@pytest.mark.parametrize("label", ["Total", "合计", "Σ"])
def test_a_summary_is_found_in_a_column_that_is_not_read(tmp_path, label):
    (tmp_path / "log.csv").write_text(f"id,t,y\n7,0,1\n8,1,1\n{label},2,2\n", encoding="utf-8")
    with pytest.raises(DataError, match=r"line 4.*summary"):
        read_rows(tmp_path / "log.csv", ["y"])
