"""Proposing a region to protect: connected, around the congestion, and bounded by signals."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from loopwright.compose.errors import DataError
from loopwright.compose.support.arrays import Array, Indices
from loopwright.systems.traffic.simulators.sumo.city import PlainRun
from loopwright.systems.traffic.simulators.sumo.network import turns

# A turn with no signal costs this many signalled ones on a boundary.
UNSIGNALLED = 25
# The shares of the network, by distance from a centre, that are pulled inside and outside.
REACHES = [(near, near + gap) for near in (0.03, 0.1, 0.2, 0.35, 0.5) for gap in (0.05, 0.35)]
# How hard they are pulled, against the cost of a busy signalled turn.
PULLS = (1, 8)
# How many centres of delay are tried.
CENTRES = 3
# A centre is ranked by the delay on this share of the lanes, those nearest to it.
NEIGHBOURHOOD = 0.15
# The largest share of the lanes that a core may hold, so that traffic has room to wait outside.
MAX_CORE = 0.75
# The cost of a busy signalled turn. SciPy's maximum flow takes only whole numbers.
RESOLUTION = 100


@dataclass(frozen=True)
class Boundary:
    """What a region map does to a plain run.

    `crossings` counts the trips over any border, and `ungated` is the share of them that meets
    no signal. `delay` and `length` are each region's shares of the lost time and of the lanes.
    `held` is the share of each one's traffic that comes through a gate: the rest starts inside
    it, or crosses with no signal.
    """

    crossings: int
    ungated: float
    held: tuple[float, ...]
    delay: tuple[float, ...]
    length: tuple[float, ...]


class Streets:
    """A network's edges, joined by their turns, with the traffic of a plain run."""

    def __init__(self, net: Any, run: PlainRun) -> None:
        self.length = {e.getID(): e.getLength() * e.getLaneNumber() for e in net.getEdges()}
        self.delay = {edge: run.delay.get(edge, 0.0) for edge in self.length}
        self.turns = [
            (a.getID(), b.getID(), run.turns.get((a.getID(), b.getID()), 0), held)
            for a, b, held in turns(net)
        ]
        self.starts = run.starts
        self.graph = nx.Graph()
        busy = max(np.quantile([flow for *_, flow, _ in self.turns] or [0], 0.9), 1)
        for a, b, flow, held in self.turns:
            # A turn that nobody took in this run may be taken in another.
            cost = round(RESOLUTION * (0.05 + flow / busy)) * (1 if held else UNSIGNALLED)
            cost += self.graph.get_edge_data(a, b, {"capacity": 0})["capacity"]
            metres = (net.getEdge(a).getLength() + net.getEdge(b).getLength()) / 2
            self.graph.add_edge(a, b, capacity=cost, metres=metres)

    def boundary(self, region: Mapping[str, int]) -> Boundary:
        """The figures of a map that counts its regions from 0."""
        crossing = [turn for turn in self.turns if region[turn[0]] != region[turn[1]]]
        total = sum(flow for *_, flow, _ in crossing)
        ungated = sum(flow for *_, flow, held in crossing if not held)
        entries = np.zeros((2, max(region.values()) + 1))
        for _, edge, flow, held in crossing:
            entries[int(held), region[edge]] += flow
        for edge, flow in self.starts.items():
            entries[0, region.get(edge, 0)] += flow
        gated = tuple(entries[1] / np.maximum(entries.sum(axis=0), 1))
        delay, length = (
            np.bincount([region[edge] for edge in values], list(values.values()))
            / max(sum(values.values()), 1e-9)
            for values in (self.delay, self.length)
        )
        return Boundary(total, ungated / max(total, 1), gated, tuple(delay), tuple(length))

    def propose(self) -> dict[str, int]:
        """Each edge's region: 1 for the core, and 0 for the rest."""
        if not any(held and flow for *_, flow, held in self.turns):
            raise DataError(
                "no traffic passes a traffic light in this network, so nothing can be gated. "
                "Add signals with netconvert --tls.set."
            )
        parts = nx.connected_components(self.graph)
        main = self.graph.subgraph(max(parts, key=self._lost)).copy()
        cores = dict.fromkeys(core for cut in self._cuts(main) for core in self._tidied(main, cut))
        maps = [{edge: int(edge in core) for edge in self.length} for core in cores]
        scored = [(self._score(each), each) for each in maps if any(each.values())]
        score, best = max(scored, key=lambda pair: pair[0], default=(-np.inf, {}))
        if score == -np.inf:
            raise DataError(
                "no connected region around the congestion is entered at traffic lights. "
                "Give your own map with --regions."
            )
        return best

    def _score(self, region: Mapping[str, int]) -> float:
        """Much of the delay on little of the network, with its traffic coming through gates."""
        found = self.boundary(region)
        if not found.held[1] or found.length[1] > MAX_CORE:
            return -np.inf
        return (
            found.delay[1]
            * (1 + found.held[1])
            * (1 - found.ungated) ** 3
            / (found.length[1] + 0.3)
        )

    def _cuts(self, graph: nx.Graph) -> Iterator[set[str]]:
        """Minimum cuts between the edges near a centre of delay and those far from it."""
        edges = np.array(list(graph), dtype=object)
        costs = nx.to_scipy_sparse_array(graph, weight="capacity")
        for order, reached in self._centres(graph):
            share = dict(zip(order, reached, strict=True))
            distance = np.array([share[edge] for edge in edges])
            for (inner, outer), pull in itertools.product(REACHES, PULLS):
                near, far = distance <= max(inner, reached[0]), distance > outer
                yield set(edges[_near_side(costs, *(pull * RESOLUTION * x for x in (near, far)))])

    def _centres(self, graph: nx.Graph) -> list[tuple[NDArray[np.object_], Array]]:
        """For the best centres, the edges by distance and the share of the lanes up to each."""
        found = []
        for centre in sorted(graph, key=lambda edge: (-self.delay[edge], edge))[: 8 * CENTRES]:
            distances = nx.single_source_dijkstra_path_length(graph, centre, weight="metres")
            order = np.array(list(distances), dtype=object)
            reached = np.cumsum([self.length[edge] for edge in order])
            reached /= reached[-1]
            found.append((self._lost(order[reached <= NEIGHBOURHOOD]), order, reached))
        found.sort(key=lambda each: -each[0])
        return [(order, reached) for _, order, reached in found[:: len(found) // CENTRES or 1]]

    def _tidied(self, graph: nx.Graph, cut: set[str]) -> Iterator[frozenset[str]]:
        """The cut's most congested piece, with all that it cuts off from the rest of the city."""
        if cut:
            core = max(nx.connected_components(graph.subgraph(cut)), key=self._lost)
            rest = nx.connected_components(graph.subgraph(graph.nodes - core))
            for outside in sorted(rest, key=lambda part: (-len(part), min(part)))[:CENTRES]:
                yield frozenset(graph.nodes - outside)

    def _lost(self, edges: Iterable[str]) -> float:
        return sum(self.delay[edge] for edge in sorted(edges))


def _near_side(costs: sparse.csr_array, near: NDArray[np.int_], far: NDArray[np.int_]) -> Indices:
    """The nodes on the near side of the cheapest cut, when each is pulled to either side."""
    size = len(near)
    ends = sparse.csr_array((1, 1), dtype=int)
    blocks = [[costs, None, far[:, None]], [near[None, :], ends, None], [None, None, ends]]
    capacity = sparse.block_array(blocks, format="csr").astype(np.int32)
    capacity.indices, capacity.indptr = (
        capacity.indices.astype(np.int32),
        capacity.indptr.astype(np.int32),
    )
    spare = capacity - csgraph.maximum_flow(capacity, size, size + 1).flow
    reached = csgraph.breadth_first_order(spare > 0, size, return_predecessors=False)
    return reached[reached < size]
