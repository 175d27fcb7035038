import numpy as np
from numpy.testing import assert_allclose

from loopwright.blocks.mpc.symbolic import to_casadi
from loopwright.compose.tracing.traced import trace


def test_tables_read_as_in_numpy_also_one_through_another():
    def read(x, heights):
        inner = np.interp(x, [0, 1, 2, 4], [3, 1, 5, 0])
        return np.interp(inner, [0, 2, 5], heights) + np.searchsorted([0, 1, 2], x, "right")

    converted, heights = to_casadi("f", trace(read, (), 3)), np.array([1.0, -2.0, 7.0])
    points = [-1, 0, 0.3, 1, 1.7, 2, 3.5, 4, 9]
    assert_allclose([float(converted(x, heights)) for x in points], read(points, heights))
