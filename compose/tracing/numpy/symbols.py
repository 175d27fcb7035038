"""Symbolic scalars and arrays, which record what Python and NumPy do with them.

A symbol knows the type of the number that it stands for, its `kind`, since `True + True` and
`np.True_ + np.True_` differ. Every node of the graph is a double, whatever its kind.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn, TypeAlias, final

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.core.ports import Shape
from loopwright.compose.support import cpython
from loopwright.compose.tracing.graph.nodes import COMPARISONS, OPERATIONS, Graph
from loopwright.compose.tracing.paths import (
    SHADOW_MARK,
    current_path,
    decide,
    path_of,
    refuse,
    wants_real_truths,
)
from loopwright.compose.tracing.paths import Untraceable as Untraceable

# These tables are filled when the package is imported, by the modules that build on this one.
# NumPy's elementary functions on doubles, by name:
RULES: dict[str, Callable[..., Any]] = {}
# The traced forms of NumPy's other functions, and of those of Python:
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
# The implementations of the special methods of `Symbol` and `SymbolArray`, by name:
PROTOCOLS: dict[str, Callable[..., Any]] = {}

# Python's numbers, and the kind that each becomes in an array.
PYTHON_KINDS = {float: np.float64, int: np.int64, bool: np.bool_}
NUMBERS = (float, int, np.floating, np.integer, np.bool_)


def _refusal(what: str) -> Callable[..., NoReturn]:
    def method(symbol: Symbol) -> NoReturn:
        refuse(f"it passes a signal to {what}")

    return method


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    ufunc = getattr(np, name)

    def method(*operands: Any) -> Any:
        return PROTOCOLS["operator"](ufunc, operands[::-1] if reflected else operands)

    return method


def _operators(name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _operator(name), _operator(name, reflected=True)


def _function(function: Callable[..., Any]) -> Any:
    def method(*arguments: Any, **options: Any) -> Any:
        return PROTOCOLS["array_function"](function, arguments, options)

    return method


@final
class Symbol:
    """One scalar: a `node` of a `graph`, standing for a number of the type `kind`."""

    __slots__ = ("graph", "kind", "node")
    shape: Shape = ()
    ndim = 0
    size = 1
    __iter__ = None

    def __init__(self, graph: Graph, node: int, kind: type = np.float64) -> None:
        self.graph = graph
        self.node = node
        self.kind = kind

    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("subtract")
    __mul__, __rmul__ = _operators("multiply")
    __matmul__, __rmatmul__ = _operators("matmul")
    __truediv__, __rtruediv__ = _operators("divide")
    __floordiv__, __rfloordiv__ = _operators("floor_divide")
    __mod__, __rmod__ = _operators("remainder")
    __pow__, __rpow__ = _operators("power")
    __and__, __rand__ = _operators("bitwise_and")
    __or__, __ror__ = _operators("bitwise_or")
    __xor__, __rxor__ = _operators("bitwise_xor")
    __lshift__, __rlshift__ = _operators("left_shift")
    __rshift__, __rrshift__ = _operators("right_shift")
    __lt__, __gt__ = _operators("less")
    __le__, __ge__ = _operators("less_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __neg__, __pos__ = _operator("negative"), _operator("positive")
    __abs__, __invert__ = _operator("absolute"), _operator("invert")
    __round__, __trunc__ = _function(round), _function(math.trunc)
    __floor__, __ceil__ = _function(math.floor), _function(math.ceil)
    __float__ = __int__ = __complex__ = _refusal("code that needs its number, such as a C library")
    __hash__ = _refusal("a dictionary, a set or a cache")

    def __divmod__(self, other: Operand) -> tuple[Any, Any]:
        return self // other, self % other

    def __rdivmod__(self, other: Operand) -> tuple[Any, Any]:
        return other // self, other % self

    def __bool__(self) -> bool:
        return decide(self.graph, truth(self).node)

    def __index__(self) -> int:
        """Try 0, 1, 2, ... and -1, -2, ... in turn, each on a path of its own."""
        if self.kind is bool:
            return int(bool(self))
        sample(self).__index__()
        step = -1 if self < 0 else 1
        value = min(step, 0)
        while not self == value:  # noqa: SIM201 - the path on which it is equal comes first
            value += step
        if (path := path_of(self.graph)) is not None:
            path.probe = len(path.known), cpython.calling_instruction()
        return value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return PROTOCOLS["array_ufunc"](ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return PROTOCOLS["array_function"](function, args, options)

    def __getitem__(self, index: Any) -> Any:
        return lift(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in RULES and not hasattr(np.ndarray, name):
            # NumPy looks for such methods on the elements of a plain object array.
            return lambda *others: getattr(np, name)(self, *others)
        if name == "dtype":
            return np.dtype(self.kind)
        if name == "is_integer":
            return lambda: relabel(np.isfinite(self) & (np.floor(self) == self), bool)
        if hasattr(self.kind, name) and not hasattr(np.ndarray, name):
            refuse(f"it uses `{name}` of a number, which has no traced form")
        return wrap(getattr(lift(self), name))

    def copy(self) -> Symbol:
        return self

    def __deepcopy__(self, memo: object) -> Symbol:
        return self

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        if (path := path_of(self.graph)) is not None:
            path.formatted = True
        return "<traced value>"


class SymbolArray(np.ndarray):
    """An array whose elements are symbols or NumPy's scalars, all of one kind."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return PROTOCOLS["array_ufunc"](ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return PROTOCOLS["array_function"](function, args, options)

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int:
            return np.ndarray.__getitem__(self, index)
        return PROTOCOLS["getitem"](self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        PROTOCOLS["setitem"](self, index, value)

    def __iter__(self) -> Iterator[Any]:
        return iter(plain(self)) if self.ndim < 2 else map(self.__getitem__, range(len(self)))

    @property
    def dtype(self) -> np.dtype:
        """The traced code sees the type that this stands for, and NumPy the one that it has."""
        return np.dtype(kind_of(self) if cpython.caller_has(SHADOW_MARK) else object)

    def astype(self, dtype: Any, *args: Any, copy: Any = True, **options: Any) -> Any:
        return wrap(FUNCTIONS[np.array](self, dtype, copy=copy or None))

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: Any) -> Any:
        return as_python(plain(self).item(*index))

    def tolist(self) -> Any:
        return np.asarray(elementwise(as_python, self), dtype=object).tolist()

    def sort(self, axis: Any = -1, *args: Any, **options: Any) -> None:
        self[...] = np.sort(self, axis)

    dot, take, searchsorted = _function(np.dot), _function(np.take), _function(np.searchsorted)
    mean, std, var = _function(np.mean), _function(np.std), _function(np.var)
    argmax, argmin, argsort = _function(np.argmax), _function(np.argmin), _function(np.argsort)
    round, clip, nonzero = _function(np.round), _function(np.clip), _function(np.nonzero)
    any, all, trace = _function(np.any), _function(np.all), _function(np.trace)


# One element of a traced value.
Scalar: TypeAlias = Symbol | float | np.floating | np.integer | np.bool_
# What NumPy calls array_like, where any element may be a symbol.
Operand: TypeAlias = Symbol | ArrayLike | Sequence[Any]


def is_scalar(value: object) -> bool:
    """Whether this is one symbol or one number."""
    return type(value) is Symbol or isinstance(value, NUMBERS)


def object_array(items: Iterable[object], shape: Shape) -> np.ndarray:
    """An ordinary array of these items, which NumPy neither converts nor looks into."""
    return np.fromiter(items, object, math.prod(shape)).reshape(shape)


def plain(value: Any) -> np.ndarray:
    """The value as an ordinary object array, which NumPy does not dispatch on."""
    if isinstance(value, np.ndarray):
        return np.ndarray.view(value, np.ndarray).astype(object, copy=False)
    return np.array(value, dtype=object)


def lift(value: Any) -> SymbolArray:
    """The value as a `SymbolArray`, of the kind that `np.asarray` would give it."""
    if type(value) is SymbolArray:
        return value
    array = value if isinstance(value, np.ndarray) else _assembled(value)
    if array.dtype != object:
        if array.dtype.kind not in "biuf":
            refuse(f"it uses values of the type {array.dtype}")
        lifted = np.empty_like(array, dtype=object, subok=False)
        lifted[...] = object_array(array.flat, array.shape)
        return lifted.view(SymbolArray)
    kinds = _kinds(array)
    if len(kinds) > 1 or kinds & PYTHON_KINDS.keys():
        kind = np.result_type(*kinds).type
        return elementwise(lambda item: relabel(item, kind), array).view(SymbolArray)
    return array.view(SymbolArray)


def _assembled(value: Any) -> np.ndarray:
    if type(value) is Symbol:
        return np.array(value, dtype=object)
    if not isinstance(value, list | tuple):
        return np.asarray(value)
    if all(map(is_scalar, value)):
        return object_array(value, (len(value),))
    parts = [plain(lift(item)) for item in value]
    if any(part.shape != parts[0].shape for part in parts):
        shapes = ", ".join(dict.fromkeys(str(part.shape) for part in parts))
        raise ValueError(f"an array cannot be made of parts with the shapes {shapes}")
    return np.stack(parts)


def _kinds(array: np.ndarray) -> set[type]:
    kinds = {item.kind if type(item) is Symbol else type(item) for item in array.ravel().tolist()}
    for kind in kinds:
        if not issubclass(kind, NUMBERS):
            raise TypeError(f"signals are real numbers, not {kind.__name__}")
    return kinds


def elementwise(function: Callable[..., Any], *arrays: Operand) -> np.ndarray:
    """An object array of a function's results on the broadcast elements."""
    parts = [plain(array) for array in arrays]
    if any(part.shape != parts[0].shape for part in parts):
        parts = list(np.broadcast_arrays(*parts))
    items = map(function, *(part.ravel().tolist() for part in parts))
    return object_array(items, parts[0].shape)


def wrap(value: Any) -> Any:
    """A result as its user expects it: a scalar if it has no axes."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return lift(value) if value.ndim else plain(lift(value)).item()
    if type(value) in (tuple, list):
        return type(value)(wrap(item) for item in value)
    return value


def kind_of(value: Any) -> type:
    """The type of a scalar, or of the elements of a `SymbolArray`."""
    if type(value) is SymbolArray:
        value = value.flat[0] if value.size else np.float64(0)
    return value.kind if type(value) is Symbol else type(value)


def relabel(item: Scalar, kind: type) -> Any:
    """The same value as another kind, which must be able to hold it."""
    if type(item) is not Symbol:
        return kind(item)
    if kind is bool and wants_real_truths():
        return bool(item)
    return item if item.kind is kind else Symbol(item.graph, item.node, kind)


def as_python(item: Scalar) -> Any:
    """A NumPy scalar as Python's own number."""
    return relabel(item, type(sample(item).item())) if kind_of(item) not in PYTHON_KINDS else item


def sample(item: Scalar) -> Any:
    """A number of a symbol's kind."""
    return item.kind(1) if type(item) is Symbol else item


def has_symbols(value: Any) -> bool:
    """Whether a value, or anything in its lists and tuples, is or holds a symbol."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and Symbol in map(type, value.flat)
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return type(value) is Symbol


def numeric(value: Any) -> Any:
    """A value with ordinary arrays in place of those `SymbolArray`s that hold only numbers."""
    if type(value) is SymbolArray and not has_symbols(value):
        return plain(value).astype(np.result_type(*(_kinds(plain(value)) or [float])))
    if type(value) in (list, tuple):
        return type(value)(map(numeric, value))
    return value


def as_value(value: Any) -> Any:
    """What a method returned, as a float scalar or array, or the symbolic kind of either."""
    kind = type(value)
    if kind is np.float64:
        return value
    if kind is float:
        return np.float64(value)
    if kind is Symbol:
        return relabel(value, np.float64)
    array = value if kind is np.ndarray else np.asarray(value)
    if array.dtype != float:
        if has_symbols(array):
            return wrap(elementwise(_as_element, array).view(SymbolArray))
        if array.dtype.kind not in "biufO":
            raise TypeError(f"signals are real numbers, not {array.dtype}")
        array = array.astype(float)
    return array if array.ndim else array[()]


def _as_element(item: Scalar) -> Any:
    return relabel(wrap(item) if isinstance(item, np.ndarray) else item, np.float64)


def symbols(graph: Graph, start: int, shape: Shape) -> Any:
    """The value of this shape that is loaded from consecutive slots."""
    loads = (Symbol(graph, graph.node("load", start + i)) for i in range(math.prod(shape)))
    return wrap(object_array(loads, shape).view(SymbolArray))


def node_of(graph: Graph, item: Scalar) -> int:
    """The node of a symbol or a number."""
    if type(item) is not Symbol:
        return graph.constant(float(item))
    if item.graph is graph:
        return item.node
    path = path_of(graph)
    if path is None or path.tracing.borrow is None:
        refuse("it keeps a signal from an earlier call")
    return path.tracing.borrow(item)


def nodes_of(graph: Graph, value: Any) -> list[int]:
    """The nodes of a value's elements, flat."""
    if type(value) is Symbol:
        return [node_of(graph, value)]
    return [node_of(graph, item) for item in plain(value).flat]


def graph_of(items: Any) -> Graph | None:
    """The graph for an operation on these scalars: that of the inner trace, if there are two."""
    graph = None
    for item in items:
        if type(item) is Symbol and item.graph is not graph:
            if graph is not None and (path := current_path()) is not None:
                return path.tracing.graph
            graph = item.graph
    return graph


def primitive(name: str, *items: Any) -> Any:
    """One operation of a graph, on symbols or numbers."""
    kind = np.bool_ if name in COMPARISONS else np.float64
    graph = graph_of(items)
    if graph is None:
        return kind(OPERATIONS[name](*map(float, items)))
    return Symbol(graph, graph.apply(name, *[node_of(graph, item) for item in items]), kind)


def truth(item: Scalar) -> Any:
    """Whether a scalar is not zero."""
    if kind_of(item) in (np.bool_, bool):
        return item
    return primitive("equal", primitive("equal", item, 0.0), 0.0)


def where(condition: Any, a: Any, b: Any) -> Any:
    """`a if condition else b` on scalars, with no branch."""
    kind = common_kind(kind_of(a), kind_of(b))
    return relabel(primitive("where", condition, a, b), kind)


@functools.cache
def common_kind(first: type, second: type) -> type:
    """The kind that stands for a value of either kind."""
    if first is second:
        return first
    if first in PYTHON_KINDS and second in PYTHON_KINDS:
        return float if float in (first, second) else int
    kind = np.result_type(first, second).type
    return np.float64 if kind is np.float16 else kind
