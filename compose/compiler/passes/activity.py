"""Which slots carry a slope from some parameters to a result."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Module, Statement
from loopwright.compose.tracing.graph.derivatives import carriers

# All the delays' buffers count as one slot.
BUFFERS = ("slot", "buffers")


class Activity:
    """The flow of values in the function `entry`, whatever their order.

    A vertex is a node of the graph, or ("slot", number).
    """

    def __init__(self, module: Module, entry: str, result: int) -> None:
        self._graph = graph = module.graph
        # For each vertex, those that it is made from, with a slope and with none.
        smooth: dict[Any, list[Any]] = {}
        self._flat: dict[Any, list[Any]] = {}
        roots = [result]
        for statement in _active_statements(module, [ir.CallFunction(entry)], set()):
            if isinstance(statement, ir.Assign):
                for place, value in statement.stores:
                    smooth.setdefault(self.vertex(place), []).append(value)
                    roots.append(value)
            elif isinstance(statement, ir.Reversible):
                smooth[id(statement), "map"] = [("slot", slot) for slot in statement.reads]
                smooth |= {("slot", slot): [(id(statement), "map")] for slot in statement.writes}
        for index in graph.needed(roots):
            kind, operands = graph.nodes[index][0], graph.operands(index)
            if kind == "span":
                smooth[index] = [("slot", slot) for slot in graph.slots_of(index)]
            elif kind in ("load", "at"):
                smooth[index] = [self.vertex(index)]
            else:
                smooth[index] = [*carriers(graph, index)]
            if len(smooth[index]) < len(operands):
                self._flat[index] = [*operands]
        self._onward: dict[Any, list[Any]] = {}
        for vertex, sources in smooth.items():
            for source in sources:
                self._onward.setdefault(source, []).append(vertex)
        self._useful = _reach([result], smooth)
        self._relevant = _reach([result], smooth | self._flat)

    def vertex(self, place: int) -> Any:
        kind, *rest = self._graph.nodes[place]
        return ("slot", rest[0]) if kind == "load" else BUFFERS if kind == "at" else None

    def active(self, slots: Iterable[int]) -> set[Any]:
        """The vertices on a smooth way from these slots to the result."""
        return _reach([("slot", slot) for slot in slots], self._onward) & self._useful

    def blockers(self, slots: Iterable[int]) -> list[int]:
        """If these slots reach the result only through operations with no slope: the first such."""
        varied = _reach([("slot", slot) for slot in slots], self._onward)
        if not varied.isdisjoint(self._useful):
            return []
        return self._switches(varied)

    def switches(self, slots: Iterable[int]) -> list[int]:
        """The operations with no slope by which these slots also reach the result."""
        return self._switches(_reach([("slot", slot) for slot in slots], self._onward))

    def _switches(self, varied: set[Any]) -> list[int]:
        ways = self._flat.items()
        return [
            node
            for node, sources in ways
            if node in self._relevant and not varied.isdisjoint(sources)
        ]


def _active_statements(
    module: Module, body: list[Statement], seen: set[str]
) -> Iterator[Statement]:
    for statement in body:
        yield statement
        if isinstance(statement, ir.If | ir.While):
            yield from _active_statements(module, statement.body, seen)
        elif isinstance(statement, ir.CallFunction) and statement.function not in seen:
            seen.add(statement.function)
            yield from _active_statements(module, module.functions[statement.function], seen)


def _reach(starts: list[Any], edges: Mapping[Any, list[Any]]) -> set[Any]:
    found, pending = set(starts), list(starts)
    while pending:
        for vertex in edges.get(pending.pop(), ()):
            if vertex not in found:
                found.add(vertex)
                pending.append(vertex)
    return found
