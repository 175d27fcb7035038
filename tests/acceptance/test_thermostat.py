"""The thermostat example switches when the room's closed form says so."""

import runpy
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

EXAMPLE = Path(__file__).parents[2] / "examples" / "thermostat.py"


def test_the_heater_rests_and_the_person_has_priority(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(EXAMPLE))["result"]
    times = np.array([time for time, _ in result.events])
    entered = np.array([text.rpartition(" ")[2] for _, text in result.events])
    cooling, warming = 2400 * np.log([15 / 14.5, 10.5 / 9.5])
    assert_allclose(times[:3], np.cumsum([cooling, warming, 300]), atol=1e-4)
    rested = np.flatnonzero(entered == "idle")
    assert rested.size > 2
    assert_allclose(times[rested] - times[rested - 1], 300, atol=1e-4)
    assert_allclose(times[np.flatnonzero(entered == "manual")[0] + np.arange(2)], [1500, 2400])
    assert set(result["heater.y"][(result.t > 1500) & (result.t < 2100)]) == {0.8}
    assert not result["heater.y"][(result.t > 2100) & (result.t < 2700)].any()
