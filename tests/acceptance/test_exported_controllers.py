"""Learned controllers, exported as C and put back in their loops."""

import pytest

from loopwright.blocks import ZeroOrderHold
from loopwright.compose import export_c, simulate
from loopwright.compose.interchange.toolchain import compiler
from loopwright.systems.traffic import load_scenario
from loopwright.systems.traffic.controllers.training import train_actor

pytestmark = [pytest.mark.slow, pytest.mark.skipif(compiler() is None, reason="needs a C compiler")]


def time_spent(scenario, loop):
    return simulate(loop, scenario.t_end, scenario.dt, seed=3)["plant.time_spent"][-1]


def exported(scenario, loop, folder, precision="double"):
    code = export_c(loop, folder, dt=scenario.dt, part="controller", precision=precision)
    return loop.replace("controller", code.block())


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("example1", lambda s: s.controller("tpc")),
        ("twin-peak-days", lambda s: train_actor(s, steps=40, cases=8).controller(s)),
    ],
)
def test_the_total_time_spent_is_the_same(name, build, tmp_path):
    scenario = load_scenario(name)
    loop = scenario.diagram(build(scenario))
    for precision, tolerance in (("double", 1e-12), ("float", 1e-6)):
        found = time_spent(scenario, exported(scenario, loop, tmp_path, precision))
        assert found == pytest.approx(time_spent(scenario, loop), rel=tolerance)


def test_a_reference_model_differs_only_by_the_hold_on_its_input(tmp_path):
    scenario = load_scenario("example2")
    loop = scenario.diagram("tpc")
    found = time_spent(scenario, exported(scenario, loop, tmp_path))
    assert found == pytest.approx(time_spent(scenario, loop), rel=1e-5)
    loop.disconnect("controller.q")
    loop.series("demand", {"hold": ZeroOrderHold(scenario.dt)}, "controller.q")
    assert found == pytest.approx(time_spent(scenario, loop), rel=1e-12)
