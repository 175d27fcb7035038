"""The one table of a graph's operations, with each in every form that a back end needs."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.tracing.graph import intervals
from loopwright.compose.tracing.graph.intervals import Form, corners, even, within

if TYPE_CHECKING:
    from loopwright.compose.tracing.graph.terms import Algebra, Term

# An operation on numbers, or on CasADi's expressions.
Function = Callable[..., Any]
Partials = Callable[..., tuple["Term | float | Picks", ...]]


@dataclass(frozen=True)
class Operation:
    """One operation. No form has a default, so none can be forgotten.

    Attributes
    ----------
    value : callable
        On numbers. A comparison gives 0 or 1.
    partials : callable
        `partials(f, y, *operands)` gives the derivative by each operand, from the result `y`.
        `f.cos(a)` is another operation. `Picks(condition)` says that the result is that operand
        where the condition holds, which keeps a NaN in any other out of the derivative.
    llvm : callable
        `llvm(writer, *operands)` writes the instructions with an `Instructions` of the compiler.
    c : str
        A C99 expression. `{f}` is the suffix of libm's `float` functions.
    casadi : callable
        `casadi(module, *operands)`.
    interval : callable
        A range that holds the result.
    """

    value: Function
    partials: Partials
    llvm: Callable[..., str]
    c: str
    casadi: Function
    interval: Form


@dataclass(frozen=True)
class Picks:
    """A partial derivative that is 1 where a condition holds, and 0 elsewhere."""

    condition: Term


def _flat(f: Algebra, y: Term, *operands: Term) -> tuple[float, ...]:
    """The partial derivatives of a piecewise constant operation."""
    return (0.0,) * len(operands)


def _infix(
    sign: str, instruction: str, name: str, partials: Partials, interval: Form | None = None
) -> Operation:
    value = getattr(np, name)
    python = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}[sign]
    return Operation(
        value,
        partials,
        lambda w, a, b: w.arithmetic(instruction, a, b),
        f"({{0}} {sign} {{1}})",
        lambda ca, a, b: python(a, b),
        interval or corners(value),
    )


def _relation(
    sign: str, relation: str, python: Function, interval: Form | None = None
) -> Operation:
    return Operation(
        lambda a, b: np.float64(python(a, b)),
        _flat,
        lambda w, a, b: w.relation(relation, a, b),
        f"({{0}} {sign} {{1}} ? 1.0{{f}} : 0.0{{f}})",
        lambda ca, a, b: python(a, b),
        interval or corners(python, exact=True),
    )


def _libm(
    name: str,
    value: Function,
    partials: Partials,
    interval: Form | None = None,
    casadi: Function | None = None,
    arity: int = 1,
) -> Operation:
    """A function of the C library. By default it is monotonic, and CasADi knows its name."""
    return Operation(
        value,
        partials,
        lambda w, *operands: w.call(name, *operands),
        f"{name}{{f}}({', '.join(f'{{{i}}}' for i in range(arity))})",
        casadi or (lambda ca, *operands: getattr(ca, name)(*operands)),
        interval or corners(value),
    )


def _rounding(name: str, casadi: Function | None = None) -> Operation:
    return _libm(name, getattr(np, name), _flat, corners(getattr(np, name), exact=True), casadi)


def _extreme(name: str, sign: str, relation: str) -> Operation:
    value = getattr(np, name)
    return Operation(
        value,
        lambda f, y, a, b: (Picks(f.equal(a, y)), Picks(~f.equal(a, y))),
        lambda w, a, b: w.extreme(relation, a, b),
        f"({{1}} {sign} {{0}} || isnan({{1}}) ? {{1}} : {{0}})",
        lambda ca, a, b: getattr(ca, f"f{name[:3]}")(a, b),
        corners(value, exact=True),
    )


def _search(side: str, relation: str, python: Function) -> Operation:
    return Operation(
        lambda items, x: np.float64(np.searchsorted(items, x, side)),  # type: ignore[call-overload]
        _flat,
        lambda w, array, x: w.search(relation, array, x),
        f"search_{side}({{0}}, {{1}})",
        lambda ca, items, x: sum(python(x, item) for item in items),
        intervals.search,
    )


def _gather(items: Sequence[Any], index: float) -> Any:
    return items[int(min(index, len(items) - 1)) if index > 0 else 0]


def _casadi_gather(ca: ModuleType, items: Sequence[Any], index: Any) -> Any:
    if len(items) == 1:
        return items[0]
    half = len(items) // 2
    early = _casadi_gather(ca, items[:half], index)
    late = _casadi_gather(ca, items[half:], index - half)
    return ca.if_else(index < half, early, late)


def _casadi_rint(ca: ModuleType, a: Any) -> Any:
    nearest = ca.floor(a + 0.5)
    return nearest - (nearest - a == 0.5) * ca.fabs(ca.fmod(nearest, 2))


def _float32(a: float) -> np.float64:
    return np.float64(np.float32(a))


LN2 = math.log(2)
LN10 = math.log(10)
# The derivative of erf at 0.
ERF_FACTOR = 2 / math.sqrt(math.pi)

TABLE: dict[str, Operation] = {
    "add": _infix("+", "fadd", "add", lambda f, y, a, b: (1.0, 1.0)),
    "subtract": _infix("-", "fsub", "subtract", lambda f, y, a, b: (1.0, -1.0)),
    "multiply": _infix("*", "fmul", "multiply", lambda f, y, a, b: (b, a)),
    "divide": _infix(
        "/", "fdiv", "divide", lambda f, y, a, b: (1 / b, -y * (1 / b)), intervals.divide
    ),
    # For the solvers. It may round once or twice, so the tracer never makes it.
    "multiply_add": Operation(
        lambda a, b, c: np.float64(a) * b + c,
        lambda f, y, a, b, c: (b, a, 1.0),
        lambda w, *operands: w.intrinsic("fmuladd", *operands),
        "({0} * {1} + {2})",
        lambda ca, a, b, c: a * b + c,
        lambda a, b, c: TABLE["add"].interval(TABLE["multiply"].interval(a, b), c),
    ),
    "negative": Operation(
        np.negative,
        lambda f, y, a: (-1.0,),
        lambda w, a: w.negative(a),
        "(-{0})",
        lambda ca, a: -a,
        corners(np.negative, exact=True),
    ),
    "less": _relation("<", "olt", operator.lt),
    "less_equal": _relation("<=", "ole", operator.le),
    "equal": _relation("==", "oeq", operator.eq, intervals.equal),
    "where": Operation(
        lambda condition, a, b: a if condition else b,
        lambda f, y, condition, a, b: (0.0, Picks(condition), Picks(~condition)),
        lambda w, condition, a, b: w.where(condition, a, b),
        "({0} != 0 ? {1} : {2})",
        lambda ca, *operands: ca.if_else(*operands),
        intervals.where,
    ),
    "minimum": _extreme("minimum", "<", "olt"),
    "maximum": _extreme("maximum", ">", "ogt"),
    "sign": Operation(
        np.sign,
        _flat,
        lambda w, a: w.sign(a),
        "({0} > 0 ? 1.0{f} : {0} < 0 ? -1.0{f} : {0} + 0.0{f})",
        lambda ca, a: ca.sign(a),
        corners(np.sign, exact=True),
    ),
    "absolute": _libm("fabs", np.absolute, lambda f, y, a: (f.sign(a),), even(abs, exact=True)),
    "copysign": _libm(
        "copysign",
        np.copysign,
        lambda f, y, a, b: (f.copysign(1.0, a) * f.copysign(1.0, b), 0.0),
        intervals.copysign,
        arity=2,
    ),
    "floor": _rounding("floor"),
    "ceil": _rounding("ceil"),
    "trunc": _rounding("trunc", lambda ca, a: ca.sign(a) * ca.floor(ca.fabs(a))),
    "rint": _rounding("rint", _casadi_rint),
    "float32": Operation(
        _float32,
        lambda f, y, a: (1.0,),
        lambda w, a: w.float32(a),
        "((float) {0})",
        lambda ca, a: a,
        corners(_float32, exact=True),
    ),
    "fmod": _libm(
        "fmod",
        np.fmod,
        lambda f, y, a, b: (1.0, -f.trunc(a / b)),
        intervals.remainder,
        arity=2,
    ),
    "power": _libm(
        "pow",
        np.power,
        lambda f, y, a, b: (
            f.where(b, b * f.power(a, b - 1), 0.0),
            f.where(y, y * f.log(a), 0.0),
        ),
        intervals.power,
        lambda ca, a, b: a**b,
        arity=2,
    ),
    "sqrt": _libm("sqrt", np.sqrt, lambda f, y, a: (0.5 / y,)),
    "cbrt": _libm(
        "cbrt",
        np.cbrt,
        lambda f, y, a: (1 / (3 * y * y),),
        casadi=lambda ca, a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    ),
    "hypot": _libm(
        "hypot",
        np.hypot,
        lambda f, y, a, b: (a / y, b / y),
        even(np.hypot),
        lambda ca, a, b: ca.sqrt(a * a + b * b),
        arity=2,
    ),
    "exp": _libm("exp", np.exp, lambda f, y, a: (y,)),
    "exp2": _libm("exp2", np.exp2, lambda f, y, a: (y * LN2,), casadi=lambda ca, a: 2**a),
    "expm1": _libm("expm1", np.expm1, lambda f, y, a: (y + 1,)),
    "log": _libm("log", np.log, lambda f, y, a: (1 / a,)),
    "log2": _libm(
        "log2", np.log2, lambda f, y, a: (1 / (a * LN2),), casadi=lambda ca, a: ca.log(a) / LN2
    ),
    "log10": _libm("log10", np.log10, lambda f, y, a: (1 / (a * LN10),)),
    "log1p": _libm("log1p", np.log1p, lambda f, y, a: (1 / (1 + a),)),
    "sin": _libm("sin", np.sin, lambda f, y, a: (f.cos(a),), intervals.sine),
    "cos": _libm("cos", np.cos, lambda f, y, a: (-f.sin(a),), intervals.cosine),
    "tan": _libm("tan", np.tan, lambda f, y, a: (1 + y * y,), intervals.tangent),
    "arcsin": _libm("asin", np.arcsin, lambda f, y, a: (1 / f.sqrt(1 - a * a),)),
    "arccos": _libm("acos", np.arccos, lambda f, y, a: (-1 / f.sqrt(1 - a * a),)),
    "arctan": _libm("atan", np.arctan, lambda f, y, a: (1 / (1 + a * a),)),
    "arctan2": _libm(
        "atan2",
        np.arctan2,
        lambda f, y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
        within(-math.pi, math.pi),
        arity=2,
    ),
    "sinh": _libm("sinh", np.sinh, lambda f, y, a: (f.cosh(a),)),
    "cosh": _libm("cosh", np.cosh, lambda f, y, a: (f.sinh(a),), even(np.cosh)),
    "tanh": _libm("tanh", np.tanh, lambda f, y, a: (1 - y * y,)),
    "arcsinh": _libm("asinh", np.arcsinh, lambda f, y, a: (1 / f.sqrt(a * a + 1),)),
    "arccosh": _libm("acosh", np.arccosh, lambda f, y, a: (1 / f.sqrt(a * a - 1),)),
    "arctanh": _libm("atanh", np.arctanh, lambda f, y, a: (1 / (1 - a * a),)),
    "erf": _libm(
        "erf", lambda a: np.float64(math.erf(a)), lambda f, y, a: (ERF_FACTOR * f.exp(-a * a),)
    ),
    "erfc": _libm(
        "erfc",
        lambda a: np.float64(math.erfc(a)),
        lambda f, y, a: (-ERF_FACTOR * f.exp(-a * a),),
        casadi=lambda ca, a: 1 - ca.erf(a),
    ),
    # The first operand of these three is an array. An index is cut to a whole number in range.
    "gather": Operation(
        _gather,
        lambda f, y, array, index: (Picks(index), 0.0),
        lambda w, array, index: w.gather(array, index),
        "gather({0}, {1})",
        _casadi_gather,
        intervals.gather,
    ),
    "search": _search("right", "ole", operator.ge),
    "search_below": _search("left", "olt", operator.gt),
}


def forms(kind: str, *leading: Any) -> dict[str, Any]:
    """One form of every operation, for `Graph.evaluate`: `forms("casadi", casadi)`."""
    found = {name: getattr(operation, kind) for name, operation in TABLE.items()}
    return {n: functools.partial(form, *leading) for n, form in found.items()} if leading else found
