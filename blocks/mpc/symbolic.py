"""NumPy functions as CasADi functions, by way of their trace."""

from __future__ import annotations

from typing import Any

from loopwright.compose.errors import import_extra
from loopwright.compose.tracing.operations import forms
from loopwright.compose.tracing.traced import Traced


def to_casadi(name: str, traced: Traced) -> Any:
    """A function of column vectors that gives all the traced results in one column."""
    ca = import_extra("casadi", "mpc")
    arguments = [ca.SX.sym("argument", *(shape or (1,))) for shape in traced.shapes]
    scalars = [[argument[i] for i in range(argument.numel())] for argument in arguments]
    results = traced.evaluate(scalars, forms("casadi", ca))
    return ca.Function(name, arguments, [ca.vertcat(ca.SX(0, 1), *results)])
