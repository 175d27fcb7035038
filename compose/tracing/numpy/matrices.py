"""Traced forms of NumPy's linear algebra."""

from __future__ import annotations

import functools
import operator
from typing import Any

import numpy as np

from loopwright.compose.tracing.graph.nodes import COMPARISONS, LONG_DOT
from loopwright.compose.tracing.numpy.symbols import (
    FUNCTIONS,
    Operand,
    Symbol,
    SymbolArray,
    graph_of,
    kind_of,
    lift,
    node_of,
    plain,
    primitive,
    where,
    wrap,
)
from loopwright.compose.tracing.numpy.ufuncs import fail_where
from loopwright.compose.tracing.paths import is_strict, path_of, refuse

# These give a finite result from finite operands, unless it overflows.
BOUNDED = frozenset(
    [
        "load",
        "span",
        "add",
        "subtract",
        "multiply",
        "negative",
        "dot",
        "where",
        "minimum",
        "maximum",
        "absolute",
        "sign",
        "sin",
        "cos",
        "tanh",
        "arctan",
        "arctan2",
        "floor",
        "ceil",
        "trunc",
        "rint",
        "gather",
        "array",
    ]
)


def _matmul(left: Operand, right: Operand) -> Any:
    a, b = (x if isinstance(x, np.ndarray) and x.dtype == float else lift(x) for x in (left, right))
    kind = np.result_type(*(kind_of(x) if x.dtype == object else float for x in (a, b))).type
    a, b = plain(a), plain(b)
    if not a.ndim or not b.ndim or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"matmul: the shapes {a.shape} and {b.shape} do not fit")
    if kind is np.float32:
        refuse("it multiplies matrices of the type float32")
    rows = a[..., None, :] if b.ndim > 1 else a
    columns = np.swapaxes(b, -1, -2) if b.ndim > 1 else b
    if a.ndim > 1 and b.ndim > 1:
        columns = columns[..., None, :, :]
    rows, columns = np.broadcast_arrays(rows, columns)
    result = np.empty(rows.shape[:-1], dtype=object)
    for index in np.ndindex(result.shape):
        row, column = rows[index].tolist(), columns[index].tolist()
        if kind is np.float64:
            result[index] = _dot(row, column)
        else:
            result[index] = sum(map(operator.mul, row, column), kind(0))
    return wrap(result)


def _dot(row: list[Any], column: list[Any]) -> Any:
    """A sum of products. One with a constant 0 is dropped, unless that could hide a NaN."""
    pairs = [
        (a, b)
        for a, b in zip(row, column, strict=True)
        if (type(a) is Symbol or a != 0 or not is_finite(b))
        and (type(b) is Symbol or b != 0 or not is_finite(a))
    ]
    graph = graph_of(item for pair in pairs for item in pair)
    if graph is None or len(pairs) < LONG_DOT:
        products = [primitive("multiply", *pair) for pair in pairs] or [np.float64(0)]
        return functools.reduce(functools.partial(primitive, "add"), products)
    return Symbol(graph, graph.node("dot", *(node_of(graph, x) for pair in pairs for x in pair)))


def assume_finite(value: Operand) -> Any:
    """The same value. If it is traced, a zero in a matrix that multiplies it then drops it."""
    if type(value) is SymbolArray:
        for item in value.flat:
            if type(item) is Symbol and (path := path_of(item.graph)) is not None:
                path.tracing.finite.add(item.node)
    return value


def is_finite(item: Any) -> bool:
    """Whether this is known to be finite. Unless the trace is strict, it is taken to be."""
    if type(item) is not Symbol:
        return abs(item) < np.inf
    graph, path = item.graph, path_of(item.graph)
    if path is None or not is_strict() or item.node in path.tracing.finite:
        return True
    finite, seen, stack = path.tracing.finite, {item.node}, [item.node]
    while stack:
        node = stack.pop()
        operation, operands = graph.nodes[node][0], graph.operands(node)
        if operation in COMPARISONS or abs(graph.constants.get(node, np.inf)) < np.inf:
            continue
        if operation not in BOUNDED:
            return False
        fresh = set(operands) - seen - finite
        seen |= fresh
        stack += fresh
    finite |= seen
    return True


def _np_dot(a: Operand, b: Operand) -> Any:
    if max(np.ndim(a), np.ndim(b)) > 2:
        return wrap(np.dot(plain(lift(a)), plain(lift(b))))
    return _matmul(a, b) if np.ndim(a) and np.ndim(b) else np.multiply(lift(a), lift(b))


def _floats(value: Operand) -> SymbolArray:
    if kind_of(lift(value)) is np.float32:
        refuse("it uses linear algebra on values of the type float32")
    return FUNCTIONS[np.array](value, float)


def _norm(
    x: Operand, ord: float | str | None = None, axis: int | None = None, keepdims: bool = False
) -> Any:
    x = _floats(x)
    vectors = x.ndim == 1 or isinstance(axis, int)
    if ord is None or ord == (2 if vectors else "fro"):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if ord in (1, np.inf) and vectors:
        return (np.sum if ord == 1 else np.max)(abs(x), axis=axis, keepdims=keepdims)
    return refuse(f"it uses a norm of order {ord}")


def _eliminate(a: Operand, b: Operand) -> tuple[list[list[Any]], list[Any], Any]:
    """Gaussian elimination, with the pivot chosen by selection so that nothing branches.

    Gives the rows of the triangular system, the pivots, and the sign of the permutation.
    """
    a, b = plain(_floats(a)), plain(_floats(b))
    size = len(a)
    if a.ndim > 2 or b.ndim > 2:
        refuse("it uses linear algebra on a stack of matrices")
    if a.shape != (size, size) or len(b) != size:
        raise ValueError(
            f"a matrix of the shape {a.shape} is not square, or does not fit {b.shape}"
        )
    rows, sign = np.column_stack([a, b]).tolist(), np.float64(1)
    for i in range(size):
        for j in range(i + 1, size):
            swap = abs(rows[j][i]) > abs(rows[i][i])
            pairs = list(zip(rows[i], rows[j], strict=True))
            rows[i] = [where(swap, y, x) for x, y in pairs]
            rows[j] = [where(swap, x, y) for x, y in pairs]
            sign = where(swap, -sign, sign)
        for j in range(i + 1, size):
            factor = rows[j][i] / rows[i][i]
            # A singular matrix has no solution, but it has a determinant.
            factor = factor if b.size else where(rows[j][i] == 0, 0.0, factor)
            rows[j] = [y - factor * x for x, y in zip(rows[i], rows[j], strict=True)]
    return rows, [rows[i][i] for i in range(size)], sign


def _solve(a: Operand, b: Operand) -> Any:
    rows, pivots, _ = _eliminate(a, b)
    size = len(rows)
    solved = [row[size:] for row in rows]
    for i in reversed(range(size)):
        solved[i] = [item / pivots[i] for item in solved[i]]
        if solved[i] and is_strict():
            fail_where(pivots[i] == 0, np.linalg.LinAlgError("Singular matrix"), solved[i][0])
        for j in range(i):
            solved[j] = [y - rows[j][i] * x for x, y in zip(solved[i], solved[j], strict=True)]
    return lift(solved).reshape(np.shape(b))


def _det(a: Any) -> Any:
    _, pivots, sign = _eliminate(a, np.empty((len(a), 0)))
    return functools.reduce(operator.mul, pivots, sign)


def _matrix_power(a: Any, n: int) -> Any:
    base = lift(a) if n >= 0 else np.linalg.inv(lift(a))
    return functools.reduce(_matmul, [base] * abs(n)).copy() if n else lift(np.eye(len(a)))


def _einsum(*operands: Any, optimize: object = False) -> Any:
    if not isinstance(operands[0], str) or any(kind_of(lift(x)) is np.bool_ for x in operands[1:]):
        refuse("it uses np.einsum in a way that cannot be traced")
    return wrap(np.einsum(operands[0], *(plain(lift(x)) for x in operands[1:])))


def _inner(a: Operand, b: Operand) -> Any:
    return _np_dot(a, np.swapaxes(lift(b), -1, -2) if np.ndim(b) > 1 and np.ndim(a) else b)


FUNCTIONS |= {
    np.matmul: _matmul,
    np.dot: _np_dot,
    np.vdot: lambda a, b: _matmul(lift(a).ravel(), lift(b).ravel()),
    np.inner: _inner,
    np.outer: lambda a, b: np.multiply.outer(lift(a).ravel(), lift(b).ravel()),
    np.einsum: _einsum,
    np.trace: lambda a, offset=0: np.sum(np.diagonal(lift(a), offset), axis=-1),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
    np.linalg.det: _det,
    np.linalg.matrix_power: _matrix_power,
}
