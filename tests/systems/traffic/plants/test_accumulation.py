from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from loopwright.blocks import Constant, Product
from loopwright.compose import Diagram, DiagramError, simulate, verify
from loopwright.systems import traffic
from loopwright.systems.traffic import CubicMFD, MFDPlant, Network, equilibrium, load_scenario
from loopwright.systems.traffic.studies.properties import loop_properties, search_options

TWO = [CubicMFD()] * 2


def run(plant, u, q, t_end=3600, **options):
    d = Diagram()
    d.add("plant", plant)
    d.connect(d.add("u", Constant(u)).y, "plant.u")
    d.connect(d.add("q", Constant(q)).y, "plant.q")
    return simulate(d, t_end, 10, **options)


def test_the_plant_follows_the_papers_equations(engine):
    u, q, start = [0.6, 0.4], np.array([1.2, 1.6, 1.0, 1.4]), [450, 1050, 1750, 750]

    def paper(t, n):
        totals = np.repeat([n[0] + n[1], n[2] + n[3]], 2)
        m = n / totals * np.polyval([1.4877e-7, -2.9815e-3, 15.0912, 0], totals) / 3600
        return q + np.array([u[1] * m[2] - m[0], -u[0] * m[1], -u[1] * m[2], u[0] * m[1] - m[3]])

    exact = solve_ivp(paper, (0, 3600), start, rtol=1e-11).y[:, -1]
    plant = MFDPlant(TWO, start)
    np.testing.assert_allclose(run(plant, u, q, engine=engine)["plant.n"][-1], exact, rtol=1e-7)
    np.testing.assert_allclose(
        plant.drift(exact, q) + plant.input_matrix(exact) @ u, paper(0, exact)
    )


def test_an_empty_city_stays_empty_and_a_jammed_one_queues(engine):
    assert not run(MFDPlant(TWO, [0] * 4), [1, 1], [0] * 4, engine=engine)["plant.n"].any()
    jammed = run(MFDPlant(TWO, [0, 1e4, 1e4, 0]), [1, 1], [1] * 4, 100, engine=engine)
    np.testing.assert_allclose(jammed["plant.queue"][-1], 100)
    assert jammed["plant.time_spent"][-1] == pytest.approx(2e4 * 100 + 2 * 100**2)


@pytest.mark.parametrize(
    "mfd, critical, capacity",
    [
        (CubicMFD(), 3392, 6.303),
        (CubicMFD(scale=0.5), 3392, 3.1516),
        (traffic.ParabolicMFD(6000, 8000, trip_length=2000), 4000, 3),
        (traffic.TrapezoidalMFD(5, 2000, 9000), 2000, 5),
        (traffic.TrapezoidalMFD(5, 2000, 9000, end=4000), 2000, 5),
        (traffic.TabulatedMFD([0, 1000, 3000, 8000], [0, 3, 4, 0]), 3000, 4),
        (traffic.TabulatedMFD([1000, 3000, 8000], [3, 4, 0]), 3000, 4),
        (traffic.FunctionMFD(lambda n: 0.005 * n * np.exp(-n / 2000), 9000), 2000, 10 / np.e),
    ],
)
def test_each_shape_peaks_where_it_should_and_compiles(mfd, critical, capacity):
    assert (mfd.critical, mfd.capacity) == pytest.approx((critical, capacity), rel=1e-4)
    assert mfd.rate(0.0) == pytest.approx(mfd(0.01) / 0.01, rel=1e-4)
    result = run(MFDPlant([mfd, mfd], [0] * 4), [1, 1], [0.3] * 4, 36000)
    assert result.engine_reason == "every block was traced"
    assert mfd(result["plant.total"][-1, 0]) == pytest.approx(0.9)


def test_equilibria_hold_on_a_graph_with_splits_and_capacities():
    ring = nx.relabel_nodes(nx.cycle_graph(4), lambda i: i + 1)
    network = Network(ring, splits=[(1, 3, 2, 0.8), (1, 3, 4, 0.2)], capacity=[0.6, *[5] * 7])
    q = np.full(16, 0.2)
    plant = MFDPlant([CubicMFD()] * 4, np.zeros(16), network=network)
    point = equilibrium(plant, [1500, 1200, 1000, 1400], q)
    result = run(replace(plant, x0=point.n), point.u, q, engine="python")
    np.testing.assert_allclose(result["plant.total"][-1], [1500, 1200, 1000, 1400])
    np.testing.assert_allclose(result["plant.completion"][-1], 0.8)


@pytest.mark.parametrize(
    "set_point, limits, text",
    [(500, (0, 1), "demand needs 4.8"), (9500, (0, 1), "90% of jam"), (3000, (0, 0.5), "0.527")],
)
def test_an_infeasible_set_point_is_refused_with_the_reason(set_point, limits, text):
    with pytest.raises(DiagramError, match=text):
        equilibrium(MFDPlant(TWO, [0] * 4), set_point, 1.6, limits=limits)


def test_bad_networks_are_refused():
    for options, text in [
        ({"borders": [(1, 2.7)]}, "region numbers"),
        ({"splits": [(1, 2, 2, np.nan)]}, "share of 0 or more"),
        ({"borders": [(1, 2), (2, 3)], "splits": [(2, 3, 1, 1)]}, "never reach region 3"),
        ({"borders": [(0, 1)]}, "from 1"),
        ({"borders": [(1, 2), (3, 4)]}, "cannot be reached"),
        ({"splits": [(1, 2, 2, 0.5)]}, "add up to 1"),
    ]:
        with pytest.raises(DiagramError, match=text):
            Network(**options)


def every_disturbance():
    """The product of the three, so that one compilation tries them all."""
    d = Diagram()
    d.add("product", Product("***"))
    d.connect(d.add("change", traffic.CapacityChange([0.8, 1.1], time=600)), "product.u1")
    d.connect(d.add("noise", traffic.CapacityNoise(0.2)), "product.u2")
    d.connect(d.add("hysteresis", traffic.Hysteresis()), "product.u3")
    d.expose_input("n", "hysteresis.n")
    d.expose_output("y", "product.y")
    return d


@pytest.mark.parametrize(
    "name, disturbance", [("seven-region", None), ("city-peak", every_disturbance())]
)
def test_vehicles_are_conserved_from_any_start(name, disturbance):
    scenario = replace(load_scenario(name), disturbance=disturbance, t_end=1800)
    d = scenario.diagram("pi")
    spec = " and ".join(loop_properties(scenario, d.signals()).values())
    verify.assert_holds(d, spec, cases=40, **search_options(scenario))


def test_hysteresis_runs_clockwise():
    scenario = replace(load_scenario("example2"), noise=0.0, disturbance=traffic.Hysteresis())
    result = scenario.run("open", engine="python")
    n = result["plant.total"][:, 0]
    outflow = result["disturbance.y"][:, 0] * CubicMFD()(n)
    peak, level = n.argmax(), 0.7 * n.max()
    filling = np.interp(level, n[:peak], outflow[:peak])
    assert np.interp(-level, -n[peak:], outflow[peak:]) < 0.95 * filling
