import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from loopwright.blocks import (
    ODE,
    Clock,
    Constant,
    Delay,
    Derivative,
    DifferenceEquation,
    Integrator,
    Pulse,
    RateLimit,
    Relay,
    ResetIntegrator,
    Step,
    UnitDelay,
    ZeroOrderHold,
)
from loopwright.compose import Diagram, DiagramError, linearize, simulate


def test_an_integrator_takes_the_shape_of_its_input_but_not_its_unit(drive):
    result = drive(Integrator(1), u=Constant([1, -2], unit="m/s"))
    assert_allclose(result["b.y"][-1], [2, -1])
    assert not result.types["b.y"].unit


def test_an_integrator_leaves_its_limit_as_soon_as_its_input_turns(drive):
    result = drive(Integrator(lower=-0.25, upper=0.37), 2, u=Step(1, before=1, after=-1))
    t = result.t
    expected = np.where(t <= 1, np.minimum(t, 0.37), np.maximum(1.37 - t, -0.25))
    assert_allclose(result["b.y"], expected, atol=1e-12)
    assert (result["b.y"].min(), result["b.y"].max()) == (-0.25, 0.37)


def test_a_reset_is_located_inside_the_step(drive):
    result = drive(ResetIntegrator(2, threshold=0.637), u=1, trigger=lambda t: t)
    assert result["b.y"][-1] == pytest.approx(2 + 1 - 0.637)


def test_each_rising_edge_resets_to_the_wired_value(drive):
    result = drive(ResetIntegrator(), u=[1, 2], value=5, trigger=Pulse(0.3, 0.1, repeat=0.45))
    assert_allclose([time for time, _ in result.events], [0.3, 0.75])
    assert_allclose(result["b.y"][-1], [5.25, 5.5])


def test_an_ode_matches_scipy(drive):
    def van_der_pol(t, x, u):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u * np.cos(t)]

    result = drive(ODE(van_der_pol, [1, 0], h=lambda u, x: x[0] - u), 2, 0.02, u=0.5)
    exact = solve_ivp(van_der_pol, (0, 2), [1, 0], args=(0.5,), t_eval=result.t, rtol=1e-10)
    assert_allclose(result["b.y"], exact.y[0] - 0.5, atol=1e-5)


def test_a_difference_equation_needs_no_input(drive):
    fibonacci = DifferenceEquation(lambda x: [x[1], x[0] + x[1]], [0, 1], 0.1, h=lambda x: x[0])
    assert drive(fibonacci, 0.7)["b.y"].tolist() == [0, 1, 1, 2, 3, 5, 8, 13]


def test_a_delay_gives_its_history_and_then_the_past(drive):
    result = drive(Delay(0.25, history=[7, 8]), u=lambda t: np.array([t, -t]))
    past = result.t[3:] - 0.25
    assert_allclose(result["b.y"], np.r_[[[7, 8]] * 3, np.c_[past, -past]])


SAMPLED = [
    (ZeroOrderHold(2), [1, 1, 5, 5, 17]),
    (UnitDelay(2, x0=9), [9, 9, 1, 1, 5]),
    (Derivative(2), [0, 0, 2, 2, 6]),
]


def test_sampled_blocks_read_their_input_only_at_ticks(drive_all):
    found = drive_all([(block, {"u": lambda t: 1 + t * t}) for block, _ in SAMPLED], 4, 1)
    assert [y.tolist() for y in found] == [expected for _, expected in SAMPLED]


def test_a_derivative_linearizes_to_a_backward_difference(rig):
    system = linearize(rig(Derivative(0.1), u=0), ["b.u"], ["b.y"])
    assert system(2) == pytest.approx((1 - 1 / 2) / 0.1)


def test_a_saturated_integrator_leaves_its_limit_at_a_jump_inside_a_step(drive):
    result = drive(Integrator(upper=0.22), u=Step(0.57, before=1, after=-1))
    expected = np.minimum(result.t, 0.22) - np.maximum(result.t - 0.57, 0)
    assert_allclose(result["b.y"], expected, atol=1e-12)


def test_a_jump_between_instants_into_a_delay_gives_a_warning(drive, recwarn):
    drive(Delay(0.3), u=Pulse(0.1, 0.2))
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="u jumps between instants"):
        drive(Delay(0.3), u=Pulse(0.01, 0.05))


@pytest.mark.parametrize("solver", ["heun", "rk4", "implicit"])
def test_limits_hold_across_an_event(engine, solver):
    d = Diagram()
    d.connect(d.add("t", Clock()).y, d.add("relay", Relay(-1, 0.57, off=1, on=-1)).u)
    d.connect("relay.y", d.add("full", Integrator(0.2, upper=0.2)).u)
    d.connect("relay.y", d.add("slow", RateLimit(1, x0=1)).u)
    result = simulate(d, 1, 0.1, engine=engine, solver=solver)
    assert_allclose([result["full.y"][-1], result["slow.y"][-1]], [0.2 - 0.43, 1 - 0.43], atol=1e-9)


def test_the_implicit_solver_reaches_a_limit_anywhere_in_a_step(rig):
    d = rig(Integrator(upper=1), u=1.0)
    for upper in np.linspace(0.5, 0.6, 11):
        result = simulate(d, 1, 0.1, solver="implicit", params={"b.upper": upper})
        assert_allclose(result["b.y"], np.minimum(result.t, upper), atol=1e-9)


def test_an_odes_parameters_are_set_by_name(drive):
    block = ODE(
        lambda mass, x, u, k=2.0: (u - k * x) / mass,
        0.0,
        lambda x, *, scale=1: scale * x,
        params={"mass": 4},
    )
    assert block.params == {"mass": 4, "k": 2, "scale": 1}
    result = drive(block, u=1.0, params={"b.mass": 2.0, "b.params.k": 1.0, "b.scale": 1.5})
    assert result["b.y"][-1] == pytest.approx(1.5 * (1 - np.exp(-0.5)), abs=1e-6)
    with pytest.raises(DiagramError, match="Did you mean 'mass'"):
        ODE(lambda x, mass=1.0: -x / mass, 0.0, params={"mas": 2})
