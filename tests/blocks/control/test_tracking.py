import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import ODE, Constant, Step, Sum
from loopwright.blocks.control.tracking import (
    CommandGenerator,
    Feedforward,
    IntegralAction,
    LimitedSum,
    steady_input,
)
from loopwright.compose import Diagram, DiagramError, simulate


def test_feedforward_alone_keeps_a_nonlinear_plant_on_a_circle(engine):
    def drift(x):
        return -(x**3)

    def gain(x):
        return np.array([[2 + x[1], 1.0], [0.0, 1.0]])

    d = Diagram()
    command = d.add("command", CommandGenerator(lambda r: np.array([-r[1], r[0]]), [1.0, 0.0]))
    feedforward = d.add("feedforward", Feedforward(drift, gain))
    plant = d.add("plant", ODE(lambda x, u: drift(x) + gain(x) @ u, [1.0, 0.0]))
    d.connect(command.y, feedforward.reference)
    d.connect(command.rate, feedforward.rate)
    d.connect(feedforward.y, plant.u)
    run = simulate(d, 2.0, 0.02, engine=engine)
    assert_allclose(run["plant.y"], np.c_[np.cos(run.t), np.sin(run.t)], atol=1e-6)


def test_a_tall_gain_takes_the_pseudo_inverse():
    rng = np.random.default_rng(0)
    drift, gain, rate = rng.normal(size=4), rng.normal(size=(4, 2)), rng.normal(size=4)
    assert_allclose(steady_input(drift, gain, rate), np.linalg.pinv(gain) @ (rate - drift))


@pytest.mark.parametrize(("first", "expected"), [(2.0, [0.5, 0.7]), (0.0, [0.7, 0.7])])
def test_an_input_with_no_effect_takes_the_fallback(first, expected):
    assert_allclose(steady_input(np.zeros(2), np.diag([first, 0]), np.ones(2), 0.7), expected)


def test_integral_action_removes_an_offset_and_does_not_wind_up(engine):
    d = Diagram()
    d.add("target", Step(30.0, before=5.0, after=0.5))
    d.add("e", Sum("+-"))
    d.add("integral", IntegralAction(0.5, period=0.1))
    d.add("nominal", Constant(0.2))
    d.add("limits", LimitedSum(0.0, 1.0))
    d.add("plant", ODE(lambda x, u: u - x, 0.0))
    for source, target in [
        ("target.y", "e.u1"),
        ("plant.y", "e.u2"),
        ("e.y", "integral.e"),
        ("limits.excess", "integral.excess"),
        ("nominal.y", "limits.feedforward"),
        ("integral.y", "limits.trim"),
        ("limits.y", "plant.u"),
    ]:
        d.connect(source, target)
    run = simulate(d, 50.0, 0.1, engine=engine)
    assert run["limits.y"].max() == 1 and run["integral.y"].max() < 1.1
    assert_allclose(run["limits.applied"], run["limits.y"] - 0.2)
    assert run["plant.y"][-1] == pytest.approx(0.5, abs=1e-3)


def test_crossed_limits_are_refused():
    with pytest.raises(DiagramError, match="is above upper"):
        LimitedSum(1.0, 0.0)


def test_a_scalar_gain_integrates_each_element_of_a_vector(drive):
    assert_allclose(drive(IntegralAction(2, 0.1), e=[1, -3])["b.y"][-1], [2, -6])
