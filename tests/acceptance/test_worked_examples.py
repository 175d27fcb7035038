"""The examples that show a whole job give the answers of closed forms, and their tests can fail."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from loopwright.blocks import LimitedSum

EXAMPLES = Path(__file__).parents[2] / "examples"

pytestmark = pytest.mark.filterwarnings("error::loopwright.compose.AccuracyWarning")


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(EXAMPLES / name))


def test_the_heater_rests_and_the_person_has_priority(example):
    result = example("thermostat.py")["result"]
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


def test_the_log_gives_the_heater_and_the_margins_are_those_of_its_closed_form(example):
    names = example("dead_time.py")
    fitted, best, found = names["fitted"], names["best"], names["found"]
    truth = {"heater.gain": 24, "heater.lag": 40, "pipe.time": 12.5}
    for name, value in truth.items():
        low, high = fitted.intervals[name]
        assert 0.95 * value < low < value < high < 1.05 * value
    assert best.cost < best.start_cost / 5

    gain, lag, delay = map(fitted.params.get, truth)
    kp, ki = best.params["pid.kp"], best.params["pid.ki"]

    def size(w):
        return np.hypot(kp, ki / w) * gain / np.hypot(1, lag * w)

    def phase_left(w):
        return np.pi - np.arctan2(ki / w, kp) - np.arctan(lag * w) - delay * w

    assert found.gain == pytest.approx(1 / size(brentq(phase_left, 1e-3, 1)), rel=1e-4)
    crossover = brentq(lambda w: size(w) - 1, 1e-3, 1)
    assert found.phase == pytest.approx(np.degrees(phase_left(crossover)), rel=1e-4)


@pytest.mark.slow
def test_the_swapped_loop_passes_its_tests_and_broken_parts_fail_them(example):
    names = example("swap_plant_and_controller.py")
    saturates = names["test_the_gates_saturate_at_their_limits"]
    conserves = names["test_no_vehicle_is_made_or_lost"]
    saturates()
    conserves()

    class Leaking(names["City"]):
        def derivative(self, x, u, q):
            change, ending = super().derivative(x, u, q)
            return change - 1e-8 * x, ending

    mine = names["mine"]
    with pytest.raises(AssertionError, match="plant"):
        conserves(mine.replace("plant", Leaking(mine.blocks["plant"].x0)))
    with pytest.raises(AssertionError, match=r"controller\.u"):
        saturates(mine.replace("controller.limits", LimitedSum(-1.0, 2.0, period=60.0)))
