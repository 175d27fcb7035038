"""`advise` from its logs to its files, on a plant that is quick and needs no simulator."""

import json

import pytest

from loopwright.cli import main
from loopwright.systems.traffic import load_scenario
from loopwright.systems.traffic.studies.advice.candidates import CandidateBuilder


def test_gating_is_recommended_where_open_gates_congest(tmp_path, capsys, monkeypatch):
    # Training and tuning the candidates have tests of their own.
    monkeypatch.setattr(CandidateBuilder, "build", lambda self, name: {})
    options = ["--controller", "greedy", "--runs", "15", "--workers", "1", "--out", str(tmp_path)]
    assert main(["advise", "city-peak", *options, "--json"]) == 0
    advice = json.loads(capsys.readouterr().out)
    assert advice["recommended"] == "greedy" and advice["runs"] <= 15
    city = load_scenario("city-peak")
    opened, gated = (city.run(name)["plant.time_spent"][-1] for name in ("open", "greedy"))
    assert advice["controllers"]["greedy"]["gain"] == pytest.approx(1 - gated / opened, abs=0.01)
    assert "Recommended: greedy" in (tmp_path / "report.html").read_text("utf-8")
