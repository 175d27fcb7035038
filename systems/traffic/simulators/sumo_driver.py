"""Runs SUMO in this process, and gates the signals that let traffic cross between regions."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.sax import SAXException

from loopwright.compose.errors import DataError, SimulationError, import_extra
from loopwright.systems.traffic.simulators.driver import (
    Census,
    Pair,
    Roads,
    check_period,
    shortened,
)
from loopwright.systems.traffic.simulators.regions import check_covered, check_names

YELLOW = 3.0
"""Seconds of yellow after a green that a gate has cut short."""

# libsumo holds one simulation a process, and a second start silently resets the first.
_RUNNING = threading.Lock()


def survey(network: Path, regions: Mapping[str, int]) -> Roads:
    """The roads of a `.net.xml`. An edge not in the map is in the region of its first junction."""
    import networkx as nx

    net = _read_network(network)
    edges = net.getEdges()
    region = {
        e.getID(): regions.get(e.getID(), regions.get(e.getFromNode().getID())) for e in edges
    }
    check_names(regions, [*region, *(node.getID() for node in net.getNodes())], "edge or junction")
    check_covered([name for name, found in region.items() if found is None], "edges")
    graph = nx.DiGraph()
    graph.add_nodes_from(edge.getID() for edge in edges if edge.allows("passenger"))
    signalled: dict[Pair, dict[str, None]] = {}
    unsignalled: dict[str, None] = {}
    for edge in edges:
        for onward, connections in edge.getAllowedOutgoing("passenger").items():
            graph.add_edge(
                edge.getID(), onward.getID(), time=onward.getLength() / onward.getSpeed()
            )
            pair: Any = region[edge.getID()], region[onward.getID()]
            if pair[0] != pair[1]:
                if any(connection.getTLSID() for connection in connections):
                    signalled.setdefault(pair, {})[edge.getID()] = None
                else:
                    unsignalled[edge.getToNode().getID()] = None
    if unsignalled:
        warnings.warn(
            f"{network}: traffic crosses between regions ungated at {len(unsignalled)} junctions "
            f"with no signal ({', '.join([*unsignalled][:5])}). Add signals with netconvert "
            "--tls.set, or move the boundary.",
            stacklevel=2,
        )
    gates = {pair: tuple(names) for pair, names in signalled.items()}
    return Roads(graph, {name: index for name, index in region.items() if index is not None}, gates)


def _read_network(path: Path) -> Any:
    sumolib = import_extra("sumolib", "sumo")
    if not path.is_file():
        raise DataError(f"{path}: there is no such SUMO network file.")
    try:
        net = sumolib.net.readNet(str(path), lxml=False)
    except (SAXException, KeyError, ValueError) as error:
        raise DataError(f"{path} is not a SUMO network ({error}). Give a .net.xml.") from error
    if not net.getEdges():
        raise DataError(f"{path} has no edges. Give a .net.xml, as netconvert writes it.")
    return net


@contextmanager
def running(arguments: Sequence[str], roads: Roads) -> Iterator[SumoDriver]:
    """Start SUMO with these command-line arguments, and close it whatever happens."""
    sumo = import_extra("libsumo", "sumo")
    if sumo.isLoaded() or not _RUNNING.acquire(blocking=False):
        raise SimulationError(
            "SUMO is already running in this process, which can hold only one simulation. "
            "Close the other run, or use a process for each."
        )
    try:
        sumo.start(["sumo", *arguments])
        yield SumoDriver(sumo, roads)
    finally:
        try:
            sumo.close()
        finally:
            _RUNNING.release()


class GatedSignal:
    """A traffic light that repeats its program's cycle, with the boundary greens cut short."""

    def __init__(self, lights: Any, name: str, pairs: Mapping[int, Pair], now: float, step: float):
        program = lights.getProgram(name)
        logic = next(x for x in lights.getAllProgramLogics(name) if x.programID == program)
        lengths = [max(1, round(phase.duration / step)) for phase in logic.phases]
        self.name = name
        self._pairs = pairs
        self._yellow = round(YELLOW / step)
        self._plan = [p.state for p, n in zip(logic.phases, lengths, strict=True) for _ in range(n)]
        self._states = self._plan
        left = round((lights.getNextSwitch(name) - now) / step)
        self._position = sum(lengths[: lights.getPhase(name) + 1]) - left

    def gate(self, gates: Mapping[Pair, float]) -> None:
        columns = ["".join(column) for column in zip(*self._plan, strict=True)]
        for index, pair in self._pairs.items():
            columns[index] = gated_colours(columns[index], gates[pair], self._yellow)
        self._states = ["".join(row) for row in zip(*columns, strict=True)]

    def next_state(self) -> str:
        self._position += 1
        return self._states[(self._position - 1) % len(self._states)]


def gated_colours(colours: str, share: float, yellow: int) -> str:
    """One movement's colours over a cycle, when it keeps only `share` of its green."""
    green = [colour in "Gg" for colour in colours]
    kept = shortened(green, share)
    if kept == green:
        return colours
    clearing = [any(kept[(i - k - 1) % len(kept)] for k in range(yellow)) for i in range(len(kept))]
    return "".join(
        colour if keep or colour not in "Ggy" else "y" if clear else "r"
        for colour, keep, clear in zip(colours, kept, clearing, strict=True)
    )


class SumoDriver:
    """libsumo during one run."""

    def __init__(self, sumo: Any, roads: Roads) -> None:
        self._sumo = sumo
        self._region = roads.region
        self._size = max(roads.region.values()) + 1
        self._begin = sumo.simulation.getTime()
        self._step = sumo.simulation.getDeltaT()
        self._signals = list(self._boundary_signals(roads))
        self._shown: dict[str, str] = {}
        self._destination: dict[str, int] = {}
        self._totals = Census.empty(self._size)
        self._trips = 0

    def add_trip(self, route: Sequence[str], departure: float) -> None:
        name = f"loopwright.{self._trips}"
        self._trips += 1
        self._sumo.route.add(name, list(route))
        self._sumo.vehicle.add(
            name, name, depart=f"{self._begin + departure:.3f}", departLane="best"
        )

    def advance(self, duration: float, gates: Mapping[Pair, float]) -> None:
        check_period(duration, self._step)
        sumo = self._sumo
        for signal in self._signals:
            signal.gate(gates)
        for _ in range(round(duration / self._step)):
            for signal in self._signals:
                if (state := signal.next_state()) != self._shown.get(signal.name):
                    sumo.trafficlight.setRedYellowGreenState(signal.name, state)
                    self._shown[signal.name] = state
            sumo.simulationStep()
            for name in sumo.simulation.getDepartedIDList():
                self._destination[name] = self._region[sumo.vehicle.getRoute(name)[-1]]
            for name in sumo.simulation.getArrivedIDList():
                self._totals.completed[self._destination.pop(name)] += 1
            self._totals.teleports += sumo.simulation.getStartingTeleportNumber()

    def census(self) -> Census:
        vehicles, census = self._sumo.vehicle, Census.empty(self._size)
        census.completed, census.teleports = self._totals.completed.copy(), self._totals.teleports
        # The route also places a vehicle that is inside a junction or is being teleported.
        for name, destination in self._destination.items():
            edge = vehicles.getRoute(name)[vehicles.getRouteIndex(name)]
            census.driving[self._region[edge], destination] += 1
        for name in self._sumo.simulation.getPendingVehicles():
            route = vehicles.getRoute(name)
            census.waiting[self._region[route[0]], self._region[route[-1]]] += 1
        return census

    def _boundary_signals(self, roads: Roads) -> Iterator[GatedSignal]:
        lights, edge_of = self._sumo.trafficlight, self._sumo.lane.getEdgeID
        for name in lights.getIDList():
            pairs: dict[int, Any] = {}
            for index, movements in enumerate(lights.getControlledLinks(name)):
                for before, after, _ in movements:
                    pair = self._region.get(edge_of(before)), self._region.get(edge_of(after))
                    if pair in roads.gates:
                        pairs[index] = pair
            if pairs:
                yield GatedSignal(lights, name, pairs, self._begin, self._step)
