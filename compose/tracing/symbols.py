"""Symbolic scalars and arrays, which record what NumPy does with them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from loopwright.compose.tracing.graph import OPERATIONS, Graph

# The traced forms of NumPy's functions. `functions` fills it when the package is imported.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}


class Untraceable(TypeError):
    """Code needed the number behind a symbolic value."""


def _refuse(what: str) -> Callable[..., NoReturn]:
    def refuse(symbol: Symbol) -> NoReturn:
        symbol.graph.refusal = f"it uses {what} on a signal"
        raise Untraceable(symbol.graph.refusal)

    return refuse


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """One scalar in a graph. A `truth` value is 0 or 1, and combines as NumPy's booleans do."""

    __slots__ = ("graph", "node", "truth")
    shape: tuple[int, ...] = ()
    ndim = 0
    size = 1
    __iter__ = None

    def __init__(self, graph: Graph, node: int, truth: bool = False) -> None:
        self.graph = graph
        self.node = node
        self.truth = truth

    __bool__ = _refuse("`if`, `and`, `or`, `min` or `max` (try np.where or np.maximum)")
    __float__ = _refuse("float() or `math` (try NumPy's functions)")
    __int__ = __index__ = _refuse("int() or an index")
    __hash__ = _refuse("a dictionary or a cache")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.get("out")
        if out is not None and isinstance(out[0], Symbol):
            del options["out"]  # `x += 1` on a scalar makes a new one
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)

    def __getitem__(self, index: Any) -> Any:
        return lift(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in RULES:
            # NumPy looks for such methods on the elements of a plain object array.
            return lambda *others: RULES[name](self, *others)
        return getattr(lift(self), name)

    def copy(self) -> Symbol:
        return self

    def __repr__(self) -> str:
        return "<traced value>"


class SymbolArray(np.ndarray):
    """An array whose elements are symbols or numbers."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if np.dtype(dtype).kind not in "fO":
            raise Untraceable(f"it converts a signal to {np.dtype(dtype)}")
        return np.multiply(self, 1.0)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)


def plain(value: Any) -> np.ndarray:
    """The value as an ordinary object array, which NumPy does not dispatch on."""
    if isinstance(value, np.ndarray):
        return value.view(np.ndarray).astype(object, copy=False)
    return np.array(value, dtype=object)


def lift(value: Any) -> SymbolArray:
    return plain(value).view(SymbolArray)


def wrap(value: Any) -> Any:
    """A result as its user expects it: a scalar if it has no axes."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    if isinstance(value, tuple | list):
        return type(value)(wrap(item) for item in value)
    return value


def as_value(value: Any) -> Any:
    """What a method returned, as a float scalar or array, or the symbolic kind of either."""
    kind = type(value)
    if kind is np.float64:
        return value
    if kind is float:
        return np.float64(value)
    if kind is Symbol:
        return Symbol(value.graph, value.node) if value.truth else value
    array = value if kind is np.ndarray else np.asarray(value)
    if array.dtype != float:
        if array.dtype == object and any(type(item) is Symbol for item in array.flat):
            return wrap(np.frompyfunc(as_value, 1, 1)(array))
        if array.dtype.kind not in "biufO":
            raise TypeError(f"signals are real numbers, not {array.dtype}")
        array = array.astype(float)
    return array if array.ndim else array[()]


def symbols(graph: Graph, start: int, shape: tuple[int, ...]) -> Any:
    """The value of this shape that is loaded from consecutive slots."""
    size = math.prod(shape)
    loads = (Symbol(graph, graph.node("load", start + i)) for i in range(size))
    return wrap(np.fromiter(loads, object, size).reshape(shape))


def node_of(graph: Graph, item: Any) -> int:
    if type(item) is not Symbol:
        return graph.constant(float(item))
    if item.graph is not graph:
        raise Untraceable("it keeps a signal from an earlier call")
    return item.node


def nodes_of(graph: Graph, value: Any) -> list[int]:
    return [node_of(graph, item) for item in plain(value).flat]


def _primitive(name: str) -> Callable[..., Any]:
    compares = name in ("less", "less_equal", "equal")

    def rule(*items: Any) -> Any:
        for item in items:
            if type(item) is Symbol:
                graph = item.graph
                nodes = [node_of(graph, other) for other in items]
                return Symbol(
                    graph, graph.apply(name, *nodes), compares or _keeps_truth(name, items)
                )
        value = OPERATIONS[name](*map(float, items))
        return bool(value) if compares or _keeps_truth(name, items) else float(value)

    return rule


def _is_truth(item: Any) -> bool:
    return item.truth if type(item) is Symbol else isinstance(item, bool | np.bool_)


def _keeps_truth(name: str, items: tuple[Any, ...]) -> bool:
    chosen = items[1:] if name == "where" else items
    return name in ("where", "multiply", "minimum", "maximum") and all(map(_is_truth, chosen))


def _truth(item: Any) -> Any:
    return item if _is_truth(item) else _not(_equal(item, 0.0))


def _not(item: Any) -> Any:
    return _equal(item, 0.0)


def _bitwise(name: str) -> Callable[..., Any]:
    def rule(*items: Any) -> Any:
        if not all(map(_is_truth, items)):
            raise Untraceable("it uses &, | or ~ on a number")
        return RULES[name](*items)

    return rule


def _numeric(name: str) -> Callable[..., Any]:
    """NumPy adds two truth values as `or`, but counts them in a sum. Here both look the same."""
    rule = RULES[name]

    def checked(a: Any, b: Any) -> Any:
        if _is_truth(a) and _is_truth(b):
            for item in (a, b):
                if type(item) is Symbol:
                    item.graph.refusal = "it adds or subtracts comparisons (multiply each by 1.0)"
                    raise Untraceable(item.graph.refusal)
            return bool(getattr(np, name)(a, b))
        return rule(a, b)

    return checked


def _remainder(a: Any, b: Any) -> Any:
    rest = RULES["fmod"](a, b)
    return where(RULES["less"](rest * RULES["sign"](b), 0.0), rest + b, rest)


RULES: dict[str, Callable[..., Any]] = {name: _primitive(name) for name in OPERATIONS}
where, _equal, _add = RULES.pop("where"), RULES["equal"], RULES["add"]
RULES |= {
    "add": _numeric("add"),
    "subtract": _numeric("subtract"),
    "greater": lambda a, b: RULES["less"](b, a),
    "greater_equal": lambda a, b: RULES["less_equal"](b, a),
    "not_equal": lambda a, b: _not(_equal(a, b)),
    "logical_not": _not,
    "logical_and": lambda a, b: RULES["multiply"](_truth(a), _truth(b)),
    "logical_or": lambda a, b: where(_truth(a), True, _truth(b)),
    "logical_xor": lambda a, b: _not(_equal(_truth(a), _truth(b))),
    "invert": _bitwise("logical_not"),
    "bitwise_and": _bitwise("logical_and"),
    "bitwise_or": _bitwise("logical_or"),
    "bitwise_xor": _bitwise("logical_xor"),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": RULES["absolute"],
    "float_power": RULES["power"],
    "square": lambda a: a * a,
    "reciprocal": lambda a: RULES["divide"](1.0, a),
    "remainder": _remainder,
    "floor_divide": lambda a, b: RULES["rint"](RULES["divide"](a - _remainder(a, b), b)),
    "hypot": lambda a, b: RULES["sqrt"](a * a + b * b),
    "exp2": lambda a: RULES["power"](2.0, a),
    "log2": lambda a: RULES["log"](a) / float(np.log(2)),
    "log10": lambda a: RULES["log"](a) / float(np.log(10)),
    "logaddexp": lambda a, b: RULES["maximum"](a, b) + np.log1p(np.exp(-abs(a - b))),
    "deg2rad": lambda a: a * (np.pi / 180),
    "radians": lambda a: a * (np.pi / 180),
    "rad2deg": lambda a: a * (180 / np.pi),
    "degrees": lambda a: a * (180 / np.pi),
    "isnan": lambda a: _not(_equal(a, a)),
    "isfinite": lambda a: RULES["less"](abs(a), np.inf),
    "isinf": lambda a: _equal(abs(a), np.inf),
    "heaviside": lambda a, b: where(_equal(a, 0.0), b, RULES["less"](0.0, a) * 1.0),
    "clip": lambda a, low, high: RULES["minimum"](RULES["maximum"](a, low), high),
}


def _ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    rule = RULES.get(name)
    out = options.pop("out", None)
    if np.dtype(options.pop("dtype", None)).kind not in "fbO" or method == "at":
        raise Untraceable(f"it uses np.{name} in a way that cannot be traced")
    if name == "matmul":
        result = FUNCTIONS[np.matmul](*inputs)
    elif rule is None or options.pop("where", True) is not True:
        raise Untraceable(f"it uses np.{name}, which has no traced form")
    elif method == "__call__" and all(isinstance(i, Symbol | numbers.Real) for i in inputs):
        result = rule(*inputs)
    else:
        if method != "__call__" and name == "add":
            rule = _add  # a sum of truth values counts them
        identity = {} if ufunc.identity is None else {"identity": ufunc.identity}
        if method == "reduce" and identity:
            options.setdefault("initial", ufunc.identity)
        looped = np.frompyfunc(rule, ufunc.nin, 1, **(identity or {"identity": None}))
        result = wrap(getattr(looped, method)(*map(plain, inputs), **options))
    if out is None or out[0] is None:
        return result
    if out[0].dtype != object:
        raise Untraceable("it writes a signal into an array of numbers (try np.stack)")
    out[0][...] = result
    return out[0]


def _function(function: Any, args: Any, options: Any) -> Any:
    if function in FUNCTIONS:
        return FUNCTIONS[function](*args, **options)
    args = [lift(argument) if type(argument) is Symbol else argument for argument in args]
    return wrap(function._implementation(*args, **options))
