"""The scenarios and controllers that have names. Each is imported when it is asked for."""

from __future__ import annotations

import importlib
from typing import Any

from loopwright.compose import DiagramError
from loopwright.compose.errors import suggest
from loopwright.systems.traffic.scenario import Scenario

SCENARIOS = {
    "example1": "example1:example1",
    "example2": "example2:example2",
    "twin-peak": "peaks:twin_peak",
    "city-peak": "peaks:city_peak",
    "seven-region": "seven_region:seven_region",
    "grid": "simulators.grid:grid",
    "grid-sumo": "simulators.grid:grid_sumo",
}
CONTROLLERS = {
    "open": "designs:open_gates",
    "fixed": "designs:fixed",
    "greedy": "designs:greedy",
    "bang-bang": "designs:bang_bang",
    "pi": "designs:pi",
    "lqi": "designs:lqi",
    "mpc": "planning:mpc",
    "tpc": "tracking:tpc",
    "tpc-i": "tracking:tpc_integral",
    "spc": "tracking:spc",
    "feedforward": "tracking:feedforward",
}


def load(entry: str) -> Any:
    module, _, name = entry.partition(":")
    return getattr(importlib.import_module(f"{__package__}.{module}"), name)


def load_scenario(name: str) -> Scenario:
    """A ready-made scenario, such as "example1" or "twin-peak"."""
    if name not in SCENARIOS:
        remedy = "Read a file with load_study." if "." in str(name) else suggest(name, SCENARIOS)
        raise DiagramError(f"there is no scenario {name!r}. {remedy}")
    return load(SCENARIOS[name])()
