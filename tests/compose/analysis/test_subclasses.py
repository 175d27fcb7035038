"""A subclass of a library block is analysed and planned for by its own equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import PID, Delay, Gain, Integrator, StateSpace, TransferFunction
from loopwright.blocks.mpc import MPC
from loopwright.compose import linearize, margins, simulate, to_iosystem, trim

W = np.array([0.3, 2.0])


def doubled(base, method):
    """A subclass in which one method gives twice what it did."""

    def twice(self, *values):
        return 2 * getattr(base, method)(self, *values)

    return type(f"Doubled{base.__name__}", (base,), {method: twice})


class NamedOutput(StateSpace):
    def output(self, x):
        return 2 * x[0]


class AddedFeedthrough(StateSpace):
    def output(self, x, u):
        return x[0] + u


class SwappedArguments(TransferFunction):
    def derivative(self, u, x):
        return 3 * u - x


class Leaky(PID):
    def derivative(self, integral, u):
        return self.ki * u - integral


class Amplifying(Gain):
    def output(self, u):
        return 2 * self.gain * u


class Attenuating(Delay):
    def output(self, past):
        return past / 2


# Each block, and its transfer function in s, or in z if it has a period.
CASES = {
    "output": (lambda: doubled(StateSpace, "output")(-1, 1), lambda s: 2 / (s + 1)),
    "named output": (lambda: NamedOutput(-1, 1), lambda s: 2 / (s + 1)),
    "feedthrough": (lambda: AddedFeedthrough(-1, 1), lambda s: 1 + 1 / (s + 1)),
    "derivative": (lambda: doubled(StateSpace, "derivative")(-1, 1), lambda s: 2 / (s + 2)),
    "update": (lambda: doubled(StateSpace, "update")(0.2, 1, period=0.5), lambda z: 2 / (z - 0.4)),
    "ratio": (lambda: doubled(TransferFunction, "output")([1], [1, 1]), lambda s: 2 / (s + 1)),
    "swapped": (lambda: SwappedArguments([1], [1, 1]), lambda s: 3 / (s + 1)),
    "pid": (lambda: Leaky(1.0, 2.0, on_error=True), lambda s: 1 + 2 / (s + 1)),
}


@pytest.fixture(params=CASES)
def case(request):
    build, transfer = CASES[request.param]
    block = build()
    variable = (lambda w: np.exp(1j * w * block.period)) if block.period else (lambda w: 1j * w)
    return block, transfer(variable(W)), transfer(variable(0.0)).real, variable(W)


def test_trim_linearize_and_to_iosystem(driven, case):
    block, response, steady, at = case
    d = driven(block)
    assert trim(d, inputs={"u": 0.0}, outputs={"y": 1.0})["u"] == pytest.approx(1 / steady)
    assert_allclose(linearize(d, "u", "y")(at), response)
    assert_allclose(to_iosystem(d).linearize(0, 0)(at), response, rtol=1e-5)


def test_margins(loop, case):
    block, response, _, _ = case
    found = margins(loop(plant=block, lag=Delay(0.5)), "plant.u")
    assert_allclose(found.response_at(W), response * np.exp(-0.5j * W))


def test_mpc_predicts_what_a_run_does(loop, case):
    block = case[0]
    plan = MPC(block, lambda u: (u - 1) ** 2, 2, 0.5, substeps=2).plan()
    d = loop(plant=block)
    d.disconnect("plant.u")
    d.connect("r.y", "plant.u")
    state = "plant.integral" if isinstance(block, PID) else "plant.x"
    assert_allclose(plan.x, simulate(d, 1, 0.25, record=[state], engine="python")[state][::2], 1e-6)


def test_a_gain_and_a_delay(loop):
    d = loop(k=Amplifying(1.5), lag=Attenuating(0.4), plant=Integrator())
    assert_allclose(margins(d, "k.u").response_at(W), 1.5 * np.exp(-0.4j * W) / (1j * W))
    assert trim(loop(k=Amplifying(1.5), lag=Attenuating(0.4)))["lag.y"] == pytest.approx(0.6)
