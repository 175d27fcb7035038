"""The scenarios that have names."""

from __future__ import annotations

from loopwright.compose import DiagramError
from loopwright.compose.errors import suggest
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.scenarios.days import (
    city_peak_days,
    seven_region_days,
    twin_peak_days,
)
from loopwright.systems.traffic.scenarios.example1 import example1
from loopwright.systems.traffic.scenarios.example2 import example2
from loopwright.systems.traffic.scenarios.grid import grid, grid_sumo
from loopwright.systems.traffic.scenarios.peaks import city_peak, twin_peak
from loopwright.systems.traffic.scenarios.seven_region import seven_region

SCENARIOS = {
    "example1": example1,
    "example2": example2,
    "twin-peak": twin_peak,
    "city-peak": city_peak,
    "seven-region": seven_region,
    "twin-peak-days": twin_peak_days,
    "city-peak-days": city_peak_days,
    "seven-region-days": seven_region_days,
    "grid": grid,
    "grid-sumo": grid_sumo,
}


def load_scenario(name: str) -> Scenario:
    """A ready-made scenario, such as "example1" or "twin-peak-days".

    Parameters
    ----------
    name : str
        The scenario's name, as on the command line.

    Examples
    --------
    >>> load_scenario("seven-region").network.size
    7
    """
    if name not in SCENARIOS:
        remedy = "Read a file with load_study." if "." in str(name) else suggest(name, SCENARIOS)
        raise DiagramError(f"there is no scenario {name!r}. {remedy}")
    return SCENARIOS[name]()
