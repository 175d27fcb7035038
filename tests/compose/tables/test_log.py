import numpy as np
import pytest

from loopwright.compose import DataError
from loopwright.compose.tuning.logs import Channel, read_rows


@pytest.fixture(params=["file", "mapping"])
def in_order(request, tmp_path):
    """Read a log with these times, whose column y numbers the rows, and sort it."""

    def read(times):
        log = {"t": times, "y": np.arange(len(times))}
        if request.param == "file":
            log = tmp_path / "log.csv"
            log.write_text("t,y\n" + "".join(f"{t},{y}\n" for y, t in enumerate(times)))
        t, rows = read_rows(log, "log.csv", [Channel("y", 0, "y", None, "y")], None, None)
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
