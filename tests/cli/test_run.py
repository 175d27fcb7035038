import json
from pathlib import Path

import numpy as np
import pytest

from loopwright.cli import main

POLICY = Path(__file__).parents[1] / "blocks/adp/fixtures/policy-v1.json"


def test_run_prints_json_and_writes_a_row_a_decision(tmp_path, capsys):
    assert (
        main(["run", "twin-peak", "--controller", "greedy", "--json", "--out", str(tmp_path)]) == 0
    )
    assert json.loads(capsys.readouterr().out)["greedy"]["ctc"] == pytest.approx(16544, abs=1)
    table = np.genfromtxt(tmp_path / "greedy.csv", delimiter=",", names=True)
    assert ",".join(table.dtype.names[:11]) == "t,n11,n12,n21,n22,u12,u21,q11,q12,q21,q22"
    np.testing.assert_array_equal(table["t"], 60 * np.arange(61))
    assert {"gates.png", "regions.png", "report.html"} <= {p.name for p in tmp_path.iterdir()}


def test_an_unknown_controller_gets_the_nearest(capsys):
    assert main(["run", "twin-peak", "--controller", "gready"]) == 2
    assert "Did you mean 'greedy'" in capsys.readouterr().err


def test_compare_gives_the_mean_and_interval_of_single_runs(capsys, interpreted):
    common = ["twin-peak", "--controller", "greedy", "--json"]
    singles = []
    for seed in range(5):
        main(["run", *common, "--seed", str(seed), "--set", "noise=0.1"])
        singles.append(json.loads(capsys.readouterr().out)["greedy"]["tts"])
    assert main(["compare", *common, "--seeds", "5"]) == 0
    row = json.loads(capsys.readouterr().out)["greedy"]
    assert row["tts"] == pytest.approx(np.mean(singles))
    assert row["ci95"]["tts"] == pytest.approx(2.776 * np.std(singles, ddof=1) / 5**0.5, rel=1e-3)


def test_set_takes_the_keys_of_a_study_file(capsys, interpreted):
    changes = ["--set", "controllers=greedy", "--set", "study.t_end=60"]
    assert main(["run", "twin-peak", "--json", *changes]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert list(rows) == ["greedy"] and rows["greedy"]["tts"] == pytest.approx(60 * 9400, rel=0.05)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run twin-peak --set defaults=3", "a list of controllers' names"),
        ("run twin-peak --set published=1", "must be a dictionary"),
        ("check city-peak --set controllers=tpc-i", "[[set_points]]"),
        ("check example1 --set set_point=9500", "infeasible"),
        ("run twin-peak --policy POLICY", "--policy has no effect on open"),
    ],
)
def test_what_cannot_work_is_refused(command, message, capsys):
    assert main([str(POLICY) if word == "POLICY" else word for word in command.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_policy_with_no_bound_runs(tmp_path, capsys, interpreted):
    stored = json.loads(POLICY.read_text())
    linear = {"type": "polynomial", "degree": 1, "projection": None}
    stored |= {"states": 4, "critic": linear | {"degree": 2}, "actor": linear, "reference": None}
    stored |= {"critic_weights": [0] * 10, "actor_weights": [[0, 0]] * 4, "anchored": True}
    stored |= {"bound": None, "reference_range": None}
    (tmp_path / "zero.json").write_text(json.dumps(stored))
    chosen = [
        "--set",
        "controllers=['tpc', 'feedforward']",
        "--policy",
        str(tmp_path / "zero.json"),
    ]
    assert main(["run", "example1", "--json", "--set", "t_end=1800", *chosen]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert rows["tpc"] == rows["feedforward"]
