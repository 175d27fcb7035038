"""`rtol` bounds the global error, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from loopwright import blocks as b
from loopwright.compose import (
    AccuracyWarning,
    Block,
    Diagram,
    DiagramError,
    Output,
    SimulationError,
    State,
    simulate,
    simulate_batch,
)

pytestmark = pytest.mark.filterwarnings("error")
PAIRS = ["rk4", "implicit"]


def alone(block):
    d = Diagram()
    d.add("p", block)
    return d


def assert_within(found, exact, rtol):
    assert (abs(found - exact).max(axis=0) <= rtol * abs(exact).max(axis=0)).all()


def robertson(t, x):
    slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return np.array([back - slow, slow - back - fast, fast])


def hires(t, x):
    bound = 280 * x[5] * x[7]
    return np.array(
        [
            -1.71 * x[0] + 0.43 * x[1] + 8.32 * x[2] + 0.0007,
            1.71 * x[0] - 8.75 * x[1],
            -10.03 * x[2] + 0.43 * x[3] + 0.035 * x[4],
            8.32 * x[1] + 1.71 * x[2] - 1.12 * x[3],
            -1.745 * x[4] + 0.43 * x[5] + 0.43 * x[6],
            -bound + 0.69 * x[3] + 1.71 * x[4] - 0.43 * x[5] + 0.69 * x[6],
            bound - 1.81 * x[6],
            1.81 * x[6] - bound,
        ]
    )


def oregonator(t, x):
    p, q, r = x
    return np.array(
        [77.27 * (q + p * (1 - 8.375e-6 * p - q)), (r - (1 + p) * q) / 77.27, 0.161 * (p - r)]
    )


STIFF = {
    "Robertson": (robertson, [1.0, 0, 0], 1e5),
    "Robertson, nearly to rest": (robertson, [1.0, 0, 0], 1e11),
    "HIRES": (hires, [1.0, 0, 0, 0, 0, 0, 0, 0.0057], 320),
    "Oregonator": (oregonator, [1.0, 2, 3], 360),
    "Van der Pol": (lambda t, x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]], [2.0, 0], 3000),
}


@pytest.mark.parametrize("name", STIFF)
def test_stiff_problems_meet_rtol_whichever_solver_is_named(name):
    rate, start, t_end = STIFF[name]
    d, times = alone(b.ODE(rate, start)), np.linspace(0, t_end, 1001)
    exact = solve_ivp(rate, (0, t_end), start, "LSODA", times, rtol=1e-12, atol=1e-20).y.T
    for solver in PAIRS:
        assert_within(
            simulate(d, t_end, t_end / 1000, solver=solver, rtol=1e-6)["p.y"], exact, 1e-6
        )


class Linear(Block):
    A: np.ndarray
    y = Output()
    x = State(np.ones(3))

    def output(self, x):
        return x

    def derivative(self, x):
        return self.A @ x


LINEAR = alone(Linear(np.eye(3)))


def resonance_and_lag(turning, damping, lag):
    return np.array([[-damping, 1, 0], [-1, -damping, 0], [0, 0, -lag / turning]]) * turning


@settings(max_examples=25)
@given(
    powers=st.tuples(st.floats(-0.5, 2.5), st.floats(-3, 0), st.floats(-0.5, 8)),
    solver=st.sampled_from(["euler", *PAIRS]),
    digits=st.integers(2, 9),
)
def test_a_linear_response_meets_rtol(powers, solver, digits):
    a, rtol = resonance_and_lag(*10.0 ** np.array(powers)), 10.0**-digits
    run = simulate(LINEAR, 2, 0.1, solver=solver, rtol=rtol, params={"p.A": a})
    exact = [[*expm(a[:2, :2] * t).sum(axis=1), np.exp(a[2, 2] * t)] for t in run.t]
    assert_within(run["p.y"], np.array(exact), rtol)


@pytest.mark.parametrize("solver", PAIRS)
def test_an_oscillation_far_faster_than_the_rows_is_not_damped_away(solver):
    a = resonance_and_lag(2000, 0, 1)
    run = simulate(LINEAR, 2, 1, solver=solver, rtol=1e-2, params={"p.A": a})
    assert_within(run["p.y"][:, 0], np.cos(2000 * run.t) + np.sin(2000 * run.t), 1e-2)
    assert run.substeps > 1000


@pytest.mark.parametrize("solver", PAIRS)
def test_members_of_a_batch_take_their_own_steps(solver):
    matrices = [resonance_and_lag(w, 0.01, lag) for w in (1, 10, 100) for lag in (1, 1e3, 1e7)]
    batch = simulate_batch(LINEAR, 2, 0.1, solver=solver, rtol=1e-7, params={"p.A": matrices})
    for found, a in zip(batch["p.y"], matrices, strict=True):
        assert_within(found, np.array([expm(a * t).sum(axis=1) for t in batch.t]), 1e-7)
    assert batch.substeps > 10 and not batch.failures


@pytest.mark.parametrize("solver", PAIRS)
def test_ticks_noise_and_jumps_stay_where_they_are(kit, engine, solver):
    d = kit.series(w=kit.Hiss(0.2), lag=kit.Lag(30.0))
    d.series({"step": b.Step(0.437), "other": kit.Lag(20.0)})
    run = simulate(d, 1, 0.1, solver=solver, engine=engine, rtol=1e-5, seed=3)
    np.testing.assert_array_equal(run["w.y"], simulate(d, 1, 0.1, seed=3, substeps=9)["w.y"])
    exact = [0.0]
    for level in run["w.y"][:-1]:
        exact.append(level + (exact[-1] - level) * np.exp(-3))
    assert_within(run["lag.y"], np.array(exact), 1e-5)
    assert_within(run["other.y"], 1 - np.exp(-20 * np.maximum(run.t - 0.437, 0)), 1e-5)


class Pendulum(Block):
    """It is let go from the horizontal, and bounces off a wall at the bottom."""

    y = Output()
    angle, speed = State(np.pi / 2), State(0.0)

    def output(self, angle):
        return angle

    def derivative(self, angle, speed):
        return speed, -100 * np.sin(angle)

    def guard(self, angle):
        return angle

    def reset(self, angle, speed):
        return angle, -speed


@pytest.mark.parametrize("solver", PAIRS)
def test_events_are_found_between_the_varied_steps(engine, solver):
    from scipy.special import ellipk

    run = simulate(alone(Pendulum()), 1, 1, solver=solver, engine=engine, rtol=1e-5)
    times = [time for time, _ in run.events]
    assert times == pytest.approx(ellipk(0.5) / 10 * np.array([1, 3, 5]), abs=1e-6)


def test_lanes_find_their_own_events():
    d, starts = alone(Pendulum()), np.linspace(0.5, 2.5, 5)
    batch = simulate_batch(d, 1, 0.5, rtol=1e-7, params={"p.angle": starts})
    for found, start in zip(batch["p.y"], starts, strict=True):
        free = solve_ivp(
            lambda t, x: [x[1], -100 * np.sin(x[0])],
            (0, 1),
            [start, 0],
            "DOP853",
            batch.t,
            rtol=1e-12,
            atol=1e-12,
        )
        assert_within(found, abs(free.y[0]), 1e-7)


def test_a_delay_meets_rtol():
    """x' = -x(t - 1) from x = 1, by the method of steps."""
    d = Diagram()
    d.series({"x": b.Integrator(1.0), "late": b.Delay(1.0, 1.0), "k": b.Gain(-1.0)}, "x")
    run = simulate(d, 4, 1, rtol=1e-6, record=["x.y"])
    assert_within(run["x.y"], np.array([1, 0, -1 / 2, -1 / 6, 5 / 24]), 1e-6)


@pytest.mark.parametrize("solver", PAIRS)
def test_a_sliding_mode_meets_rtol(solver):
    run = simulate(alone(b.ODE(lambda x: 0.5 - np.sign(x), 1.0)), 4, 0.1, solver=solver, rtol=1e-3)
    assert_within(run["p.y"], np.maximum(1 - run.t / 2, 0), 1e-3)


def test_a_sliding_surface_that_moves_meets_a_tight_rtol():
    """x'' = sin(t) / 2 - 2 sign(x + x') starts on its surface, where x' = -x."""
    rate = b.ODE(lambda t, x: [x[1], np.sin(t) / 2 - 2 * np.sign(x[0] + x[1])], [1.0, -1.0])
    run = simulate(alone(rate), 5, 0.1, rtol=1e-8)
    assert_within(run["p.y"][:, 0], np.exp(-run.t), 1e-8)


@pytest.mark.parametrize("solver", PAIRS)
def test_a_pi_that_slides_along_its_limit_meets_rtol(solver):
    """The lag sees the limit, 1.2, until the integral can no longer keep up with 2 (1 - y)."""
    d = Diagram()
    pi = b.PID(2.0, 10.0, upper=1.2)
    d.series({"r": b.Constant(1.0), "pi": pi, "p": b.TransferFunction([1], [1, 1])})
    d.connect("p", "pi.measurement")
    run = simulate(d, 3, 0.1, solver=solver, rtol=1e-7)
    leaves = -np.log(1 - 0.95 / 1.2)  # where 10 (1 - y) = 2 (1.2 - y)
    after = [expm(np.array([[-3, 1], [-10, 0]]) * (t - leaves)) @ [-0.05, 0.1] for t in run.t]
    exact = np.where(run.t < leaves, 1.2 * (1 - np.exp(-run.t)), 1 + np.array(after)[:, 0])
    assert_within(run["p.y"], exact, 1e-7)
    assert run.substeps < 20_000


@pytest.mark.parametrize("solver", PAIRS)
def test_an_integrator_that_leaves_its_limit_within_a_step_meets_rtol(kit, engine, solver):
    d = kit.series(s=b.Sine(10.0, 0.37), p=b.Integrator(0.0, -1.0, 1.0))
    run = simulate(d, 1.5, 0.5, solver=solver, engine=engine, rtol=1e-6)
    turn = 2 * np.pi * 0.37
    assert run["p.y"][-1] == pytest.approx(1 - 10 * (np.cos(turn * 1.5) + 1) / turn, abs=1e-6)


@pytest.mark.parametrize("solver", PAIRS)
def test_a_state_that_nearly_dies_out_comes_back_in_time(solver):
    """x = exp(-200 sin t) falls to 1e-87 between the rows."""
    d = alone(b.ODE(lambda t, x: [-200 * np.cos(t) * x[0], 0.0], [1.0, 1e5]))
    run = simulate(d, np.pi, np.pi, solver=solver, rtol=1e-5)
    assert run["p.y"][-1, 0] == pytest.approx(1, abs=1e-5)


def test_an_intermediate_that_is_gone_by_the_first_row_does_not_stand_in_the_way():
    d = alone(b.ODE(lambda x: [-1e6 * x[0], 1e6 * (x[0] - x[1]), 1e6 * x[1]], [1.0, 0, 0]))
    assert simulate(d, 1, 0.01, rtol=1e-3)["p.y"][1] == pytest.approx([0, 0, 1], abs=1e-6)


def test_the_implicit_pair_does_not_damp_a_fast_growth(engine):
    """A seed of t / 1000 ignites. Long steps would follow the unstable root x = -t / 1e9."""
    d = alone(b.ODE(lambda t, x: 1e6 * x * (1 - x) + t / 1000, 0.0))
    run = simulate(d, 1, 0.1, solver="implicit", engine=engine, rtol=1e-2)
    assert run["p.y"][1:] == pytest.approx(1, abs=1e-2)


def test_a_tiny_signal_beside_a_large_one_meets_rtol():
    d = alone(b.ODE(lambda x: [-1e-3 * x[0], 20 * x[2], -20 * x[1]], [1e9, 1e-9, 0.0]))
    run = simulate(d, 2, 0.1, rtol=1e-6)
    assert_within(run["p.y"][:, 1], 1e-9 * np.cos(20 * run.t), 1e-6)


def test_a_signal_that_is_only_rounding_does_not_stand_in_the_way(kit):
    d = kit.series(p=b.ODE(lambda x: -x, 1.0), zero=b.Function(lambda u: u * 3.3 / 3.3 - u))
    assert simulate(d, 9, 0.1, rtol=1e-6)["p.y"][-1] == pytest.approx(np.exp(-9), rel=1e-6)


def test_a_trial_step_may_leave_the_domain_of_a_block(engine):
    def rate(x):
        if x < 0:
            raise ValueError("a level cannot be negative")
        return -50 * float(str(x))

    run = simulate(alone(b.ODE(rate, 1.0)), 0.2, 0.2, engine=engine, rtol=1e-4)
    assert run["p.y"][-1] == pytest.approx(np.exp(-10), abs=1e-4)


def test_a_model_that_blows_up_by_itself_fails_there():
    with pytest.raises(SimulationError, match="p stopped the run") as failure:
        simulate(alone(b.ODE(lambda x: x * x, 1.0)), 2, 0.01, rtol=1e-6)
    assert failure.value.time == pytest.approx(1, abs=0.011)


def test_chatter_is_still_told():
    d = Diagram()
    d.series(
        {"x": b.Integrator(0.52), "above": b.Compare(">"), "k": b.Function(lambda u: 1 - 2 * u)},
        "x",
    )
    d.series({"zero": b.Constant(0.0)}, "above")
    with pytest.warns(AccuracyWarning, match="hysteresis"):
        simulate(d, 1, 0.1, rtol=0.01, record=["x.y"])


def test_an_rtol_out_of_reach_is_refused():
    def lorenz(x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    d = alone(b.ODE(lorenz, [1.0, 1.0, 1.0]))
    with pytest.raises(DiagramError, match="rtol must be"):
        simulate(d, 1, 0.1, rtol=0)
    with pytest.raises(SimulationError, match=r"cannot meet rtol = 0.001.* p\.y still changes"):
        simulate(d, 70, 1, rtol=1e-3)
    batch = simulate_batch(d, 70, 1, rtol=1e-3, params={"p.x0": [[1, 1, 1], [0, 0, 1]]})
    assert list(batch.failures) == [0] and np.isnan(batch["p.y"][0]).all()
    assert_within(batch["p.y"][1, :, 2], np.exp(-8 / 3 * batch.t), 1e-3)
