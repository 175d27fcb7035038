"""Traced forms of SciPy's piecewise polynomials and of its linear `interp1d`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.tracing.numpy.symbols import FUNCTIONS, Operand, lift
from loopwright.compose.tracing.numpy.ufuncs import fail_where


def traced_spline(curve: Any) -> Callable[[Any], Any] | None:
    """A function of symbols that gives what calling this object does, if there is one."""
    if not type(curve).__module__.startswith("scipy.interpolate"):
        return None
    from scipy import interpolate

    if isinstance(curve, interpolate.PPoly) and curve.axis == 0 and curve.x[0] < curve.x[-1]:
        return functools.partial(_polynomials, curve)
    linear = isinstance(curve, interpolate.interp1d) and getattr(curve, "_kind", "") == "linear"
    return functools.partial(_lines, curve) if linear and curve.y.ndim == 1 else None


def _polynomials(curve: Any, x: Operand) -> Any:
    x, points = lift(x) * 1.0, curve.x
    if curve.extrapolate == "periodic":
        x = points[0] + (x - points[0]) % (points[-1] - points[0])
    piece = np.searchsorted(points[1:-1], x, "right")
    offset = x - _take(points, piece)
    if not curve.extrapolate:
        offset = np.where((x < points[0]) | (x > points[-1]), np.nan, offset)
    offset = np.reshape(offset, np.shape(offset) + (1,) * (curve.c.ndim - 2))
    value = 0.0
    for coefficients in _take(curve.c, piece, axis=1):
        value = value * offset + coefficients
    return value


def _lines(curve: Any, x: Operand) -> Any:
    x, points, values = lift(x) * 1.0, curve.x, curve.y
    if isinstance(curve.fill_value, str):
        piece = np.searchsorted(points[1:-1], x)
        slope = _take(np.diff(values) / np.diff(points), piece)
        return slope * (x - _take(points, piece)) + _take(values, piece)
    if curve.bounds_error:
        outside = np.any((x < points[0]) | (x > points[-1]))
        fail_where(outside, ValueError("a value is outside the range of the interpolation"))
    below, above = np.broadcast_to(np.ravel(curve.fill_value), 2)
    return np.interp(x, points, values, below, above)


def _take(table: np.ndarray, piece: Operand, axis: int = 0) -> Any:
    return FUNCTIONS[np.take](table, piece, axis, mode="clip")
