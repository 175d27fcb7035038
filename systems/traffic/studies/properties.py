"""What every perimeter control loop must do, whatever its demand and its start."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from loopwright.compose import DiagramError, Result, SignalType
from loopwright.compose.verify import Simplex, check, conserves, non_negative, within_bounds
from loopwright.systems.traffic.plants.parts import (
    as_mfd_plant,
    start_parameter,
)
from loopwright.systems.traffic.scenario import Scenario

ROUNDING = 1e-9


def loop_properties(scenario: Scenario, signals: Mapping[str, SignalType]) -> dict[str, str]:
    """The standard specifications and the scenario's own, by name.

    `signals` are the loop's, which say what there is to check.
    """
    properties = {
        "gate limits": within_bounds("controller.u", *scenario.limits),
        "no negative accumulation": non_negative("plant.n", tolerance=ROUNDING),
    }
    if signals.get("controller.mu", SignalType()).bounds:
        properties["bounded feedback"] = within_bounds("controller.mu")
    if as_mfd_plant(scenario.plant):
        stocks = ["plant.n", "plant.queue"]
        properties["below jam"] = f"always(plant.total <= upper(plant.total) + {ROUNDING})"
        properties["vehicles conserved"] = conserves(
            stocks, "arrivals.y", "plant.completed", cumulative=True, tolerance=ROUNDING
        )
    elif "plant.generated" in signals:
        stocks = ["plant.n", "plant.queue", "plant.parked"]
        gone = ["plant.completed", "plant.removed", "plant.discarded"]
        properties["vehicles conserved"] = conserves(
            stocks, "plant.generated", gone, cumulative=True, tolerance=ROUNDING
        )
    for name in properties.keys() & scenario.properties.keys():
        raise DiagramError(f"{name!r} is a standard property. Give yours another name.")
    return properties | dict(scenario.properties)


def property_margins(scenario: Scenario, result: Result) -> dict[str, tuple[str, float]]:
    """Each property's specification, and its robustness on one run of the scenario."""
    specs = loop_properties(scenario, result.types)
    return {name: (spec, check(result, spec).robustness) for name, spec in specs.items()}


def search_options(scenario: Scenario, title: str = "") -> dict[str, Any]:
    """Arguments for `search`. The scenario's own properties are tried over its `ranges`.

    A standard one is tried from any legal start and under up to twice the peak demand. A
    vehicle-level plant takes too long for that, and gets one run.
    """
    options: dict[str, Any] = {"t_end": scenario.t_end, "dt": scenario.dt}
    if title in scenario.properties:
        options["params"] = scenario.ranges
    elif plant := as_mfd_plant(scenario.plant):
        peak = scenario.nominal_demand().max(axis=0)
        starts = {f"plant.{start_parameter(scenario.plant)}": Simplex(plant.jams)}
        options |= {"params": starts, "inputs": {"demand": (0.0, 2 * peak)}}
    else:
        options["cases"] = 1
    return options
