"""Activity analysis: which slots depend on some parameters and also affect a result."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Module, Statement
from loopwright.compose.tracing.graph.derivatives import differentiable_operands

# A node of the graph, ("slot", number), or the map of a `Reversible`.
Vertex = Hashable
# All the delays' buffers count as one slot.
BUFFERS = ("slot", "buffers")


class Activity:
    """The data flow in the function `entry`, with no regard to the order of its statements."""

    def __init__(self, module: Module, entry: str, result: int) -> None:
        self._graph = graph = module.graph
        # For each vertex, those that it is made from, differentiably and through a flat operation.
        smooth: dict[Vertex, list[Vertex]] = {}
        self._flat: dict[Vertex, list[Vertex]] = {}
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
                smooth[index] = [*differentiable_operands(graph, index)]
            if len(smooth[index]) < len(operands):
                self._flat[index] = [*operands]
        self._onward: dict[Vertex, list[Vertex]] = {}
        for vertex, sources in smooth.items():
            for source in sources:
                self._onward.setdefault(source, []).append(vertex)
        self._useful = _reach([result], smooth)
        self._relevant = _reach([result], smooth | self._flat)

    def vertex(self, place: int) -> Vertex:
        kind, *rest = self._graph.nodes[place]
        return ("slot", rest[0]) if kind == "load" else BUFFERS if kind == "at" else None

    def active(self, slots: Iterable[int]) -> set[Vertex]:
        """The vertices on a differentiable path from these slots to the result."""
        return _reach([("slot", slot) for slot in slots], self._onward) & self._useful

    def blockers(self, slots: Iterable[int]) -> list[int]:
        """The `switches` of these slots, if they reach the result in no other way."""
        varied = _reach([("slot", slot) for slot in slots], self._onward)
        if not varied.isdisjoint(self._useful):
            return []
        return self._switches(varied)

    def switches(self, slots: Iterable[int]) -> list[int]:
        """The flat operations, such as comparisons, by which these slots reach the result."""
        return self._switches(_reach([("slot", slot) for slot in slots], self._onward))

    def _switches(self, varied: set[Vertex]) -> list[int]:
        reached = (node for node, sources in self._flat.items() if not varied.isdisjoint(sources))
        return [node for node in reached if isinstance(node, int) and node in self._relevant]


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


def _reach(starts: Sequence[Vertex], edges: Mapping[Vertex, list[Vertex]]) -> set[Vertex]:
    found, pending = set(starts), list(starts)
    while pending:
        for vertex in edges.get(pending.pop(), ()):
            if vertex not in found:
                found.add(vertex)
                pending.append(vertex)
    return found
