import re

import control
import numpy as np
import pytest

from loopwright import blocks as b
from loopwright.compose import DiagramError, simulate

LAG = control.ss(-1, 1, 1, 0)
HIDDEN = control.ss(np.eye(2), [[1], [0]], [[1, 0]], 0)
REFUSALS = {
    "Constant: value takes finite numbers, not 'one'": lambda: b.Constant("one"),
    "Constant: value takes finite numbers": lambda: b.Constant([[1, 2], [3]]),
    "Step: time takes finite numbers, not nan": lambda: b.Step(np.nan),
    "before (2,), after (3,) differ": lambda: b.Step(0, [1, 2], [1, 2, 3]),
    "repeat must be longer than the width": lambda: b.Pulse(0, 2, repeat=1),
    "times must increase, but 1 follows 2": lambda: b.Table([0, 2, 1], [1, 2, 3]),
    "values has the shape (3,), but times needs (2,)": lambda: b.Table([0, 1], [1, 2, 3]),
    "Did you mean 'linear'": lambda: b.Table([0, 1], [1, 2], "Linear"),
    "rows by columns needs (2, 3)": lambda: b.Lookup2D([0, 1], [0, 1, 2], np.ones((3, 2))),
    "std must be 0 or more": lambda: b.Noise(-1, 1),
    "period must be a positive, finite number, not 0": lambda: b.ZeroOrderHold(0),
    "order must be a whole number from 2 to 16": lambda: b.PRBS(1, order=40),
    "signs takes one + or - for each input": lambda: b.Sum("+x-"),
    "fn must be a function": lambda: b.Function(3),
    "'m' does not convert to 's'": lambda: b.Convert("m", "s"),
    "dB to dimensionless is not linear": lambda: b.Convert("dB", "dimensionless"),
    "sizes must be positive whole numbers": lambda: b.Demux([1, 0]),
    "elements takes labels or whole numbers": lambda: b.Select(1.5),
    "lower (2.0) is above upper (1.0)": lambda: b.Saturation(2, 1),
    "is outside the limits": lambda: b.Integrator(5, upper=1),
    "f takes 'state'. Name its arguments from: t, x, u": lambda: b.ODE(lambda state: state, 0),
    "Delay: time must be positive": lambda: b.Delay(0),
    "more zeros than poles": lambda: b.LTI(control.tf([1, 0], 1)),
    "denominator cannot be zero": lambda: b.TransferFunction(1, [0, 0]),
    "LTI takes a control.StateSpace": lambda: b.LTI(([1], [1, 1])),
    "discrete with no stated dt": lambda: b.LTI(control.tf(1, [1, 0], True)),
    "use control.sample_system": lambda: b.LTI(LAG, period=0.1),
    "one value for each of the 2 states": lambda: b.LTI(HIDDEN, x0=1),
    "x0 has no meaning": lambda: b.LTI(control.tf([[[1], [1]]], [[[1, 1], [1, 2]]]), [1, 1]),
    "B must be 2×1, not 3×1": lambda: b.StateSpace(np.eye(2), [1, 2, 3]),
    "below half the sample rate, 5 Hz": lambda: b.LowPass(5, period=0.1),
    "With no hysteresis, use a Switch": lambda: b.Relay(1, 1),
    "give the derivative filter's time constant": lambda: b.PID(0, kd=1),
    "tf must be positive": lambda: b.PID(1, kd=1, tf=0),
    "lqr: no optimal feedback stabilises": lambda: b.lqr(HIDDEN, 1, 1),
    "lqi: no optimal feedback stabilises": lambda: b.lqi(LAG, 1, 1, C=[[1], [2]]),
    "lqr: R must be symmetric and positive definite": lambda: b.lqr(LAG, 1, 0),
    "lqi: Q takes one number, a list of 2": lambda: b.lqi(LAG, [[1]], 1),
    "the poles cannot be placed": lambda: b.Observer.from_poles(HIDDEN, [-1, -2]),
    "no steady covariance": lambda: b.KalmanFilter(HIDDEN, 1, 1),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_bad_field_is_refused_with_its_cause(message):
    with pytest.raises(DiagramError, match=re.escape(message)):
        REFUSALS[message]()


def test_params_are_checked_as_fields_are(rig):
    with pytest.raises(DiagramError, match="above upper"):
        simulate(rig(b.Saturation(0, 1), u=0), 1, 0.1, params={"b.lower": 2})


def test_too_many_pulses_are_refused_before_they_fill_the_memory(rig):
    with pytest.raises(DiagramError, match="longer repeat"):
        simulate(rig(b.Pulse(0, 1e-12, repeat=1e-11)), 1, 0.1)
