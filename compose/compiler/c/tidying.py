"""Rewriting a module so that its C is short and plain. No value changes.

It adds two nodes: `("finite", *terms)`, and `("inner", array, array)` for a long sum of products.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Index, Module, Statement
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.graph.operations import TABLE
from loopwright.compose.tracing.graph.terms import Term

MIN_INNER = 8
# Exported code takes whole steps, so a tick is a step.
COUNTERS = {"part": Index(0), "substeps": Index(1), "tick": Index.of("step")}


def statements(module: Module, names: list[str] | None = None) -> Iterator[Statement]:
    for name in module.reachable(names):
        yield from ir.walk(module.functions[name])


def roots(graph: Graph, body: Iterable[Statement]) -> list[int]:
    """The nodes that some statements compute."""
    found = []
    for statement in body:
        if isinstance(statement, ir.Assign):
            found += ir.roots_of(graph, statement.stores)
        elif isinstance(condition := getattr(statement, "condition", None), int):
            found.append(condition)
    return found


def slots_read(module: Module, names: list[str] | None = None) -> set[int]:
    """A region that is read by a computed index counts as a whole."""
    graph, found = module.graph, set()
    for index in graph.needed(roots(graph, statements(module, names))):
        kind, *rest = graph.nodes[index]
        if kind == "load":
            found.add(rest[0])
        elif kind == "span":
            found.update(graph.slots_of(index))
        elif kind == "item":
            found.update(region_of(module, rest[1].offset))
    return found


def region_of(module: Module, slot: int) -> range:
    regions = (range(first, first + count) for _, first, count in module.regions)
    return next((region for region in regions if slot in region), range(slot, slot + 1))


class Tidier:
    """`known` gives the terms that take the place of slots, and `new` what became of each node."""

    def __init__(self, module: Module, known: Mapping[int, Term]) -> None:
        self._module, self._graph, self._known = module, module.graph, known
        self.new: dict[int, int] = {}

    def tidy(self, kept: set[int]) -> None:
        """Of the stores that nothing reads, only those to the slots in `kept` stay."""
        module, graph = self._module, self._graph
        known = [term.node for term in self._known.values()]
        for nodes in (known, roots(graph, statements(module))):
            for index in graph.needed(nodes):
                self.new[index] = self._node(index)
        for name in module.reachable():
            module.functions[name] = ir.rewritten(module.functions[name], self._statement)
        before = None
        while (live := slots_read(module) | kept) != before:
            self._live = before = live
            for name in module.reachable():
                module.functions[name] = ir.rewritten(module.functions[name], self._alive)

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
        if kind == "add" and depth < MIN_INNER:
            first, second = (self._zeroed(operand, depth + 1) for operand in rest)
            return first + second if first and second else []
        zeroed = kind in ("multiply", "dot") and set(rest[1::2]) == {self._graph.constant(0.0)}
        return rest[::2] if zeroed else []

    def _statement(self, statement: Statement) -> list[Statement]:
        graph, new = self._graph, self.new
        match statement:
            case ir.Assign(stores):
                places = [
                    graph.node("at", new[graph.nodes[p][1]]) if graph.nodes[p][0] == "at" else p
                    for p, _ in stores
                ]
                return [ir.Assign([(p, new[v]) for p, (_, v) in zip(places, stores, strict=True)])]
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
            case ir.If(int(condition)) | ir.While(int(condition)):
                return [replace(statement, condition=new[condition])]
        return [statement]

    def _alive(self, statement: Statement) -> list[Statement]:
        nodes = self._graph.nodes
        if isinstance(statement, ir.Assign):
            stores = [
                (place, value)
                for place, value in statement.stores
                if place != value and (nodes[place][0] != "load" or nodes[place][1] in self._live)
            ]
            return [ir.Assign(stores)] if stores else []
        if isinstance(statement, ir.Call):
            return [statement] if self._module.functions[statement.function] else []
        return [statement] if getattr(statement, "body", True) else []


def _whole(index: Index) -> Index:
    total = Index(index.offset)
    for name, multiple in index.terms:
        total += COUNTERS.get(str(name), Index.of(name)) * multiple
    return total
