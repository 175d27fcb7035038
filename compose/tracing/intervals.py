"""Interval arithmetic: a range that holds an operation's result for all operands in ranges."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Interval(NamedTuple):
    low: float
    high: float


Form = Callable[..., Interval]
ANY = Interval(-math.inf, math.inf)


def of(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(float(value), float(value))


def hull(values: Sequence[float], exact: bool = False) -> Interval:
    if any(map(math.isnan, values)):
        return ANY
    low, high = min(values), max(values)
    if exact:
        return Interval(low, high)
    return Interval(*np.nextafter([low, high], [-math.inf, math.inf]).tolist())


def corners(function: Callable[..., Any], exact: bool = False) -> Form:
    """For a function that is monotonic in each operand."""

    def form(*operands: Any) -> Interval:
        with np.errstate(all="ignore"):
            ends = itertools.product(*map(of, operands))
            return hull([float(function(*corner)) for corner in ends], exact)

    return form


def even(function: Callable[..., Any], exact: bool = False) -> Form:
    """For a function that is monotonic in the size of each operand."""
    return lambda *operands: corners(function, exact)(*map(_size, operands))


def within(low: float, high: float) -> Form:
    return lambda *operands: hull([low, high])


def _size(value: Any) -> Interval:
    low, high = of(value)
    return Interval(max(low, -high, 0.0), max(-low, high))


def divide(a: Any, b: Any) -> Interval:
    return corners(np.divide)(a, b) if _size(b).low > 0 else ANY


def power(a: Any, b: Any) -> Interval:
    return corners(np.power)(a, b) if of(a).low >= 0 else ANY


def at_most_second(a: Any, b: Any) -> Interval:
    return Interval(-_size(b).high, _size(b).high)


def copysign(a: Any, b: Any) -> Interval:
    return at_most_second(b, a)


def equal(a: Any, b: Any) -> Interval:
    a, b = of(a), of(b)
    return Interval(
        float(a.low == a.high == b.low == b.high), float(a.low <= b.high and b.low <= a.high)
    )


def where(condition: Any, a: Any, b: Any) -> Interval:
    size = _size(condition)
    return of(a) if size.low > 0 else of(b) if size.high == 0 else hull([*of(a), *of(b)], True)


def gather(items: Sequence[Any], index: Any) -> Interval:
    first, last = (int(min(max(end, 0), len(items) - 1)) for end in of(index))
    return hull([end for item in items[first : last + 1] for end in of(item)], True)


def search(items: Sequence[Any], x: Any) -> Interval:
    low, high = of(x)
    ends = [of(item) for item in items]
    return Interval(float(sum(e.high < low for e in ends)), float(sum(e.low <= high for e in ends)))
