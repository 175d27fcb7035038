import dataclasses

import numpy as np
import pytest

from loopwright.systems.traffic import MFDPlant, TrapezoidalMFD, load_scenario
from loopwright.systems.traffic.controllers.planning import best_plan, planned_reference
from loopwright.systems.traffic.controllers.tracking import tracking_controller
from loopwright.systems.traffic.studies.comparison import evaluate

# The least time spent in veh·s, from a separately written optimisation of the whole hour.
BEST = {"twin-peak": 2.852e7, "city-peak": 3.806e7}


def time_spent(result):
    return result["plant.time_spent"][-1]


def replayed(scenario, plan):
    return scenario.run(tracking_controller(planned_reference(plan), None), engine="python")


@pytest.mark.parametrize("name", BEST)
def test_the_plant_follows_the_plan_to_the_least_time_spent(name):
    scenario = load_scenario(name)
    plan = best_plan(scenario)
    result = replayed(scenario, plan)
    assert time_spent(result) == pytest.approx(BEST[name], rel=1e-3)
    np.testing.assert_allclose(result["plant.n"], plan.x, atol=2.0)


@pytest.mark.parametrize("name", BEST)
@pytest.mark.slow
def test_mpc_is_within_one_percent_of_the_best(name):
    result = load_scenario(name).run("mpc")
    assert time_spent(result) == pytest.approx(BEST[name], rel=0.01)
    assert result["controller.failures"][-1] == 0


@pytest.mark.slow
def test_learned_feedback_tracks_the_plan_better_than_its_gates_alone():
    scenario = dataclasses.replace(load_scenario("twin-peak"), noise=0.1)
    alone = tracking_controller(planned_reference(best_plan(scenario)), None)
    tracked, _ = evaluate(scenario, scenario.controller("tpc"), range(8))
    drifted, _ = evaluate(scenario, alone, range(8))
    assert tracked["rms_error"].mean < drifted["rms_error"].mean


@pytest.mark.slow
def test_mpc_copes_with_the_kink_of_a_triangular_mfd():
    peak = load_scenario("twin-peak")
    plant = MFDPlant([TrapezoidalMFD(6.3, 3400, 10000)] * 2, peak.plant.x0)
    scenario = dataclasses.replace(peak, plant=plant)
    result = scenario.run("mpc")
    assert result["controller.failures"][-1] == 0
    assert time_spent(result) < time_spent(scenario.run("greedy"))


@pytest.mark.slow
@pytest.mark.parametrize("name", BEST)
def test_under_noise_tracking_a_plan_is_within_three_percent_of_mpc(name):
    scenario = dataclasses.replace(load_scenario(name), noise=0.1)
    tpc, mpc = (evaluate(scenario, scenario.controller(c), range(20))[0] for c in ("tpc", "mpc"))
    assert tpc["tts"].mean <= 1.03 * mpc["tts"].mean
