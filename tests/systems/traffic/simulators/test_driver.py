import networkx as nx
import numpy as np
import pytest

from loopwright.compose import SimulationError
from loopwright.systems.traffic.simulators.driver import Roads, balanced, shortened
from loopwright.systems.traffic.simulators.sumo.signals import Meter, SignalSchedule
from loopwright.systems.traffic.simulators.trips import TripMaker


def test_a_green_that_spans_the_end_of_the_cycle_loses_its_own_end():
    assert shortened([True, True, False, True, True], 0.5) == [False, False, False, True, True]


def metered(colours, share, length=None):
    meter = Meter(yellow=2, cycle=10)
    return "".join(meter.colour(own, share, lambda: length) for own in colours)


@pytest.mark.parametrize(
    ("share", "expected"),
    [(1.0, "GGGGggyyrr"), (0.85, "GGGGgyyrrr"), (0.5, "GGGyyrrrrr"), (0.0, "rrrrrrrrrr")],
)
def test_a_shortened_green_ends_in_yellow(share, expected):
    assert metered("GGGGggyyrr", share, length=6) == expected


@pytest.mark.parametrize("share", [0.05, 0.3, 0.8])
def test_greens_of_unforeseen_length_keep_their_share_in_the_long_run(share):
    lengths = np.random.default_rng(0).integers(5, 10, 200)
    shown = metered("".join("G" * length + "yyrrr" for length in lengths), share)
    assert shown.count("G") == pytest.approx(share * lengths.sum(), rel=0.06)
    assert "Gr" not in shown and "Gyr" not in shown and "ry" not in shown


def test_a_movement_that_is_never_red_is_metered():
    assert metered("G" * 20, 0.5, length=10) == "GGGGGyyrrr" * 2


def test_a_timetable_repeats():
    timetable = SignalSchedule(((30.0, "day"),), 100.0)
    assert [t for t in range(250) if timetable.due(t, t + 1) == "day"] == [30, 130, 230]


@pytest.mark.parametrize(
    ("share", "queues", "lanes", "expected"),
    [
        (0.4, [2, 0], [1, 1], [0.6, 0.2]),
        (0.8, [99, 0], [1, 1], [1.0, 0.6]),
        (0.5, [8, 1], [2, 1], [0.625, 0.25]),
        (1.0, [9, 0], [1, 1], [1.0, 1.0]),
        (0.0, [9, 0], [1, 1], [0.0, 0.0]),
    ],
)
def test_a_balanced_gate_keeps_its_mean(share, queues, lanes, expected):
    assert balanced(share, queues, lanes) == pytest.approx(expected)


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
