import pytest

from loopwright.compose import DataError
from loopwright.systems.traffic import read_days

HEADINGS = "t,n11,n12,n21,n22,u12,u21,n11_ref,n12_ref,n21_ref,n22_ref,u12_ref,u21_ref\n"


def episode_times(path, rows):
    """`rows` holds each row's time and its n11."""
    path.write_text(HEADINGS + "".join(f"{t},{n},5,5,5,1,1,4,4,4,4,1,1\n" for t, n in rows))
    return [episode.t.tolist() for episode in read_days(path)]


@pytest.mark.parametrize(
    ("rows", "episodes"),
    [
        ([(0, 1), (60, 2), (60, 2), (120, 3)], [[0, 60, 120]]),
        ([(0, 1), (60, 2), (60, 9), (120, 3)], [[0, 60], [60, 120]]),
        ([(0, 1), (60, 2), (0, 3), (60, 4)], [[0, 60], [0, 60]]),
    ],
    ids=["a row twice", "two rows at one time", "a new day"],
)
def test_only_a_row_that_is_logged_twice_does_not_cut_an_episode(tmp_path, rows, episodes):
    assert episode_times(tmp_path / "days.csv", rows) == episodes


def test_a_log_with_the_newest_row_first_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"days\.csv.*time increasing"):
        episode_times(tmp_path / "days.csv", [(120, 1), (60, 2), (0, 3)])
