"""Giving blocks their optional feedthrough, as an FMU that initialises on its first input has."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from loopwright.compose.model.node import Node


def make_eager(
    nodes: dict[str, Node], drivers: Mapping[str, str], open_inputs: Collection[str]
) -> None:
    """Put each block's `_lw_eager()` in its place, where that closes no algebraic loop.

    Nor is it done behind an exposed input, which a stepped run sets after it has read the outputs.
    """
    for path, node in nodes.items():
        if (eager := node.block._lw_eager()) is not node.block:
            sources = _direct_sources(nodes, drivers, path)
            own = {f"{path}.{name}" for name in node.outputs}
            if sources.isdisjoint(open_inputs) and sources.isdisjoint(own):
                nodes[path] = Node(path, eager)


def _direct_sources(nodes: Mapping[str, Node], drivers: Mapping[str, str], path: str) -> set[str]:
    """The ports whose values reach a block's inputs at the same instant."""
    import networkx as nx

    graph = nx.DiGraph([(source, target) for target, source in drivers.items()])
    graph.add_edges_from(
        (f"{call.path}.{read}", f"{call.path}.{given}")
        for node in nodes.values()
        for call in node.output_calls
        for read in call.reads
        for given in call.gives
    )
    inputs = [f"{path}.{name}" for name in nodes[path].inputs]
    graph.add_nodes_from(inputs)
    return set(inputs).union(*(nx.ancestors(graph, port) for port in inputs))
