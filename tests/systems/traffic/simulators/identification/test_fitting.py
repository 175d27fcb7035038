from dataclasses import replace

import numpy as np
import pytest

from loopwright.blocks import Table
from loopwright.systems.traffic import (
    FixedGates,
    MFDPlant,
    Network,
    ParabolicMFD,
    Scenario,
    evaluate,
)
from loopwright.systems.traffic.controllers.design import gate_options
from loopwright.systems.traffic.simulators.identification.fitting import fit_city
from loopwright.systems.traffic.simulators.identification.logs import log_plant
from loopwright.systems.traffic.simulators.identification.runs import Runner


@pytest.fixture(scope="module")
def rush():
    """A plant with other equations than the model's, and a rush that jams its second region."""
    plant = MFDPlant([ParabolicMFD(6, 6000), ParabolicMFD(3, 1000)], [0] * 4)
    demand = Table([0, 1500], [[0.3, 2.8, 0.2, 1.2], [0, 0, 0, 0]])
    scenario = Scenario("rush", plant, demand, 3000.0, limits=(0.1, 1.0), noise=0.05)
    logs = log_plant(Runner(scenario), range(8))
    return scenario, logs, fit_city(scenario, logs)


def test_the_logs_protect_the_region_that_draws_the_trips_and_reach_its_congestion(rush):
    _, logs, _ = rush
    assert logs.protecting.tolist() == [True, False]
    assert logs.busiest(1) == pytest.approx(500, rel=0.15)
    assert logs.scatter(1)[0].max() > 900


def test_the_model_predicts_a_controller_that_it_has_not_seen(rush):
    scenario, _, fitted = rush
    true, believed = (
        evaluate(replace(each, set_point=(9000, 450)), "pi", range(8))[0]["tts"].mean
        for each in (scenario, fitted.scenario)
    )
    assert believed == pytest.approx(true, rel=0.15)


@pytest.mark.slow
def test_the_model_of_three_regions_conserves_vehicles_and_compiles():
    network = Network([(1, 2), (2, 3)])
    plant = MFDPlant([ParabolicMFD(3, 1000)] * 3, [20] * 9, network=network)
    scenario = Scenario("row", plant, Table([0], [[0.2] * 9]), 600.0)
    twin = fit_city(scenario, log_plant(Runner(scenario), range(2))).scenario
    quiet = replace(twin, plant=replace(twin.plant, noise=np.zeros(3)), days=None)
    result = quiet.run(FixedGates(0.5, **gate_options(quiet)), engine="compiled")
    known = (result["plant.n"] + result["plant.queue"]).sum(axis=1) + result["plant.completed"]
    assert known == pytest.approx(180 + 1.8 * result.t)
