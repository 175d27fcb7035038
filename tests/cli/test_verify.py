import json

import pytest

from loopwright.blocks import Constant, Gain
from loopwright.cli import main
from loopwright.compose import Diagram
from loopwright.compose.files import ModelFile, save_model


def test_a_scenarios_standard_properties_are_proved(learned_policy, tmp_path, capsys):
    learned_policy(0.0, 0).save(file := tmp_path / "policy.json")
    assert main(["verify", "example1", "--controller", "tpc", f"--policy={file}", "--prove"]) == 0
    assert "5 proved, 0 searched, 0 unknown, 0 refuted" in capsys.readouterr().out


@pytest.mark.slow
def test_so_are_those_of_seven_regions(capsys):
    assert main(["verify", "seven-region", "--controller", "pi", "--prove"]) == 0
    assert "4 proved, 0 searched, 0 unknown, 0 refuted" in capsys.readouterr().out


@pytest.mark.slow
def test_a_scenario_passes(capsys):
    assert main(["verify", "twin-peak", "--controller", "greedy", "--cases", "40", "--json"]) == 0
    row = json.loads(capsys.readouterr().out)["greedy: vehicles conserved"]
    assert (row["holds"], row["cases"]) == (True, 40)


def test_proved_searched_unknown_and_refuted_are_shown_apart(tmp_path, capsys):
    d = Diagram()
    d.connect(d.add("r", Constant(1.0)).y, d.add("k", Gain(1.0)).u)
    properties = {
        "proved": "always(k.y <= 3)",
        "searched": "eventually(k.y < 4)",
        "unknown": "always(k.y > 9 implies eventually(k.y < 0))",
        "refuted": "always(k.y < 2)",
    }
    save_model(
        ModelFile(d, 1, 0.1, properties=properties, ranges={"k.gain": (0, 3)}), tmp_path / "m.toml"
    )
    words = ["verify", str(tmp_path / "m.toml"), "--prove", "--cases", "20"]
    assert main([*words, "--json", "--out", str(tmp_path)]) == 1
    rows = json.loads(capsys.readouterr().out)
    assert [row["status"] for row in rows.values()] == list(properties)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f"<h2>{status.capitalize()}:" in page for status in properties)


def test_a_violation_exits_with_1_and_is_saved(tmp_path, capsys):
    d = Diagram()
    d.connect(d.add("r", Constant(1.0)).y, d.add("k", Gain(1.0)).u)
    model = ModelFile(d, 1, 0.1, properties={"low": "always(k.y < 2.5)"}, ranges={"k.gain": (0, 3)})
    save_model(model, tmp_path / "m.toml")
    assert main(["verify", str(tmp_path / "m.toml"), "--out", str(tmp_path)]) == 1
    assert "k.gain = 3.0" in capsys.readouterr().out
    assert json.loads((tmp_path / "1-low.json").read_text())["params"] == {"k.gain": 3}
    assert main(["verify", str(tmp_path / "m.toml"), "--set", "k.gain=2"]) == 0
