"""The order of the output methods, and the groups of them that form loops."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from loopwright.compose.model.node import DELAYED, Call, Node

if TYPE_CHECKING:
    import networkx as nx


@dataclass(eq=False)
class Loop:
    """Calls that need each other's results. `cycle` has the ports on one way round.

    `stages` lists the calls to make, each with a mask for each result: the elements that are known
    by then, or `None` for all. If no element needs itself, that gives every signal. Otherwise it
    gives new values of the signals `tears` from trial ones, for Newton's method.
    """

    calls: list[Call]
    cycle: tuple[str, ...]
    graph: nx.DiGraph
    stages: list[tuple[Call, list[Any]]] = field(default_factory=list)
    tears: list[str] = field(default_factory=list)

    @property
    def ports(self) -> str:
        return " -> ".join([*self.cycle, self.cycle[0]])

    def tear(self) -> None:
        """Cut outputs until no cycle is left: greedily, by in-degree times out-degree."""
        import networkx as nx

        graph = self.graph.copy()
        while cycles := _cycles(graph):
            for group in cycles:
                inner = graph.subgraph(group)
                cut = max(sorted(group), key=lambda i: inner.in_degree(i) * inner.out_degree(i))
                for _, reader, signals in list(inner.out_edges(cut, data="signals")):
                    self.tears += [signal for signal in signals if signal not in self.tears]
                    graph.remove_edge(cut, reader)
        ordered = (graph.nodes[i]["call"] for i in nx.lexicographical_topological_sort(graph))
        self.stages = [(call, [None] * len(call.gives)) for call in ordered]


def schedule_of(nodes: Mapping[str, Node], drivers: Mapping[str, str]) -> list[Call | Loop]:
    """The output calls and the readings of delays, each after those that it needs."""
    import networkx as nx

    calls = [call for node in nodes.values() for call in node.delay_calls + node.output_calls]
    producer = {f"{c.path}.{name}": i for i, c in enumerate(calls) for name in c.gives}
    graph = nx.DiGraph()
    graph.add_nodes_from((index, {"call": call}) for index, call in enumerate(calls))
    for index, call in enumerate(calls):
        for name in call.reads:
            target = f"{call.path}.{name}"
            source = drivers.get(target, target)
            if source in producer:
                if not graph.has_edge(producer[source], index):
                    graph.add_edge(producer[source], index, wire=(source, target), signals=[])
                graph.edges[producer[source], index]["signals"].append(source)
    items: list[Call | Loop] = [*calls]
    if not nx.is_directed_acyclic_graph(graph):
        for group in _cycles(graph):
            first, inner = min(group), graph.subgraph(group).copy()
            cycle = [port for e in nx.find_cycle(inner, first) for port in inner.edges[e]["wire"]]
            members = [calls[index] for index in nx.dfs_preorder_nodes(inner, first)]
            items[first] = Loop(members, tuple(cycle), inner)
            before = {i for member in group for i in graph.predecessors(member)} - group
            after = {i for member in group for i in graph.successors(member)} - group
            graph.remove_nodes_from(group)
            graph.add_node(first)
            graph.add_edges_from([*((i, first) for i in before), *((first, i) for i in after)])
    return [items[index] for index in nx.lexicographical_topological_sort(graph)]


def output_calls(schedule: list[Call | Loop]) -> list[Call]:
    calls = (
        call for item in schedule for call in (item.calls if isinstance(item, Loop) else [item])
    )
    return [call for call in calls if call.method != DELAYED]


def _cycles(graph: nx.DiGraph) -> list[set[int]]:
    import networkx as nx

    groups = nx.strongly_connected_components(graph)
    return [group for group in groups if len(group) > 1 or graph.has_edge(*[min(group)] * 2)]
