"""Traced forms of the NumPy functions whose own code would need numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.tracing.symbols import (
    FUNCTIONS,
    Symbol,
    Untraceable,
    lift,
    node_of,
    plain,
    where,
    wrap,
)

# A sum of this many products is one node, which compiles to a loop.
LONG_DOT = 12


def matmul(left: Any, right: Any) -> Any:
    a, b = plain(left), plain(right)
    if not a.ndim or not b.ndim or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"matmul: the shapes {a.shape} and {b.shape} do not fit")
    rows = a[..., None, :] if b.ndim > 1 else a
    columns = np.swapaxes(b, -1, -2) if b.ndim > 1 else b
    if a.ndim > 1 and b.ndim > 1:
        columns = columns[..., None, :, :]
    rows, columns = np.broadcast_arrays(rows, columns)
    result = np.empty(rows.shape[:-1], dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = _dot(rows[index], columns[index])
    return wrap(result)


def _dot(row: np.ndarray, column: np.ndarray) -> Any:
    pairs = [
        (a, b)
        for a, b in zip(row, column, strict=True)
        if (type(a) is Symbol or a != 0) and (type(b) is Symbol or b != 0)
    ]
    graph = next((item.graph for pair in pairs for item in pair if type(item) is Symbol), None)
    if graph is None or len(pairs) < LONG_DOT:
        return sum((a * b for a, b in pairs), 0.0)
    return Symbol(graph, graph.node("dot", *(node_of(graph, x) for pair in pairs for x in pair)))


def _np_dot(a: Any, b: Any) -> Any:
    if max(plain(a).ndim, plain(b).ndim) > 2:
        return wrap(np.dot(plain(a), plain(b)))
    return matmul(a, b) if plain(a).ndim and plain(b).ndim else np.multiply(a, b)


def _where(condition: Any, a: Any, b: Any) -> Any:
    return wrap(np.frompyfunc(where, 3, 1)(plain(condition), plain(a), plain(b)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = _where(condition, choice, default)
    return default


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    xp, fp = plain(xp), plain(fp)
    x = wrap(plain(x))
    x0, y0, slope = xp[0], fp[0], 0.0
    for i in range(len(xp)):
        rise = np.divide(fp[i + 1] - fp[i], xp[i + 1] - xp[i]) if i + 1 < len(xp) else 0.0
        past = x >= xp[i]
        x0, y0, slope = _where(past, xp[i], x0), _where(past, fp[i], y0), _where(past, rise, slope)
    value = y0 + slope * (x - x0)
    value = value if left is None else _where(x < xp[0], left, value)
    return value if right is None else _where(x > xp[-1], right, value)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = lift(x)
    if ord is None or (ord == 2 and (x.ndim == 1 or isinstance(axis, int))):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if ord in (1, np.inf) and (x.ndim == 1 or isinstance(axis, int)):
        return (np.sum if ord == 1 else np.max)(abs(x), axis=axis, keepdims=keepdims)
    raise Untraceable(f"it uses a norm of order {ord}")


def _solve(a: Any, b: Any) -> Any:
    """Gaussian elimination, with the pivot chosen by selection so that nothing branches."""
    a, b = plain(a), plain(b)
    size = len(a)
    if a.shape != (size, size) or b.ndim > 2:
        raise Untraceable("it solves a stack of systems")
    rows = [lift(row) for row in np.column_stack([a, b])]
    for i in range(size):
        for j in range(i + 1, size):
            swap = abs(rows[j][i]) > abs(rows[i][i])
            rows[i], rows[j] = _where(swap, rows[j], rows[i]), _where(swap, rows[i], rows[j])
        rows[i] = rows[i] / rows[i][i]
        for j in range(size):
            if j != i:
                rows[j] = rows[j] - rows[j][i] * rows[i]
    return wrap(np.array([plain(row[size:]) for row in rows]).reshape(b.shape))


def _mean(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    total = np.sum(lift(a), axis=axis, keepdims=keepdims)
    return total / (plain(a).size // plain(total).size)


def _filled_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    array = np.empty(plain(a).shape if shape is None else shape, dtype=object)
    array[...] = plain(fill_value)
    return lift(array)


def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if not copy:
        raise Untraceable("it uses np.nan_to_num in place")
    most = float(np.finfo(float).max)
    ends = (most if posinf is None else posinf), (-most if neginf is None else neginf)
    return _select([np.isnan(x), x == np.inf, x == -np.inf], [nan, *ends], x)


def _logical(ufunc: np.ufunc) -> Callable[..., Any]:
    def reduce(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
        return ufunc.reduce(lift(a), axis=axis, keepdims=keepdims)

    return reduce


FUNCTIONS |= {
    np.matmul: matmul,
    np.where: _where,
    np.clip: _clip,
    np.select: _select,
    np.interp: _interp,
    np.dot: _np_dot,
    np.mean: _mean,
    np.round: _round,
    np.all: _logical(np.logical_and),
    np.any: _logical(np.logical_or),
    np.full_like: _filled_like,
    np.zeros_like: lambda a, **options: _filled_like(a, 0.0, **options),
    np.empty_like: lambda a, **options: _filled_like(a, math.nan, **options),
    np.ones_like: lambda a, **options: _filled_like(a, 1.0, **options),
    np.nan_to_num: _nan_to_num,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
}
