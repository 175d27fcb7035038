import json

import pytest

from loopwright.cli import main
from loopwright.systems.traffic import load_scenario, train_actor


@pytest.mark.slow
def test_a_saved_policy_is_paired_with_a_baseline_and_hindsight(tmp_path, capsys):
    path = str(tmp_path / "gates.json")
    train_actor(load_scenario("twin-peak-days"), hidden=0, steps=30, cases=8).save(path)
    command = ["compare", "twin-peak-days", "--seeds", "4", "--policy", path]
    assert main([*command, "--json", "--hindsight", "--against", "trained"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert list(found) == ["open", "greedy", "trained", "hindsight"]
    paired = found["hindsight"]["paired"]
    assert paired["tts"] == pytest.approx(found["hindsight"]["tts"] - found["trained"]["tts"])
    assert paired["better_on"] == 4
    assert main([*command, "--controller", "tpc"]) == 2
    assert "--controller trained" in capsys.readouterr().err


def test_better_on_counts_the_days_with_less_time_spent(capsys):
    names = ["--controller", "open", "--controller", "greedy"]
    assert main(["compare", "twin-peak", *names, "--seeds", "3", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    # Open gates jam this city on every day.
    assert found["greedy"]["tts"] < 0.95 * found["open"]["tts"]
    assert found["greedy"]["paired"]["better_on"] == 3
