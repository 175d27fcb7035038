"""Example 1 of Chen et al. (2025): set points that change with the demand."""

from __future__ import annotations

from loopwright.blocks import Table
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.plants.equilibria import SetPointSchedule
from loopwright.systems.traffic.plants.mfd import CubicMFD
from loopwright.systems.traffic.scenario import Scenario

TIMES = (0.0, 3600.0, 12600.0)
DEMANDS = ((1.2, 1.6, 1.0, 1.4), (1.6,) * 4, (0.9,) * 4)
SET_POINTS = (2000.0, 3000.0, 1500.0)


def example1() -> Scenario:
    """Five hours in three phases. `tpc` follows the set points, and `spc` stays at 3000."""
    plant = MFDPlant([CubicMFD()] * 2, [450, 1050, 1750, 750])
    return Scenario(
        "example1",
        plant,
        Table(TIMES, DEMANDS, unit="veh/s", labels=plant.network.pair_labels("q")),
        18000.0,
        reference=SetPointSchedule(plant, TIMES, SET_POINTS, DEMANDS),
        set_point=(3000.0, 3000.0),
        defaults=("tpc", "spc", "open"),
        published={
            "tpc": {"tts": 8.311e7, "ctc": 9.698e4},
            "spc": {"tts": 10.391e7, "ctc": 9.402e4},
        },
        description=(
            "Example 1 of Chen et al. (2025): three set points in five hours. It shows tracking, "
            "not relief of congestion: this demand never congests the network, so open gates "
            "do best."
        ),
    )
