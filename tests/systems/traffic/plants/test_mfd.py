from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest

from loopwright.compose import DiagramError
from loopwright.systems.traffic import (
    CubicMFD,
    ExponentialMFD,
    FunctionMFD,
    ParabolicMFD,
    TabulatedMFD,
    TrapezoidalMFD,
)


def test_the_exponential_curves_are_underwoods_and_drakes():
    underwood, drake = (ExponentialMFD(2.0, 500, 4000, power) for power in (1, 2))
    assert underwood(1000.0) == pytest.approx(4 * np.exp(-1))
    assert drake(1000.0) == pytest.approx(4 * np.exp(-1.5))


def test_the_critical_point_of_the_cubic_is_the_root_of_its_slope():
    slope = np.polyder([1.4877e-7, -2.9815e-3, 15.0912, 0])
    assert CubicMFD().critical == pytest.approx(np.roots(slope).min(), abs=0.01)


@pytest.mark.parametrize(
    "mfd, corners, flows",
    [
        (TrapezoidalMFD(5, 2000, 9000), [0, 2000, 9000], [0, 5, 0]),
        (TrapezoidalMFD(5, 2000, 9000, end=4000), [0, 2000, 4000, 9000], [0, 5, 5, 0]),
        (TabulatedMFD([1000, 3000, 8000], [3, 4, 0]), [0, 1000, 3000, 8000], [0, 3, 4, 0]),
    ],
)
def test_piecewise_shapes_are_straight_between_their_corners(mfd, corners, flows):
    n = np.linspace(0, 10000, 81)
    np.testing.assert_allclose(mfd(n), np.interp(n, corners, flows), atol=1e-12)


@pytest.mark.parametrize(
    "mfd",
    [
        CubicMFD(0, -1e-6, 4e-3, jam=4000),
        ParabolicMFD(4, 4000),
        FunctionMFD(lambda n: 4e-3 * n - 1e-6 * n**2, 4000),
    ],
)
def test_one_parabola_written_three_ways_never_flows_backward(mfd):
    n = np.array([0, 1000, 2000, 4000, 5000])
    np.testing.assert_allclose(mfd(n), [0, 3, 4, 0, 0], atol=1e-12)


def test_production_is_divided_by_the_trip_length_and_scaled():
    mfd = TabulatedMFD([1000, 5000], [9000, 0], trip_length=3000, scale=0.9)
    assert mfd(500.0) == pytest.approx(0.9 * 4500 / 3000)


@pytest.mark.parametrize(
    "build, text",
    [
        (lambda: ParabolicMFD(-1, 100), "above 0 somewhere"),
        (lambda: CubicMFD(a=np.nan), "finite"),
        (lambda: CubicMFD(a="x"), "a must be a number"),
        (lambda: CubicMFD(scale=0), "scale must be a positive"),
        (lambda: CubicMFD(jam=np.nan), "jam must be a positive"),
        (lambda: CubicMFD(trip_length=-1), "trip_length must be a positive"),
        (lambda: TrapezoidalMFD(5, 4000, 9000, end=2000), "start <= end"),
        (lambda: TabulatedMFD([1, 2, 3], [1, 0]), "equal length"),
        (lambda: TabulatedMFD([2, 1], [1, 0]), "rising"),
        (lambda: TabulatedMFD([0, 1], [1, 0]), "none at 0"),
    ],
)
def test_an_unusable_curve_is_refused(build, text):
    with pytest.raises(DiagramError, match=text):
        build()


def test_a_subclass_may_have_fields_that_only_mention_float():
    @dataclass(frozen=True, eq=False)
    class Shaped(CubicMFD):
        factors: tuple[float, ...] = (1.0, 0.5)
        warp: Callable[[float], float] = abs

    assert Shaped().critical == CubicMFD().critical
    with pytest.raises(DiagramError, match="a must be a number"):
        Shaped(a=[1.0, 2.0])
