from dataclasses import replace

import numpy as np
import pytest

from loopwright.blocks import Constant
from loopwright.compose import Diagram, simulate
from loopwright.systems.traffic import LQIGating, PIGating, indices, load_scenario


@pytest.mark.parametrize(
    "name, controller, tts, ctc",
    [
        ("twin-peak", "greedy", 3.685e7, 16544),
        ("city-peak", "greedy", 3.829e7, 19874),
        ("city-peak", "open", 4.033e7, 16736),
    ],
)
def test_the_peaks_match_the_reference_figures(name, controller, tts, ctc, engine):
    found = indices(load_scenario(name).run(controller, engine=engine))
    assert (found["tts"], found["ctc"]) == pytest.approx((tts, ctc), rel=2e-4)


def test_open_gates_jam_the_twin_peak():
    assert load_scenario("twin-peak").run("open", engine="python")["plant.total", "n1"].max() > 9500


def test_lqi_holds_its_set_point():
    steady = {"demand": Constant([1.6] * 4), "set_point": [2800, 3000], "t_end": 36000}
    result = replace(load_scenario("twin-peak"), **steady).run(
        "lqi", params={"plant.x0": [1200] * 4}
    )
    np.testing.assert_allclose(result["plant.total"][-1], [2800, 3000], atol=1)


def test_pi_and_bang_bang_follow_their_laws():
    scenario = replace(load_scenario("twin-peak"), set_point=[5000, 4000])
    result = scenario.run("bang-bang", engine="python")
    ahead = result["plant.total"][:, ::-1]
    np.testing.assert_array_equal(result["plant.u"], np.where(ahead > [4000, 5000], 0.1, 0.9))
    result = scenario.run("pi", engine="python")
    n, u = result["plant.total", "n2"], result["plant.u", "u12"]
    law = u[:-1] + (0.6 * (4000 - n[1:]) - 2.4 * np.diff(n)) / 4000
    np.testing.assert_allclose(u[1:], np.clip(law, 0.1, 0.9))


def test_a_controller_is_one_replace_away():
    scenario = load_scenario("seven-region")
    d = scenario.diagram("open")
    for name in ("fixed", "greedy", "bang-bang", "pi", "lqi"):
        assert d.replace("controller", scenario.controller(name)).signals()["plant.u"].shape == (
            24,
        )


@pytest.mark.slow
def test_learned_feedback_saves_the_seven_regions_from_gridlock():
    scenario = load_scenario("seven-region")
    tpc, alone = (indices(scenario.run(name)) for name in ("tpc", "feedforward"))
    assert tpc["rms_error"] < 0.5 * alone["rms_error"]
    assert tpc["queue"] == 0


@pytest.mark.parametrize(
    "gating",
    [
        PIGating(3000.0, kp=1e-3, ki=1e-4),
        LQIGating(3000.0, Kp=np.full((2, 4), 1e-3), Ki=[[0, 1e-4], [1e-4, 0]]),
    ],
)
def test_the_first_decision_has_no_proportional_kick(gating):
    d = Diagram()
    d.series({"n": Constant([1600.0, 1600.0, 2000.0, 2000.0]), "gating": gating})
    u = simulate(d, 60.0, 60.0, engine="python")["gating.u"]
    np.testing.assert_allclose(u, [[0.9, 0.98], [0.8, 0.96]])
