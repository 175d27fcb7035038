import networkx as nx
import numpy as np
import pytest

from loopwright.blocks import Constant
from loopwright.compose import Diagram, simulate
from loopwright.systems.traffic import CubicMFD, MFDPlant, Network

RING = [(1, 2), (2, 3), (3, 4), (4, 1)]


def totals_over_time(network, demand, engine):
    """Regional totals under open gates, where a vehicle stays 100 s in a region on average."""
    size = network.size
    d = Diagram()
    d.add("plant", MFDPlant([CubicMFD(0, 0, 0.01)] * size, np.zeros(size**2), network=network))
    d.connect(d.add("u", Constant(np.ones(len(network.gates)))).y, "plant.u")
    d.connect(d.add("q", Constant(demand.ravel())).y, "plant.q")
    return simulate(d, 3000, 20, engine=engine)["plant.total"]


@pytest.mark.parametrize(
    "splits, totals",
    [
        ((), [100, 50, 100, 50]),
        ([(1, 3, 2, 0.8), (1, 3, 4, 0.2)], [100, 80, 100, 20]),
        ([(1, 3, 4, 1.0)], [100, 0, 100, 100]),
    ],
)
def test_through_traffic_loads_regions_by_littles_law(splits, totals, engine):
    demand = np.zeros((4, 4))
    demand[0, 2] = 1.0
    reached = totals_over_time(Network(RING, splits=splits), demand, engine)[-1]
    np.testing.assert_allclose(reached, totals, atol=1e-6)


def test_a_full_border_passes_its_capacity_and_the_rest_piles_up(engine):
    totals = totals_over_time(Network(capacity=[0.4, 9]), np.array([0.0, 1, 0, 0]), engine)
    assert totals[-1, 1] == pytest.approx(0.4 * 100)
    assert totals[-1, 0] - totals[-2, 0] == pytest.approx((1 - 0.4) * 20)


def test_gates_are_ordered_alike_however_the_borders_are_given():
    for borders in ([(1, 2), (2, 3)], [(3, 2), (2, 1), (1, 2)], nx.path_graph([3, 2, 1])):
        assert Network(borders).gate_labels() == ("u12", "u21", "u23", "u32")


def test_labels_stay_distinct_beyond_nine_regions():
    labels = Network(nx.path_graph(range(1, 13))).pair_labels("n")
    assert len(set(labels)) == 144
    assert labels[10] == "n1_11"
