import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from loopwright.blocks import LTI, ODE, Constant, Delay, Gain, Integrator
from loopwright.compose import (
    Block,
    Delayed,
    Diagram,
    DiagramError,
    Input,
    Output,
    linearize,
    simulate,
    trim,
)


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


@settings(max_examples=15)
@given(st.lists(st.integers(-12, 12), min_size=4, max_size=4))
def test_the_point_is_the_same_in_any_units_of_time_and_size(powers):
    first, second, lag, other_lag = 10.0 ** np.array(powers)

    def rates(x):
        a, b = x[0] / first, x[1] / second
        return np.array([first * (2 - a - a**3) / lag, second * (3 * a - b) / other_lag])

    d = Diagram()
    d.add("plant", ODE(rates, [0.0, 0.0]))
    assert_allclose(trim(d)["plant.y"], [first, 3 * second], rtol=1e-7)


@pytest.mark.parametrize("rates", [lambda x: 1e-12 + 0 * x, lambda x: 1e-12 * (1 + x**2)])
def test_a_slow_drift_does_not_pass_for_rest(rates):
    d = Diagram()
    d.add("plant", ODE(rates, 1.0))
    with pytest.raises(DiagramError, match=r"plant\.x still changes by 1e-12"):
        trim(d)
    assert np.isfinite(trim(d, tolerance=1e-6)["plant.y"])


@pytest.mark.parametrize(
    ("rates", "start", "rest"),
    [
        (lambda x: -(x**3), 1.0, 0.0),
        (lambda x: np.array([x[1], -np.sin(x[0])]), [0.3, 0.1], [0.0, 0.0]),
        (lambda x: np.array([x[1], 0.3 - np.sin(x[0])]), [0.0, 0.0], [np.arcsin(0.3), 0.0]),
        (lambda x: 2 - np.sqrt(x), 0.0, 4.0),
        (lambda x: np.clip(5 - x, -1, 1), 0.0, 5.0),
        (lambda x: np.where(x < 4, 1.0, 5 - x), 0.0, 5.0),
    ],
)
def test_points_at_zero_and_behind_flat_or_infinite_slopes(rates, start, rest):
    d = Diagram()
    d.add("plant", ODE(rates, start))
    assert_allclose(trim(d)["plant.y"], rest, atol=1e-9)


def test_a_fast_transfer_function_of_high_order_rests(loop):
    d = loop(i=Integrator(), plant=LTI(control.zpk([-3], [-1e3] * 8, 1e24)))
    assert trim(d)["plant.u"] == pytest.approx(1 / 3)


@pytest.mark.parametrize(("limit", "rest"), [(0.5, 0.5), (1.5, 1.0)])
def test_an_integrator_rests_on_its_limit_only_when_pushed(loop, limit, rest):
    d = loop(i=Integrator(lower=-1, upper=limit), plant=ODE(lambda x, u: u - x, 0.0))
    point = trim(d)
    assert_allclose([point["i.x"], point["plant.y"]], rest)


def test_delays_start_at_their_trimmed_values(loop, engine):
    d = loop(k=Gain([3.0, 1.0]), lag=Delay(0.5), plant=ODE(lambda x, u: u - x, [0.0, 0.0]))
    point = trim(d)
    result = simulate(d, 2.0, 0.1, params=point.states, engine=engine)
    assert_allclose(result["plant.y"], np.tile([0.75, 0.5], (21, 1)))
    assert_allclose(trim(d, states=point.states)["lag.y"], [0.75, 0.5])
    assert_allclose(linearize(d, "plant.u", "plant.y", at=point.states, opened="e.u2").B, np.eye(2))


def test_a_history_that_cannot_be_set_gives_a_word(loop):
    class Pipe(Block):
        u, y, past = Input(), Output(), Delayed("u", 0.5)

        def output(self, past):
            return past

    with pytest.warns(RuntimeWarning, match=r"pipe\.past has no history"):
        trim(loop(pipe=Pipe(), plant=ODE(lambda x, u: u - x, 0.0)))


@pytest.mark.parametrize("name", ["source.y", "valve.u"])
def test_a_free_signal_keeps_the_bounds_of_the_port_that_it_drives(name):
    class Valve(Block):
        u, y = Input(bounds=(0.0, 1.0)), Output()

        def output(self, u):
            return 2 * u

    d = Diagram()
    d.series({"source": Constant(0.5), "valve": Valve()})
    assert trim(d, inputs={name: 0.5}, outputs={"valve.y": 1.5})[name] == pytest.approx(0.75)
    with pytest.raises(DiagramError, match=r"valve\.y is off by 1"):
        trim(d, inputs={name: 0.5}, outputs={"valve.y": 3.0})
