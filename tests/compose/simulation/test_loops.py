"""Algebraic loops, false and true, and delays whose time is a signal."""

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from loopwright import blocks as b
from loopwright.compose import (
    Block,
    Delayed,
    Diagram,
    DiagramError,
    Input,
    Output,
    SimulationError,
    simulate,
    simulate_batch,
)


def loop(forward, source=None, solve=True):
    """y = forward(r - y)."""
    d = Diagram(solve_loops=solve)
    d.add("r", source or b.Clock()), d.add("e", b.Sum("+-")), d.add("f", forward)
    for wire in ("r.y e.u1", "f.y e.u2", "e.y f.u"):
        d.connect(*wire.split())
    return d


def test_a_loop_is_refused_with_the_way_to_solve_it():
    with pytest.raises(DiagramError, match=r"e\.y -> f\.u.*solve_loops=True"):
        loop(b.Gain(3.0), solve=False).validate()


@pytest.mark.parametrize(
    "function",
    [
        lambda u: 3 * u,
        lambda u: u**3,
        lambda u: 1e4 * np.tanh(u - 0.5),
        lambda u: np.clip(50 * u, -1, 1),
        lambda u: np.log(u),
        lambda u: scipy.special.erfi(u),
    ],
)
def test_a_loop_is_solved(engine, function):
    result = simulate(loop(b.Function(function)), 3, 0.25, engine=engine)
    low = 1e-9 if not np.isfinite(np.errstate(all="ignore")(function)(-1.0)) else -3
    exact = [brentq(lambda e, t=t: e + function(e) - t, low, 4, xtol=1e-14) for t in result.t]
    assert_allclose(result["e.y"], exact, atol=1e-9)


@pytest.mark.parametrize("solver", ["rk4", "implicit"])
def test_a_loop_with_states_matches_its_closed_loop(engine, solver):
    # (2s + 1)/(s + 1) closes to (2s + 1)/(3s + 2).
    d = loop(b.TransferFunction([2, 1], [1, 1]), b.Constant(1.0))
    result = simulate(d, 0.2, 0.005, solver=solver, engine=engine)
    assert_allclose(result["f.y"], 0.5 + np.exp(-2 * result.t / 3) / 6, atol=1e-7)


def test_vector_loops_in_lanes():
    gains = np.random.default_rng(0).normal(size=(6, 3, 3))
    d = loop(b.Gain(gains[0]), b.Constant([1.0, 2.0, 3.0]))
    batch = simulate_batch(d, 1, 1, params={"f.gain": gains})
    exact = [np.linalg.solve(np.eye(3) + gain, [1, 2, 3]) for gain in gains]
    assert_allclose(batch["e.y"][:, -1], exact, rtol=1e-10)


def test_a_sampled_block_in_a_loop_holds_between_its_ticks(engine):
    result = simulate(loop(b.ZeroOrderHold(0.5)), 1, 0.25, engine=engine)
    assert_allclose(result["f.y"], [0, 0, 0.25, 0.25, 0.5], atol=1e-12)
    assert_allclose(result["e.y"], result.t - result["f.y"], atol=1e-12)


def test_a_loop_whose_error_dies_away_is_still_solved(engine):
    d = loop(b.PID(4.0, 20.0, on_error=True), b.Constant(1234.5))
    assert simulate(d, 12, 0.1, engine=engine)["f.y"][-1] == pytest.approx(1234.5, rel=1e-12)


@pytest.mark.parametrize(
    ("function", "time"),
    [(lambda u: -u, "0"), (lambda u: -(u**2), "0.5"), (lambda u: np.where(u > 0, 1.0, -1.0), "0")],
)
def test_a_loop_with_no_solution_stops_with_its_ports_and_the_time(engine, function, time):
    with pytest.raises(SimulationError, match=rf"t = {time}:.*e\.y -> f\.u"):
        simulate(
            loop(b.Function(function), b.Step(0.5, before=0.1, after=0.9)), 1, 0.5, engine=engine
        )


def test_a_gain_of_zero_is_no_loop_until_it_changes(engine):
    d = loop(b.PID(0.0, 2.0, on_error=True), b.Constant(1.0), solve=False)
    result = simulate(d, 1, 0.01, engine=engine, params={"f.ki": 3.0})
    assert_allclose(result["f.y"], 1 - np.exp(-3 * result.t), atol=1e-8)
    with pytest.raises(DiagramError, match="algebraic loop"):
        simulate(d, 1, 0.01, engine=engine, params={"f.kp": 1.0})


def test_elements_that_pass_through_one_block_in_turn_are_no_loop(engine):
    d = Diagram()
    (
        d.add("t", b.Clock()),
        d.add("shift", b.Function(lambda u1, u2: np.array([u1 + 1, np.log(u2[0]), 2 * u2[1]]))),
    )
    d.connect("t.y", "shift.u1")
    (
        d.add("pass", b.StateSpace([[-1.0]], np.zeros((1, 3)), np.zeros((3, 1)), np.eye(3))),
        d.connect("shift.y", "pass.u"),
        d.connect("pass.y", "shift.u2"),
    )
    assert_allclose(simulate(d, 1, 0.5, engine=engine)["shift.y"][:, 2], 2 * np.log([1, 1.5, 2]))


class Pipe(Block):
    longest: float | None = 1.0
    u = Input()
    lag = Input()
    y = Output()
    past = Delayed("u", "lag", -1.0, longest="longest")

    def output(self, past):
        return past


def piped(pipe):
    d = Diagram()
    d.add("pipe", pipe), d.add("t", b.Clock()), d.add("lag", b.ODE(lambda: 0.25, 0.2))
    d.connect("t.y", "pipe.u"), d.connect("lag.y", "pipe.lag")
    return d


@pytest.mark.parametrize("longest", [1.0, None])
def test_a_delay_may_follow_a_signal(engine, longest):
    result = simulate(piped(Pipe(longest)), 3, 0.1, engine=engine)
    then = 0.75 * result.t - 0.2
    assert_allclose(result["pipe.y"], np.where(then < 0, -1, then), atol=1e-12)


def test_a_delay_past_its_longest_time_is_named(engine):
    with pytest.raises(
        SimulationError, match=r"pipe stopped the run at t = 3\.3.*longest time \(1\)"
    ):
        simulate(piped(Pipe()), 4, 0.1, engine=engine)


def test_each_lane_has_its_own_delay(kit):
    lags = np.linspace(0.1, 0.73, 9)
    batch = simulate_batch(kit.series(t=b.Clock(), d=b.Delay(0.2)), 2, 0.1, params={"d.time": lags})
    assert batch.engine_reason == "every block was traced"
    assert_allclose(batch["d.y"], np.maximum(batch.t - lags[:, None], 0), atol=1e-12)


def test_each_element_of_a_loop_is_solved_to_its_own_size(engine):
    d = loop(b.Function(lambda u: np.array([u[0], 1e12 * u[1] ** 3])), b.Constant([1e7, 1e-5]))
    assert_allclose(simulate(d, 0, 1, engine=engine)["e.y"][0], [5e6, 2e-6], rtol=1e-4)
