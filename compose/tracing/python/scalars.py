"""Traced forms of `math` and of Python's built-in functions, which raise where those do."""

from __future__ import annotations

import bisect
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.tracing.numpy.matrices import is_finite
from loopwright.compose.tracing.numpy.symbols import (
    FUNCTIONS,
    Scalar,
    Symbol,
    as_python,
    has_symbols,
    is_scalar,
    kind_of,
    plain,
    primitive,
    relabel,
    truth,
    where,
    wrap,
)
from loopwright.compose.tracing.numpy.ufuncs import cast, fail_where, unsigned
from loopwright.compose.tracing.paths import refuse

# These raise nothing for a finite argument.
TOTAL = "sin cos tan atan atan2 tanh asinh fabs cbrt copysign degrees radians isnan isinf isfinite"
# Where each of these raises a ValueError.
OUTSIDE_DOMAIN: dict[str, Callable[..., Any]] = {
    "sqrt": lambda x: x < 0,
    "log2": lambda x: x <= 0,
    "log10": lambda x: x <= 0,
    "log1p": lambda x: x <= -1,
    "asin": lambda x: abs(x) > 1,
    "acos": lambda x: abs(x) > 1,
    "acosh": lambda x: x < 1,
    "atanh": lambda x: abs(x) >= 1,
    "fmod": lambda x, y: (y == 0) & (x == x) | np.isinf(x) & (y == y),
}
# These raise an OverflowError where the result is too large.
OVERFLOWING = "exp expm1 exp2 sinh cosh"
# Splits a double into two halves whose products are exact (Dekker, 1971).
SPLITTER = 2.0**27 + 1


def _double(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.ndim:
            # Some releases of NumPy allow one element, with a warning.
            float(np.zeros(value.shape))
        value = plain(value).item()
    if not is_scalar(value):
        raise TypeError(f"must be real number, not {type(value).__name__}")
    return relabel(value, np.float64)


def _elementary(name: str) -> Callable[..., Any]:
    inverse = name[:4] in ("asin", "acos", "atan")
    ufunc = getattr(np, f"arc{name[1:]}" if inverse else name)

    def function(*arguments: Any) -> Any:
        doubles = [_double(argument) for argument in arguments]
        result = ufunc(*doubles)
        if name in OUTSIDE_DOMAIN:
            fail_where(OUTSIDE_DOMAIN[name](*doubles), ValueError("math domain error"), result)
        elif name in ("sin", "cos", "tan") and not is_finite(doubles[0]):
            fail_where(np.isinf(doubles[0]), ValueError("math domain error"), result)
        elif name in OVERFLOWING.split():
            overflows = np.isinf(result) & np.isfinite(doubles[0])
            fail_where(overflows, OverflowError("math range error"), result)
        return as_python(result)

    return function


def _log(x: Scalar, base: Scalar | None = None) -> Any:
    x = _double(x)
    result = np.log(x)
    fail_where(x <= 0, ValueError("math domain error"), result)
    return as_python(result) if base is None else as_python(result) / _log(base)


def _pow(x: Scalar, y: Scalar) -> Any:
    x, y = _double(x), _double(y)
    result, given = x**y, np.isfinite(x) & np.isfinite(y)
    outside = np.isnan(result) | np.isinf(result) & (x == 0)
    fail_where(given & outside, ValueError("math domain error"), result)
    fail_where(given & np.isinf(result), OverflowError("math range error"), result)
    return as_python(result)


def _whole(rounding: str) -> Callable[[Any], Any]:
    def function(x: Scalar) -> Any:
        if kind_of(x) in (int, bool, np.int64, np.bool_):
            return relabel(x, int)
        x = _double(x)
        result = unsigned(primitive(rounding, x))
        fail_where(x != x, ValueError("cannot convert float NaN to integer"), result)
        fail_where(np.isinf(x), OverflowError("cannot convert float infinity to integer"), result)
        return relabel(result, int)

    return function


def _round(number: Scalar, ndigits: object = None) -> Any:
    if ndigits is None:
        return _whole("rint")(number)
    if type(ndigits) is not int or not (0 <= ndigits <= 15 or kind_of(number) is np.float64):
        refuse("it rounds to a number of digits that has no traced form")
    if kind_of(number) is not float:
        return relabel(number, int) if kind_of(number) in (int, bool) else np.round(number, ndigits)
    # Python rounds the exact product, so the rounding error of ours (Dekker's) breaks a tie.
    x, scale = _double(number), np.float64(10.0**ndigits)
    scaled, (a, b), (c, d) = x * scale, _halves(x), _halves(scale)
    lost = a * c - scaled + a * d + b * c + b * d
    tied = (abs(scaled - np.trunc(scaled)) == 0.5) & (lost != 0)
    nearest = np.copysign(where(tied, scaled + 0.5 * np.sign(lost), np.rint(scaled)), x)
    return as_python(where(abs(scaled) < 2.0**52, nearest / scale, x))


def _halves(x: Scalar) -> tuple[Any, Any]:
    high = SPLITTER * x - (SPLITTER * x - x)
    return high, x - high


def _extreme(original: Callable[..., Any], beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def function(*arguments: Any, **options: Any) -> Any:
        items = list(arguments[0]) if len(arguments) == 1 else list(arguments)
        items = [wrap(item) if getattr(item, "shape", None) == () else item for item in items]
        if not all(map(is_scalar, items)) or not has_symbols(items):
            return original(items, **options)
        key = options.get("key") or (lambda item: item)
        best, score = items[0], key(items[0])
        for item in items[1:]:
            wins = beats(own := key(item), score)
            best, score = where(wins, item, best), where(wins, own, score)
        return best

    return function


def _quantifier(
    original: Callable[..., Any], combine: Callable[[Any, Any], Any]
) -> Callable[[Any], Any]:
    def function(iterable: Any) -> Any:
        # A generator stops early, and so may guard what comes later.
        if not (has_symbols(iterable) and all(np.ndim(item) == 0 for item in iterable)):
            return original(iterable)
        return relabel(functools.reduce(combine, map(truth, iterable)), bool)

    return function


def _isclose(a: Scalar, b: Scalar, *, rel_tol: Scalar = 1e-9, abs_tol: Scalar = 0.0) -> Any:
    a, b = _double(a), _double(b)
    within = abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return as_python((a == b) | within & np.isfinite(a) & np.isfinite(b))


def _hypot(*coordinates: Scalar) -> Any:
    first, *rest = map(_double, coordinates)
    return as_python(functools.reduce(np.hypot, rest, first) if rest else abs(first))


def _remainder(x: Scalar, y: Scalar) -> Any:
    x, y = _double(x), abs(_double(y))
    rest = np.fmod(abs(x), 2 * y)
    nearest = where(rest <= y / 2, rest, where(rest - y < y / 2, rest - y, rest - 2 * y))
    result = np.copysign(1.0, x) * nearest
    fail_where(OUTSIDE_DOMAIN["fmod"](x, y), ValueError("math domain error"), result)
    return as_python(result)


def _bisection(side: str) -> Callable[..., Any]:
    def count(a: Any, x: Any) -> Any:
        found = as_python(FUNCTIONS[np.searchsorted](a, x, side))
        return found if side == "right" else where(x != x, 0, found)

    return count


def _conversion(kind: type) -> Callable[[Any], Any]:
    return lambda x: wrap(FUNCTIONS[np.array](x, kind)) if np.ndim(x) else cast(wrap(x), kind)


FUNCTIONS |= {
    getattr(math, name): _elementary(name)
    for name in (*TOTAL.split(), *OUTSIDE_DOMAIN, *OVERFLOWING.split())
}
FUNCTIONS |= {kind: _conversion(kind) for kind in (np.float64, np.float32, np.int64, np.bool_)}
FUNCTIONS |= {
    math.log: _log,
    math.pow: _pow,
    math.remainder: _remainder,
    bisect.bisect_left: _bisection("left"),
    bisect.bisect_right: _bisection("right"),
    math.erf: lambda x: as_python(primitive("erf", _double(x))),
    math.erfc: lambda x: as_python(primitive("erfc", _double(x))),
    math.hypot: _hypot,
    math.dist: lambda p, q: _hypot(*(a - b for a, b in zip(p, q, strict=True))),
    math.isclose: _isclose,
    math.floor: _whole("floor"),
    math.ceil: _whole("ceil"),
    math.trunc: _whole("trunc"),
    math.modf: lambda x: (as_python(np.fmod(_double(x), 1.0)), as_python(np.trunc(_double(x)))),
    float: lambda x: as_python(_double(x)),
    int: _whole("trunc"),
    bool: lambda x: relabel(truth(_double(x) if type(x) is not Symbol else x), bool),
    round: _round,
    min: _extreme(min, operator.lt),
    max: _extreme(max, operator.gt),
    any: _quantifier(any, np.logical_or),
    all: _quantifier(all, np.logical_and),
}
