import shutil
from pathlib import Path

import pytest

from loopwright.compose import DataError
from loopwright.systems.traffic import load_study
from loopwright.systems.traffic.studies.properties import property_margins

FIXTURE = Path(__file__).with_name("fixtures") / "uxsim-1"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FIXTURE, tmp_path / "copy"))


def test_a_uxsim_study_runs_on_its_own_demand_and_conserves_vehicles():
    scenario = load_study(FIXTURE / "study.toml")
    result = scenario.run("open")
    assert result["plant.completed"][-1] == pytest.approx(0.25 * 240, abs=1)
    assert result.t[1] == 30 and scenario.plant.boundary["u12"] == ("approach",)
    assert 30 * result["plant.production", "p1"].sum() == pytest.approx(60 * 500, rel=0.02)
    assert property_margins(scenario, result)["vehicles conserved"][1] >= 0
    result["plant.n"].flags.writeable = True
    result["plant.n"][5, 1] -= 1
    assert property_margins(scenario, result)["vehicles conserved"][1] < 0


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("links.csv", "suburb,bridge", "suburbs,bridge", "line 2.*Did you mean 'suburb'"),
        ("links.csv", "avenue", "approach", "line 3.*used twice"),
        ("links.csv", ",0.5,", ",-0.5,", "length cannot be"),
        ("nodes.csv", "20 30", "20/30", "line 3.*each phase"),
        ("study.toml", '"uxsim"', '"vissim"', "no simulator 'vissim'"),
        ("study.toml", 'demand = "demand.csv"', "", "no traffic"),
        ("study.toml", "[study]", "[network]\n[study]", "describes an MFD plant"),
    ],
)
def test_a_fault_is_named(folder, name, old, new, message):
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    with pytest.raises(DataError, match=message):
        load_study(folder / "study.toml")
