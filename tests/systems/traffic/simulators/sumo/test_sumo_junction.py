"""Gates and accounts at one crossroads, against SUMO's own outputs. Region 2 is its east arm."""

import re
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest

from loopwright.blocks import Table
from loopwright.compose import DataError, Diagram, DiagramError, SimulationError, simulate
from loopwright.systems.traffic.simulators import SumoPlant
from loopwright.systems.traffic.simulators.sumo.options import program

pytestmark = pytest.mark.sumo
REGIONS = {"west": 1, "north": 1, "south": 1, "east": 2}
FLOWS = (
    '<flow id="f" from="west" to="east" end="600" period="4" departSpeed="max"/>'
    '<flow id="side" from="north" to="south" end="600" period="12"/>'
)
STUCK = ["--time-to-teleport", "-1"]


def logic(name, kind, *phases, extra=""):
    rows = "".join(f'<phase duration="{t}" state="{s}" {" ".join(x)}/>' for t, s, *x in phases)
    return f'<tlLogic id="X" programID="{name}" type="{kind}">{extra}{rows}</tlLogic>'


def cycle(name, side, main, kind="static", span=""):
    return logic(name, kind, (side, "Gr", span), (4, "yr"), (main, "rG", span), (4, "ry"))


def timetable(procedure=""):
    return (
        cycle("night", 50, 10)
        + cycle("day", 10, 50)
        + '<WAUT id="w" refTime="0" startProg="night"><wautSwitch time="170" to="day"/></WAUT>'
        + f'<wautJunction wautID="w" junctionID="X" {procedure}/>'
    )


TIMING = 'minDur="5" maxDur="30" vehext="2" yellow="3" red="2"'
RINGS = {"ring1": "0,2,0,4", "ring2": "0,6,0,8", "barrierPhases": "4,8", "barrier2Phases": "2,6"}
PROGRAMS = {
    "long cycle": cycle("p", 41, 41),
    "next": logic(
        "p", "static", (20, "Gr"), (4, "yr"), (20, "rG"), (4, "ry", 'next="0"'), (9, "rr")
    ),
    "actuated": cycle("p", 30, 30, "actuated", 'minDur="5" maxDur="40"'),
    "delay based": cycle("p", 30, 30, "delay_based", 'minDur="5" maxDur="40"'),
    "time of day": timetable(),
    "time of day, at a switching point": timetable('procedure="GSP"'),
    "NEMA": logic(
        "p",
        "NEMA",
        *((99, s, TIMING, f'name="{n}"') for n, s in zip("2468", ["rG", "Gr"] * 2, strict=True)),
        extra="".join(f'<param key="{key}" value="{value}"/>' for key, value in RINGS.items()),
    ),
}


def write(path, root, body):
    path.write_text(f"<{root}>{body}</{root}>")
    return str(path)


def crossroads(
    folder, kind="traffic_light", turns=(("north", "south"), ("west", "east")), ids="wens"
):
    places = dict(zip(ids, [(-250, 0), (250, 0), (0, 250), (0, -250)], strict=True))
    nodes = "".join(f'<node id="{n}" x="{x}" y="{y}"/>' for n, (x, y) in places.items())
    w, e, n, s = ids
    ends = {"west": (w, "X"), "east": ("X", e), "north": (n, "X"), "south": ("X", s)}
    parts = {
        "node": f'<node id="X" x="0" y="0" type="{kind}"/>{nodes}',
        "edge": "".join(f'<edge id="{i}" from="{a}" to="{b}"/>' for i, (a, b) in ends.items()),
        "connection": "".join(f'<connection from="{a}" to="{b}"/>' for a, b in turns),
    }
    files = [f"--{k}-files={write(folder / k, f'{k}s', body)}" for k, body in parts.items()]
    subprocess.run([program("netconvert"), *files, "-o", folder / "x.net.xml"], check=True)
    return folder / "x.net.xml"


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    return crossroads(tmp_path_factory.mktemp("crossroads"))


@pytest.fixture
def run(net, tmp_path):
    def go(gate, *options, extra="", flows=FLOWS, net=net, regions=REGIONS, **fields):
        log = f'<timedEvent type="SaveTLSStates" source="X" dest="{tmp_path}/lights.xml"/>'
        added = write(tmp_path / "add.xml", "additional", extra + log)
        routes = write(tmp_path / "r.xml", "routes", flows)
        options = ["--seed", "3", "-a", added, *map(str, options)]
        d, gates = Diagram(), np.resize(gate, 11)
        d.add("plant", SumoPlant(net, regions, routes=routes, options=options, **fields))
        d.add("u", Table(60.0 * np.arange(11), np.c_[gates, gates]))
        d.connect("u.y", "plant.u")
        return simulate(d, 600, 60)

    return go


def colours(folder, link):
    return "".join(e.get("state")[link] for e in ElementTree.parse(folder / "lights.xml").getroot())


def alone(net, folder, *options):
    """SUMO by itself on the files of the last run, and its summary."""
    files = ["-n", net, "-r", folder / "r.xml", "-a", folder / "add.xml"]
    command = [program("sumo"), *files, "--seed=3", "--end=600", "--summary", folder / "s.xml"]
    subprocess.run([*command, *map(str, options)], check=True, capture_output=True)
    return [step.attrib for step in ElementTree.parse(folder / "s.xml").getroot()]


def assert_conserved(result):
    names = ("n", "queue", "parked", "completed", "removed", "discarded")
    held = sum(result[f"plant.{name}"].reshape(11, -1).sum(axis=1) for name in names)
    np.testing.assert_array_equal(held - held[0], result["plant.generated"].sum(axis=1))


@pytest.mark.parametrize("name", PROGRAMS)
def test_open_gates_leave_every_kind_of_program_alone(run, net, tmp_path, name):
    result = run(1.0, extra=PROGRAMS[name])
    shown, steps = colours(tmp_path, 1), alone(net, tmp_path)[59::60]
    assert shown == colours(tmp_path, 1)
    assert list(result["plant.completed"][1:]) == [int(step["arrived"]) for step in steps]
    assert list(result["plant.n"][1:].sum(axis=1)) == [int(step["running"]) for step in steps]


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_shut_gate_holds_all_and_the_side_road_runs_on(run, name):
    result = run(0.0, *STUCK, extra=PROGRAMS[name])
    assert result["plant.crossing"].sum() == 0
    assert 60 * result["plant.completion", "m1"].sum() > 25
    assert result["plant.approach_queue", "west"][-1] >= 30
    assert_conserved(result)


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_moving_gate_keeps_yellows_and_shows_no_conflict(run, tmp_path, name):
    run([1, 0.1, 1, 0.6, 0, 0.2, 1, 1, 0.3, 1], extra=PROGRAMS[name])
    side, main = colours(tmp_path, 0), colours(tmp_path, 1)
    assert not any(a != "r" != b for a, b in zip(side, main, strict=True)) or "time of day" in name
    # An abrupt change of program is SUMO's own, and has no yellow.
    for shown in (side, main):
        assert min(map(len, re.findall("G(y*)r", shown[:165] + " " + shown[175:]))) >= 3


@pytest.mark.parametrize("name", ["long cycle", "next", "time of day"])
def test_a_gate_takes_its_share_of_green_and_moves_no_other(run, net, tmp_path, name):
    run(0.5, extra=PROGRAMS[name])
    side, main = colours(tmp_path, 0), colours(tmp_path, 1)
    alone(net, tmp_path)
    assert side == colours(tmp_path, 0)
    assert main.count("G") == pytest.approx(colours(tmp_path, 1).count("G") / 2, rel=0.15)


@pytest.mark.parametrize("name", ["actuated", "delay based", "NEMA"])
def test_an_adaptive_program_keeps_deciding_under_a_gate(run, net, tmp_path, name):
    run(0.999, extra=PROGRAMS[name])
    greens = re.findall("G+", colours(tmp_path, 0))
    alone(net, tmp_path)
    plain = re.findall("G+", colours(tmp_path, 0))
    assert len(greens) == pytest.approx(len(plain), rel=0.2)
    assert len("".join(greens)) == pytest.approx(len("".join(plain)), rel=0.2)


def test_a_shut_gate_holds_right_turns_on_red_and_dark_signals(run, tmp_path):
    turns = [("north", "south"), ("west", "east"), ("west", "south")]
    net = crossroads(tmp_path, "traffic_light_right_on_red", turns)
    flows = '<flow id="f" from="west" to="south" end="600" period="6"/>'
    regions = REGIONS | {"east": 1, "south": 2}
    for options in [], ["--tls.all-off"]:
        result = run(0.0, *STUCK, *options, net=net, flows=flows, regions=regions)
        assert result["plant.completed"][-1] == 0


def test_production_is_the_distance_that_sumo_reports(run, tmp_path):
    flows = FLOWS.replace("600", "300")
    result = run(0.8, "--tripinfo-output", tmp_path / "trips.xml", flows=flows)
    trips = ElementTree.parse(tmp_path / "trips.xml").getroot()
    west, east = 60 * result["plant.production"].sum(axis=0)
    assert west + east == pytest.approx(sum(float(t.get("routeLength")) for t in trips), rel=0.02)
    assert east == pytest.approx(75 * 250, rel=0.04)
    assert 60 * result["plant.outflow"].sum(axis=0) == pytest.approx([100, 75])


@pytest.mark.parametrize(
    ("port", "options"),
    [
        ("discarded", [*STUCK, "--max-depart-delay", 30]),
        ("discarded", [*STUCK, "--max-depart-delay", 0]),
        ("removed", ["--time-to-teleport", 100, "--time-to-teleport.remove"]),
    ],
)
def test_vehicles_that_sumo_drops_are_counted_and_told(run, port, options):
    with pytest.warns(UserWarning, match=port):
        result = run(0.0, *options)
    assert result[f"plant.{port}"][-1] > 0 == result["plant.completion", "m2"].sum()
    assert result["plant.generated"][-1].tolist() == [50, 150, 0, 0]
    assert_conserved(result)


def test_a_teleport_past_a_shut_gate_is_told(run):
    with pytest.warns(UserWarning, match="past a shut gate"):
        assert_conserved(run(0.0, "--time-to-teleport", 100))


def test_thinned_demand_is_not_taken_for_lost_vehicles(run):
    flows = "".join(
        f'<trip id="{t}" depart="{t}" from="west" to="east"/>' for t in range(0, 400, 4)
    )
    result = run(1.0, "--scale", 0.5, flows=flows)
    assert result["plant.generated"][-1].sum() == result["plant.completed"][-1] == 50


def test_parked_cars_are_off_the_road(run):
    stop = '<stop lane="east_0" endPos="150" duration="9000" parking="true"/>'
    result = run(
        1.0, flows=f'<flow id="f" from="west" to="east" end="200" period="10">{stop}</flow>'
    )
    assert (result["plant.parked"][-1], result["plant.n"][-1].sum()) == (20, 0)
    assert_conserved(result)


def test_a_warm_start_begins_with_the_saved_vehicles(run, net, tmp_path):
    run(1.0)
    state = tmp_path / "state.xml"
    steps = alone(net, tmp_path, "--save-state.times", 120, "--save-state.files", state)
    result = run(0.5, "--load-state", state, "--begin", 120)
    assert result["plant.n"][0].sum() == int(steps[119]["running"]) > 0
    assert_conserved(result)


@pytest.mark.parametrize("through", ["-r", "-c"])
def test_route_files_add_up(run, tmp_path, through):
    bus = write(tmp_path / "b.xml", "routes", '<trip id="b" depart="0" from="north" to="south"/>')
    config = write(tmp_path / "c.sumocfg", "configuration", '<route-files value="b.xml"/>')
    result = run(1.0, through, bus if through == "-r" else config)
    assert result["plant.generated"][-1].sum() == 201


def test_detectors_can_be_kept_from_writing(run, tmp_path):
    write(tmp_path / "more.xml", "additional", '<edgeData id="e" file="edges.xml"/>')
    extra = '<e1Detector id="d" lane="west_0" pos="9" file="loop.xml"/><include href="more.xml"/>'
    quiet = run(0.5, extra=extra, outputs=False)
    assert {path.name for path in tmp_path.iterdir()} == {"add.xml", "more.xml", "r.xml"}
    np.testing.assert_array_equal(quiet["plant.n"], run(0.5, extra=extra)["plant.n"])
    assert (tmp_path / "loop.xml").exists() and (tmp_path / "edges.xml").exists()


def test_a_map_of_junctions_is_not_read_as_one_of_edges(tmp_path):
    net = crossroads(tmp_path, ids=["w", "west", "n", "s"])
    plant = SumoPlant(net, {"w": 1, "n": 1, "X": 2, "west": 2, "s": 2})
    assert sorted(plant.boundary["u12"]) == ["north", "west"]
    with pytest.raises(DataError, match="names one of each"):
        SumoPlant(net, {"west": 1, "north": 1, "X": 2})


def test_what_cannot_run_is_refused_with_its_reason(run, net, held):
    with pytest.raises(DiagramError, match="mesoscopic"):
        SumoPlant(net, REGIONS, options=["--mesosim"])
    with pytest.raises(SimulationError, match="nowhere"):
        run(1.0, extra='<e1Detector id="d" lane="nowhere" pos="9" file="NUL"/>')
