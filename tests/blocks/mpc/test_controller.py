import math
import signal
import threading

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from loopwright.blocks import LTI, ODE, Constant, Function, Integrator, Step, Sum, Table
from loopwright.blocks.mpc import MPC, PlanningError
from loopwright.compose import Diagram, DiagramError, simulate
from loopwright.compose.errors import Kind, Message

CART = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)


def effort(x, u):
    return np.sum(x**2) + np.sum(u**2)


def closed(plant, controller, **sources):
    d = Diagram()
    d.add("plant", plant)
    d.add("mpc", controller)
    d.connect("plant.y", "mpc.x")
    d.connect("mpc.u", "plant.u")
    for name, source in sources.items():
        d.add(name, source)
        d.connect(f"{name}.y", f"mpc.{name}")
    return d


def test_with_the_riccati_terminal_cost_it_is_the_lqr(engine):
    system = control.c2d(CART, 0.5)
    K, P, _ = control.dlqr(system, np.eye(2), 1)
    plant = LTI(system, [1.0, -2.0])
    mpc = MPC(plant, effort, 3, 0.5, terminal=lambda x: 0.5 * x @ P @ x)
    result = simulate(closed(plant, mpc), 4.0, 0.5, engine=engine)
    assert_allclose(result["mpc.u"].ravel(), -result["plant.y"] @ K[0], atol=1e-6)
    assert not result["mpc.failures"].any()


def test_a_plan_reaches_the_closed_form_optimum():
    plan = MPC(Integrator(1.0), effort, 100, 0.02).plan()
    assert plan.cost == pytest.approx(math.tanh(2), rel=1e-4)
    assert_allclose(plan.x, np.cosh(2 - plan.t) / math.cosh(2), atol=1e-4)


def test_bounds_hold_while_it_tracks_a_reference():
    plant = LTI(CART)
    mpc = MPC(
        plant,
        lambda x, u, r: np.sum((x - r) ** 2) + 0.01 * u**2,
        12,
        0.25,
        lower=-1,
        upper=1,
        state_upper=[np.inf, 0.8],
    )
    result = simulate(closed(plant, mpc, r=Constant([3.0, 0.0])), 10.0, 0.25)
    assert result["mpc.u"].max() == pytest.approx(1.0, abs=1e-6)
    assert result["plant.y"][:, 1].max() == pytest.approx(0.8, abs=1e-6)
    assert_allclose(result["plant.y"][-1], [3.0, 0.0], atol=0.01)


def disturbed():
    d = Diagram()
    d.add("sum", Sum("++"))
    d.add("tank", Integrator())
    d.connect("sum.y", "tank.u")
    d.expose_input("u", "sum.u1")
    return d


def test_a_source_in_the_model_is_a_forecast():
    model = disturbed()
    model.add("load", Step(2.0))
    model.connect("load.y", "sum.u2")
    mpc = MPC(model, lambda x: x**2, 4, 1.0)
    assert_allclose(mpc.plan().u, [0, 0, -1, -1], atol=1e-6)
    assert_allclose(mpc.plan(t=1.0).u, [0, -1, -1, -1], atol=1e-6)


def test_another_input_is_measured_and_held():
    model = disturbed()
    model.expose_input("load", "sum.u2")
    mpc = MPC(model, lambda x: x**2, 3, 1.0)
    assert_allclose(mpc.plan(load=0.7).u, -0.7, atol=1e-6)
    with pytest.raises(DiagramError, match="needs the input load"):
        mpc.plan()


def test_a_warm_start_takes_fewer_iterations():
    pendulum = ODE(lambda x, u: np.array([x[1], 4 * np.sin(x[0]) + u]), [2.5, 0.0])
    with MPC(pendulum, effort, 30, 0.1).start(0) as run:
        cold = run.optimiser.solve(0.0, np.array([2.5, 0.0]), np.zeros(0))
        warm = run.optimiser.solve(0.1, cold.x[1], np.zeros(0))
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize(("safe", "held"), [(0.25, 0.25), (None, -0.5)])
def test_a_failed_solve_holds_a_safe_input_and_is_reported(engine, safe, held):
    mpc = MPC(Integrator(), lambda x: x**2, 1, 1.0, lower=-0.5, upper=1, state_upper=2, safe=safe)
    d = Diagram()
    d.add("x", Table([0, 1, 3], [1.0, 9.0, 0.0]))
    d.add("mpc", mpc)
    d.connect("x.y", "mpc.x")
    with pytest.warns(RuntimeWarning, match="no plan at t = 1 s.*Infeasible"):
        result = simulate(d, 3.0, 1.0, engine=engine)
    assert_allclose(result["mpc.u"], [-0.5, held, held, 0.0], atol=1e-5)
    assert list(result["mpc.failures"]) == [0, 1, 2, 2]
    with pytest.raises(PlanningError, match="bounds"):
        mpc.plan(9.0)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"period": -1.0}, "period must be a positive"),
        ({"lower": 1, "upper": 0}, "lower must not be above"),
        ({"lower": [1, 2]}, "lower is a scalar"),
        ({"upper": 1, "safe": 2}, "safe input must lie"),
        ({"control": "v"}, "no input 'v'"),
        ({"cost": lambda state: state}, "cost cannot read 'state'"),
        ({"cost": lambda x: math.gamma(x)}, "cannot be traced"),
        ({"plant": Function(np.sin, inputs=1)}, "no state"),
        ({"plant": LTI(control.tf(1, [1, 0.5], 0.3))}, "not a multiple"),
    ],
)
def test_bad_settings_are_refused_at_once(changes, reason):
    with pytest.raises(DiagramError, match=reason):
        MPC(**{"plant": Integrator(), "cost": effort, "horizon": 3, "period": 1.0} | changes)


def in_units(position, speed, force, money, limit=1.0):
    """One problem, with each quantity multiplied by a factor. The plan is in the first units."""
    units = np.array([position, speed])
    mass = ODE(lambda x, u: units * np.array([x[1] / speed, u / force]), [position, 0.0])
    mpc = MPC(
        mass,
        lambda x, u: money * (np.sum((x / units) ** 2) + 0.1 * (u / force) ** 2),
        20,
        0.1,
        lower=None if limit is None else -limit * force,
        upper=None if limit is None else limit * force,
        state_lower=[-np.inf, -0.45 * speed],
    )
    plan = mpc.plan()
    return np.append(plan.u / force, plan.cost / money)


@settings(max_examples=8)
@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4), st.sampled_from([1.0, None]))
def test_the_plan_is_the_same_in_any_units(powers, limit):
    expected = in_units(1, 1, 1, 1, limit)
    assert_allclose(in_units(*(10.0**p for p in powers), limit), expected, atol=1e-4)


@pytest.mark.parametrize("limit", [1e3, 1e6, 1e10, 1e30])
def test_a_limit_that_is_far_away_changes_nothing(limit):
    assert_allclose(in_units(1, 1, 1, 1, limit), in_units(1, 1, 1, 1, None), atol=1e-3)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_goal_that_only_the_cost_knows_is_met_in_any_units(size):
    plan = MPC(Integrator(), lambda x, u: (x - size) ** 2 + u**2, 100, 0.02).plan()
    assert_allclose(plan.x / size, 1 - np.cosh(2 - plan.t) / math.cosh(2), atol=1e-4)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_inside_the_solver_stops_the_plan():
    pendulum = ODE(lambda x, u: np.array([x[1], 4 * np.sin(x[0]) + u]), [2.5, 0.0])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with MPC(pendulum, effort, 200, 0.1, lower=-1, upper=1).start(0) as run:
            for wait in (0.02, 0.05, 0.11):
                main = threading.main_thread().ident
                threading.Timer(wait, signal.pthread_kill, (main, signal.SIGINT)).start()
                with pytest.raises(KeyboardInterrupt):
                    for start in np.linspace(-3, 3, 50):
                        run.optimiser.solve(0.0, np.array([start, 0.0]), np.zeros(0))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("start", [1e-15, 1e-25])
def test_a_state_of_only_rounding_does_not_hide_a_far_goal(start):
    plan = MPC(Integrator(start), lambda x, u: (x - 1) ** 2 + np.sinh(u) ** 2, 50, 0.2).plan()
    assert plan.x[-1] == pytest.approx(1, abs=1e-3)


def test_a_cost_with_kinks_is_minimised():
    mpc = MPC(Integrator(1.0), lambda x, u: abs(x) + 0.1 * abs(u), 10, 0.2, lower=-1, upper=1)
    assert_allclose(mpc.plan().x, np.maximum(1 - 0.2 * np.arange(11), 0), atol=0.02)


def test_each_stage_of_a_step_sees_its_own_time():
    # The Runge-Kutta method integrates a cubic in t exactly.
    plant = ODE(lambda t, x, u: 4 * t**3 + u, 0.0)
    plan = MPC(plant, lambda t, u: 3 * t**2 + u**2, 3, 0.5, substeps=1).plan(t=1.0)
    assert_allclose(plan.x, plan.t**4 - 1, atol=1e-6)
    assert plan.cost == pytest.approx(2.5**3 - 1)


def test_a_failure_carries_ipopts_status():
    mpc = MPC(Integrator(9.0), lambda x: x**2, 1, 1.0, lower=-1, upper=1, state_upper=2)
    with pytest.raises(PlanningError) as caught:
        mpc.plan()
    message = Message.of(caught.value)
    assert (message.kind, message.fields) == (
        Kind.NO_PLAN,
        {"status": "Infeasible_Problem_Detected"},
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("jump", [0.35, 1.5])
def test_a_last_plan_that_now_diverges_gives_way_to_a_start_from_rest(jump):
    mpc = MPC(ODE(lambda x, u: x**2 + u, 0.0), effort, 30, 0.1, lower=-4, upper=4)
    with mpc.start(0) as run:
        run.optimiser.solve(0.0, np.zeros(1), np.zeros(0))
        plan = run.optimiser.solve(0.1, np.array([jump]), np.zeros(0))
    assert plan.cost == pytest.approx(mpc.plan(jump).cost)


def test_a_limit_in_the_model_that_ipopt_circles_is_met_by_descent():
    plant = ODE(lambda x, u: np.array([x[1], np.clip(u, -1, 1) - 0.3 * x[1]]), [2.0, 0.0])
    kinked, smooth = (
        MPC(
            plant,
            lambda x, u: x @ x + 0.01 * u**2,
            20,
            0.2,
            lower=-most,
            upper=most,
            max_iterations=60,
        )
        for most in (3.0, 0.9999)
    )
    assert kinked.plan().cost == pytest.approx(smooth.plan().cost, rel=0.01)


def test_a_far_bound_holds_when_the_plan_goes_that_far():
    plan = MPC(Integrator(1.0), lambda x: -x, 3, 1.0, state_upper=1e6).plan()
    assert_allclose(plan.x[1:], 1e6, rtol=1e-6)


def test_a_far_bound_on_one_side_does_not_end_the_solve_early():
    def tanks(x, u):
        flows = np.sqrt(x + 1e-9)
        return np.array([1 + u - flows[0], flows[0] - flows[1]])

    bounded, free = (
        MPC(
            ODE(tanks, [0.3, 0.2]), lambda x, u: (x[1] - 2) ** 2 + 0.01 * u**2, 25, 0.3, lower=lower
        )
        for lower in (-1e16, None)
    )
    assert bounded.plan().cost == pytest.approx(free.plan().cost, rel=1e-5)
