"""The two commands, on a small city that is generated here."""

import csv
import json
import shutil

import networkx as nx
import numpy as np
import pytest

from loopwright.cli import main
from loopwright.compose import DataError
from loopwright.systems.traffic import load_study
from loopwright.systems.traffic.simulators import StreetGrid
from loopwright.systems.traffic.simulators.identification import runs, training
from loopwright.systems.traffic.studies.advice import candidates

pytestmark = pytest.mark.sumo
CONFIGURATION = """<configuration>
<input><net-file value="grid.net.xml"/><route-files value="my trips.rou.xml"/>
<additional-files value="loops.add.xml"/></input>
<output><tripinfo-output value="trips.xml"/></output>
<time><begin value="7:00:00"/><end value="7:10:00"/></time>
<report><log value="log.txt"/></report><random_number><random value="true"/></random_number>
</configuration>"""


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """Light traffic through the middle of 5 × 5 signals, with outputs that nobody asked for."""
    folder = tmp_path_factory.mktemp("a city")
    shutil.copy(StreetGrid(5, 3).sumo_network(), folder / "grid.net.xml")
    ways = ["A2B2 D2E2", "E2D2 B2A2", "C0C1 C3C4", "C4C3 C1C0", "A1B1 C2C3", "E3D3 C2B2"]
    flows = "".join(
        f'<flow id="{i}" from="{a}" to="{b}" begin="25200" end="25600" probability="0.08"/>'
        for i, (a, b) in enumerate(map(str.split, ways))
    )
    (folder / "my trips.rou.xml").write_text(f"<routes>{flows}</routes>")
    loop = '<e1Detector id="d" lane="B2C2_0" pos="9" period="60" file="loop.xml"/>'
    (folder / "loops.add.xml").write_text(f"<additional>{loop}</additional>")
    (folder / "city.sumocfg").write_text(CONFIGURATION)
    return folder


@pytest.fixture
def study(city, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "study.toml", "--from", str(city / "city.sumocfg")]) == 0
    return tmp_path / "study.toml"


def test_init_proposes_two_connected_regions_that_meet_at_signals(capsys, study):
    assert "0% of that crossing flow meets no signal" in capsys.readouterr().out
    scenario = load_study(study)
    assert scenario.t_end == 600
    with open("study-regions.csv") as file:
        region = {row["id"]: row["region"] for row in csv.DictReader(file)}
    assert region["B2C2"] == "2"
    for number in "12":
        edges = [edge for edge in region if region[edge] == number]
        assert nx.is_weakly_connected(scenario.plant.roads.graph.subgraph(edges))
    first, again = (scenario.run("open", seed=1) for _ in range(2))
    assert first["plant.completed"][-1] > 100
    np.testing.assert_array_equal(first["plant.n"], again["plant.n"])


def test_light_traffic_gets_open_gates_and_a_second_call_resumes(city, study, capsys, monkeypatch):
    for module, name in (
        (training, "ADAM_STEPS"),
        (training, "DESCENT_STEPS"),
        (candidates, "PI_STEPS"),
    ):
        monkeypatch.setattr(module, name, 5)
    before = sorted(city.iterdir())
    command = ["advise", "study.toml", "--runs", "15", "--json", "--out", "advice"]
    capsys.readouterr()
    assert main(command) == 0
    advice = json.loads(capsys.readouterr().out)
    assert advice["recommended"] == "open" and advice["runs"] <= 15
    assert advice["controllers"].keys() >= {"open", "trained", "pi"}
    assert sorted(city.iterdir()) == before
    written = {path.name for path in study.parent.iterdir()}
    assert written == {"study.toml", "study-regions.csv", "study-regions.png", "advice"}
    assert "Recommended: open gates" in (study.parent / "advice/report.html").read_text("utf-8")

    max((study.parent / "advice/runs").iterdir()).write_bytes(b"cut short")
    made, simulated = [], runs._simulated
    monkeypatch.setattr(runs, "_simulated", lambda *task: made.append(1) or simulated(*task))
    assert main([*command, "--workers", "1"]) == 0
    assert (json.loads(capsys.readouterr().out), len(made)) == (advice, 1)

    with study.open("a") as file:
        file.write('[controllers.advised]\nfile = "advice/controller.toml"\n')
    assert load_study(study).run("advised")["plant.u"].min() == 1


def test_a_study_writes_files_only_with_leave(study, capsys):
    study.write_text(study.read_text().replace("options = []", 'options = ["--summary", "s.xml"]'))
    with pytest.raises(DataError, match=r"line \d+.*may not set --summary-output"):
        load_study(study)
    assert not (study.parent / "s.xml").exists()
    leave = "loopwright.systems.traffic.simulators.unrestricted"
    assert load_study(study, imports=[leave]).plant.outputs


def test_an_own_map_is_kept_and_measured(city, tmp_path, capsys):
    rows = "".join(f"{name};{number}\n" for name, number in StreetGrid(5, 3).regions.items())
    (tmp_path / "mine.csv").write_text(f"id;region\n{rows}")
    options = ["--from", str(city / "city.sumocfg"), "--regions", str(tmp_path / "mine.csv")]
    assert main(["init", str(tmp_path / "s.toml"), *options, "--scale", "0.5"]) == 0
    assert "Region 2 has 45% of the lanes" in capsys.readouterr().out
    assert len(load_study(tmp_path / "s.toml").plant.boundary["u12"]) == 12


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("grid.net.xml", "gone.net.xml", "gone.net.xml"),
        ("net-file", "network-file", "line 2"),
        ("configuration>", "routes>", "holds <routes>"),
        ('"7:00:00"/><end value="7:10:00"', '"0"/><end value="60"', "no vehicle departs"),
        ("</configuration>", '<mesosim value="true"/></configuration>', "mesoscopic"),
    ],
)
def test_a_faulty_city_is_named_and_nothing_is_written(city, tmp_path, capsys, old, new, message):
    copy = shutil.copytree(city, tmp_path / "copy") / "city.sumocfg"
    copy.write_text(CONFIGURATION.replace(old, new))
    assert main(["init", str(tmp_path / "out" / "s.toml"), "--from", str(copy)]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
