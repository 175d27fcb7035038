"""NumPy's elementary functions and Python's operators on symbols, with the types that they give."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from loopwright.compose.tracing.graph.nodes import OPERATIONS
from loopwright.compose.tracing.numpy.symbols import (
    FUNCTIONS,
    PROTOCOLS,
    PYTHON_KINDS,
    RULES,
    Operand,
    Scalar,
    Symbol,
    SymbolArray,
    as_python,
    elementwise,
    has_symbols,
    is_scalar,
    kind_of,
    lift,
    node_of,
    numeric,
    plain,
    primitive,
    relabel,
    truth,
    where,
    wrap,
)
from loopwright.compose.tracing.paths import fail_if, is_strict, refuse

# A double holds every integer up to here.
MAX_INTEGER = 2.0**53
# A larger factor, as in a generator of random numbers, would take an integer past that.
MAX_FACTOR = 2.0**21
# The kinds whose arithmetic a graph of doubles can reproduce.
TRACED_KINDS = (np.float64, np.float32, np.int64, np.bool_)
# In single precision, only these give the rounded result of double precision.
EXACT_IN_FLOAT32 = [
    "add",
    "subtract",
    "multiply",
    "divide",
    "sqrt",
    "negative",
    "positive",
    "absolute",
    "fabs",
    "sign",
    "square",
    "minimum",
    "maximum",
    "fmin",
    "fmax",
    "clip",
    "floor",
    "ceil",
    "trunc",
    "rint",
    "fmod",
    "copysign",
]
# What these ufuncs do on booleans.
ON_TRUTHS = {
    "add": "logical_or",
    "invert": "logical_not",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
}
# On integers NumPy gives 0 for these by zero, and Python raises.
DIVISIONS = ("divide", "floor_divide", "remainder", "fmod")


def fail_where(condition: Scalar, error: Exception, witness: Scalar | None = None) -> None:
    """Python raises `error` if the condition holds, and `witness` is then not finite."""
    if type(condition) is Symbol:
        shown = node_of(condition.graph, witness) if type(witness) is Symbol else None
        fail_if(condition.graph, condition.node, error, shown)
    elif condition:
        raise error


def unsigned(item: Scalar) -> Any:
    """The same value, but 0.0 for -0.0."""
    if type(item) is not Symbol:
        return item + 0.0
    graph = item.graph
    if item.node in graph.constants:
        return Symbol(graph, graph.constant(graph.constants[item.node] + 0.0), item.kind)
    return Symbol(graph, graph.node("add", item.node, graph.constant(0.0)), item.kind)


def cast(item: Any, kind: type) -> Any:
    """A scalar as `astype` converts it."""
    given = kind_of(item)
    if given is kind:
        return item
    if type(item) is not Symbol:
        return np.asarray(item).astype(kind)[()]
    if kind is np.bool_:
        item = truth(item)
    elif kind is np.float32:
        item = primitive("float32", item)
    elif kind is np.int64 and np.dtype(given).kind == "f":
        with np.errstate(invalid="ignore"):
            invalid = np.array(np.nan).astype(np.int64)[()]
        item = where(abs(item) < 2.0**63, unsigned(primitive("trunc", item)), invalid)
    elif kind not in TRACED_KINDS:
        refuse(f"it converts a signal to {np.dtype(kind)}")
    return relabel(item, kind)


def _add(a: Scalar, b: Scalar) -> Any:
    for zero, other in ((a, b), (b, a)):
        if type(zero) is not Symbol and zero == 0 and math.copysign(1, zero) > 0 and is_strict():
            return unsigned(other)
    return primitive("add", a, b)


def _not(a: Scalar) -> Any:
    return primitive("equal", a, 0.0)


def _remainder(a: Any, b: Any) -> Any:
    rest = primitive("fmod", a, b)
    wrapped = where(rest * np.sign(b) < 0, rest + b, rest)
    return where(rest == 0, np.copysign(0.0, b), wrapped) if is_strict() else wrapped


def _floor_divide(a: Scalar, b: Scalar) -> Any:
    rest = primitive("fmod", a, b)
    whole = np.rint((a - rest) / b) - 1.0 * (rest * np.sign(b) < 0)
    return where(b == 0, a / b, where(whole == 0, np.copysign(0.0, a / b), whole))


def _logaddexp(a: Any, b: Any) -> Any:
    return where(a == b, a + math.log(2), np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))))


RULES |= {
    name: functools.partial(primitive, name)
    for name in OPERATIONS
    if isinstance(getattr(np, name, None), np.ufunc) or name in ("erf", "erfc")
}
RULES |= {
    "add": _add,
    "greater": lambda a, b: primitive("less", b, a),
    "greater_equal": lambda a, b: primitive("less_equal", b, a),
    "not_equal": lambda a, b: _not(primitive("equal", a, b)),
    "logical_not": _not,
    "logical_and": lambda a, b: primitive("multiply", truth(a), truth(b)),
    "logical_or": lambda a, b: primitive("where", truth(a), 1.0, truth(b)),
    "logical_xor": lambda a, b: _not(primitive("equal", truth(a), truth(b))),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "sign": lambda a: (unsigned if is_strict() else RULES["positive"])(primitive("sign", a)),
    "fabs": RULES["absolute"],
    "float_power": RULES["power"],
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1.0 / a,
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "logaddexp": _logaddexp,
    "fmin": lambda a, b: where((a <= b) | (b != b), a, b),
    "fmax": lambda a, b: where((a >= b) | (b != b), a, b),
    "deg2rad": lambda a: a * (np.pi / 180),
    "radians": lambda a: a * (np.pi / 180),
    "rad2deg": lambda a: a * (180 / np.pi),
    "degrees": lambda a: a * (180 / np.pi),
    "isnan": lambda a: a != a,
    "isfinite": lambda a: abs(a) < np.inf,
    "isinf": lambda a: abs(a) == np.inf,
    "signbit": lambda a: np.copysign(1.0, a) < 0,
    "heaviside": lambda a, b: where(a == 0, b, where(a != a, a, 1.0 * (a > 0))),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "expit": lambda a: 1 / (1 + np.exp(-a)),
}


def _on_integers(name: str, rule: Callable[..., Any], *items: Any) -> Any:
    known = [abs(item) for item in items if type(item) is not Symbol]
    growing = name in ("multiply", "power", "square")
    if name == "reciprocal" or max(known, default=0) >= (MAX_FACTOR if growing else MAX_INTEGER):
        refuse("its integers may grow past 2**53")
    result = rule(*items)
    if name in DIVISIONS:
        result = where(items[1] == 0, 0.0, result)
    if not is_strict():
        return result
    if name == "power":
        fail_where(items[1] < 0, ValueError("Integers to negative integer powers are not allowed."))
    if growing:
        fail_where(abs(result) > MAX_INTEGER, OverflowError("an integer is past 2**53"))
    return unsigned(result) if growing or name in (*DIVISIONS, "negative") else result


@functools.cache
def typed(ufunc: np.ufunc, kinds: tuple[type, ...]) -> Callable[..., Any]:
    """A ufunc on scalars of these kinds. Python's numbers are weakly typed, as in NEP 50."""
    name = ufunc.__name__
    weak = not all(kind in PYTHON_KINDS for kind in kinds)
    given = [kind if weak and kind in (float, int) else np.dtype(kind) for kind in kinds]
    *inner, outer = (dtype.type for dtype in ufunc.resolve_dtypes((*given, *[None] * ufunc.nout)))
    if inner[0] is np.bool_:
        name = ON_TRUTHS.get(name, name)
    if name not in RULES or ufunc.nout > 1:
        return lambda *_: refuse(f"it uses np.{name}, which has no traced form")
    if outer not in TRACED_KINDS or (outer is np.float32 and name not in EXACT_IN_FLOAT32):
        return lambda *_: refuse(f"it uses np.{name} on values of the type {np.dtype(outer)}")
    rule = RULES[name]
    if outer is np.int64:
        rule = functools.partial(_on_integers, name, rule)
    single, logical = np.float32 in inner, name.startswith("logical")

    def on_scalars(*items: Any) -> Any:
        if Symbol not in map(type, items):
            return ufunc(*items)
        if single:
            items = tuple(map(cast, items, inner))
        result = rule(*(items if logical else [relabel(item, np.float64) for item in items]))
        return cast(result, outer) if outer is np.float32 else relabel(result, outer)

    return on_scalars


def _operator(ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
    if not all(map(is_scalar, operands)) or ufunc is np.matmul:
        if any(isinstance(item, complex | np.complexfloating) for item in operands):
            refuse("it uses complex numbers")
        has_list = any(isinstance(item, list | tuple) for item in operands)
        if has_list and any(type(x) is Symbol and x.kind is not np.float64 for x in operands):
            refuse("it repeats a list by a signal")
        if all(is_scalar(x) or isinstance(x, np.ndarray | list | tuple) for x in operands):
            return array_ufunc(ufunc, "__call__", operands, {})
        return NotImplemented
    kinds = tuple(map(kind_of, operands))
    if all(kind in PYTHON_KINDS for kind in kinds):
        return _on_python_numbers(ufunc, operands, kinds)
    return typed(ufunc, kinds)(*operands)


def _on_python_numbers(ufunc: np.ufunc, operands: tuple[Any, ...], kinds: tuple[type, ...]) -> Any:
    name, last = ufunc.__name__, operands[-1]
    if not name.startswith("bitwise"):
        kinds = tuple(int if kind is bool else kind for kind in kinds)
    if name == "power" and (type(last) is Symbol or last < 0):
        kinds = (float, float)
    result = typed(ufunc, kinds)(*operands)
    if is_strict() and name in DIVISIONS:
        shown = result if result.kind is np.float64 else None
        fail_where(last == 0, ZeroDivisionError("division by zero"), shown)
    elif is_strict() and name == "power" and float in kinds:
        base, exponent = (relabel(item, np.float64) for item in operands)
        fail_where((base == 0) & (exponent < 0), ZeroDivisionError("division by zero"), result)
        overflows = ~np.isfinite(result) & np.isfinite(base)
        fail_where(overflows, OverflowError("Numerical result out of range"), result)
    return as_python(result)


def array_ufunc(
    ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]
) -> Any:
    """What a ufunc or one of its methods gives on symbols, arrays of them, and numbers."""
    if method == "__call__" and len(inputs) > ufunc.nin:
        inputs, options = inputs[: ufunc.nin], options | {"out": inputs[ufunc.nin]}
    options = dict(options)
    out = options.pop("out", None)
    out = out[0] if isinstance(out, tuple) else out
    if method == "at":
        return _at(ufunc, *inputs)
    mask = options.pop("where", True) if method == "__call__" else True
    options.pop("subok", None)
    if options.get("dtype") in (None, object):
        options.pop("dtype", None)
    if not has_symbols(inputs) and not has_symbols(list(options.values())):
        options = {name: numeric(value) for name, value in options.items()}
        result = lifted(getattr(ufunc, method)(*map(numeric, inputs), **options))
    elif ufunc is np.matmul and not options:
        result = FUNCTIONS[np.matmul](*inputs)
    elif method in ("reduce", "accumulate"):
        result = _fold(ufunc, method, *inputs, **options)
    elif method == "outer" and not options:
        a, b = map(lift, inputs)
        result = _call(ufunc, (a.reshape(a.shape + (1,) * b.ndim), b))
    elif method == "__call__" and options.keys() <= {"dtype"}:
        if options and np.dtype(options["dtype"]) != bool:
            inputs = [FUNCTIONS[np.array](item, options["dtype"]) for item in inputs]
        result = _call(ufunc, inputs)
    else:
        refuse(f"it uses np.{ufunc.__name__} in a way that cannot be traced")
    if out is None:
        return result if mask is True else refuse("it uses `where=` with no `out=`")
    if out.dtype != object and has_symbols([result, mask]):
        refuse("it writes a signal into an array of numbers (try np.stack)")
    given, wanted = kind_of(lift(result)), kind_of(lift(out))
    if out.size and not np.can_cast(given, wanted, "same_kind"):
        raise TypeError(f"cannot cast from {np.dtype(given)} to {np.dtype(wanted)} in place")
    result = result if mask is True else FUNCTIONS[np.where](mask, result, out)
    out[...] = result if out.dtype == object else numeric(result)
    return out


def lifted(value: Any) -> Any:
    """A library's result, with arrays that can take symbols and be indexed by them."""
    if type(value) is np.ndarray and (value.dtype.kind in "biuf" or has_symbols(value)):
        return lift(value)
    return type(value)(map(lifted, value)) if type(value) in (tuple, list) else value


def _call(ufunc: np.ufunc, inputs: Sequence[Any]) -> Any:
    operands = [item if is_scalar(item) else lift(item) for item in inputs]
    rule = typed(ufunc, tuple(map(kind_of, operands)))
    if SymbolArray not in map(type, operands):
        return rule(*operands)
    return wrap(elementwise(rule, *operands).view(SymbolArray))


def _fold(
    ufunc: np.ufunc, method: str, array: Operand, axis: int | None = 0, **options: Any
) -> Any:
    array, dtype = lift(array), options.pop("dtype", None)
    kind = ufunc.reduce(np.ones(1, kind_of(array)), dtype=dtype).dtype.type
    if kind is np.float32 and ufunc is np.add:
        refuse("it sums values of the type float32")
    if kind is not kind_of(array):
        array = lift(elementwise(lambda item: cast(item, kind), array))
    if (mask := options.pop("where", True)) is not True:
        neutral = options.get("initial") if ufunc.identity is None else ufunc.identity
        array = lift(FUNCTIONS[np.where](mask, array, kind(neutral)))
    if options.get("initial") is not None:
        options["initial"] = cast(options["initial"], kind)
    looped = np.frompyfunc(typed(ufunc, (kind, kind)), 2, 1, identity=None)
    return wrap(getattr(looped, method)(plain(array), axis=axis, **options))


def _at(ufunc: np.ufunc, array: Operand, index: Any, *operands: Any) -> None:
    if type(array) is not SymbolArray or has_symbols(index) or not array.flags.c_contiguous:
        refuse(f"it uses np.{ufunc.__name__}.at in a way that cannot be traced")
    places = np.arange(array.size).reshape(array.shape)[numeric(index)]
    columns = [np.broadcast_to(plain(lift(item)), np.shape(places)).flat for item in operands]
    flat = array.reshape(-1)
    for place, *items in zip(np.ravel(places).tolist(), *columns, strict=True):
        flat[place] = ufunc(flat[place], *items)


PROTOCOLS |= {"operator": _operator, "array_ufunc": array_ufunc}
