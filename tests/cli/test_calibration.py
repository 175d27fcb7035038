import pytest

from loopwright.cli.calibration import parse_ranges


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("k=0:20", (0.0, 20.0)),
        ("k=-9:0", (-9.0, 0.0)),
        ("k=:5", (None, 5.0)),
        ("k", (None, None)),
        ("k=1..2", (1.0, 2.0)),
        ("k=[0,1]:[2,3]", ([0.0, 1.0], [2.0, 3.0])),
    ],
)
def test_a_range_keeps_each_limit_that_is_written(text, ends):
    assert parse_ranges("--param", [text]) == {"k": ends}
