"""NumPy functions as CasADi functions, by way of their trace."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from loopwright.compose.errors import import_extra
from loopwright.compose.tracing.traced import Traced


def to_casadi(name: str, traced: Traced) -> Any:
    """A function of column vectors that gives all the traced results in one column."""
    ca = import_extra("casadi", "mpc")
    arguments = [ca.SX.sym("argument", *(shape or (1,))) for shape in traced.shapes]
    scalars = [[argument[i] for i in range(argument.numel())] for argument in arguments]
    results = traced.evaluate(scalars, _operations(ca))
    return ca.Function(name, arguments, [ca.vertcat(ca.SX(0, 1), *results)])


def _operations(ca: Any) -> dict[str, Callable[..., Any]]:
    same = "sqrt sign floor ceil fmod exp expm1 log log1p sin cos tan sinh cosh tanh"
    inverse = "sin cos tan tan2 sinh cosh tanh"

    def rint(a: Any) -> Any:
        nearest = ca.floor(a + 0.5)
        return nearest - (nearest - a == 0.5) * ca.fabs(ca.fmod(nearest, 2))

    return {
        **{name: getattr(ca, name) for name in same.split()},
        **{f"arc{name}": getattr(ca, f"a{name}") for name in inverse.split()},
        "add": operator.add,
        "subtract": operator.sub,
        "multiply": operator.mul,
        "divide": operator.truediv,
        "negative": operator.neg,
        "power": operator.pow,
        "less": operator.lt,
        "less_equal": operator.le,
        "equal": operator.eq,
        "where": ca.if_else,
        "absolute": ca.fabs,
        "minimum": ca.fmin,
        "maximum": ca.fmax,
        "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
        "trunc": lambda a: ca.sign(a) * ca.floor(ca.fabs(a)),
        "rint": rint,
    }
