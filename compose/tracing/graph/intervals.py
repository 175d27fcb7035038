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
from typing import NamedTuple

import numpy as np

INF = math.inf
# The error allowed for a library function, in units of the last place. NumPy documents up to 4.
LIBRARY_ULPS = 16


class Interval(NamedTuple):
    low: float
    high: float


# A number stands for the interval that holds only itself.
Operand = Interval | float
# The interval form of an operation.
Form = Callable[..., Interval]
ANY = Interval(-INF, INF)
NON_NEGATIVE = Interval(0.0, INF)
UNIT = Interval(-1.0, 1.0)
# A whole power up to this is computed exactly, in fractions, whose cost grows with it.
MAX_EXACT_POWER = 64
# Past this angle, rounding may hide which part of a turn it is in.
MAX_ANGLE = 1e6
# Where these functions are defined.
DOMAINS: dict[object, Interval] = {
    **dict.fromkeys([np.sqrt, np.log, np.log2, np.log10], NON_NEGATIVE),
    **dict.fromkeys([np.arcsin, np.arccos, np.arctanh], UNIT),
    np.log1p: Interval(-1.0, INF),
    np.arccosh: Interval(1.0, INF),
}
# The values that these can take. Outward rounding must not leave them.
RANGES: dict[object, Interval] = {
    **dict.fromkeys([np.sqrt, np.exp, np.exp2, np.hypot, np.arccos, np.arccosh], NON_NEGATIVE),
    **dict.fromkeys([np.tanh, np.sin, np.cos], UNIT),
    np.expm1: Interval(-1.0, INF),
    np.cosh: Interval(1.0, INF),
}


def of(value: Operand) -> Interval:
    """A number as an interval."""
    if isinstance(value, Interval):
        return value
    return ANY if math.isnan(value) else Interval(float(value), float(value))


def around(value: Fraction) -> Interval:
    """The floats on either side of a fraction."""
    if abs(value) > sys.float_info.max:
        largest = sys.float_info.max
        return Interval(largest, INF) if value > 0 else Interval(-INF, -largest)
    nearest = float(value)
    return _toward(nearest, value - Fraction(nearest))


def hull(*parts: Interval) -> Interval:
    return Interval(min(part.low for part in parts), max(part.high for part in parts))


def meet(a: Interval, b: Interval) -> Interval:
    """What two intervals share. If that is nothing, low > high."""
    return Interval(max(a.low, b.low), min(a.high, b.high))


def size(value: Operand) -> Interval:
    """The range of the absolute value."""
    low, high = of(value)
    return Interval(max(low, -high, 0.0), max(-low, high))


def add(a: Operand, b: Operand) -> Interval:
    a, b = of(a), of(b)
    return Interval(_sum(a.low, b.low).low, _sum(a.high, b.high).high)


def subtract(a: Operand, b: Operand) -> Interval:
    return add(a, Interval(-of(b).high, -of(b).low))


def multiply(a: Operand, b: Operand) -> Interval:
    return hull(*(_product(x, y) for x in set(of(a)) for y in set(of(b))))


def divide(a: Operand, b: Operand) -> Interval:
    a, b = of(a), of(b)
    if a.low == a.high == 0:
        return a
    if b.low < 0 < b.high or b.low == b.high == 0:
        return ANY
    ends = {end or math.copysign(0.0, b.low + b.high) for end in b}
    return hull(*(_quotient(x, y) for x in set(a) for y in ends))


def corners(function: Callable[..., float], exact: bool = False) -> Form:
    """For a function that is monotonic in each operand. It is `exact` if it never rounds."""
    if function in _ARITHMETIC:
        return _ARITHMETIC[function]
    domain, results = DOMAINS.get(function, ANY), RANGES.get(function, ANY)

    def form(*operands: Operand) -> Interval:
        ranges = [meet(of(operand), domain) for operand in operands]
        if any(low > high for low, high in ranges):
            return ANY
        with np.errstate(all="ignore"):
            values = {corner: float(function(*corner)) for corner in itertools.product(*ranges)}
        ends = (of(y) if exact else _widened(y, corner) for corner, y in values.items())
        return meet(hull(*ends), results)

    return form


def even(function: Callable[..., float], exact: bool = False) -> Form:
    """For a function that is monotonic in the size of each operand."""
    form = corners(function, exact)
    return lambda *operands: form(*map(size, operands))


def within(low: float, high: float) -> Form:
    """For a function of which only these limits, as the nearest floats, are known."""
    ends = [x if float(x).is_integer() else math.nextafter(x, x * INF) for x in (low, high)]
    return lambda *operands: Interval(float(ends[0]), float(ends[1]))


def sine(a: Operand) -> Interval:
    return _wave(np.sin, of(a), 0.25)


def cosine(a: Operand) -> Interval:
    return _wave(np.cos, of(a), 0.0)


def tangent(a: Operand) -> Interval:
    poles = _may_pass(of(a), 0.25) or _may_pass(of(a), 0.75)
    return ANY if poles else corners(np.tan)(a)


def power(a: Operand, b: Operand) -> Interval:
    a, b = of(a), of(b)
    if b.low == b.high and b.low.is_integer() and abs(b.low) <= MAX_EXACT_POWER:
        exponent = abs(int(b.low))
        ends = a if exponent % 2 else size(a)
        low, high = (_repeated(end, exponent) for end in ends)
        whole = Interval(low.low, high.high)
        return whole if b.low >= 0 else divide(1.0, whole)
    fractional = b.low == b.high and not b.low.is_integer()
    if a.high < 0 or (a.low < 0 and not fractional):
        return ANY
    return meet(corners(np.power)(Interval(max(a.low, 0.0) + 0.0, a.high), b), NON_NEGATIVE)


def remainder(a: Operand, b: Operand) -> Interval:
    """For a remainder, which has the sign of `a` and is no larger than either operand."""
    return meet(hull(of(a), of(0.0)), Interval(-size(b).high, size(b).high))


def copysign(a: Operand, b: Operand) -> Interval:
    least, most = size(a)
    return Interval(least if of(b).low > 0 else -most, -least if of(b).high < 0 else most)


def equal(a: Operand, b: Operand) -> Interval:
    a, b = of(a), of(b)
    return Interval(
        float(a.low == a.high == b.low == b.high), float(a.low <= b.high and b.low <= a.high)
    )


def where(condition: Operand, a: Operand, b: Operand) -> Interval:
    least, most = size(condition)
    return of(a) if least > 0 else of(b) if most == 0 else hull(of(a), of(b))


def gather(items: Sequence[Operand], index: Operand) -> Interval:
    first, last = (int(min(max(end, 0), len(items) - 1)) for end in of(index))
    return hull(*map(of, items[first : last + 1]))


def search(items: Sequence[Operand], x: Operand) -> Interval:
    """For the place of `x` among rising items, on either side of those equal to it."""
    low, high = of(x)
    ends = [of(item) for item in items]
    if any(a.high > b.low for a, b in itertools.pairwise(ends)):
        return Interval(0.0, float(len(ends)))
    return Interval(float(sum(e.high < low for e in ends)), float(sum(e.low <= high for e in ends)))


def _toward(nearest: float, error: float | Fraction) -> Interval:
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
    # Dekker's Fast2Sum gives the rounding error exactly.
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
    # A result of 0 or 1 from operands of 0 or 1 is exact, as in exp(0) and log(1).
    if math.isnan(value) or (value in (0, 1) and all(x in (0, 1) for x in operands)):
        return of(value)
    finite = min(max(value, -sys.float_info.max), sys.float_info.max)
    error = LIBRARY_ULPS * math.ulp(finite)
    return Interval(finite - error, finite + error)


def _wave(function: Callable[..., float], a: Interval, crest: float) -> Interval:
    ends = corners(function)(a)
    return Interval(
        -1.0 if _may_pass(a, crest + 0.5) else ends.low, 1.0 if _may_pass(a, crest) else ends.high
    )


def _may_pass(a: Interval, turn: float) -> bool:
    """Whether an angle in this range may be at this share of a turn."""
    if size(a).high > MAX_ANGLE:
        return True
    low, high = (end / math.tau - turn for end in a)
    return math.floor(high + 1e-9) >= low - 1e-9


_ARITHMETIC: dict[object, Form] = {np.add: add, np.subtract: subtract, np.multiply: multiply}
