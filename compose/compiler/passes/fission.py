"""Loop fission: cutting assignments at their slow functions, to hide those functions' latency.

Lanes are worked through a vector at a time, and a processor looks only so far ahead. It overlaps
the vectors of three short loops, but not those of one long chain through a `tanh`.
"""

from __future__ import annotations

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Module, Statement

# The functions that `llvm/elementary.py` writes as long chains of dependent instructions.
SLOW = frozenset(["exp", "expm1", "log", "tanh", "sin", "cos"])
# Smaller assignments overlap as they are, and larger ones are rolled into loops.
SIZES = range(20, 400)


def split_at_slow_functions(module: Module) -> None:
    graph = module.graph

    def stored(nodes: list[int]) -> tuple[ir.Assign, dict[int, int]]:
        """The statement that stores these nodes, and the load that then stands for each."""
        first = module.reserve("between", len(nodes))
        places = {node: graph.node("load", first + i) for i, node in enumerate(nodes)}
        return ir.Assign([(place, node) for node, place in places.items()]), places

    def split(statement: Statement) -> list[Statement]:
        if not isinstance(statement, ir.Assign):
            return [statement]
        roots = [value for _, value in statement.stores]
        needed = graph.needed(roots)
        if len(needed) not in SIZES:
            return [statement]
        slow, later = [], set[int]()
        for index in needed:
            if not later.isdisjoint(graph.operands(index)):
                later.add(index)
            elif graph.nodes[index][0] in SLOW:
                slow.append(index)
                later.add(index)
        if not slow:
            return [statement]
        arguments = [operand for index in slow for operand in graph.operands(index)]
        computed = filter(graph.operands, graph.needed(arguments))
        early = {index for index in computed if graph.nodes[index][0] != "array"}
        shared = early.intersection(graph.needed(roots, stop=early.union(slow)))
        before, swaps = stored(sorted(shared | early.intersection(arguments)))
        functions, results = stored(ir.substituted(graph, slow, swaps))
        swaps |= dict(zip(slow, results.values(), strict=True))
        places = [place for place, _ in statement.stores]
        rest = ir.Assign([*zip(places, ir.substituted(graph, roots, swaps), strict=True)])
        after = [functions, *split(rest)]
        return [before, *after] if before.stores else after

    module.rewrite(split)
