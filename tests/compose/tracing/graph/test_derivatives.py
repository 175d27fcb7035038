import numpy as np
import pytest

from loopwright.compose.tracing.graph.derivatives import is_affine
from loopwright.compose.tracing.traced import trace


@pytest.mark.parametrize(
    ("rate", "affine", "piecewise"),
    [
        (lambda x, k: x / k - np.sin(k) * x + 1, True, True),
        (lambda x, k: np.where(k > 0, x, -x), True, True),
        (lambda x, k: np.clip(x, -k, k) + x * (x < 0) + np.sign(x), False, True),
        (lambda x, k: x * abs(x), False, False),
        (lambda x, k: k / x, False, False),
        (lambda x, k: np.tanh(x), False, False),
    ],
)
def test_what_is_affine(rate, affine, piecewise):
    traced = trace(rate, (), ())
    found = [is_affine(traced.graph, traced.roots, {0}, each) for each in (False, True)]
    assert found == [affine, piecewise]
