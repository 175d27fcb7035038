import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from loopwright.compose import DataError, DiagramError, Simulation, SimulationError, simulate
from loopwright.systems.traffic.simulators import StreetGrid, SumoPlant

pytestmark = pytest.mark.sumo
SMALL = StreetGrid(4, 2)
OPEN = [1.0, 1.0]


def program(name, *arguments):
    import sumo

    subprocess.run([Path(sumo.SUMO_HOME, "bin", name), *arguments], check=True, capture_output=True)


@pytest.fixture
def routes(tmp_path):
    path = tmp_path / "own demand.rou.xml"
    path.write_text(
        '<routes><flow id="f" begin="0" end="900" period="2" from="A1B1" to="B1C1"/></routes>'
    )
    return path


@pytest.fixture
def plant(routes):
    return SumoPlant(SMALL.sumo_network(), SMALL.regions, routes=routes)


def test_open_gates_leave_the_simulation_as_sumo_runs_it_alone(held, routes, tmp_path, engine):
    net, summary = SMALL.sumo_network(), tmp_path / "summary.xml"
    program("sumo", "-n", net, "-r", routes, "--seed=7", "--end=600", "--summary", summary)
    plant = SumoPlant(net, SMALL.regions, routes=[routes], options=["--seed", "7"])
    result = simulate(held(plant, OPEN), 600, 60, engine=engine)
    steps = list(ElementTree.parse(summary).iter("step"))[59::60]
    for name, attribute in {"n": "running", "queue": "waiting", "completed": "arrived"}.items():
        ours = result[f"plant.{name}"].reshape(11, -1).sum(axis=1)
        assert list(ours[1:]) == [int(step.get(attribute)) for step in steps]


def test_a_gate_meters_the_approach(held, plant):
    done = [simulate(held(plant, [u, 1]), 240, 60)["plant.completed"][-1] for u in (0, 0.5, 1)]
    assert done[0] == 0
    assert 0.4 * done[2] < done[1] < 0.7 * done[2]


def test_teleports_are_counted_and_lose_no_vehicle(held, plant):
    result = simulate(held(plant, [0.0, 1.0]), 840, 60)
    assert result["plant.teleports"][-1] >= 1
    held_back = result["plant.n"].sum(axis=1) + result["plant.queue"].sum(axis=1)
    np.testing.assert_array_equal(held_back + result["plant.completed"], result.t / 2)


def test_sumo_is_closed_when_a_run_fails(held, plant):
    import libsumo

    with pytest.raises(SimulationError, match="must not be negative"):
        simulate(held(plant, OPEN, [-1.0, 0, 0, 0]), 120, 60)
    assert not libsumo.isLoaded()
    broken = SumoPlant(SMALL.sumo_network(), SMALL.regions, options=["--no-such-option"])
    with pytest.raises(SimulationError, match="could not start"):
        simulate(held(broken, OPEN), 120, 60)
    assert simulate(held(plant, OPEN), 120, 60)["plant.completed"][-1] > 0


def test_a_second_run_does_not_reset_the_first(held, plant):
    d = held(plant, OPEN)
    expected = simulate(d, 240, 60)["plant.n"]
    with Simulation(d, 240, 60) as first:
        first.advance(2)
        with pytest.raises(SimulationError, match="already running"):
            simulate(d, 240, 60)
        first.advance()
        np.testing.assert_array_equal(first.result()["plant.n"], expected)


def test_a_map_of_edges_gives_the_same_boundary_as_one_of_junctions(plant):
    edges = {name: index + 1 for name, index in plant.roads.region.items()}
    assert SumoPlant(SMALL.sumo_network(), edges).boundary == plant.boundary
    assert len(plant.boundary["u12"]) == len(plant.boundary["u21"]) == 8


def test_a_boundary_with_no_signals_is_refused(tmp_path):
    net = tmp_path / "plain.net.xml"
    program("netgenerate", "--grid", "--grid.number=4", "-o", net)
    with pytest.warns(UserWarning, match="--tls.set"), pytest.raises(DiagramError, match="gated"):
        SumoPlant(net, SMALL.regions)


@pytest.mark.parametrize("content", [None, "", "a,b\n1,2\n", "<routes/>"])
def test_a_file_that_is_no_network_is_named(tmp_path, content):
    path = tmp_path / "city.net.xml"
    if content is not None:
        path.write_text(content)
    with pytest.raises(DataError, match=r"city\.net\.xml"):
        SumoPlant(path, SMALL.regions)
