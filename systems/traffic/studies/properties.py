"""What every perimeter control loop must do, whatever its demand and its start."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from loopwright.compose import DiagramError, Result, SignalType
from loopwright.compose.verify import check, conserves, non_negative, within_bounds
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.scenario import Scenario

ROUNDING = 1e-9


def loop_properties(scenario: Scenario, signals: Mapping[str, SignalType]) -> dict[str, str]:
    """Specifications by name, for a loop of this scenario that has these signals."""
    properties = {
        "gate limits": within_bounds("controller.u", *scenario.limits),
        "no negative accumulation": non_negative("plant.n", tolerance=ROUNDING),
    }
    if signals.get("controller.mu", SignalType()).bounds:
        properties["bounded feedback"] = within_bounds("controller.mu")
    if isinstance(scenario.plant, MFDPlant):
        stocks = ["plant.n", "plant.queue"]
        properties["below jam"] = f"always(plant.total <= upper(plant.total) + {ROUNDING})"
        properties["vehicles conserved"] = conserves(
            stocks, "arrivals.y", "plant.completed", cumulative=True, tolerance=ROUNDING
        )
    for name in properties.keys() & scenario.properties.keys():
        raise DiagramError(f"{name!r} is a standard property. Give yours another name.")
    return properties | dict(scenario.properties)


def property_margins(scenario: Scenario, result: Result) -> dict[str, tuple[str, float]]:
    specs = loop_properties(scenario, result.types)
    return {name: (spec, check(result, spec).robustness) for name, spec in specs.items()}


def search_options(scenario: Scenario, title: str = "") -> dict[str, Any]:
    """Arguments for `search`. The scenario's own properties are tried over its `ranges`.

    A standard one is tried from any start and under up to twice the peak demand, except on a
    vehicle-level plant, which takes too long to search.
    """
    options: dict[str, Any] = {"t_end": scenario.t_end, "dt": scenario.dt}
    if title in scenario.properties:
        options["params"] = scenario.ranges
    elif isinstance(scenario.plant, MFDPlant):
        peak = scenario.nominal_demand().max(axis=0)
        options |= {"params": {"plant.x0": None}, "inputs": {"demand": (0.0, 2 * peak)}}
    return options
