import json

from loopwright.blocks import Constant, Gain
from loopwright.cli import main
from loopwright.compose import Diagram
from loopwright.compose.files import ModelFile, save_model


def test_a_scenario_passes(capsys):
    assert main(["verify", "twin-peak", "--controller", "greedy", "--cases", "40", "--json"]) == 0
    row = json.loads(capsys.readouterr().out)["greedy: vehicles conserved"]
    assert (row["holds"], row["cases"]) == (True, 40)


def test_a_violation_exits_with_1_and_is_saved(tmp_path, capsys):
    d = Diagram()
    d.connect(d.add("r", Constant(1.0)).y, d.add("k", Gain(1.0)).u)
    model = ModelFile(d, 1, 0.1, properties={"low": "always(k.y < 2.5)"}, ranges={"k.gain": (0, 3)})
    save_model(model, tmp_path / "m.toml")
    assert main(["verify", str(tmp_path / "m.toml"), "--out", str(tmp_path)]) == 1
    assert "k.gain = 3.0" in capsys.readouterr().out
    assert json.loads((tmp_path / "1-low.json").read_text())["params"] == {"k.gain": 3}
    assert main(["verify", str(tmp_path / "m.toml"), "--set", "k.gain=2"]) == 0
