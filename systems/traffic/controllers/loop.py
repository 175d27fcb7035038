"""Wiring a controller to a scenario's plant, demand, day and sensors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from loopwright.blocks import Gain, Integrator, Noise, Product
from loopwright.compose import Block, Diagram, DiagramError
from loopwright.compose.errors import suggest
from loopwright.compose.model.matching import inputs_of, outputs_of
from loopwright.systems.traffic.controllers.design import Controller
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.plants.days import (
    ScaledStartPlant,
    ShiftedDemand,
    day_draws,
    is_profile,
    output_method,
)
from loopwright.systems.traffic.plants.disturbances import ScaledDemand
from loopwright.systems.traffic.plants.network import totals_matrix
from loopwright.systems.traffic.plants.parts import (
    Plant,
    as_mfd_plant,
    city_of,
    with_blocks,
)

if TYPE_CHECKING:
    from loopwright.systems.traffic.scenario import Scenario


def closed_loop(scenario: Scenario, controller: Controller) -> Diagram:
    """The diagram of a scenario under a controller."""
    d = Diagram()
    d.add("demand", scenario.demand)
    d.add("controller", controller)
    drawn: list[str] = []
    if scenario.days is not None:
        day = day_draws(scenario.days, scenario.network.size, scenario.period)
        if drawn := list(day.outputs):
            d.add("day", day)
    actual = _add_demand(d, scenario, drawn)
    d.add("plant", _with_start(scenario.plant) if "start" in drawn else scenario.plant)
    d.connect(actual, "plant.q")
    if "start" in drawn:
        d.connect("day.start", "plant.start")
    if as_mfd_plant(scenario.plant):
        # Counted apart from the plant, so that conservation can be checked against it.
        d.connect(actual, d.add("arrivals", Integrator(unit="veh")).u)
    d.connect("controller.u", "plant.u")
    _add_capacity(d, scenario, drawn)
    true = {port: f"plant.{port}" for port in outputs_of(scenario.plant)} | {"q": "demand.y"}
    measured = true | _add_sensors(d, scenario, inputs_of(controller))
    for name, reader, sources in (
        ("controller", controller, measured),
        ("disturbance", scenario.disturbance, true),
    ):
        for port in inputs_of(reader) if reader else ():
            if port in sources:
                d.connect(sources[port], f"{name}.{port}")
    return d


def _add_demand(d: Diagram, scenario: Scenario, drawn: list[str]) -> str:
    """Add what turns the nominal demand into the day's, and give the port that carries it."""
    port = "demand.y"

    def through(name: str, block: Block, other: str, source: str) -> str:
        d.add(name, block)
        d.connect(port, f"{name}.u")
        d.connect(source, f"{name}.{other}")
        return f"{name}.y"

    if "shift" in drawn:
        if not is_profile(scenario.demand):
            raise DiagramError(
                "the days' timing can shift only a demand that is a function of time, such as a "
                "Table. Use one, or set timing = 0."
            )
        if scenario.demand.reads(output_method(scenario.demand)):
            port = through("timing", ShiftedDemand(scenario.demand), "shift", "day.shift")
    if "level" in drawn:
        port = through("level", ScaledDemand(), "factor", "day.level")
    if scenario.noise:
        pairs = scenario.network.size**2
        d.add("factor", Noise([scenario.noise] * pairs, scenario.period, mean=1.0))
        port = through("noise", ScaledDemand(), "factor", "factor.y")
    return port


def _with_start(plant: Plant) -> Plant:
    """The plant with an input `start`, which scales its first accumulations."""
    if "start" in inputs_of(plant):
        return plant
    path, city = city_of(plant) or ("", plant)
    # A subclass has equations of its own, which a `ScaledStartPlant` would drop.
    if type(city) is not MFDPlant:
        raise DiagramError(
            f"the days' start cannot vary in a {type(city).__name__}, which has no input `start`. "
            "Give it one that scales its first accumulations, or set start = 0."
        )
    scaled = ScaledStartPlant(city.mfds, city.x0, network=city.network)
    if isinstance(plant, Diagram):
        plant = plant.flattened()
        plant.expose_input("start", f"{path}.start")
    return with_blocks(plant, {path: scaled})


def _add_capacity(d: Diagram, scenario: Scenario, drawn: list[str]) -> None:
    factors = ["day.capacity"] if "capacity" in drawn else []
    if factors and "capacity" not in inputs_of(scenario.plant):
        raise DiagramError(
            f"the days' capacity cannot vary in a {type(scenario.plant).__name__}, which has no "
            "input `capacity`. Set capacity = 0."
        )
    if scenario.disturbance is not None:
        factors.append(d.add("disturbance", scenario.disturbance).y)
    if len(factors) == 2:
        both = d.add("capacity", Product("**"))
        d.connect(factors[0], both.u1)
        d.connect(factors[1], both.u2)
        factors = [both.y]
    for port in factors:
        d.connect(port, "plant.capacity")


def _add_sensors(d: Diagram, scenario: Scenario, wanted: list[str]) -> dict[str, str]:
    """Add the sensors, and give the port that measures each output which has one."""
    given = scenario.sensors
    sensors = given if isinstance(given, Mapping) else {} if given is None else {"n": given}
    outputs, measured = outputs_of(scenario.plant), {}
    for port, sensor in sensors.items():
        if port not in outputs:
            raise DiagramError(
                f"sensors: the plant has no output {port!r}. {suggest(port, outputs)}"
            )
        block = d.add("sensors" if port == "n" else f"{port}_sensors", sensor)
        d.connect(f"plant.{port}", block.u)
        measured[port] = block.y
    if "total" in wanted and "n" in measured and "total" not in measured:
        # The true totals would let a controller see past the sensors.
        totals = d.add("measured_total", Gain(totals_matrix(scenario.network.size)))
        d.connect(measured["n"], totals.u)
        measured["total"] = totals.y
    return measured
