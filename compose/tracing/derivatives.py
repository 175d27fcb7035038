"""Exact derivatives of a graph, as more nodes in it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.tracing.graph import Graph
from loopwright.compose.tracing.symbols import Symbol, node_of, where

# The partial derivatives of each operation, from its result y and its operands.
PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "subtract": lambda y, a, b: (1.0, -1.0),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y / b),
    "negative": lambda y, a: (-1.0,),
    "power": lambda y, a, b: (where(b == 0, 0.0, b * a ** (b - 1)), y * np.log(a)),
    "sqrt": lambda y, a: (0.5 / y,),
    "cbrt": lambda y, a: (1 / (3 * y * y),),
    "absolute": lambda y, a: (np.sign(a),),
    "fmod": lambda y, a, b: (1.0, -np.trunc(a / b)),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "tan": lambda y, a: (1 + y * y,),
    "arcsin": lambda y, a: (1 / np.sqrt(1 - a * a),),
    "arccos": lambda y, a: (-1 / np.sqrt(1 - a * a),),
    "arctan": lambda y, a: (1 / (1 + a * a),),
    "arctan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda y, a: (np.cosh(a),),
    "cosh": lambda y, a: (np.sinh(a),),
    "tanh": lambda y, a: (1 - y * y,),
    "arcsinh": lambda y, a: (1 / np.sqrt(a * a + 1),),
    "arccosh": lambda y, a: (1 / np.sqrt(a * a - 1),),
    "arctanh": lambda y, a: (1 / (1 - a * a),),
    "dot": lambda y, *factors: tuple(factors[i ^ 1] for i in range(len(factors))),
}


def differentiate(graph: Graph, roots: list[int], slots: int) -> list[list[int]]:
    """For each root, the nodes of its derivatives by the first `slots` loads."""
    tangents: dict[int, dict[int, Any]] = {}
    for index in graph.needed(roots):
        operation = graph.nodes[index][0]
        operands = [Symbol(graph, operand) for operand in graph.operands(index)]
        inner = [tangents[operand.node] for operand in operands]
        tangent: dict[int, Any] = {}
        if operation == "load":
            tangent[graph.nodes[index][1]] = 1.0
        elif operation in ("where", "minimum", "maximum"):
            # Selecting, not multiplying by zero, keeps a NaN in the other branch out.
            first = operands[0] if operation == "where" else operands[0] == Symbol(graph, index)
            a, b = inner[-2:]
            tangent = {s: where(first, a.get(s, 0.0), b.get(s, 0.0)) for s in a | b}
        elif operation in PARTIALS and any(inner):
            partials = PARTIALS[operation](Symbol(graph, index), *operands)
            for partial, by_slot in zip(partials, inner, strict=True):
                for slot, value in by_slot.items():
                    term = partial * value
                    if operation in ("sqrt", "power") and type(value) is Symbol:
                        term = where(value == 0, 0.0, term)
                    tangent[slot] = tangent.get(slot, 0.0) + term
        tangents[index] = tangent
    return [[node_of(graph, tangents[r].get(s, 0.0)) for s in range(slots)] for r in roots]
