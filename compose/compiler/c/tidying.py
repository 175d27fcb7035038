"""Rewriting a module so that its C is short and plain. No value changes.

It adds two nodes: `("finite", *terms)`, and `("inner", array, array)` for a long sum of products.
"""

from __future__ import annotations

from collections.abc import Mapping

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Index, Module, Statement
from loopwright.compose.tracing.graph.operations import TABLE
from loopwright.compose.tracing.graph.terms import Term

# A sum of this many products becomes a call of the helper `inner`.
MIN_INNER = 8
# A test for finite values is recognised through this many additions.
MAX_ADDITIONS = 8
# Exported code takes whole steps, so a tick is a step.
COUNTERS = {"part": Index(0), "substeps": Index(1), "tick": Index.of("step")}


def slots_read(module: Module, names: list[str] | None = None) -> set[int]:
    """The slots that some functions read. One read by a computed index counts its whole region."""
    graph, found = module.graph, set[int]()
    for index in graph.needed(ir.computed_by(graph, module.statements(names))):
        kind, *rest = graph.nodes[index]
        found.update(module.region_of(rest[1].offset) if kind == "item" else graph.slots_of(index))
    return found


class Tidier:
    """`known` gives the terms that take the place of slots, and `new` what became of each node."""

    def __init__(self, module: Module, known: Mapping[int, Term]) -> None:
        self._module, self._graph, self._known = module, module.graph, known
        self.new: dict[int, int] = {}

    def tidy(self, kept: set[int]) -> None:
        """Of the stores that nothing reads, only those to the slots in `kept` stay."""
        module, graph = self._module, self._graph
        known = [term.node for term in self._known.values()]
        for nodes in (known, ir.computed_by(graph, module.statements())):
            for index in graph.needed(nodes):
                self.new[index] = self._node(index)
        module.rewrite(self._statement)
        before = None
        while (live := slots_read(module) | kept) != before:
            self._live = before = live
            module.rewrite(self._without_dead_stores)

    def _node(self, index: int) -> int:
        graph = self._graph
        kind, *rest = graph.nodes[index]
        if kind == "load":
            return self.new[self._known[rest[0]].node] if rest[0] in self._known else index
        if kind == "span" and not self._known.keys().isdisjoint(graph.slots_of(index)):
            return graph.array([self._node(graph.node("load", s)) for s in graph.slots_of(index)])
        if not (operands := [self.new[operand] for operand in graph.operands(index)]):
            return index
        zero = graph.constant(0.0)
        if kind == "equal" and operands[1] == zero and (tested := self._zeroed(rest[0])):
            return graph.node("finite", *(self.new[node] for node in tested))
        if kind == "dot" and len(operands) >= 2 * MIN_INNER:
            return graph.node("inner", graph.array(operands[::2]), graph.array(operands[1::2]))
        return graph.apply(kind, *operands) if kind in TABLE else graph.node(kind, *operands)

    def _zeroed(self, index: int, depth: int = 0) -> list[int]:
        """The terms of a sum in which each is times zero, which is how the IR tests for finite."""
        kind, *rest = self._graph.nodes[index]
        if kind == "add" and depth < MAX_ADDITIONS:
            first, second = (self._zeroed(operand, depth + 1) for operand in rest)
            return first + second if first and second else []
        zeroed = kind in ("multiply", "dot") and set(rest[1::2]) == {self._graph.constant(0.0)}
        return rest[::2] if zeroed else []

    def _statement(self, statement: Statement) -> list[Statement]:
        graph, new = self._graph, self.new
        match statement:
            case ir.Set(target):
                return [] if target in COUNTERS else [statement]
            case ir.Passive(body):
                return body
            case ir.If(ir.Multiple(index, period), body):
                return [ir.If(ir.Multiple(_whole(index), period), body)]
            case ir.If(Index() as index, body) if not _whole(index).terms:
                return body if _whole(index).offset > 0 else []
            case ir.If(int(condition), body) if new[condition] in graph.constants:
                return body if graph.constants[new[condition]] else []
        return [ir.with_nodes(graph, statement, new)]

    def _without_dead_stores(self, statement: Statement) -> list[Statement]:
        nodes = self._graph.nodes
        if isinstance(statement, ir.Assign):
            stores = [
                (place, value)
                for place, value in statement.stores
                if place != value and (nodes[place][0] != "load" or nodes[place][1] in self._live)
            ]
            return [ir.Assign(stores)] if stores else []
        if isinstance(statement, ir.CallFunction):
            return [statement] if self._module.functions[statement.function] else []
        is_empty = isinstance(statement, ir.COMPOUND) and not statement.body
        return [] if is_empty else [statement]


def _whole(index: Index) -> Index:
    """An index as it is when no step is cut into parts."""
    total = Index(index.offset)
    for name, multiple in index.terms:
        total += COUNTERS.get(str(name), Index.of(name)) * multiple
    return total
