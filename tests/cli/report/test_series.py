import numpy as np

from loopwright.cli.report.series import MAX_POINTS, points


def test_a_long_series_keeps_its_ends_and_single_spikes():
    y = np.zeros(1_000_003)
    y[[5, 123_457, 777_777]] = np.nan, 9.0, -4.0
    line = points(np.arange(len(y)), y)
    kept = dict(zip(line["x"], line["y"], strict=True))
    assert len(kept) <= MAX_POINTS
    assert [kept[row] for row in (0, 123_457, 777_777, 1_000_002)] == [0, 9, -4, 0]


def test_values_that_are_not_finite_become_gaps():
    assert points([0, 1, 2], [1, np.inf, np.nan])["y"] == [1, None, None]
