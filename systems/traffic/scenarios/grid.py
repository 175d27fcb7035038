"""The scenarios `grid` and `grid-sumo`: a rush into the centre of a street grid."""

from __future__ import annotations

import numpy as np

from loopwright.blocks import Table
from loopwright.blocks.adp import Policy
from loopwright.systems.traffic.controllers.design import Design, gate_options
from loopwright.systems.traffic.controllers.gating import PIGating
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.simulators.grid_network import StreetGrid
from loopwright.systems.traffic.simulators.identification.training import trained_from_runs
from loopwright.systems.traffic.simulators.learning import (
    LearnedGating,
    explore,
    gating_for,
    learn_gating,
)
from loopwright.systems.traffic.simulators.plants import SimulatorPlant, SumoPlant, UXsimPlant

PEAK_END = 2100.0
TRAINING_RUNS = 6
# Far from the seeds that studies count through, so that no evaluation meets its training trips.
FIRST_TRAINING_SEED = 1_000_000
# More vehicles than the outer region can hold: it is not protected.
UNPROTECTED = 10_000.0


def grid() -> Scenario:
    streets = StreetGrid()
    plant = UXsimPlant(streets.uxsim_world, streets.regions)
    return _rush("grid", "UXsim", plant, inbound=3.4, inner=2.9, set_point=600.0)


def grid_sumo() -> Scenario:
    streets = StreetGrid()
    plant = SumoPlant(streets.sumo_network(), streets.regions)
    return _rush("grid-sumo", "SUMO", plant, inbound=1.3, inner=0.7, set_point=350.0)


def _rush(
    name: str, simulator: str, plant: SimulatorPlant, inbound: float, inner: float, set_point: float
) -> Scenario:
    peak = np.outer([0, 1, 1, 0], [0.15, inbound, 0.15, inner])
    return Scenario(
        name,
        plant,
        Table([0.0, 300.0, PEAK_END, PEAK_END + 300], peak, "linear"),
        4500.0,
        dt=60.0,
        limits=(0.1, 1.0),
        set_point=(UNPROTECTED, set_point),
        controllers={"pi": _pi, "tpc": _tpc, "adp-gating": _tpc, "trained": trained_from_runs},
        defaults=("open", "pi", "tpc") if simulator == "UXsim" else ("open", "pi"),
        description=f"A rush into the centre of a 9 × 9 signalised grid, in {simulator}.",
    )


def _pi(design: Design) -> PIGating:
    scenario = design.scenario
    return PIGating(scenario.set_point, [0.0, 0.002], [0.0, 0.0007], **gate_options(scenario))


def _tpc(design: Design) -> LearnedGating:
    scenario = design.scenario
    set_point = np.ravel(scenario.set_point)[-1]

    def learn() -> Policy:
        first = FIRST_TRAINING_SEED + TRAINING_RUNS * design.seed
        seeds = range(first, first + TRAINING_RUNS)
        runs = explore(scenario, seeds, t_end=PEAK_END, progress=design.progress)
        return learn_gating(scenario, runs, set_point).policy

    return gating_for(scenario, design.policy_or(learn), set_point)
