import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import LTI, Constant, IntegralFeedback, StateFeedback, lqi, lqr
from loopwright.compose import Diagram, simulate

DOUBLE_INTEGRATOR = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)


def test_state_feedback_has_a_reference_an_offset_and_limits(drive):
    law = StateFeedback([[1, 2], [3, 4]], offset=1, upper=5)
    assert drive(law, x=[1, 1], reference=[2, 2])["b.y"][0].tolist() == [4, 5]
    assert drive(StateFeedback([1, 2]), x=[1, 1])["b.y"][0].tolist() == -3


def test_lqr_finds_the_closed_form_gains():
    assert_allclose(lqr(DOUBLE_INTEGRATOR, 1, 1).K, [[1, np.sqrt(3)]])
    sampled = lqr(control.ss(1, 1, 1, 0, 0.5), 1, 1)
    assert (sampled.K.item(), sampled.period) == (pytest.approx((np.sqrt(5) - 1) / 2), 0.5)


@pytest.mark.parametrize("period", [None, 0.05])
def test_lqi_matches_python_controls_closed_loop(engine, period):
    plant = DOUBLE_INTEGRATOR.sample(period) if period else DOUBLE_INTEGRATOR
    d = Diagram()
    d.add("plant", LTI(plant))
    d.add("law", lqi(plant, [1, 1, 5], 0.1, C=[1, 0]))
    d.add("goal", Constant(2))
    for wire in [("plant.y", "law.x"), ("law.y", "plant.u"), ("goal.y", "law.reference")]:
        d.connect(*wire)
    result = simulate(d, 8, 0.05, engine=engine)

    C = np.array([[1.0, 0]])
    K, _, _ = control.lqr(plant, np.diag([1, 1, 5]), 0.1, integral_action=C)
    A = np.block([[plant.A, np.zeros((2, 1))], [C, bool(period)]]) - np.r_[plant.B, [[0]]] @ K
    closed = control.ss(A, [[0], [0], [-2]], [[1, 0, 0]], 0, plant.dt)
    assert_allclose(
        result["plant.y"][:, 0], control.step_response(closed, result.t).outputs, atol=1e-4
    )
    assert result["plant.y"][-1, 0] == pytest.approx(2, abs=0.01)


def test_the_integral_stops_at_a_limit(rig, engine):
    diagram = rig(IntegralFeedback(0, 2, 1, upper=1), x=0, reference=1)
    z = simulate(diagram, 2, 0.01, engine=engine, record=["b.z"])["b.z"]
    assert z[-1, 0] == pytest.approx(-0.5, abs=0.011)
