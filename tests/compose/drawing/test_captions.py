import control
import numpy as np
import pytest

from loopwright import blocks as b
from loopwright.compose import Block, Diagram
from loopwright.compose.drawing.sketch import sketch
from loopwright.systems import DCMotor


def box_of(block):
    d = Diagram()
    d.add("b", block)
    return sketch(d)[0][0]


@pytest.mark.parametrize(
    ("block", "lines"),
    [
        (b.TransferFunction([2], [1, 0, -1]), ["2", "—", "s² − 1"]),
        (b.TransferFunction([1], np.poly([-1.5] * 6)), ["G(s)", "order 6"]),
        (b.LTI(control.tf([1], [1, 0.5], 0.1)), ["1", "—", "z + 0.5", "every 0.1 s"]),
        (b.LTI(control.ss(-1, 1, 1, 0)), ["LTI", "order 1"]),
        (b.StateSpace(-np.eye(2), [1, 1]), ["StateSpace", "order 2"]),
        (b.Integrator(lower=0), ["1", "—", "s", "≥ 0"]),
        (b.ResetIntegrator(), ["1", "—", "s"]),
        (b.UnitDelay(2.0), ["1", "—", "z", "every 2 s"]),
        (b.Delay(1.5), ["exp(−1.5 s)"]),
        (b.PID(0.0, 2.0, lower=-1, upper=np.inf), ["PID", "kp 0, ki 2", "−1 … ∞"]),
        (b.Step(1.0, after=2500.0), ["Step", "0 → 2500 at 1 s"]),
        (b.Constant([1, 2]), ["(1, 2)"]),
        (b.Gain(np.ones((2, 3))), ["[2×3]"]),
        (b.Convert("m", "km"), ["m → km"]),
        (b.Compare(">"), [">"]),
        (b.Compare("<=", 0.5), ["<= 0.5"]),
        (b.Logic("xor"), ["xor"]),
        (b.Stop("u > 1" + " " * 40), ["Stop", "when u > 1" + " " * 23 + "…"]),
        (b.StateMachine(["a", "b"], [("a", "b", "t > 1")]), ["StateMachine", "a, b"]),
        (DCMotor(), ["DCMotor"]),
    ],
    ids=lambda value: "" if isinstance(value, list) else type(value).__name__,
)
def test_a_caption_has_the_law_the_limits_and_the_period(block, lines):
    assert box_of(block).lines == lines


@pytest.mark.parametrize(
    ("block", "shape", "signs"),
    [
        (b.Gain(2.0), "gain", ""),
        (b.Sum("+-+"), "sum", "+−+"),
        (b.Sum("++++"), "block", "++++"),
        (b.Product("*/"), "block", "×÷"),
    ],
)
def test_sums_and_gains_have_shapes_of_their_own(block, shape, signs):
    box = box_of(block)
    assert (box.shape, "".join(box.signs.values())) == (shape, signs)


def test_a_users_block_may_say_what_it_does():
    class Heater(Block):
        def caption(self):
            return "heater\n2 kW"

    assert box_of(Heater()).lines == ["heater", "2 kW"]


def test_a_subclass_is_drawn_as_its_parent_only_while_it_has_those_equations():
    class Amplifier(b.Gain):
        caption: str = "not asked for"

    class Squaring(b.Gain):
        def output(self, u):
            return self.gain * u**2

    boxes = box_of(Amplifier(2.0)), box_of(Squaring(2.0))
    assert [(box.shape, box.lines) for box in boxes] == [("gain", ["2"]), ("block", ["Squaring"])]
