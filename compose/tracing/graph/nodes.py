"""A graph of scalar operations, in which equal expressions are one node."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.tracing.graph.operations import forms

# Each operation of a graph, on numbers.
OPERATIONS: dict[str, Callable[..., Any]] = forms("value")
# The nodes with no operands.
LEAVES = frozenset(["constant", "load", "span", "table", "item", "count"])
# The forms of an array that `gather` and `search` take.
ARRAYS = ("array", "span", "table")
# These give 0 or 1.
COMPARISONS = ("less", "less_equal", "equal")
# An operand that is not finite makes the result of these not finite.
PROPAGATING = ("add", "subtract", "multiply", "negative", "dot")
# A sum of this many products is one "dot" node, which compiles to a loop.
LONG_DOT = 12


class Graph:
    """Nodes are `(operation, *operands)`, and operands come before their users.

    The leaves are `("constant", hex)` and `("load", slot)`, and `("dot", a0, b0, a1, b1, ...)` is
    a sum of products. An array, for `gather` and `search`, is `("array", *items)`, a
    `("span", start, length, stride)` of slots, or a `("table", number)` of constants.
    The compiler's IR adds a few of its own.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.constants: dict[int, float] = {}
        self.tables: list[np.ndarray] = []
        self._table_numbers: dict[bytes, int] = {}
        self._index: dict[tuple[Any, ...], int] = {}

    def node(self, *key: Hashable) -> int:
        index = self._index.get(key)
        if index is None:
            index = self._index[key] = len(self.nodes)
            self.nodes.append(key)
        return index

    def constant(self, value: float) -> int:
        index = self.node("constant", value.hex())
        self.constants[index] = value
        return index

    def table(self, values: ArrayLike) -> int:
        """The node of a flat array of constants."""
        data = np.asarray(values, dtype=float).tobytes()
        number = self._table_numbers.setdefault(data, len(self.tables))
        if number == len(self.tables):
            self.tables.append(np.frombuffer(data))
        return self.node("table", number)

    def array(self, items: Sequence[int]) -> int:
        """The node of a flat array of one or more nodes, in its shortest form."""
        if all(item in self.constants for item in items):
            return self.table([self.constants[item] for item in items])
        keys = [self.nodes[item] for item in items]
        if all(key[0] == "load" for key in keys):
            slots = [key[1] for key in keys]
            stride = slots[1] - slots[0] if len(slots) > 1 else 1
            if stride and slots == list(range(slots[0], slots[0] + stride * len(slots), stride)):
                return self.node("span", slots[0], len(slots), stride)
        return self.node("array", *items)

    def length(self, array: int) -> int:
        kind, *rest = self.nodes[array]
        if kind == "table":
            return len(self.tables[rest[0]])
        return rest[1] if kind == "span" else len(rest)

    def slots_of(self, index: int) -> range:
        """The slots that a load or a span stands for. Any other node has none of its own."""
        kind, *rest = self.nodes[index]
        if kind == "span":
            start, length, stride = rest
            return range(start, start + length * stride, stride)
        return range(rest[0], rest[0] + 1) if kind == "load" else range(0)

    def apply(self, operation: str, *operands: int) -> int:
        """The node for an operation, leaving out what cannot change a finite result."""
        constants = self.constants
        first, last = constants.get(operands[0]), constants.get(operands[-1])
        if operation == "where" and first is not None:
            return operands[1] if first else operands[2]
        if operation == "where" and operands[1] == operands[2]:
            return operands[1]
        if last is not None and self.nodes[operands[0]][0] in ARRAYS:
            kind, *rest = self.nodes[operands[0]]
            if kind == "table":
                return self.constant(float(OPERATIONS[operation](self.tables[rest[0]], last)))
            if operation == "gather" and kind == "array":
                return OPERATIONS["gather"](rest, last)
            if operation == "gather":
                return self.node("load", OPERATIONS["gather"](self.slots_of(operands[0]), last))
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
        return () if node[0] in LEAVES else node[1:]

    def needed(self, roots: Iterable[int], stop: Container[int] = ()) -> list[int]:
        """The nodes that these depend on, themselves included, in order, up to `stop`."""
        nodes, seen = self.nodes, set(roots)
        stack = list(seen)
        while stack:
            node = nodes[index := stack.pop()]
            if node[0] not in LEAVES and index not in stop:
                for operand in node[1:]:
                    if operand not in seen:
                        seen.add(operand)
                        stack.append(operand)
        return sorted(seen)

    def slots_read(self, roots: Iterable[int]) -> set[int]:
        """The slots that these nodes depend on."""
        return {slot for index in self.needed(roots) for slot in self.slots_of(index)}

    def evaluate(
        self, roots: list[int], loads: Any, operations: Mapping[str, Callable[..., Any]]
    ) -> list[Any]:
        """Replay the graph with `loads[slot]` for its leaves, in any arithmetic.

        `gather` and `search` get their array as a list, or as a NumPy array if it is constant.
        """
        values: dict[int, Any] = {}
        for index in self.needed(roots):
            operation, *operands = self.nodes[index]
            if operation == "constant":
                values[index] = self.constants[index]
            elif operation == "load":
                values[index] = loads[operands[0]]
            elif operation == "table":
                values[index] = self.tables[operands[0]]
            elif operation == "span":
                values[index] = [loads[slot] for slot in self.slots_of(index)]
            elif operation == "array":
                values[index] = [values[operand] for operand in operands]
            elif operation == "dot":
                factors = [values[operand] for operand in operands]
                total, *terms = map(operations["multiply"], factors[::2], factors[1::2])
                for term in terms:
                    total = operations["add"](total, term)
                values[index] = total
            else:
                values[index] = operations[operation](*(values[operand] for operand in operands))
        return [values[root] for root in roots]


# The pairs (operation, constant) that give back the other operand.
_LEFT_IDENTITIES = {("add", 0.0), ("multiply", 1.0), ("maximum", -math.inf), ("minimum", math.inf)}
_RIGHT_IDENTITIES = _LEFT_IDENTITIES | {("subtract", 0.0), ("divide", 1.0), ("power", 1.0)}
