"""A diagram as a scenario's plant, and what makes a plant a simulator."""

from dataclasses import replace

import numpy as np
import pytest

from loopwright.blocks import Constant, Gain
from loopwright.compose import Diagram, DiagramError, Input, Resource
from loopwright.systems.traffic import (
    MFDPlant,
    Scenario,
    equilibrium,
    hindsight,
    load_scenario,
    record_episodes,
    run_seeds,
    train_actor,
)
from loopwright.systems.traffic.plants.parts import as_mfd_plant, is_simulator, mfds_of
from loopwright.systems.traffic.simulators import StreetGrid, UXsimPlant
from loopwright.systems.traffic.studies.outcomes import series
from loopwright.systems.traffic.studies.properties import property_margins, search_options

DAYS = replace(load_scenario("twin-peak-days"), t_end=300.0)


def wrapped(plant, gain=None):
    """A diagram with the plant's ports, and with a gain on its gates if one is given."""
    d = Diagram()
    d.add("city", plant)
    if gain is not None:
        d.connect(d.add("actuator", Gain(gain)).y, "city.u")
    d.expose_input("u", "city.u" if gain is None else "actuator.u")
    for port in {"q", "capacity"} & plant.declare().keys():
        d.expose_input(port, f"city.{port}")
    for port in ("n", "total", "queue", "completion", "completed", "time_spent"):
        d.expose_output(port, f"city.{port}")
    return d


def test_a_diagram_round_a_plant_meets_the_same_days():
    scenario = replace(DAYS, plant=wrapped(DAYS.plant))
    found, known = (run_seeds(each, "greedy", range(4)) for each in (scenario, DAYS))
    np.testing.assert_allclose(found.samples["tts"], known.samples["tts"])
    np.testing.assert_array_equal(found.gates, known.gates)
    assert property_margins(scenario, found.first) == property_margins(DAYS, known.first)
    assert list(series(found.first)["q"]) == ["q11", "q12", "q21", "q22"]
    assert set(search_options(scenario)["params"]) <= set(scenario.diagram("open").parameters())


def test_a_diagram_with_other_equations_is_not_taken_for_the_plant_in_it():
    scenario = replace(DAYS, plant=wrapped(DAYS.plant, gain=0.5))
    assert as_mfd_plant(scenario.plant) is None
    with pytest.raises(DiagramError, match="model="):
        scenario.controller("lqi")
    assert list(series(scenario.run("open", engine="python"))["u"]) == ["u12", "u21"]
    assert mfds_of(scenario.plant) == DAYS.plant.mfds


@pytest.mark.slow
def test_training_runs_the_whole_diagram():
    scenario = replace(DAYS, plant=wrapped(DAYS.plant, gain=0.5))
    report = train_actor(scenario, hidden=0, steps=2, cases=2, progress=False).report
    assert "plant.actuator" in report.diagram.flattened().blocks


def test_episodes_are_recorded_from_a_diagram():
    point = equilibrium(DAYS.plant, 2000, 1.0)
    found, known = (
        record_episodes(plant, point.n, point.u, [1.0] * 4, episodes=2)
        for plant in (wrapped(DAYS.plant), DAYS.plant)
    )
    np.testing.assert_allclose(found[1].x, known[1].x)


def test_a_simulator_is_known_by_its_resource_and_not_by_a_name():
    class WithStart(MFDPlant):
        start = Input(4, default=1.0)

    class WithProgram(MFDPlant):
        def declare(self):
            return super().declare() | {"program": Resource()}

    plant = DAYS.plant
    assert not is_simulator(WithStart(plant.mfds, plant.x0))
    assert is_simulator(WithProgram(plant.mfds, plant.x0))


def test_a_simulator_inside_a_diagram_is_still_one():
    streets = StreetGrid(4, 2)
    plant = wrapped(UXsimPlant(streets.uxsim_world, streets.regions))
    scenario = Scenario("town", plant, Constant([0.1] * 4), 60.0, dt=30.0, period=30.0)
    assert scenario.plant.blocks["city"].period == 30
    for needs_equations in (train_actor, lambda scenario: hindsight(scenario, [0])):
        with pytest.raises(DiagramError, match="is a simulator"):
            needs_equations(scenario)
