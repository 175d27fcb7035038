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
