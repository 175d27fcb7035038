import numpy as np
import pytest

from loopwright.blocks.mpc.symbolic import to_casadi
from loopwright.compose.tracing.graph import OPERATIONS
from loopwright.compose.tracing.traced import trace


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_agrees_with_numpy(name):
    function = getattr(np, name)
    count = 3 if name == "where" else function.nin
    converted = to_casadi("f", trace(function, *[()] * count))
    for point in [(0.3, 0.3, 2), (1.5, -2, 1), (-2.5, 2, 3), (0.0, 0.7, 4), (-0.6, 3, 1)]:
        with np.errstate(all="ignore"):
            expected = float(function(*point[:count]))
        assert float(converted(*point[:count])) == pytest.approx(expected, nan_ok=True)
