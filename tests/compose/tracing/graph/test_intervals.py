import math
import operator
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright.compose.tracing.graph import intervals
from loopwright.compose.tracing.graph.intervals import Interval
from loopwright.compose.tracing.graph.operations import TABLE

ENDS = [-math.inf, -1e308, -700, -7, -2, -1, -0.3, -0.0, 0, 5e-324, 0.1, 0.5, 1, 1.5, 2, 3, 1e9]
BINARY = "add subtract multiply divide less less_equal equal minimum maximum"
ARITY = dict.fromkeys([*BINARY.split(), "copysign", "fmod", "power", "hypot", "arctan2"], 2)
SCALAR = [name for name in TABLE if name not in ("gather", "search", "search_below")]


@pytest.mark.parametrize("name", SCALAR)
def test_a_range_holds_every_finite_value(name):
    random, operation = np.random.default_rng(0), TABLE[name]
    for _ in range(150):
        ranges, points = [], []
        for _ in range(3 if name in ("where", "multiply_add") else ARITY.get(name, 1)):
            ends = np.sort(random.choice([*ENDS, math.inf], 2))[[0, int(random.random() < 0.8)]]
            ranges.append(Interval(*ends.tolist()))
            points.append(np.clip(random.choice([*ENDS[1:], *random.normal(0, 3, 9)], 8), *ends))
        low, high = operation.interval(*ranges)
        for point in np.transpose(points):
            with np.errstate(all="ignore"):
                value = operation.value(*point)
            assert low <= value <= high or not np.isfinite([value, *point]).all(), (ranges, point)


@settings(max_examples=200)
@given(*[st.floats(allow_nan=False, allow_infinity=False)] * 2)
def test_arithmetic_rounds_outward_and_only_when_it_must(a, b):
    laws = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul}
    for name, law in (laws | {"divide": operator.truediv} if b else laws).items():
        low, high = TABLE[name].interval(a, b)
        exact = law(Fraction(a), Fraction(b))
        assert low == exact == high or low < exact < high == math.nextafter(low, math.inf)


def test_limits_that_proofs_lean_on_are_exact():
    assert intervals.multiply(0.3, TABLE["tanh"].interval(intervals.ANY)) == (-0.3, 0.3)
    assert TABLE["sqrt"].interval(Interval(-1.0, 1.0)) == (0, 1)
    assert intervals.multiply(0.0, intervals.ANY) == (0, 0)
    assert intervals.divide(1.0, Interval(0.0, 2.0)) == (0.5, math.inf)
    assert intervals.power(Interval(-2.0, 1.0), 2.0) == (0, 4)


@given(st.floats(-20, 20), st.floats(0, 7))
def test_waves_find_their_crests(start, width):
    angles = np.linspace(start, start + width, 2001)
    for form, function in ((intervals.sine, np.sin), (intervals.cosine, np.cos)):
        values, (low, high) = function(angles), form(Interval(start, start + width))
        assert 0 <= values.min() - low < 1e-5 and 0 <= high - values.max() < 1e-5
    low, high = intervals.tangent(Interval(start, start + width))
    assert low <= np.tan(angles).min() and np.tan(angles).max() <= high
