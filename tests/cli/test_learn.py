import json

import numpy as np
import pytest

from loopwright.blocks import adp
from loopwright.cli import main


@pytest.fixture
def log(tmp_path):
    """x' = -x + u - 2 around a reference of 3, where the feedforward is 5; some cells are empty."""
    rng, x, lines = np.random.default_rng(0), 3.0, ["Test rig 2", "t;Level;Target;Pump;Steady"]
    for k, u in enumerate(5 + rng.uniform(-3, 3, 400)):
        level = "" if k % 50 == 7 else f"{x:.8f}"
        lines.append(f"{0.05 * k:.2f};{level};3;{u:.8f};5".replace(".", ","))
        x = u - 2 + (x - u + 2) * np.exp(-0.05)
    (tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-16")
    return str(tmp_path / "log.csv")


def test_a_log_with_gaps_gives_the_optimal_gain(log, tmp_path, capsys):
    columns = "--state level --input pump --reference target --feedforward steady --q 3"
    files = ["--out", str(tmp_path / "p.json"), "--plot", str(tmp_path / "p.png")]
    assert main(["learn", log, *columns.split(), *files, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["samples"] == 399 - 2 * 8
    assert adp.Policy.load(tmp_path / "p.json")(1.0, 3.0) == pytest.approx(-1.0, rel=0.01)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_way_is_told_and_advice_comes_as_flags(log, tmp_path, capsys):
    command = ["learn", log, "--out", str(tmp_path / "p.json"), "--state=level", "--input=pump"]
    assert main(command) == 2
    assert "With --unanchored a policy passes" in " ".join(capsys.readouterr().err.split())
    assert main([*command, "--unanchored", "--method", "model", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["method"] == "model"


@pytest.mark.slow
def test_run_uses_the_saved_policy_and_not_its_own_seed(tmp_path, capsys):
    def time_spent(*options):
        assert main(["run", "example1", "--controller", "tpc", "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)["tpc"]["tts"]

    file = str(tmp_path / "p.json")
    assert main(["learn", "example1", "--seed", "3", "--out", file]) == 0
    capsys.readouterr()
    assert time_spent("--policy", file) == pytest.approx(time_spent("--seed", "3"), rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--state x1,x2 --input u"),
        ("--state levl --input pump", "Did you mean 'Level'"),
        ("--state level --input steady", "too little excitation"),
        ("--state level --input pump --q 1,2", "--q takes"),
        ("--state level --input pump --reference target,t", "for each state"),
        ("--state level --input pump --plot p.doc", "--plot takes"),
    ],
)
def test_bad_requests_are_refused(log, tmp_path, capsys, options, message):
    assert main(["learn", log, "--out", str(tmp_path / "p.json"), *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "p.json").exists()


def test_a_controller_that_does_not_learn_is_refused(capsys):
    assert main(["learn", "example1", "--controller", "open"]) == 2
    assert "learns nothing" in capsys.readouterr().err
