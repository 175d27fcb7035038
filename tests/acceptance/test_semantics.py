"""Faults that simulators are known for, each with its right answer, on both engines."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from loopwright.blocks import (
    LTI,
    ODE,
    Clock,
    Constant,
    Delay,
    Derivative,
    DifferenceEquation,
    Gain,
    Integrator,
    Noise,
    Pulse,
    Step,
    Sum,
    UnitDelay,
    ZeroOrderHold,
)
from loopwright.compose import (
    Block,
    Diagram,
    DiagramError,
    Output,
    State,
    linearize,
    simulate,
    trim,
)

LAG = LTI(control.tf(1, [1, 1]))


def wired(wires="", **blocks):
    """A diagram from named blocks, and wires such as "a.y>b.u b.y>c.u"."""
    diagram = Diagram()
    for name, block in blocks.items():
        diagram.add(name, block)
    for wire in wires.split():
        diagram.connect(*wire.split(">"))
    return diagram


def series(source, block):
    return wired("source.y>b.u", source=source, b=block)


def unity_feedback(forward):
    return wired("r.y>e.u1 b.y>e.u2 e.y>b.u", r=Step(1.0), e=Sum("+-"), b=forward)


def subsystem(diagram, input, **outputs):
    diagram.expose_input("u", *input.split())
    for name, source in outputs.items():
        diagram.expose_output(name, source)
    return diagram


@pytest.fixture
def run(engine):
    return lambda *arguments, **options: simulate(*arguments, engine=engine, **options)


@pytest.mark.parametrize("dt", [0.015, 0.005])
def test_ticks_do_not_drift(run, dt):
    ticks = np.unique(run(series(Clock(), ZeroOrderHold(0.015)), 1.5, dt)["b.y"])
    assert_array_equal(ticks, np.arange(101) * 15 / 1000)


def test_rates_coincide_exactly(run):
    holds = {"fast": ZeroOrderHold(1 / 200), "slow": ZeroOrderHold(1 / 60)}
    result = run(wired("t.y>fast.u t.y>slow.u", t=Clock(), **holds), 1, 1 / 600)
    assert_array_equal(np.intersect1d(result["fast.y"], result["slow.y"]), np.arange(21) / 20)


def test_a_period_equal_to_the_step_loses_nothing(run):
    assert_array_equal(
        run(series(Clock(), ZeroOrderHold(0.005)), 0.1, 0.005)["b.y"], np.arange(21) / 200
    )


def test_the_first_tick_is_at_zero(run):
    counter = DifferenceEquation(lambda x, u: x + u, 0, period=1)
    assert run(series(Pulse(0, 1), counter), 2, 1)["b.y"].tolist() == [0, 1, 1]


def test_a_jump_does_not_leak_into_the_step_before(run):
    diagram = series(Step(1, before=1, after=0.5), LAG)
    assert_allclose(run(diagram, 2, 0.05)["b.y"][[20, 40]], [0.632121, 0.548604], atol=5e-7)
    exact = 0.5 + (0.5 - np.exp(-1)) * np.exp(-1)
    errors = np.array([run(diagram, 2, dt)["b.y"][-1] - exact for dt in (0.1, 0.05, 0.025)])
    assert_allclose(np.log2(errors[:-1] / errors[1:]), 4, atol=0.15)


def test_a_step_is_not_smeared(run):
    forward = wired("k.y>plant.u", k=Gain(50), plant=LTI(control.tf(0.5, [2, 1])))
    y = run(unity_feedback(subsystem(forward, "k.u", y="plant.y")), 1.1, 0.005)["b.y"]
    assert y[200] == 0
    assert y[220] == pytest.approx(0.699489, abs=5e-7)


@pytest.mark.parametrize("dt", [0.01, 0.25])
def test_a_short_pulse_is_not_skipped(run, dt):
    assert run(series(Pulse(1, 0.1), LAG), 2, dt)["b.y"][-1] == pytest.approx(0.03869, abs=5e-6)


def test_the_step_is_never_rescaled(run):
    with pytest.raises(DiagramError, match=r"dt = 0\.25 would work"):
        run(wired(t=Clock()), 1, 0.3)
    assert len(run(wired(t=Clock()), 1, 0.25).t) == 5


def test_no_false_loop_through_a_subsystem(run):
    inner = subsystem(wired(k=Gain(2), i=Integrator(1)), "k.u i.u", twice="k.y", x="i.y")
    result = run(wired("b.x>minus.u minus.y>b.u", b=inner, minus=Gain(-1)), 1, 0.01)
    assert_allclose(result["b.x"], np.exp(-result.t))
    assert_allclose(result["b.twice"], -2 * np.exp(-result.t))


def test_a_true_loop_is_named(run):
    with pytest.raises(DiagramError, match="algebraic loop") as refusal:
        run(unity_feedback(Gain(0.5)), 1, 0.1)
    assert all(port in str(refusal.value) for port in ("e.y", "b.u", "b.y", "e.u2"))


def test_noise_is_not_redrawn_in_a_stage(run):
    walks = series(Noise(np.ones(20), 0.01), Integrator())
    ends = [run(walks, 1, 0.01, seed=seed, every=100)["b.y"][-1] for seed in range(40)]
    assert np.var(ends) == pytest.approx(0.01, rel=0.15)
    walk = series(Noise(1, 0.01), Integrator())
    path = np.cumsum(run(walk, 1, 0.01)["source.y"][:-1]) * 0.01
    for solver in ("euler", "heun", "rk4", "implicit"):
        assert_allclose(run(walk, 1, 0.005, solver=solver)["b.y"][2::2], path, atol=1e-12)


def test_runs_do_not_interfere(run):
    blocks = {"w": Noise(1, 0.1), "late": Delay(0.25), "b": LAG, "z": UnitDelay(0.2)}
    diagram = wired("w.y>late.u late.y>b.u b.y>z.u", **blocks)
    first = run(diagram, 2, 0.1)["z.y"]
    kept = first.tobytes()
    assert run(diagram, 2, 0.1, seed=1, params={"w.std": 2})["z.y"].tobytes() != kept
    assert run(diagram, 2, 0.1)["z.y"].tobytes() == first.tobytes() == kept


@pytest.mark.parametrize(("history", "expected"), [(1, -0.5), (0, 0)])
def test_delay_history_is_explicit(run, history, expected):
    blocks = {"x": Integrator(1), "late": Delay(1, history), "minus": Gain(-1)}
    diagram = wired("x.y>late.u late.y>minus.u minus.y>x.u", **blocks)
    assert run(diagram, 2, 0.1)["x.y"][-1] == pytest.approx(expected, abs=1e-12)


def test_a_delay_under_one_step_is_not_rounded(run):
    diagram = series(Clock(), Delay(0.004))
    with pytest.raises(DiagramError, match="shorter than one step"):
        run(diagram, 0.1, 0.01)
    result = run(diagram, 0.1, 0.0025)
    assert_allclose(result["b.y"][2:], result.t[2:] - 0.004)


def test_a_transfer_functions_state_is_not_guessed(run):
    system = control.tf(1, [3, 5, 26])
    with pytest.raises(DiagramError, match="each of the 2 states"):
        run(series(Constant(0), LTI(system)), 1, 0.01, params={"b.x0": 3})
    result = run(series(Constant(0), LTI(system, x0=[3, 0])), 1, 0.01)
    t, decay, turning = result.t, 5 / 6, np.sqrt(287) / 6
    swing = np.cos(turning * t) + decay / turning * np.sin(turning * t)
    assert_allclose(result["b.y"], 3 * np.exp(-decay * t) * swing, atol=1e-6)


def test_shapes_are_checked_at_the_block(run):
    with pytest.raises(DiagramError, match=r"plant: .* 3 values for the state x, which is 2"):
        run(wired(plant=ODE(lambda x: [x[0], x[1], 0], [1, 2])), 1, 0.1)


def test_discrete_trim(run):
    diagram = wired(b=DifferenceEquation(lambda x: 0.5 * x + 1, 0, period=1))
    point = trim(diagram)
    assert point["b.x"] == pytest.approx(2)
    assert_allclose(run(diagram, 5, 1, params=point.states)["b.y"], 2)


def test_trim_then_linearize(run):
    plant = ODE(lambda x, u: u - x**2, 1, h=lambda x: [x, 3 * x], labels=["z", "a"])
    diagram = subsystem(wired(b=plant), "b.u", y="b.y")
    point = trim(diagram, inputs={"u": 1}, outputs={"b.x": 2})
    assert point.inputs["u"] == pytest.approx(4)
    system = linearize(diagram, ["u"], ["y"], at=point)
    assert_allclose([system.A.item(), system.B.item(), *system.C.ravel()], [-4, 1, 1, 3])
    assert [label.rstrip("]")[-1] for label in system.output_labels] == ["z", "a"]
    assert_allclose(run(diagram, 1, 0.1, params={**point.states, **point.inputs})["y", "z"], 2)


def test_no_derivative_kick(run):
    assert not run(series(Constant(5), Derivative(0.1)), 1, 0.1)["b.y"].any()


def test_nesting_changes_nothing(run):
    blocks = {"hold": ZeroOrderHold(0.2), "k": Gain(3), "lag": LAG}
    wires = "r.y>e.u1 lag.y>e.u2 e.y>hold.u hold.y>k.u k.y>lag.u"
    flat = run(wired(wires, r=Step(1.0), e=Sum("+-"), **blocks), 3, 0.1)
    inner = subsystem(wired("k.y>lag.u", k=blocks["k"], lag=LAG), "k.u", y="lag.y")
    outer = wired("hold.y>inner.u", hold=blocks["hold"], inner=inner)
    nested = run(unity_feedback(subsystem(outer, "hold.u", y="inner.y")), 3, 0.1)
    assert flat["lag.y"][-1] == pytest.approx(0.75, abs=1e-3)
    assert_array_equal(nested["b.inner.lag.y"], flat["lag.y"])


class Ball(Block):
    snaps_to_floor: bool = True
    y = Output()
    height = State(1.0)
    speed = State(0.0)

    def output(self, height):
        return height

    def derivative(self, speed):
        return speed, -9.81

    def guard(self, height):
        return height

    def reset(self, height, speed):
        return 0.0 if self.snaps_to_floor else height, -0.7 * speed


@pytest.mark.parametrize("snaps_to_floor", [True, False])
def test_a_ball_bounces_at_the_exact_times_and_comes_to_rest(run, snaps_to_floor):
    result = run(wired(ball=Ball(snaps_to_floor)), 3, 0.02)
    impacts = np.sqrt(2 / 9.81) * (2 * np.cumsum(0.7 ** np.arange(10)) - 1)
    assert_allclose([t for t, _ in result.events[:10]], impacts, atol=1e-9)
    assert result["ball.y"].min() > -1e-9
    assert result["ball.y"][-1] < 1e-6


def test_events_are_located(run):
    result = run(wired(ball=Ball()), 4, 0.01)
    assert_allclose([time for time, _ in result.events[:2]], [0.451524, 1.083657], atol=5e-7)
    assert result.t[-1] == 4
    assert result["ball.y"].min() > -1e-9
    assert result["ball.y"][-1] == pytest.approx(0, abs=1e-6)
