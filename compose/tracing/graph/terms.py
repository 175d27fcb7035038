"""Arithmetic on a graph's nodes, for the engine's own equations. Users' code gets `Symbol`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias, final

from loopwright.compose.tracing.graph.nodes import Graph


def _binary(operation: str, swapped: bool = False) -> Callable[[Term, Real], Term]:
    def apply(self: Term, other: Real) -> Term:
        graph = self.graph
        node = other.node if type(other) is Term else graph.constant(float(other))
        pair = (node, self.node) if swapped else (self.node, node)
        return Term(graph, graph.apply(operation, *pair))

    return apply


@final
class Term:
    """One node. Comparisons give 0 or 1, which `&`, `|` and `~` combine."""

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", True)
    __lt__, __gt__ = _binary("less"), _binary("less", True)
    __le__, __ge__ = _binary("less_equal"), _binary("less_equal", True)
    __and__, __or__ = _binary("multiply"), _binary("maximum")
    equals = _binary("equal")

    def __neg__(self) -> Term:
        return Term(self.graph, self.graph.apply("negative", self.node))

    def __abs__(self) -> Term:
        return Term(self.graph, self.graph.apply("absolute", self.node))

    def __invert__(self) -> Term:
        return self.equals(0.0)

    def __bool__(self) -> bool:
        raise TypeError("a Term has no truth value")


# What arithmetic on terms takes. A number becomes a constant of the graph.
Real: TypeAlias = Term | float


class Algebra:
    """Every operation of the table by name, on terms and numbers: `f.minimum(a, 0.0)`."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def node(self, value: Real) -> int:
        return value.node if type(value) is Term else self.graph.constant(float(value))

    def term(self, value: Real) -> Term:
        return Term(self.graph, self.node(value))

    def load(self, slot: int) -> Term:
        return Term(self.graph, self.graph.node("load", slot))

    def __getattr__(self, operation: str) -> Callable[..., Term]:
        graph = self.graph
        return lambda *operands: Term(graph, graph.apply(operation, *map(self.node, operands)))
