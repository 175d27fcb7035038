"""Runs UXsim, and gates the links that cross between regions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from loopwright.compose.errors import DiagramError
from loopwright.systems.traffic.simulators.driver import (
    Census,
    Pair,
    Roads,
    check_period,
    shortened,
)
from loopwright.systems.traffic.simulators.regions import check_covered, check_names

METER_CYCLE = 60.0
"""The cycle, in seconds, of the meter that gates a boundary node with no signal."""


def survey(world: Any, regions: Mapping[str, int]) -> Roads:
    """The roads of a `uxsim.World`. A link is in the region of the node that it leaves."""
    import networkx as nx

    nodes = [node.name for node in world.NODES]
    check_names(regions, nodes, "node")
    check_covered([name for name in nodes if name not in regions], "nodes")
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    gates: dict[Pair, tuple[str, ...]] = {}
    for link in world.LINKS:
        start, end, time = link.start_node.name, link.end_node.name, link.length / link.u
        if not graph.has_edge(start, end) or time < graph[start][end]["time"]:
            graph.add_edge(start, end, time=time, link=link.name)
        if (pair := (regions[start], regions[end]))[0] != pair[1]:
            gates[pair] = (*gates.get(pair, ()), link.name)
    return Roads(graph, regions, gates)


class UXsimDriver:
    """A `uxsim.World` during one run."""

    def __init__(self, world: Any, roads: Roads) -> None:
        if world.finalized:
            raise DiagramError("the UXsim world has already run. Build a new one at each call.")
        self._world = world
        self._roads = roads
        self._size = max(roads.region.values()) + 1
        self._gated = {pair: [*map(world.get_link, names)] for pair, names in roads.gates.items()}
        self._green: dict[str, list[bool]] = {}
        self._platoons: dict[Pair, int] = {}
        for node in dict.fromkeys(
            link.end_node for links in self._gated.values() for link in links
        ):
            self._split_phases(node)
        world.finalize_scenario()

    def add_trip(self, route: Sequence[str], departure: float) -> None:
        world, region, graph = self._world, self._roads.region, self._roads.graph
        # UXsim moves platoons of DELTAN vehicles: every DELTAN-th trip stands for them all.
        pair = region[route[0]], region[route[-1]]
        self._platoons[pair] = self._platoons.get(pair, 0) + 1
        if self._platoons[pair] % world.DELTAN == 0:
            step = int(departure / world.DELTAT)
            vehicle = world.addVehicle(route[0], route[-1], step, departure_time_is_time_step=1)
            vehicle.enforce_route([graph[start][end]["link"] for start, end in pairwise(route)])

    def advance(self, duration: float, gates: Mapping[Pair, float]) -> None:
        world = self._world
        check_period(duration, world.DELTAT)
        if duration + world.T * world.DELTAT > world.TMAX:
            raise DiagramError(
                f"the UXsim world ends at {world.TMAX:g} s. Give it a tmax that covers the run."
            )
        for pair, links in self._gated.items():
            for link in links:
                link.signal_group = _indices(shortened(self._green[link.name], gates[pair]))
        # `duration_t` would run one step too many. The half step guards against rounding down.
        world.exec_simulation(duration_t2=duration + world.DELTAT / 2)

    def census(self) -> Census:
        census, region = Census.empty(self._size), self._roads.region
        platoon = self._world.DELTAN
        for vehicle in self._world.VEHICLES.values():
            state = vehicle.state
            if state == "run":
                here = region[vehicle.link.start_node.name]
                census.driving[here, region[vehicle.dest.name]] += platoon
            elif state == "wait":
                census.waiting[region[vehicle.orig.name], region[vehicle.dest.name]] += platoon
            elif state == "end":
                census.completed[region[vehicle.dest.name]] += platoon
        return census

    def _split_phases(self, node: Any) -> None:
        """Rewrite a signal as phases of one step each, so that a link can lose any of them."""
        step = self._world.DELTAT
        if len(node.signal) > 1:
            # UXsim holds each phase for one step more than its stated length.
            phases = [i for i, time in enumerate(node.signal) for _ in range(int(time / step) + 1)]
            now = phases.index(node.signal_phase) + int(node.signal_t / step)
            for link in node.inlinks.values():
                self._green[link.name] = [phase in link.signal_group for phase in phases]
        else:
            phases, now = [0] * max(2, round(METER_CYCLE / step)), 0
            self._green |= {name: [True] * len(phases) for name in node.inlinks}
        node.signal = [step / 2] * len(phases)
        node.signal_phase, node.signal_t = now, 0.0
        for link in node.inlinks.values():
            link.signal_group = _indices(self._green[link.name])


def _indices(flags: Sequence[bool]) -> list[int]:
    return [i for i, flag in enumerate(flags) if flag]
