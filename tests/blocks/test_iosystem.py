import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import NonlinearSystem
from loopwright.compose import Diagram, DiagramError


def pendulum(sin=np.sin, output=lambda t, x, u, p: x[0], **options):
    def update(t, x, u, params):
        return np.array([x[1], u[0] - params["k"] * sin(x[0])])

    names = {"states": ["angle", "rate"], "inputs": ["torque"], "outputs": ["seen"]}
    return control.nlsys(update, output, params={"k": 1}, **names, **options)


@pytest.mark.parametrize(
    ("system", "traced"),
    [
        (pendulum(), True),
        (pendulum(dt=0.02), True),
        (pendulum(output=lambda t, x, u, p: x[0] * u[0] + t), True),
        (pendulum(sin=math.sin), False),
        (control.feedback(pendulum(), control.ss(-1, 1, 1, 0)), False),
    ],
    ids=["continuous", "discrete", "feedthrough", "untraceable", "interconnected"],
)
def test_it_matches_python_control(drive, system, traced):
    x0 = np.linspace(1, 0, system.nstates)
    block = NonlinearSystem(system, x0, params={"k": 0.5})
    result = drive(block, 0.5, 0.02, u=lambda t: t, traced=traced)
    options = {} if system.dt else {"solve_ivp_kwargs": {"rtol": 1e-10, "atol": 1e-12}}
    expected = control.input_output_response(
        system, result.t, result.t, x0, params={"k": 0.5}, **options
    )
    assert_allclose(result["b.y"], expected.outputs, atol=1e-8)


def test_a_system_with_no_state_or_no_input_runs(drive):
    static = control.nlsys(None, lambda t, x, u, p: u**2, inputs=2, outputs=2)
    assert drive(NonlinearSystem(static), u=[2, 3])["b.y"][0].tolist() == [4, 9]
    free = control.nlsys(lambda t, x, u, p: -x, None, inputs=0, states=1)
    assert drive(NonlinearSystem(free, 1))["b.y"][-1] == pytest.approx(np.exp(-1), abs=1e-6)


def test_only_real_feedthrough_makes_a_loop():
    d = Diagram()
    d.add("b", NonlinearSystem(pendulum()))
    d.connect("b.y", "b.u")
    assert d.signals()["b.y"].labels == ("seen",)
    opaque = pendulum(output=lambda t, x, u, p: math.sin(x[0]))
    d.replace("b", NonlinearSystem(opaque, feedthrough=False))
    for system in (opaque, pendulum(output=lambda t, x, u, p: np.where(x[0] > 9, u[0], 0))):
        with pytest.raises(DiagramError, match="algebraic loop"):
            d.replace("b", NonlinearSystem(system))
