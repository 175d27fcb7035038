"""Two one-hour peaks that congest the network, so that control pays."""

from __future__ import annotations

import numpy as np

from loopwright.blocks import Table
from loopwright.compose import Signal
from loopwright.systems.traffic.controllers.planning import planned_tpc
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.plants.mfd import CubicMFD, FunctionMFD
from loopwright.systems.traffic.plants.network import Network
from loopwright.systems.traffic.scenario import Scenario

# The corners of each pair's demand, as (s, veh/s).
CORNERS = (
    ((0, 0.25), (300, 0.25), (1300, 0.9), (2200, 0.9), (3200, 0.25)),
    ((0, 0.25), (200, 3.25), (3000, 3.25), (3600, 0.25)),
    ((0, 0.25), (300, 0.25), (1800, 1.25), (3200, 1.25), (3600, 0.25)),
    ((0, 0.25), (100, 0.25), (900, 1.5), (2700, 1.5), (3500, 0.25)),
)


def twin_peak() -> Scenario:
    plant = MFDPlant([CubicMFD(), CubicMFD()], [2700, 2700, 2000, 2000])
    text = "Two equal regions, loosely after Geroliminis, Haddad and Ramezani (2013)."
    return _peak("twin-peak", plant, text)


def city_peak() -> Scenario:
    mfds = [FunctionMFD(_periphery, 34000.0), FunctionMFD(_centre, 17000.0)]
    plant = MFDPlant(mfds, [3000, 3000, 2500, 2500])
    return _peak("city-peak", plant, "A periphery and its centre, after Zhou and Gayah (2021).")


def _periphery(n: Signal) -> Signal:
    cubic = ((2.28e-8 * n - 8.62e-4) * n + 9.58) * n
    return np.where(n < 14000, cubic, 27731 - 1.38655 * (n - 14000)) / 3600


def _centre(n: Signal) -> Signal:
    return _periphery(2 * n) / 2


def _peak(name: str, plant: MFDPlant, description: str) -> Scenario:
    times = sorted({t for corners in CORNERS for t, _ in corners})
    values = np.column_stack([np.interp(times, *np.transpose(corners)) for corners in CORNERS])
    labels = Network().pair_labels("q")
    return Scenario(
        name,
        plant,
        Table(times, values, interpolation="linear", unit="veh/s", labels=labels),
        3600.0,
        limits=(0.1, 0.9),
        controllers={"tpc": planned_tpc},
        description=description,
    )
