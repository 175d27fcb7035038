"""Interval arithmetic: a range that holds an operation's real result for all operands in ranges.

An infinite end means that there is no bound. Ends are rounded outward, unless they are exact. The
range holds the results for those operands that are in the operation's domain: whether all are is
for the caller to show. A NaN stands for any number.
"""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

INF = math.inf
# The error allowed for a library function, in units of the last place. NumPy documents up to 4.
LIBRARY_ULPS = 16


class Interval(NamedTuple):
    low: float
    high: float


Form = Callable[..., Interval]
ANY, NON_NEGATIVE, UNIT = Interval(-INF, INF), Interval(0.0, INF), Interval(-1.0, 1.0)
DOMAINS: dict[Any, Interval] = {
    **dict.fromkeys([np.sqrt, np.log, np.log2, np.log10], NON_NEGATIVE),
    **dict.fromkeys([np.arcsin, np.arccos, np.arctanh], UNIT),
    np.log1p: Interval(-1.0, INF),
    np.arccosh: Interval(1.0, INF),
}
# What rounding outward must not hide.
IMAGES: dict[Any, Interval] = {
    **dict.fromkeys([np.sqrt, np.exp, np.exp2, np.hypot, np.arccos, np.arccosh], NON_NEGATIVE),
    **dict.fromkeys([np.tanh, np.sin, np.cos], UNIT),
    np.expm1: Interval(-1.0, INF),
    np.cosh: Interval(1.0, INF),
}


def of(value: Any) -> Interval:
    """A number as an interval."""
    if isinstance(value, Interval):
        return value
    return ANY if math.isnan(value) else Interval(float(value), float(value))


def around(value: Fraction) -> Interval:
    """The floats on either side of a fraction."""
    if abs(value) > sys.float_info.max:
        return (
            Interval(sys.float_info.max, INF) if value > 0 else Interval(-INF, -sys.float_info.max)
        )
    nearest = float(value)
    return _toward(nearest, value - Fraction(nearest))


def hull(*parts: Interval) -> Interval:
    return Interval(min(part.low for part in parts), max(part.high for part in parts))


def meet(a: Interval, b: Interval) -> Interval:
    """What two intervals share. If that is nothing, low > high."""
    return Interval(max(a.low, b.low), min(a.high, b.high))


def size(value: Any) -> Interval:
    low, high = of(value)
    return Interval(max(low, -high, 0.0), max(-low, high))


def add(a: Any, b: Any) -> Interval:
    a, b = of(a), of(b)
    return Interval(_sum(a.low, b.low).low, _sum(a.high, b.high).high)


def subtract(a: Any, b: Any) -> Interval:
    return add(a, Interval(-of(b).high, -of(b).low))


def multiply(a: Any, b: Any) -> Interval:
    return hull(*(_product(x, y) for x in set(of(a)) for y in set(of(b))))


def divide(a: Any, b: Any) -> Interval:
    a, b = of(a), of(b)
    if a.low == a.high == 0:
        return a
    if b.low < 0 < b.high or b.low == b.high == 0:
        return ANY
    ends = {end or math.copysign(0.0, b.low + b.high) for end in b}
    return hull(*(_quotient(x, y) for x in set(a) for y in ends))


def corners(function: Callable[..., Any], exact: bool = False) -> Form:
    """For a function that is monotonic in each operand. It is `exact` if it never rounds."""
    if function in _ARITHMETIC:
        return _ARITHMETIC[function]
    domain, image = DOMAINS.get(function, ANY), IMAGES.get(function, ANY)

    def form(*operands: Any) -> Interval:
        ranges = [meet(of(operand), domain) for operand in operands]
        if any(low > high for low, high in ranges):
            return ANY
        with np.errstate(all="ignore"):
            values = {corner: float(function(*corner)) for corner in itertools.product(*ranges)}
        ends = (of(y) if exact else _widened(y, corner) for corner, y in values.items())
        return meet(hull(*ends), image)

    return form


def even(function: Callable[..., Any], exact: bool = False) -> Form:
    """For a function that is monotonic in the size of each operand."""
    form = corners(function, exact)
    return lambda *operands: form(*map(size, operands))


def within(low: float, high: float) -> Form:
    """For a function of which only these limits, as the nearest floats, are known."""
    ends = [x if float(x).is_integer() else math.nextafter(x, x * INF) for x in (low, high)]
    return lambda *operands: Interval(float(ends[0]), float(ends[1]))


def sine(a: Any) -> Interval:
    return _wave(np.sin, of(a), 0.25)


def cosine(a: Any) -> Interval:
    return _wave(np.cos, of(a), 0.0)


def tangent(a: Any) -> Interval:
    poles = _may_pass(of(a), 0.25) or _may_pass(of(a), 0.75)
    return ANY if poles else corners(np.tan)(a)


def power(a: Any, b: Any) -> Interval:
    a, b = of(a), of(b)
    if b.low == b.high and b.low.is_integer() and abs(b.low) <= 64:
        exponent = abs(int(b.low))
        ends = a if exponent % 2 else size(a)
        low, high = (_repeated(end, exponent) for end in ends)
        whole = Interval(low.low, high.high)
        return whole if b.low >= 0 else divide(1.0, whole)
    fractional = b.low == b.high and not b.low.is_integer()
    if a.high < 0 or (a.low < 0 and not fractional):
        return ANY
    return meet(corners(np.power)(Interval(max(a.low, 0.0) + 0.0, a.high), b), NON_NEGATIVE)


def at_most_second(a: Any, b: Any) -> Interval:
    """For a remainder, which has the sign of `a` and is no larger than either operand."""
    return meet(hull(of(a), of(0.0)), Interval(-size(b).high, size(b).high))


def copysign(a: Any, b: Any) -> Interval:
    least, most = size(a)
    return Interval(least if of(b).low > 0 else -most, -least if of(b).high < 0 else most)


def equal(a: Any, b: Any) -> Interval:
    a, b = of(a), of(b)
    return Interval(
        float(a.low == a.high == b.low == b.high), float(a.low <= b.high and b.low <= a.high)
    )


def where(condition: Any, a: Any, b: Any) -> Interval:
    least, most = size(condition)
    return of(a) if least > 0 else of(b) if most == 0 else hull(of(a), of(b))


def gather(items: Sequence[Any], index: Any) -> Interval:
    first, last = (int(min(max(end, 0), len(items) - 1)) for end in of(index))
    return hull(*map(of, items[first : last + 1]))


def search(items: Sequence[Any], x: Any) -> Interval:
    """For the place of `x` among rising items, on either side of those equal to it."""
    low, high = of(x)
    ends = [of(item) for item in items]
    if any(a.high > b.low for a, b in itertools.pairwise(ends)):
        return Interval(0.0, float(len(ends)))
    return Interval(float(sum(e.high < low for e in ends)), float(sum(e.low <= high for e in ends)))


def _toward(nearest: float, error: Any) -> Interval:
    """The floats around `nearest + error`, for an error of under one unit in the last place."""
    if not error:
        return Interval(nearest, nearest)
    if error > 0:
        return Interval(nearest, math.nextafter(nearest, INF))
    return Interval(math.nextafter(nearest, -INF), nearest)


def _sum(x: float, y: float) -> Interval:
    total = x + y
    if math.isinf(x) or math.isinf(y):
        return of(total)
    if math.isinf(total):
        return _toward(total, -total)
    large, small = (x, y) if abs(x) >= abs(y) else (y, x)
    return _toward(total, small - (total - large))


def _product(x: float, y: float) -> Interval:
    if x == 0 or y == 0:
        return Interval(0.0, 0.0)
    product = x * y
    if math.isinf(product):
        return _toward(product, -product if math.isfinite(x) and math.isfinite(y) else 0)
    (a, b), (c, d), (e, f) = x.as_integer_ratio(), y.as_integer_ratio(), product.as_integer_ratio()
    return _toward(product, a * c * f - e * b * d)


def _quotient(x: float, y: float) -> Interval:
    """`y` may be a zero, whose sign is the side from which it is approached."""
    if x == 0 or (math.isinf(y) and math.isfinite(x)):
        return Interval(0.0, 0.0)
    if y == 0 or math.isinf(x):
        limit = of(math.copysign(INF, x) * math.copysign(1.0, y))
        return hull(limit, of(0.0)) if math.isinf(y) else limit
    return around(Fraction(x) / Fraction(y))


def _repeated(x: float, exponent: int) -> Interval:
    return of(x**exponent) if math.isinf(x) else around(Fraction(x) ** exponent)


def _widened(value: float, operands: tuple[float, ...]) -> Interval:
    """What the true value of a library function may be."""
    # As in exp(0) and log(1). None of them comes within rounding of 0 or 1 there otherwise.
    if math.isnan(value) or (value in (0, 1) and all(x in (0, 1) for x in operands)):
        return of(value)
    finite = min(max(value, -sys.float_info.max), sys.float_info.max)
    error = LIBRARY_ULPS * math.ulp(finite)
    return Interval(finite - error, finite + error)


def _wave(function: Callable[..., Any], a: Interval, crest: float) -> Interval:
    ends = corners(function)(a)
    return Interval(
        -1.0 if _may_pass(a, crest + 0.5) else ends.low, 1.0 if _may_pass(a, crest) else ends.high
    )


def _may_pass(a: Interval, turn: float) -> bool:
    """Whether an angle in this range may be at this share of a turn."""
    if size(a).high > 1e6:
        return True
    low, high = (end / math.tau - turn for end in a)
    return math.floor(high + 1e-9) >= low - 1e-9


_ARITHMETIC: dict[Any, Form] = {np.add: add, np.subtract: subtract, np.multiply: multiply}
