"""Loop-invariant code motion: what depends only on parameters leaves the time loop."""

from __future__ import annotations

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Module, Statement


class Steadiness:
    """Whether a node stays the same through a run: `steady(node)`.

    It does if it reads only slots of the layout that no statement of `module` stores to.
    """

    def __init__(self, module: Module) -> None:
        self._graph = graph = module.graph
        self._written: set[int] = set()
        for body in module.functions.values():
            for statement in ir.walk(body):
                if isinstance(statement, ir.Assign):
                    places = (graph.nodes[place] for place, _ in statement.stores)
                    self._written.update(place[1] for place in places if place[0] == "load")
        # No work space is steady, as some of it is written by a computed index.
        self._first_scratch = module.first_scratch
        self._known: list[bool] = []

    def __call__(self, index: int) -> bool:
        known, graph = self._known, self._graph
        for node in graph.nodes[len(known) :]:
            kind = node[0]
            if kind == "load":
                known.append(0 <= node[1] < self._first_scratch and node[1] not in self._written)
            elif kind == "span":
                slots = graph.slots_of(len(known))
                inside = all(0 <= end < self._first_scratch for end in (slots[0], slots[-1]))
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
    statements = (s for name in names for s in ir.walk(module.functions[name]))
    roots = ir.computed_by(graph, statements)
    found = {root for root in roots if steady(root)}
    for index in graph.needed(roots):
        if not steady(index):
            found.update(operand for operand in graph.operands(index) if steady(operand))
    swaps, stores = {}, []
    for index in sorted(found):
        if not (operands := graph.operands(index)):
            continue
        is_array = graph.nodes[index][0] == "array"
        items = operands if is_array else (index,)
        first = module.reserve("steady", len(items))
        stores += [(graph.node("load", first + i), item) for i, item in enumerate(items)]
        swaps[index] = graph.node("span", first, len(items), 1) if is_array else stores[-1][0]
    if not swaps:
        return
    new = dict(zip(roots, ir.substituted(graph, roots, swaps), strict=True))

    def change(statement: Statement) -> list[Statement]:
        return [ir.with_nodes(graph, statement, new)]

    for name in names:
        module.functions[name] = ir.rewritten(module.functions[name], change)
    module.functions[into] = [ir.Assign(stores), *module.functions[into]]
