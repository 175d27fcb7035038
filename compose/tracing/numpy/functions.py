"""Traced forms of the NumPy functions whose own code would need numbers."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from loopwright.compose.tracing.numpy.symbols import (
    FUNCTIONS,
    PROTOCOLS,
    PYTHON_KINDS,
    Operand,
    Scalar,
    Symbol,
    SymbolArray,
    elementwise,
    has_symbols,
    is_scalar,
    kind_of,
    lift,
    numeric,
    plain,
    sample,
    where,
    wrap,
)
from loopwright.compose.tracing.numpy.ufuncs import cast, lifted
from loopwright.compose.tracing.paths import refuse, sealed

# These give a view of their argument or change it, so they never work on a numeric copy.
ALIASING = {
    getattr(np, name)
    for name in [
        "reshape",
        "ravel",
        "transpose",
        "swapaxes",
        "moveaxis",
        "squeeze",
        "expand_dims",
        "atleast_1d",
        "atleast_2d",
        "atleast_3d",
        "flip",
        "fliplr",
        "flipud",
        "rot90",
        "split",
        "array_split",
        "hsplit",
        "vsplit",
        "real",
        "diagonal",
        "fill_diagonal",
        "copyto",
        "put",
        "putmask",
        "place",
        "put_along_axis",
        "nan_to_num",
        "array",
        "asarray",
        "asanyarray",
        "ascontiguousarray",
        "shape",
        "ndim",
        "size",
    ]
}
# NumPy's own code for these treats an array of objects in another way than one of numbers.
UNSOUND = {
    getattr(np, name)
    for name in [
        "result_type",
        "can_cast",
        "isreal",
        "iscomplex",
        "imag",
        "nanmean",
        "nanstd",
        "nanvar",
        "unique",
        "isin",
    ]
}
# The most values to sort, as a sorting network grows with the square of their number.
MAX_SORTED = 64


def array_function(
    function: Callable[..., Any], args: Sequence[Any], options: dict[str, Any]
) -> Any:
    """What one of NumPy's functions gives on symbols, arrays of them, and numbers."""
    name = f"np.{function.__name__}"
    out = options.get("out")
    if function not in ALIASING and out is None and not has_symbols([*args, *options.values()]):
        options = {key: numeric(value) for key, value in options.items()}
        return lifted(function(*map(numeric, args), **options))
    if function in FUNCTIONS:
        try:
            _signature(FUNCTIONS[function]).bind(*args, **options)
        except TypeError:
            refuse(f"it gives {name} arguments that have no traced form")
        return FUNCTIONS[function](*args, **options)
    if function in UNSOUND or not hasattr(function, "_implementation"):
        refuse(f"it uses {name}, which has no traced form")
    with sealed(name):
        return wrap(function._implementation(*map(_argument, args), **options))


_signature = functools.cache(inspect.signature)


def _argument(value: Any) -> Any:
    if type(value) is Symbol or (type(value) is np.ndarray and value.dtype == object):
        return lift(value)
    if isinstance(value, list | tuple) and has_symbols(value):
        ragged = any(isinstance(item, list | tuple | np.ndarray) for item in value)
        return type(value)(map(_argument, value)) if ragged else lift(value)
    return numeric(value) if kind_of(value) is np.int64 and not has_symbols(value) else value


def _kind(dtype: DTypeLike | None, default: type) -> type:
    return default if dtype is None or np.dtype(dtype) == object else np.dtype(dtype).type


def _array(
    object: Operand,
    dtype: DTypeLike | None = None,
    *,
    copy: bool | None = True,
    order: Any = None,
    ndmin: int = 0,
) -> Any:
    if type(object) is not SymbolArray and not has_symbols(object):
        return lifted(np.array(numeric(object), dtype, copy=copy, order=order, ndmin=ndmin))
    array = lift(object)
    kind = _kind(dtype, kind_of(array))
    if kind is not kind_of(array):
        array = lift(elementwise(lambda item: cast(item, kind), array))
    elif copy or order not in (None, "K", "A"):
        array = plain(array).copy(order or "K").view(SymbolArray)
    return array.reshape((1,) * (ndmin - array.ndim) + array.shape) if ndmin else array


def _shape(a: Operand) -> tuple[int, ...]:
    if isinstance(a, np.ndarray | Symbol):
        return a.shape
    return lift(a).shape if isinstance(a, list | tuple) else np.shape(a)


def _full(shape: Any, fill_value: Operand, dtype: DTypeLike | None = None) -> Any:
    array = lift(np.zeros(numeric(shape), _kind(dtype, kind_of(lift(fill_value)))))
    array[...] = fill_value
    return array


def _full_like(
    a: Operand, fill_value: Operand, dtype: DTypeLike | None = None, shape: Any = None
) -> Any:
    a = lift(a)
    return _full(a.shape if shape is None else shape, fill_value, _kind(dtype, kind_of(a)))


def _linspace(start: Operand, stop: Operand, num: int = 50, endpoint: bool = True) -> Any:
    start, stop = lift(start) * 1.0, lift(stop) * 1.0
    step = (stop - start) / max(num - endpoint, 1)
    points = [i * step + start for i in range(num)]
    if endpoint and num > 1:
        points[-1] = np.broadcast_to(stop, np.shape(step))
    return lift(points)


def _promoted(*values: Operand) -> list[SymbolArray]:
    """Arrays of the one kind that NumPy gives these together."""
    values = tuple(v if is_scalar(v) else lift(v) for v in values)
    kinds = [kind_of(value) for value in values]
    kind = np.result_type(*(kind(1) if kind in PYTHON_KINDS else kind for kind in kinds))
    return [_array(lift(value), kind, copy=None) for value in values]


def _where(condition: Any, x: Any = None, y: Any = None) -> Any:
    if x is None and y is None:
        return _nonzero(condition)
    return wrap(elementwise(where, lift(condition), *_promoted(x, y)).view(SymbolArray))


def _nonzero(a: Operand) -> Any:
    return lifted(np.nonzero(elementwise(bool, lift(a)).astype(bool)))


def _clip(
    a: Operand,
    a_min: Operand | None = None,
    a_max: Operand | None = None,
    out: np.ndarray | None = None,
    *,
    min: Operand | None = None,
    max: Operand | None = None,
) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    a = lift(a) if low is None else np.maximum(lift(a), _operand(low))
    a = np.positive(a) if high is None else np.minimum(a, _operand(high))
    return a if out is None else np.positive(lift(a), out=out)


def _operand(value: Any) -> Any:
    return lift(value) if isinstance(value, list | tuple | np.ndarray) else value


def _select(condlist: Any, choicelist: Sequence[Operand], default: Operand = 0) -> Any:
    *choices, chosen = _promoted(*choicelist, default)
    for condition, choice in zip(condlist[::-1], choices[::-1], strict=True):
        chosen = _where(condition, choice, chosen)
    return chosen


def _piecewise(x: Operand, condlist: Any, funclist: Sequence[Any]) -> Any:
    x = lift(x)
    conditions = list(condlist) if np.ndim(lift(condlist)) > x.ndim else [condlist]
    if len(funclist) == len(conditions) + 1:
        conditions.append(~np.any(lift(conditions), axis=0))
    result = np.zeros_like(x)
    for condition, piece in zip(conditions, funclist, strict=True):
        # NumPy gives a function only the elements that it applies to.
        if callable(piece):
            values = [np.reshape(piece(x.reshape(-1)[i : i + 1]), ()) for i in range(x.size)]
            piece = lift(values).reshape(x.shape)
        result[...] = _where(condition, piece, result)
    return wrap(result)


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(lift(a) * 1.0, axis=axis, keepdims=keepdims)
    return total / (np.size(lift(a)) // np.size(total))


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    total = np.sum((lift(a) - _mean(a, axis, keepdims=True)) ** 2, axis=axis, keepdims=keepdims)
    return total / max(np.size(lift(a)) // np.size(total) - ddof, 0)


def _average(a: Operand, axis: int | None = None, weights: Operand | None = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    if np.shape(lift(weights)) != np.shape(lift(a)):
        refuse("it gives np.average weights of another shape")
    return np.sum(lift(a) * 1.0 * lift(weights), axis=axis) / np.sum(lift(weights), axis=axis)


def _round(a: Operand, decimals: int = 0) -> Any:
    a = lift(a)
    if kind_of(a) is np.int64 and decimals >= 0:
        return wrap(a.copy())
    if kind_of(a) not in (np.float64, np.float32):
        refuse("it rounds values that are not floats")
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


def _nan_to_num(
    x: Operand,
    copy: bool = True,
    nan: Scalar = 0.0,
    posinf: Scalar | None = None,
    neginf: Scalar | None = None,
) -> Any:
    array = _array(x, copy=copy or None)
    if kind_of(array) in (np.float64, np.float32):
        most = np.finfo(kind_of(array)).max
        ends = (most if posinf is None else posinf), (-most if neginf is None else neginf)
        cases = [array != array, array == np.inf, array == -np.inf]
        array[...] = _select(cases, [nan, *ends], array)
    return wrap(array)


def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = lift(a), lift(b) * 1.0
    close = (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)
    return close | np.isnan(a) & np.isnan(b) if equal_nan else close


def _logical(ufunc: np.ufunc) -> Callable[..., Any]:
    def reduce(a: Operand, axis: int | None = None, *, keepdims: bool = False) -> Any:
        return ufunc.reduce(lift(a), axis=axis, keepdims=keepdims)

    return reduce


def _skipping_nan(function: Callable[..., Any], neutral: int) -> Callable[..., Any]:
    def reduce(a: Operand, axis: int | None = None) -> Any:
        return function(lift(_where(lift(a) != lift(a), neutral, a)), axis=axis)

    return reduce


def _along(function: Callable[[list[Any]], Any], a: Operand, axis: int | None) -> Any:
    """A function of a list, on each line along an axis."""
    lines = plain(lift(a)).ravel() if axis is None else np.moveaxis(plain(lift(a)), axis, -1)
    found: Any = lift([function(line) for line in lines.reshape(-1, lines.shape[-1]).tolist()])
    found = found.reshape(lines.shape[:-1] + found.shape[1:])
    return wrap(found if axis is None or found.ndim < lines.ndim else np.moveaxis(found, -1, axis))


def _place_of(better: np.ufunc) -> Callable[..., Any]:
    def find(line: list[Any]) -> Any:
        best, place = line[0], np.int64(0)
        for i, item in enumerate(line[1:], 1):
            wins = better(item, best) | (item != item) & (best == best)
            best, place = where(wins, item, best), where(wins, np.int64(i), place)
        return place

    return lambda a, axis=None: _along(find, a, axis)


def _sorted(line: list[Any]) -> tuple[list[Any], list[Any]]:
    """The items in order and their old places, by an odd-even transposition sort.

    It is stable, and puts NaN last.
    """
    if len(line) > MAX_SORTED:
        refuse(f"it sorts more than {MAX_SORTED} signals")
    places = list(np.arange(len(line)))
    for turn in range(len(line)):
        for i in range(turn % 2, len(line) - 1, 2):
            swap = (line[i + 1] < line[i]) | (line[i] != line[i]) & (line[i + 1] == line[i + 1])
            for items in (line, places):
                a, b = items[i : i + 2]
                items[i : i + 2] = where(swap, b, a), where(swap, a, b)
    return line, places


def _median(line: list[Any]) -> Any:
    line, half = _sorted(line)[0], len(line) // 2
    return where(line[-1] != line[-1], np.nan, _mean(line[(len(line) - 1) // 2 : half + 1]))


def _diff(a: Operand, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    truths = kind_of(lift(a)) is np.bool_
    ends = {name: lift(value) for name, value in ends.items()}
    if truths and (n != 1 or ends):
        refuse("it takes repeated differences of truth values")
    steps = wrap(np.diff._implementation(lift(a) * 1, n, axis, **ends))  # type: ignore[attr-defined]
    return steps != 0 if truths else steps


def _polyval(p: Operand, x: Operand) -> Any:
    x = lift(x)
    return functools.reduce(lambda total, term: total * x + term, lift(p), np.zeros_like(x))


def _convolve(a: Operand, v: Operand, mode: str = "full") -> Any:
    return wrap(np.convolve(*(plain(x) for x in _promoted(a, v)), mode))  # type: ignore[call-overload]


def _joining(function: Callable[..., Any]) -> Callable[..., Any]:
    def join(arrays: Any, *args: Any, dtype: Any = None, **options: Any) -> Any:
        parts = [plain(part) for part in _promoted(*map(lift, arrays))]
        return _array(lift(function(parts, *args, **options)), dtype, copy=None)

    return join


def _block(arrays: Sequence[Operand]) -> Any:
    def parts(value: Any) -> Any:
        return [parts(item) for item in value] if isinstance(value, list) else plain(lift(value))

    return lift(np.block(parts(arrays)))


def _copyto(dst: Any, src: Any, *, where: Any = True) -> None:
    np.positive(lift(src), out=dst, where=where)


def _fill_diagonal(a: Any, val: Any) -> None:
    places = np.arange(min(a.shape))
    a[(places,) * a.ndim] = lift(val).ravel()[places % np.size(lift(val))]


def _put(a: Any, ind: Any, v: Any) -> None:
    places, values = np.ravel(numeric(ind)), lift(v).ravel()
    a[np.unravel_index(places % a.size, a.shape)] = values[np.arange(len(places)) % len(values)]


PROTOCOLS["array_function"] = array_function
FUNCTIONS |= {
    function: _joining(function)
    for function in (np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack, np.dstack)
}
FUNCTIONS |= {
    np.array: _array,
    np.asarray: lambda a, dtype=None, *, copy=None: _array(a, dtype, copy=copy),
    np.asanyarray: lambda a, dtype=None, *, copy=None: _array(a, dtype, copy=copy),
    np.ascontiguousarray: lambda a, dtype=None: _array(a, dtype, copy=None, ndmin=1),
    np.copy: lambda a: _array(a),
    np.shape: _shape,
    np.ndim: lambda a: len(FUNCTIONS[np.shape](a)),
    np.size: lambda a, axis=None: np.size(np.broadcast_to(0, FUNCTIONS[np.shape](a)), axis),
    np.isscalar: lambda element: np.isscalar(sample(element)),
    np.full: _full,
    np.full_like: _full_like,
    np.zeros_like: lambda a, dtype=None, shape=None: _full_like(a, 0, dtype, shape),
    np.empty_like: lambda prototype, dtype=None, shape=None: _full_like(prototype, 0, dtype, shape),
    np.ones_like: lambda a, dtype=None, shape=None: _full_like(a, 1, dtype, shape),
    np.fromiter: lambda iter, dtype: _array(list(iter), dtype),
    np.linspace: _linspace,
    np.block: _block,
    np.append: lambda arr, values, axis=None: np.concatenate([lift(arr), lift(values)], axis=axis),
    np.copyto: _copyto,
    np.fill_diagonal: _fill_diagonal,
    np.put: _put,
    np.where: _where,
    np.nonzero: _nonzero,
    np.count_nonzero: lambda a, axis=None: np.sum(lift(a) != 0, axis=axis),
    np.clip: _clip,
    np.select: _select,
    np.piecewise: _piecewise,
    np.mean: _mean,
    np.average: _average,
    np.var: _var,
    np.std: lambda a, axis=None, *, ddof=0: np.sqrt(_var(a, axis, ddof=ddof)),
    np.round: _round,
    np.around: _round,
    np.fix: lambda x: np.trunc(lift(x)),
    np.nan_to_num: _nan_to_num,
    np.isclose: _isclose,
    np.allclose: lambda a, b, rtol=1e-5, atol=1e-8: np.all(_isclose(a, b, rtol, atol)),
    np.array_equal: lambda a1, a2: np.shape(a1) == np.shape(a2) and np.all(lift(a1) == lift(a2)),
    np.all: _logical(np.logical_and),
    np.any: _logical(np.logical_or),
    np.nansum: _skipping_nan(np.sum, 0),
    np.nanprod: _skipping_nan(np.prod, 1),
    np.nancumsum: _skipping_nan(np.cumsum, 0),
    np.nanmax: lambda a, axis=None: np.fmax.reduce(lift(a), axis=axis),
    np.nanmin: lambda a, axis=None: np.fmin.reduce(lift(a), axis=axis),
    np.argmax: _place_of(np.greater),
    np.argmin: _place_of(np.less),
    np.sort: lambda a, axis=-1: _along(lambda line: _sorted(line)[0], a, axis),
    np.argsort: lambda a, axis=-1: _along(lambda line: _sorted(line)[1], a, axis),
    np.median: lambda a, axis=None: _along(_median, a, axis),
    np.polyval: _polyval,
    np.diff: _diff,
    np.convolve: _convolve,
    np.sinc: lambda x: _where(lift(x) == 0, 1.0, np.sin(math.pi * lift(x)) / (math.pi * lift(x))),
}
