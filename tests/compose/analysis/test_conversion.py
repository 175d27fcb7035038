import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import (
    LTI,
    ODE,
    Delay,
    Gain,
    Integrator,
    Noise,
    Relay,
    Saturation,
    ZeroOrderHold,
)
from loopwright.compose import DiagramError, simulate, to_iosystem

TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def test_python_control_simulates_a_nonlinear_loop_alike(loop):
    d = loop(k=Gain(5.0), limit=Saturation(-2.0, 2.0), plant=ODE(lambda x, u: u - x**3, -0.5))
    system = to_iosystem(d, "r.y", ["plant.y", "limit.y"])
    ours = simulate(d, 2.0, 0.002)
    theirs = control.input_output_response(system, ours.t, 1.0, system.x0, solve_ivp_kwargs=TIGHT)
    assert system.output_labels == ["plant_y", "limit_y"]
    assert_allclose(theirs.outputs, [ours["plant.y"], ours["limit.y"]], atol=1e-5)


def test_a_discrete_loop_keeps_its_period(loop):
    plant = control.tf([0.5], [1, -0.8], 0.1)
    system = to_iosystem(loop(plant=LTI(plant)), "r.y", "plant.y")
    t = np.arange(20) * 0.1
    assert system.dt == 0.1
    assert_allclose(
        control.input_output_response(system, t, 1.0).outputs,
        control.step_response(control.feedback(plant), t).outputs,
    )


def test_a_limited_integrator_does_not_wind_up(driven):
    t = np.linspace(0, 2 * np.pi, 401)
    system = to_iosystem(driven(Integrator(upper=1.0)))
    y = control.input_output_response(system, t, np.sin(t), solve_ivp_kwargs={"rtol": 1e-6}).outputs
    assert_allclose([y.max(), y[-1]], [1.0, -1.0], atol=1e-3)


def test_a_diagram_with_no_state(driven):
    system = to_iosystem(driven(Gain(3.0)))
    assert system(2.0) == 6.0
    assert control.series(system, control.ss(0.5, 1, 1, 0, 0.1)).dt == 0.1


@pytest.mark.parametrize(
    ("block", "reason"),
    [
        (Delay(0.5), "odd is a transport delay"),
        (Relay(-0.1, 0.1), "odd resets its state"),
        (ZeroOrderHold(0.1), "plant.x is a continuous state, but the diagram is sampled"),
    ],
)
def test_refusals_give_the_reason(loop, block, reason):
    with pytest.raises(DiagramError, match=reason):
        to_iosystem(loop(odd=block, plant=Integrator()), "r.y", "plant.y")


def test_noise_is_refused_unless_it_is_an_input(loop):
    d = loop(plant=Integrator()).replace("r", Noise(1.0, 0.1))
    assert to_iosystem(d, "r.y", "plant.y").isctime()
    with pytest.raises(DiagramError, match="r draws random numbers"):
        to_iosystem(d, [], "plant.y")
