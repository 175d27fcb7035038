import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import LTI, ODE, Delay, Gain, Integrator
from loopwright.compose import Diagram, DiagramError, linearize, simulate, trim


@pytest.fixture
def car(driven):
    from loopwright.systems import CruiseCar

    return driven(CruiseCar(gear=4))


def test_the_cruise_car_matches_python_controls_documented_figures(car):
    point = trim(car, inputs={"u": 0.5}, outputs={"y": 20.0})
    system = linearize(car, "u", "y", at=point)
    assert point.inputs["u"] == pytest.approx(0.168749, abs=5e-7)
    assert system.A[0, 0] == pytest.approx(-0.0101244, abs=5e-8)
    assert system.B[0, 0] == pytest.approx(1.320306, abs=5e-7)


def test_a_speed_out_of_reach_is_refused(car):
    with pytest.raises(DiagramError, match=r"cannot trim: .*plant\.v still changes"):
        trim(car, inputs={"u": 0.5}, outputs={"y": 100.0})


def test_a_run_from_the_point_stays_there(loop, engine):
    d = loop(i=Integrator(), plant=ODE(lambda x, u: u - x**3 - x, 0.0))
    point = trim(d)
    assert point["i.y"] == pytest.approx(2.0)
    assert_allclose(simulate(d, 1.0, 0.1, params=point.states, engine=engine)["plant.y"], 1.0)


def test_sampled_states_and_delays_rest_too(loop):
    d = loop(k=Gain(3.0), lag=Delay(0.5), plant=LTI(control.tf([0.2], [1, -0.8], 0.1)))
    assert trim(d)["plant.y"] == pytest.approx(0.75)


def test_a_drifting_state_need_not_rest():
    d = Diagram()
    d.add("speed", ODE(lambda x, u: u - 2 * x, 0.0))
    d.add("position", Integrator())
    d.connect("speed.y", "position.u")
    d.expose_input("force", "speed.u")
    wish = {"inputs": {"force": 0.0}, "outputs": {"speed.y": 4.0}}
    assert trim(d, drifting="position.x", **wish).inputs["force"] == pytest.approx(8.0)
    with pytest.raises(DiagramError, match="drifting"):
        trim(d, **wish)


def test_guesses_choose_the_equilibrium_and_nan_frees_an_element(driven):
    d = driven(ODE(lambda x, u: np.array([x[1], u - np.sin(x[0])]), [0.0, 0.0]))
    assert_allclose(trim(d, states={"plant.x": [3.0, 0.0]})["y"], [np.pi, 0.0], atol=1e-9)
    point = trim(d, inputs={"u": 0.0}, outputs={"y": [0.5, np.nan]})
    assert point["u"] == pytest.approx(np.sin(0.5))


def test_a_misspelt_state_is_refused(driven):
    with pytest.raises(DiagramError, match=r"Did you mean 'plant\.x'"):
        trim(driven(Integrator()), states={"plant.z": 1.0})
