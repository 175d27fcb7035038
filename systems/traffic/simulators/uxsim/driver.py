"""Runs UXsim, and gates the links that cross between regions."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice, pairwise
from typing import Any

from loopwright.compose.errors import DiagramError
from loopwright.systems.traffic.simulators.driver import (
    METER_CYCLE,
    Census,
    Pair,
    Roads,
    Shares,
    check_period,
    shortened,
)
from loopwright.systems.traffic.simulators.regions import check_covered, check_names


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
    return Roads(graph, regions, gates, {link.name: link.number_of_lanes for link in world.LINKS})


class UXsimDriver:
    """A `uxsim.World` during one run."""

    def __init__(self, world: Any, roads: Roads) -> None:
        if world.finalized:
            raise DiagramError("the UXsim world has already run. Build a new one at each call.")
        self._world = world
        self._roads = roads
        self._home = {link.name: roads.region[link.start_node.name] for link in world.LINKS}
        self._totals = Census(roads.size)
        self._ended_on: Counter[str] = Counter()
        self._known = 0
        self._at_home: list[Any] = []
        self._under_way: list[tuple[Any, int, int]] = []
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
            route = self._entering(route, self._platoons[pair] // world.DELTAN)
            step = int(departure / world.DELTAT)
            vehicle = world.addVehicle(route[0], route[-1], step, departure_time_is_time_step=1)
            vehicle.enforce_route([graph[start][end]["link"] for start, end in pairwise(route)])

    def advance(self, duration: float, shares: Shares) -> None:
        world = self._world
        check_period(duration, world.DELTAT)
        if duration + world.T * world.DELTAT > world.TMAX:
            raise DiagramError(
                f"the UXsim world ends at {world.TMAX:g} s. Give it a tmax that covers the run."
            )
        for pair, links in self._gated.items():
            for link in links:
                kept = shortened(self._green[link.name], shares[pair, link.name])
                link.signal_group = _indices(kept)
        # `duration_t` would run one step too many. The half step guards against rounding down.
        world.exec_simulation(duration_t2=duration + world.DELTAT / 2)

    def census(self) -> Census:
        self._note_departures()
        platoon, region = self._world.DELTAN, self._roads.region
        running: list[Any] = []
        waiting: list[Any] = []
        present = []
        for trip in self._under_way:
            state = trip[0].state
            if state in ("run", "wait"):
                (running if state == "run" else waiting).append(trip)
                present.append(trip)
            else:
                self._note_end(trip[0], state)
        self._under_way = present
        census = copy.deepcopy(self._totals)
        for _, origin, destination in waiting:
            census.waiting[origin, destination] += platoon
        for vehicle, _, destination in running:
            here = self._home[vehicle.link.name]
            census.driving[here, destination] += platoon
            census.distance[here] += platoon * vehicle.x
        for link in self._world.LINKS if self._world.T else ():
            here, ahead = self._home[link.name], region[link.end_node.name]
            left = link.cum_departure[self._world.T - 1]
            census.distance[here] += left * link.length
            if here != ahead:
                census.crossed[here, ahead] += left - self._ended_on[link.name]
                census.queues[link.name] = link.num_vehicles_queue
        return census

    def _note_departures(self) -> None:
        vehicles, region = self._world.VEHICLES, self._roads.region
        candidates = [*self._at_home, *islice(vehicles.values(), self._known, None)]
        self._known, self._at_home = len(vehicles), []
        for vehicle in candidates:
            if vehicle.state == "home":
                self._at_home.append(vehicle)
            else:
                pair = region[vehicle.orig.name], region[vehicle.dest.name]
                self._totals.generated[pair] += self._world.DELTAN
                self._under_way.append((vehicle, *pair))

    def _note_end(self, vehicle: Any, state: str) -> None:
        """A trip ends on its last link, short of the signal: so it ends in that link's region."""
        platoon, origin, end = self._world.DELTAN, vehicle.orig.name, vehicle.dest.name
        if state == "abort":
            self._totals.removed += platoon
            return
        # The Python engine notes no choice for a trip of one link.
        chosen = getattr(vehicle, "route_next_link", None)
        last = chosen.name if chosen else self._roads.graph[origin].get(end, {}).get("link")
        self._ended_on[last] += platoon
        self._totals.completed[self._home.get(last, self._roads.region[end])] += platoon

    def _entering(self, route: Sequence[str], turn: int) -> Sequence[str]:
        """A route that only reaches its region's boundary, taken through the gate for one link."""
        region, end = self._roads.region, route[-1]
        onward = [node for node in self._roads.graph[end] if node not in route]
        if region[route[-2]] == region[end] or not onward:
            return route
        choices = [node for node in onward if region[node] == region[end]] or onward
        return [*route, choices[turn % len(choices)]]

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
