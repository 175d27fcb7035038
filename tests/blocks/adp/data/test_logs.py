import numpy as np
import pytest

from loopwright.blocks import adp
from loopwright.compose import LoopwrightError


def test_a_log_that_numpy_wrote(tmp_path):
    np.savetxt(tmp_path / "log.txt", [[45352, 1, 2, 9], [45352.5, 3, 4, 9]], header="t (s) x u v")
    (episode,) = adp.read_log(tmp_path / "log.txt", state="x", input="u")
    np.testing.assert_array_equal(episode.x, [[1], [3]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("45352.2917,1,2\n45352.2924,3,4", "count of days"),
        ("0,1,\n1,3,", "no values under u"),
        ("1,1,2\n0,3,4", "time increasing"),
    ],
)
def test_a_fault_names_the_file(tmp_path, rows, message):
    (tmp_path / "log.csv").write_text(f"t,x,u\n{rows}")
    with pytest.raises(LoopwrightError, match=f"log.csv.*{message}"):
        adp.read_log(tmp_path / "log.csv", state="x", input="u")


def test_a_capital_t_is_not_the_time(tmp_path):
    (tmp_path / "log.csv").write_text("time,T,u\n0,20,1\n1,21,0\n")
    (episode,) = adp.read_log(tmp_path / "log.csv", state="T", input="u")
    assert (episode.t.tolist(), episode.x.tolist()) == ([0, 1], [[20], [21]])
    (tmp_path / "log.csv").write_text("T,u\n20,1\n21,0\n")
    with pytest.raises(LoopwrightError, match="both 'T' and the time"):
        adp.read_log(tmp_path / "log.csv", state="T", input="u")


@pytest.mark.parametrize("unit", ["ms", "years"])
def test_a_log_keeps_its_unit_of_time_and_says_so(tmp_path, unit):
    (tmp_path / "log.csv").write_text(f"t ({unit}),x,u\n0,1,1\n10,2,0\n")
    with pytest.warns(UserWarning, match=f"stay in {unit}"):
        assert adp.read_log(tmp_path / "log.csv", state="x", input="u")[0].t[1] == 10


def test_a_log_goes_on_past_midnight(tmp_path):
    (tmp_path / "log.csv").write_text("t,x,u\n23:59:59,1,1\n00:00:00,2,0\n00:00:01,3,0\n")
    (episode,) = adp.read_log(tmp_path / "log.csv", state="x", input="u")
    assert np.diff(episode.t).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("times", "episodes"),
    [
        ([0, 1, 1, 2], [[0, 1], [1, 2]]),
        ([0, 1, 2, 0, 1], [[0, 1, 2], [0, 1]]),
        ([0, 1, "", 3, 4], [[0, 1], [3, 4]]),
    ],
)
def test_a_repeated_falling_or_missing_time_starts_another_episode(tmp_path, times, episodes):
    (tmp_path / "log.csv").write_text("t,x,u\n" + "".join(f"{t},1,2\n" for t in times))
    found = adp.read_log(tmp_path / "log.csv", state="x", input="u")
    assert [episode.t.tolist() for episode in found] == episodes
