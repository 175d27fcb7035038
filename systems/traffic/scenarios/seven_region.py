"""A centre with a ring of six regions round it, recovering from an overload."""

from __future__ import annotations

import numpy as np

from loopwright.blocks import Constant
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.plants.equilibria import SetPointSchedule
from loopwright.systems.traffic.plants.mfd import CubicMFD
from loopwright.systems.traffic.plants.network import Network
from loopwright.systems.traffic.scenario import Scenario

SET_POINT = (3000.0, *[1800.0] * 6)
LIMITS = (0.1, 1.0)


def seven_region() -> Scenario:
    ring = range(2, 8)
    network = Network([(1, i) for i in ring] + [(i, 2 + (i - 1) % 6) for i in ring])
    demand = np.full((7, 7), 0.08)
    demand[:, 0] = 0.55
    np.fill_diagonal(demand, 1.0)
    totals = np.array([6500.0, *[1800.0] * 6])
    start = demand / demand.sum(axis=1, keepdims=True) * totals[:, None]
    plant = MFDPlant([CubicMFD()] * 7, start, network=network)
    return Scenario(
        "seven-region",
        plant,
        Constant(demand.ravel(), unit="veh/s", labels=network.pair_labels("q")),
        7200.0,
        limits=LIMITS,
        reference=SetPointSchedule(plant, [0.0], [SET_POINT], [demand.ravel()], limits=LIMITS),
        set_point=SET_POINT,
        defaults=("open", "greedy", "pi", "tpc"),
        description="Region 1, the centre, starts at about twice its critical accumulation.",
    )
