"""Taking out of the time loop whatever depends only on parameters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Module, Statement
from loopwright.compose.tracing.graph.nodes import Graph


class Steadiness:
    """Whether a node stays the same through a run: `steady(node)`.

    `changing` are the slots that are written in any other way than by name in `module`.
    """

    def __init__(self, module: Module, changing: Iterable[int] = ()) -> None:
        self._graph = graph = module.graph
        self._written = set(changing)
        for body in module.functions.values():
            for statement in ir.walk(body):
                if isinstance(statement, ir.Assign):
                    places = (graph.nodes[place] for place, _ in statement.stores)
                    self._written.update(place[1] for place in places if place[0] == "load")
        # Past the layout, all slots are work space, some of it written by a computed index.
        self._first_scratch = module.regions[0][1] if module.regions else module.size
        self._known: list[bool] = []

    def __call__(self, index: int) -> bool:
        known, graph = self._known, self._graph
        for node in graph.nodes[len(known) :]:
            kind = node[0]
            if kind == "load":
                known.append(0 <= node[1] < self._first_scratch and node[1] not in self._written)
            elif kind == "span":
                slots = graph.slots_of(len(known))
                inside = (
                    min(slots[0], slots[-1]) >= 0 and max(slots[0], slots[-1]) < self._first_scratch
                )
                known.append(inside and self._written.isdisjoint(slots))
            elif kind in ("item", "count", "at", "jump"):
                known.append(False)
            else:
                known.append(kind in ("constant", "table") or all(map(known.__getitem__, node[1:])))
        return known[index]


def hoist(module: Module, steady: Steadiness, into: str) -> None:
    """Compute each steady expression once, at the start of the function `into`."""
    graph = module.graph
    names = [name for name in module.reachable() if name != into]
    roots = [
        root for name in names for s in ir.walk(module.functions[name]) for root in _roots(graph, s)
    ]
    found = {root for root in roots if steady(root)}
    for index in graph.needed(roots):
        if not steady(index):
            found.update(operand for operand in graph.operands(index) if steady(operand))
    swaps, stores = {}, []
    for index in sorted(found):
        if not (operands := graph.operands(index)):
            continue
        items = operands if graph.nodes[index][0] == "array" else (index,)
        first = module.reserve("steady", len(items))
        stores += [(graph.node("load", first + i), item) for i, item in enumerate(items)]
        is_array = graph.nodes[index][0] == "array"
        swaps[index] = graph.node("span", first, len(items), 1) if is_array else stores[-1][0]
    if not swaps:
        return
    new = dict(zip(roots, ir.substituted(graph, roots, swaps), strict=True))

    def change(statement: Statement) -> list[Statement]:
        if isinstance(statement, ir.Assign):
            return [ir.Assign([(place_of(place), new[value]) for place, value in statement.stores])]
        if isinstance(statement, ir.If | ir.While) and isinstance(statement.condition, int):
            return [replace(statement, condition=new[statement.condition])]
        return [statement]

    def place_of(place: int) -> int:
        node = graph.nodes[place]
        return graph.node("at", new[node[1]]) if node[0] == "at" else place

    for name in names:
        module.functions[name] = ir.rewritten(module.functions[name], change)
    module.functions[into] = [ir.Assign(stores), *module.functions[into]]


def _roots(graph: Graph, statement: Statement) -> list[int]:
    if isinstance(statement, ir.Assign):
        return ir.roots_of(graph, statement.stores)
    condition = getattr(statement, "condition", None)
    return [condition] if isinstance(condition, int) else []
