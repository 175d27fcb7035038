import networkx as nx
import numpy as np
import pytest

from loopwright.compose import SimulationError
from loopwright.systems.traffic.simulators.driver import Roads, shortened
from loopwright.systems.traffic.simulators.sumo_driver import gated_colours
from loopwright.systems.traffic.simulators.trips import TripMaker


def test_a_green_that_spans_the_end_of_the_cycle_loses_its_own_end():
    assert shortened([True, True, False, True, True], 0.5) == [False, False, False, True, True]


@pytest.mark.parametrize(
    ("share", "expected"),
    [(1.0, "GGGGggyyrr"), (0.85, "GGGGgyyrrr"), (0.5, "GGGyyrrrrr"), (0.0, "rrrrrrrrrr")],
)
def test_a_shortened_green_ends_in_yellow(share, expected):
    assert gated_colours("GGGGggyyrr", share, yellow=2) == expected


def lattice():
    graph = nx.DiGraph(nx.relabel_nodes(nx.grid_2d_graph(4, 4), lambda p: f"{p[0]}{p[1]}"))
    nx.set_edge_attributes(graph, 1.0, "time")
    return Roads(graph, {name: int(name[0] > "1") for name in graph}, {})


def test_trips_follow_the_demand_on_varied_shortest_routes():
    roads = lattice()
    trips = list(TripMaker(roads, 0).draw(np.array([[0.0, 20.0], [0.0, 0.0]]), 300.0, 100.0))
    assert len(trips) == pytest.approx(2000, abs=4 * 2000**0.5)
    for route, departure in trips:
        assert 300 <= departure < 400
        assert (roads.region[route[0]], roads.region[route[-1]]) == (0, 1)
        assert nx.is_path(roads.graph, route)
        assert len(route) - 1 == nx.shortest_path_length(roads.graph, route[0], route[-1])
    assert len({tuple(r) for r, _ in trips if (r[0], r[-1]) == ("00", "33")}) > 3


@pytest.mark.parametrize("rate", [-1.0, 1e9, np.nan])
def test_impossible_demand_is_refused(rate):
    with pytest.raises(SimulationError, match="veh/s"):
        next(TripMaker(lattice(), 0).draw(np.full((2, 2), rate), 0.0, 60.0))


def test_demand_with_no_route_is_refused():
    roads = Roads(nx.DiGraph([("a", "b", {"time": 1.0})]), {"a": 0, "b": 1}, {})
    with pytest.raises(SimulationError, match="from region 2 to region 1"):
        next(TripMaker(roads, 0).draw(np.array([[0, 0], [1.0, 0]]), 0.0, 60.0))
