"""A graph of scalar operations, in which equal expressions are one node."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

UFUNCS = (
    "add subtract multiply divide negative power sqrt cbrt absolute sign floor ceil trunc rint "
    "minimum maximum fmod exp expm1 log log1p sin cos tan arcsin arccos arctan arctan2 "
    "sinh cosh tanh arcsinh arccosh arctanh"
)

# Each operation of a graph, on numbers. A comparison gives 0 or 1.
OPERATIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in UFUNCS.split()} | {
    "less": lambda a, b: np.float64(a < b),
    "less_equal": lambda a, b: np.float64(a <= b),
    "equal": lambda a, b: np.float64(a == b),
    "where": lambda condition, a, b: a if condition else b,
}


class Graph:
    """Nodes are `(operation, *operands)`, and operands come before their users.

    The leaves are `("constant", hex)` and `("load", slot)`. `("at", index)` loads from a
    computed slot, and `("dot", a0, b0, a1, b1, ...)` is a sum of products.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.constants: dict[int, float] = {}
        # Kept as well as raised, since the traced code may catch the exception.
        self.refusal: str | None = None
        self._index: dict[tuple[Any, ...], int] = {}

    def node(self, *key: Any) -> int:
        index = self._index.get(key)
        if index is None:
            index = self._index[key] = len(self.nodes)
            self.nodes.append(key)
        return index

    def constant(self, value: float) -> int:
        index = self.node("constant", value.hex())
        self.constants[index] = value
        return index

    def apply(self, operation: str, *operands: int) -> int:
        """The node for an operation, leaving out what cannot change a finite result."""
        constants = self.constants
        first, last = constants.get(operands[0]), constants.get(operands[-1])
        if operation == "where" and first is not None:
            return operands[1] if first else operands[2]
        if first is not None and all(operand in constants for operand in operands):
            with np.errstate(all="ignore"):
                return self.constant(float(OPERATIONS[operation](*map(constants.get, operands))))
        if (operation, last) in _RIGHT_IDENTITIES:
            return operands[0]
        if (operation, first) in _LEFT_IDENTITIES:
            return operands[1]
        if operation == "power" and last in (2, 3, 4):
            square = self.node("multiply", operands[0], operands[0])
            other = operands[0] if last == 3 else square
            return square if last == 2 else self.node("multiply", square, other)
        return self.node(operation, *operands)

    def operands(self, index: int) -> tuple[int, ...]:
        node = self.nodes[index]
        return () if node[0] in ("constant", "load") else node[1:]

    def needed(self, roots: Iterable[int]) -> list[int]:
        """The nodes that these depend on, themselves included, in order."""
        seen = set(roots)
        stack = list(seen)
        while stack:
            for operand in self.operands(stack.pop()):
                if operand not in seen:
                    seen.add(operand)
                    stack.append(operand)
        return sorted(seen)

    def evaluate(
        self, roots: list[int], loads: Any, operations: Mapping[str, Callable[..., Any]]
    ) -> list[Any]:
        """Replay the graph with `loads[slot]` for its leaves, in any arithmetic."""
        values: dict[int, Any] = {}
        for index in self.needed(roots):
            operation, *operands = self.nodes[index]
            if operation == "constant":
                values[index] = self.constants[index]
            elif operation == "load":
                values[index] = loads[operands[0]]
            elif operation == "dot":
                factors = [values[operand] for operand in operands]
                total, *terms = map(operations["multiply"], factors[::2], factors[1::2])
                for term in terms:
                    total = operations["add"](total, term)
                values[index] = total
            else:
                values[index] = operations[operation](*(values[operand] for operand in operands))
        return [values[root] for root in roots]


_LEFT_IDENTITIES = {("add", 0.0), ("multiply", 1.0), ("maximum", -math.inf), ("minimum", math.inf)}
_RIGHT_IDENTITIES = _LEFT_IDENTITIES | {("subtract", 0.0), ("divide", 1.0), ("power", 1.0)}
