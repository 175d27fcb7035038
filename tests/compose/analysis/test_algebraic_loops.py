import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import LTI, PID, Constant, Function, Gain, Select, StateSpace, Sum
from loopwright.blocks.mpc import MPC
from loopwright.compose import (
    Block,
    Delayed,
    Diagram,
    DiagramError,
    Input,
    Output,
    linearize,
    margins,
    open_loop,
    to_iosystem,
    trim,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
s = control.tf("s")


def wired(wires, solve_loops=False, **blocks):
    d = Diagram(solve_loops=solve_loops)
    for name, block in blocks.items():
        d.add(name, block)
    for wire in wires.split(","):
        d.connect(*wire.split())
    return d


def closed(plant, level=1.0):
    wires = "r.y e.u1,e.y plant.u,plant.y e.u2"
    return wired(wires, True, r=Constant(level), e=Sum("+-"), plant=plant)


@pytest.mark.parametrize("period", [None, 0.1])
def test_integral_control_of_a_static_plant(period):
    wires = "r.y pid.reference,k.y pid.measurement,pid.y k.u"
    d = wired(wires, r=Constant(3.0), pid=PID(0.0, 1.0, period=period), k=Gain(2.0))
    gain = 2 / s if period is None else control.tf(0.2, [1, -1], 0.1)
    assert trim(d)["pid.y"] == pytest.approx(1.5)
    assert_allclose(linearize(d, "r.y", "k.y")(0.3j), control.feedback(gain)(0.3j))
    assert_allclose(open_loop(d, "k.u").L(0.3j), gain(0.3j))
    assert margins(d, "k.u").gain == pytest.approx(np.inf if period is None else 10)
    assert_allclose(to_iosystem(d, "r.y", "k.y").output(0, [4.0], [3.0]), 8)


def test_feedback_from_an_output_with_no_feedthrough():
    plant = StateSpace(-1, 1, [[1], [0]], [[0], [1]], x0=1)
    d = wired("p.y pick.u,pick.y k.u,k.y p.u", p=plant, pick=Select(0), k=Gain(-3.0))
    system = linearize(d, "p.u", "p.y")
    assert_allclose([*system.A[0], *system.C[:, 0], *system.D[:, 0]], [-4, 1, -3, 0, 1])


@pytest.mark.parametrize("period", [0, 0.1])
def test_a_solved_linear_loop_matches_python_control(period):
    gain = 0.5 * (s - 3) * (s - 1) / (s + 1) / (s + 4)
    gain = gain.sample(period, "tustin") if period else gain
    d = closed(LTI(gain))
    assert trim(d)["plant.y"] == pytest.approx(3 / 11)
    assert_allclose(linearize(d, "r.y", "plant.y")(0.3j), control.feedback(gain)(0.3j))
    assert_allclose(open_loop(d, "e.y").L(0.3j), gain(0.3j))
    # The closed loop's s term is 5 - 2 k, which Tustin's rule keeps.
    found = margins(d, "e.y")
    assert (found.gain, found.stable) == (pytest.approx(2.5), True)


def test_a_solved_nonlinear_loop_has_the_slope_of_its_solution():
    d = closed(Function(lambda e: e**3), level=10.0)
    assert trim(d)["e.y"] == pytest.approx(2)
    assert linearize(d, "r.y", "e.y").D.item() == pytest.approx(1 / 13)
    assert linearize(d, "r.y", "plant.y", at={"e.y": 1.0}).D.item() == pytest.approx(3 / 4)
    assert to_iosystem(d, "r.y", "e.y")(30.0) == pytest.approx(3)
    assert to_iosystem(d, "plant.u", "e.y")(1.0) == pytest.approx(9)


def test_a_loop_with_no_solution_is_refused():
    with pytest.raises(DiagramError, match=r"cannot linearize: .*algebraic loop"):
        linearize(closed(Gain(-1.0)), "r.y", "e.y")


def test_mpc_predicts_through_a_false_loop_but_not_a_true_one():
    false = wired("k.y pid.measurement,pid.y k.u", pid=PID(0.0, 1.0), k=Gain(2.0))
    false.expose_input("u", "pid.reference")
    assert MPC(false, lambda x: (x - 1) ** 2, 20, 0.2).plan().u[10] == pytest.approx(2, abs=1e-3)
    true = wired("e.y plant.u,plant.y e.u2", True, e=Sum("+-"), plant=LTI((s + 2) / (s + 1)))
    true.expose_input("u", "e.u1")
    with pytest.raises(DiagramError, match="has the algebraic loop"):
        MPC(true, lambda x: x**2, 3, 0.1)


class Pipe(Block):
    start: float = 0.0

    u, lag, y = Input(), Input(), Output()
    past = Delayed("u", "lag", "start")

    def output(self, past):
        return past


def test_a_dead_time_that_is_a_signal_has_its_value_at_rest():
    d = wired(
        "r.y e.u1,e.y i.u,i.y pipe.u,pipe.y e.u2,i.y time.u,time.y pipe.lag",
        r=Constant(3.0),
        e=Sum("+-"),
        i=LTI(1 / s),
        time=Function(lambda flow: 2 / (1 + flow)),
        pipe=Pipe(),
    )
    assert trim(d).states["pipe.start"] == pytest.approx(3)
    assert margins(d, "e.y").gain == pytest.approx(np.pi / 2 / 0.5)
    with pytest.raises(DiagramError, match="transport delay"):
        linearize(d, "r.y", "pipe.y")
