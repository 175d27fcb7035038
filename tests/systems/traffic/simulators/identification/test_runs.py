from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from loopwright.blocks import Constant
from loopwright.systems.traffic import FixedGates, Scenario
from loopwright.systems.traffic.simulators import StreetGrid, UXsimPlant
from loopwright.systems.traffic.simulators.identification import runs
from loopwright.systems.traffic.simulators.identification.runs import Runner

STREETS = StreetGrid(4, 2)
JOBS = [("open", FixedGates(), seed) for seed in range(3)]


@pytest.fixture(scope="module")
def town():
    plant = UXsimPlant(STREETS.uxsim_world, STREETS.regions)
    return Scenario("town", plant, Constant([0.1, 0.3, 0.1, 0.1]), 180.0, dt=60.0)


def accumulations(runner):
    return np.array([result["plant.n"] for result in runner.run(JOBS)])


def test_runs_are_the_same_wherever_they_run(town):
    here = accumulations(Runner(town, workers=1))
    np.testing.assert_array_equal(here, accumulations(Runner(town, workers=2)))
    with ThreadPoolExecutor(1) as pool:
        np.testing.assert_array_equal(here, accumulations(Runner(town, executor=pool)))
    assert not np.array_equal(here[0], here[1])


def test_an_interruption_loses_no_finished_run_and_a_change_reuses_none(
    town, tmp_path, monkeypatch
):
    made, simulated = [], runs._simulated
    monkeypatch.setattr(runs, "_simulated", lambda *task: made.append(1) or simulated(*task))

    def interrupt():
        if len(made) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Runner(town, tmp_path, 1, finished=interrupt).run(JOBS)
    Runner(town, tmp_path, 1).run(JOBS)
    assert len(made) == 3
    changes = [
        {"demand": Constant([0.1, 0.31, 0.1, 0.1])},
        {"plant": UXsimPlant(STREETS.uxsim_world, STREETS.regions | {"A1": 2})},
        {"plant": replace(town.plant, balance=True)},
        {"t_end": 120.0},
    ]
    for change in changes:
        Runner(replace(town, **change), tmp_path, 1).run(JOBS[:1])
    assert len(made) == 3 + len(changes)
