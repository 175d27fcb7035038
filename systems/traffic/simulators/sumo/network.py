"""A SUMO network's roads, and which of its turns a signal can hold."""

from __future__ import annotations

import gzip
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.sax import SAXException

from loopwright.compose.errors import DataError, import_extra
from loopwright.systems.traffic.simulators.driver import Pair, Roads
from loopwright.systems.traffic.simulators.regions import check_covered, check_names

# Lanes for these alone carry no road traffic to gate.
OFF_ROAD = {"pedestrian", "wheelchair", "ship", "cable_car", "aircraft", "drone", "container"}
RAILWAY = {"rail", "rail_urban", "rail_electric", "rail_fast", "subway"}


def read_network(path: Path) -> Any:
    """A `.net.xml`, as sumolib reads it."""
    sumolib = import_extra("sumolib", "sumo")
    if not path.is_file():
        raise DataError(f"{path}: there is no such SUMO network file.")
    try:
        net = sumolib.net.readNet(str(path), lxml=False)
    except (SAXException, LookupError, ValueError, EOFError, gzip.BadGzipFile) as error:
        raise DataError(f"{path} is not a SUMO network ({error}). Give a .net.xml.") from error
    if not net.getEdges():
        raise DataError(f"{path} has no edges. Give a .net.xml, as netconvert writes it.")
    return net


def turns(net: Any) -> Iterator[tuple[Any, Any, bool]]:
    """Each turn that road vehicles may take, and whether traffic lights hold all its lanes."""
    for edge in net.getEdges():
        lights = edge.getToNode().getType().startswith("traffic_light")
        for onward, connections in edge.getOutgoing().items():
            if driven := [each for each in connections if _carries_traffic(each)]:
                yield edge, onward, lights and all(each.getTLSID() for each in driven)


def _carries_traffic(connection: Any) -> bool:
    before, after = connection.getFromLane(), connection.getToLane()
    return bool((before.getPermissions() & after.getPermissions()) - OFF_ROAD - RAILWAY)


def edge_regions(net: Any, regions: Mapping[str, int]) -> dict[str, int]:
    """Each edge's region, from a map of edges, of the junctions that they leave, or of both."""
    starts = {edge.getID(): edge.getFromNode().getID() for edge in net.getEdges()}
    nodes = {node.getID() for node in net.getNodes()}
    check_names(regions, [*starts, *sorted(nodes)], "edge or junction")
    named = regions.keys()
    # Edges and junctions may share names, so the map as a whole says which it means.
    if named >= starts.keys() and not (named <= nodes and len(named) > len(starts)):
        by_edge = {edge: regions[edge] for edge in starts}
        either = named <= nodes and named >= set(starts.values())
        if either and by_edge != {edge: regions[node] for edge, node in starts.items()}:
            warnings.warn(
                "each name in the region map is both an edge and a junction. They were read as "
                "edges: if you meant junctions, give each edge its junction's region.",
                stacklevel=2,
            )
        return by_edge
    unclear = sorted(named & starts.keys() & nodes)
    if unclear and not named <= nodes:
        raise DataError(
            f"the region map mixes edges and junctions, and {unclear[0]!r} names one of each. "
            "List every edge, or only junctions."
        )
    own = {} if named <= nodes else regions
    check_covered([e for e, node in starts.items() if e not in own and node not in named], "edges")
    return {edge: own[edge] if edge in own else regions[node] for edge, node in starts.items()}


def survey(network: Path, regions: Mapping[str, int]) -> Roads:
    """The roads of a `.net.xml`, with a warning if some traffic can cross past every gate."""
    import networkx as nx

    net = read_network(network)
    region = edge_regions(net, regions)
    graph = nx.DiGraph()
    graph.add_nodes_from(edge.getID() for edge in net.getEdges() if edge.allows("passenger"))
    for edge in net.getEdges():
        for onward in edge.getAllowedOutgoing("passenger"):
            time = onward.getLength() / onward.getSpeed()
            graph.add_edge(edge.getID(), onward.getID(), time=time)
    signalled: dict[Pair, dict[str, None]] = {}
    unsignalled: dict[str, None] = {}
    for edge, onward, held in turns(net):
        pair = region[edge.getID()], region[onward.getID()]
        if pair[0] != pair[1]:
            if any(connection.getTLSID() for connection in edge.getOutgoing()[onward]) and (
                edge.getToNode().getType().startswith("traffic_light")
            ):
                signalled.setdefault(pair, {})[edge.getID()] = None
            if not held:
                unsignalled[edge.getToNode().getID()] = None
    if unsignalled:
        warnings.warn(
            f"{network}: traffic crosses between regions ungated at {len(unsignalled)} junctions "
            f"with no signal ({', '.join([*unsignalled][:5])}). Add signals with netconvert "
            "--tls.set, or move the boundary.",
            stacklevel=2,
        )
    gates = {pair: tuple(names) for pair, names in signalled.items()}
    lanes = {name: net.getEdge(name).getLaneNumber() for names in gates.values() for name in names}
    return Roads(graph, region, gates, lanes)
