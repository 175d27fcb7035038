"""Indexing by a signal, and searching and interpolating in tables of any size."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from loopwright.compose.tracing.graph.nodes import OPERATIONS, Graph
from loopwright.compose.tracing.numpy.symbols import (
    FUNCTIONS,
    PROTOCOLS,
    Operand,
    Scalar,
    Symbol,
    SymbolArray,
    elementwise,
    graph_of,
    has_symbols,
    is_scalar,
    kind_of,
    lift,
    node_of,
    nodes_of,
    numeric,
    object_array,
    plain,
    relabel,
    where,
    wrap,
)
from loopwright.compose.tracing.numpy.ufuncs import cast, fail_where, lifted
from loopwright.compose.tracing.paths import HiddenState, current_path, genuine, is_strict, refuse


class Column:
    """A flat array of symbols or numbers to look things up in. It enters a graph as one node."""

    def __init__(self, items: Operand) -> None:
        items = items if isinstance(items, np.ndarray) else lift(items)
        self.items = numeric(lift(items) if items.dtype == object else items).ravel()
        self.traced = self.items.dtype == object
        self.kind = kind_of(self.items) if self.traced else self.items.dtype.type
        self._symbol = next(i for i in self.items if type(i) is Symbol) if self.traced else None
        self._nodes: dict[Graph, int] = {}

    def apply(self, operation: str, operand: Scalar) -> Any:
        """The result of `gather`, `search` or `search_below`."""
        kind = self.kind if operation == "gather" else np.int64
        if operation == "gather" and type(operand) is not Symbol:
            return OPERATIONS["gather"](self.items, operand)
        graph = graph_of([operand, self._symbol])
        if graph is None:
            return kind(OPERATIONS[operation](self.items, operand))
        if graph not in self._nodes:
            items = self.items
            self._nodes[graph] = (
                graph.array(nodes_of(graph, items)) if self.traced else graph.table(items)
            )
        node = graph.apply(operation, self._nodes[graph], node_of(graph, operand))
        return Symbol(graph, node, kind)


def _each(function: Callable[..., Any], *arrays: Operand) -> Any:
    return wrap(elementwise(function, *map(lift, arrays)).view(SymbolArray))


def _parts(index: Any) -> tuple[Any, ...]:
    parts = index if isinstance(index, tuple) else (index,)
    return tuple(lift(p) if isinstance(p, list) and has_symbols(p) else numeric(p) for p in parts)


def _is_mask(part: object) -> bool:
    return has_symbols(part) and kind_of(lift(part)) is np.bool_


def _decided(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """A mask of signals sets the shape of what it picks, so each of its elements is a branch."""
    return tuple(elementwise(bool, p).astype(bool) if _is_mask(p) else p for p in parts)


def _in_range(index: Any, length: int) -> Any:
    """An index as a float from 0 up. Python raises if it is out of range."""
    if kind_of(index) not in (int, np.int64, np.int32):
        raise IndexError("only integers are valid indices")
    index = relabel(index, np.float64)
    error = genuine(IndexError(f"the index is out of bounds for an axis of size {length}"))
    fail_where((index < -length) | (index >= length), error)
    return where(index < 0, index + length, index)


def _places(
    shape: tuple[int, ...], parts: tuple[Any, ...], into_range: Callable[..., Any] = _in_range
) -> Any:
    """The flat place of each element that an index picks."""
    used = [np.ndim(p) if getattr(p, "dtype", None) == np.dtype(bool) else 1 for p in parts]
    used = [0 if p is None or p is ... else count for p, count in zip(parts, used, strict=True)]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    origin = tuple(np.zeros(np.shape(p), int) if has_symbols(p) else p for p in parts)
    fixed = np.arange(math.prod(shape)).reshape(shape)[origin]
    offset: Any = None
    axis = 0
    for part, count in zip(parts, used, strict=True):
        if has_symbols(part):
            valid = _each(functools.partial(into_range, length=shape[axis]), part)
            moved = valid * float(strides[axis])
            offset = moved if offset is None else offset + moved
        axis += len(shape) - sum(used) if part is ... else count
    if np.ndim(offset):
        # NumPy puts the axes of index arrays where they stand if they adjoin, and else first.
        arrays = [i for i, p in enumerate(parts) if not (p is None or p is ... or type(p) is slice)]
        spanned = len(np.broadcast_shapes(*(np.shape(parts[i]) for i in arrays)))
        before = sum(len(shape) - sum(used) if p is ... else 1 for p in parts[: arrays[0]])
        if arrays[-1] - arrays[0] + 1 != len(arrays):
            before = 0
        offset = np.reshape(offset, np.shape(offset) + (1,) * (np.ndim(fixed) - before - spanned))
    return _each(lambda moved, start: moved + start if start else moved, offset, fixed)


def getitem(array: np.ndarray, index: Any) -> Any:
    """`array[index]`, where either may hold symbols."""
    parts = _decided(_parts(index))
    if not has_symbols(parts):
        return np.ndarray.__getitem__(array, parts)
    gather = functools.partial(Column(array).apply, "gather")
    picked = _each(gather, _places(array.shape, parts))
    if type(picked) is SymbolArray and not any(map(np.ndim, parts)):
        picked.flags.writeable = False  # NumPy gives a view, and a write to this would be lost
    return picked


def _setitem(array: SymbolArray, index: Any, value: Any) -> None:
    if not array.flags.writeable:
        path = current_path()
        if path and path.tracing.shadows and path.tracing.shadows.outlasts(array):
            refuse("it has hidden state: it changes an array that outlasts the call", HiddenState)
        refuse("it writes into a parameter, or into a row chosen by a signal")
    kind, parts = kind_of(array), _parts(index)
    if is_scalar(value):
        items = np.empty((), object)
        items[()] = cast(value, kind)
    else:
        items = elementwise(lambda item: cast(item, kind), lift(value))
    if len(parts) == 1 and _is_mask(parts[0]) and not items.ndim and parts[0].shape == array.shape:
        plain(array)[...] = elementwise(where, parts[0], items, array)
        return
    parts = _decided(parts)
    if not has_symbols(parts):
        element = len(parts) == array.ndim and all(isinstance(p, int | np.integer) for p in parts)
        if element and items.ndim:
            raise ValueError("setting an array element with a sequence.")
        plain(array)[parts] = items if items.ndim else items.item()
        return
    places = plain(lift(_places(array.shape, parts)))
    flat = plain(array).ravel().tolist()
    for place, item in zip(places.flat, np.broadcast_to(items, places.shape).flat, strict=True):
        flat = [where(place == i, item, old) for i, old in enumerate(flat)]
    plain(array)[...] = object_array(flat, array.shape)


def _take(
    a: Operand, indices: Operand, axis: int | None = None, out: object = None, mode: str = "raise"
) -> Any:
    a = a if isinstance(a, np.ndarray) else lift(a)
    if out is not None:
        refuse("it uses np.take with `out=`")
    if not has_symbols(indices):
        return wrap(np.take(plain(lift(a)), numeric(indices), axis, mode=mode))  # type: ignore[call-overload]
    a, axis = (a.reshape(-1), 0) if axis is None else (a, range(a.ndim)[axis])

    def clipped(index: Any, length: int) -> Any:
        index = relabel(index, np.float64)
        # `gather` clamps to the whole array, which is enough if this is its only axis.
        return index if a.size == length else np.clip(index, 0.0, length - 1.0)

    def wrapped(index: Any, length: int) -> Any:
        return 1.0 * index % length

    into_range = {"raise": _in_range, "clip": clipped, "wrap": wrapped}[mode]
    indices = lift(indices) * 1 if _is_mask(indices) else lift(indices)
    if kind_of(indices) is not np.int64:
        refuse("it gives np.take indices that are not integers")
    places = _places(a.shape, (*[slice(None)] * axis, wrap(indices)), into_range)
    return _each(functools.partial(Column(a).apply, "gather"), places)


def rows_at(table: Any, places: Any) -> Any:
    """The rows of a table at these places, or at its nearest end. Either may be traced."""
    if type(places) in (Symbol, SymbolArray):
        return _take(table, places, 0, mode="clip")
    return table.take(places, 0, mode="clip")


def _sorted_column(values: Operand, function: str) -> Column:
    column = Column(values)
    if np.ndim(values) != 1:
        raise ValueError(f"np.{function} takes a table with one axis, not {np.ndim(values)}")
    if not column.traced and not (column.items[1:] >= column.items[:-1]).all():
        refuse(f"it gives np.{function} a table that is not sorted")
    return column


def _searchsorted(a: Any, v: Any, side: str = "left", sorter: Any = None) -> Any:
    if sorter is not None:
        refuse("it gives np.searchsorted a sorter")
    column = _sorted_column(a, "searchsorted")
    operation, size = {"left": "search_below", "right": "search"}[side], column.items.size

    def count(x: Any) -> Any:
        found = column.apply(operation, x) if size else np.int64(0)
        return where(x != x, np.int64(size), found) if is_strict() else found

    return _each(count, v)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if period is not None:
        if has_symbols([xp, period]):
            refuse("it gives np.interp a period, with points or a period that are signals")
        period = abs(period)
        points = np.asarray(numeric(xp), dtype=float) % period
        order = np.argsort(points)
        order = np.concatenate([order[-1:], order, order[:1]])
        points = points[order] + period * np.array([-1, *[0] * len(points), 1])
        return _interp(lift(x) % period, points, lift(fp)[order])
    grid, heights = _sorted_column(xp, "interp"), Column(fp)
    size = grid.items.size
    if not size or np.shape(fp) != (size,):
        raise ValueError("np.interp takes as many values as points, and one or more.")
    finite = not is_strict() if heights.traced else np.isfinite(heights.items).all()

    def at(column: Column, place: Scalar) -> Any:
        return relabel(column.apply("gather", place), np.float64)

    def interpolate(x: Any) -> Any:
        x = relabel(x, np.float64)
        last = at(heights, size - 1)
        value = last
        if size > 1:
            end = np.clip(relabel(grid.apply("search", x), np.float64), 1.0, size - 1.0)
            x0, x1 = at(grid, end - 1), at(grid, end)
            y0, y1 = at(heights, end - 1), at(heights, end)
            slope = (y1 - y0) / (x1 - x0)
            value = slope * (x - x0) + y0
            if not finite:
                # As NumPy does, try from the other end if an infinite value gave NaN.
                value = where(value != value, slope * (x - x1) + y1, value)
                value = where((x == x0) | (value != value) & (y0 == y1) & (x == x), y0, value)
            value = where(x >= at(grid, size - 1), last, value)
        if right is not None:
            value = where(x > at(grid, size - 1), cast(right, np.float64), value)
        is_before = x < at(grid, 0)
        return where(is_before, at(heights, 0) if left is None else cast(left, np.float64), value)

    return _each(interpolate, x)


def _digitize(x: Operand, bins: Operand, right: bool = False) -> Any:
    return _searchsorted(bins, x, "left" if right else "right")


def _choose(a: Any, choices: Any) -> Any:
    def choose(index: Any, *items: Operand) -> Any:
        index = relabel(index, np.float64)
        fail_where((index < 0) | (index >= len(items)), ValueError("invalid entry in choice array"))
        return Column(items).apply("gather", index)

    return _each(choose, a, *choices)


def sequence_item(sequence: Sequence[Any], index: Symbol) -> Any:
    """An element of a list or tuple of numbers, or `NotImplemented` for any other sequence."""
    try:
        table = lift(list(sequence))
    except (ValueError, TypeError):
        return NotImplemented
    if index.kind not in (int, np.int64) or not table.size:
        return NotImplemented
    return lifted(getitem(table, index))


PROTOCOLS |= {"getitem": getitem, "setitem": _setitem}
FUNCTIONS |= {
    np.take: _take,
    np.searchsorted: _searchsorted,
    np.digitize: _digitize,
    np.interp: _interp,
    np.choose: _choose,
}
