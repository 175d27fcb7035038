"""The curves that can be fitted, each in terms of its capacity and critical accumulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loopwright.compose.support.arrays import Array
from loopwright.systems.traffic.plants.exponential_mfd import ExponentialMFD
from loopwright.systems.traffic.plants.mfd import MFD, CubicMFD, ParabolicMFD, TrapezoidalMFD

# A curve that never falls to zero is jammed at this share of its capacity.
JAMMED = 0.02


@dataclass(frozen=True)
class FitShape:
    """`curve(n, capacity, critical, *rest)`, the equal MFD, and the rest's starts and ranges."""

    curve: Callable[..., Array]
    mfd: Callable[..., MFD]
    starts: tuple[tuple[float, ...], ...] = ((),)
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()
    names: tuple[str, ...] = ()


def _cubic_jam(skew: float) -> float:
    """Jam over critical: the first zero, or else the minimum after which a cubic rises again."""
    discriminant = (1 + skew) ** 2 / 4 - 4 * skew / 3
    return 2 / ((1 + skew) / 2 + discriminant**0.5) if discriminant >= 0 else 1 / skew


def _cubic(n: Array, capacity: float, critical: float, skew: float) -> Array:
    """The derivative is proportional to (1 - x)(1 - skew x), so a skew of 0 gives a parabola."""
    x = np.minimum(n / critical, _cubic_jam(skew))
    return capacity * x * (1 - (1 + skew) * x / 2 + skew * x**2 / 3) / (1 / 2 - skew / 6)


def _cubic_mfd(capacity: float, critical: float, skew: float) -> MFD:
    slope = capacity / critical / (1 / 2 - skew / 6)
    return CubicMFD(
        slope * skew / 3 / critical**2,
        -slope * (1 + skew) / 2 / critical,
        slope,
        critical * _cubic_jam(skew),
    )


def _trapezoid(n: Array, capacity: float, critical: float, fall: float, top: float = 0.0) -> Array:
    return np.interp(n / critical, [0, 1, 1 + top, 1 + top + fall], [0, capacity, capacity, 0])


def _trapezoid_mfd(capacity: float, critical: float, fall: float, top: float = 0.0) -> MFD:
    return TrapezoidalMFD(capacity, critical, critical * (1 + top + fall), critical * (1 + top))


def _exponential(n: Array, capacity: float, critical: float, power: float) -> Array:
    x = n / critical
    return capacity * x * np.exp((1 - x**power) / power)


def _exponential_mfd(capacity: float, critical: float, power: float) -> MFD:
    from scipy.special import lambertw

    jam = (-lambertw(-(JAMMED**power) / np.e, -1).real) ** (1 / power)
    return ExponentialMFD(capacity, critical, critical * float(jam), power)


SHAPES = {
    # With more skew, a cubic would keep over 30% of its capacity at jam.
    "cubic": FitShape(_cubic, _cubic_mfd, ((0.2,),), (-0.9,), (0.37,), ("skew",)),
    "parabolic": FitShape(
        lambda n, capacity, critical: _cubic(n, capacity, critical, 0.0),
        lambda capacity, critical: ParabolicMFD(capacity, 2 * critical),
    ),
    # From a short falling branch alone, a fit takes a long one for outliers.
    "triangular": FitShape(
        _trapezoid, _trapezoid_mfd, ((2.0,), (8.0,)), (0.1,), (20.0,), ("fall",)
    ),
    "trapezoidal": FitShape(
        _trapezoid,
        _trapezoid_mfd,
        ((2.0, 0.5), (8.0, 2.0)),
        (0.1, 0.0),
        (20.0, 10.0),
        ("fall", "top"),
    ),
    "exponential": FitShape(
        _exponential, _exponential_mfd, ((1.0,), (3.0,)), (0.3,), (8.0,), ("power",)
    ),
}
