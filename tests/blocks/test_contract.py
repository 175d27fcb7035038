"""Every shipped block keeps the rules that the engines rely on."""

import functools

import control
import numpy as np
import pytest

from loopwright import blocks as b
from loopwright import systems
from loopwright.blocks import adp, mpc
from loopwright.compose import Block
from loopwright.compose.verify import check_block
from loopwright.systems import traffic
from loopwright.systems.traffic import simulators

PACKAGES = (b, adp, mpc, systems, traffic, simulators)
# These need a program from outside, or a subsystem to govern, and are run by their own tests.
TESTED_APART = {"Enable", "Trigger", "FMU", "SumoPlant", "UXsimPlant"}

MODEL = control.ss([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], 0.5)
PAIR = ([-2, -2], [2, 2])
PLANT = traffic.MFDPlant([traffic.CubicMFD()] * 2, [900] * 4)
VEHICLES = {"n": (np.zeros(4), np.full(4, 5000))}


def state_cost(x):
    return (x**2).sum(axis=-1)


@functools.cache
def policy():
    t, u = np.arange(200) / 100, np.random.default_rng(0).normal(size=200)
    x = control.forced_response(control.ss(-1, 1, 1, 0).sample(0.01), t, u, 1).outputs
    bases = {"critic": adp.Polynomial(2), "actor": adp.Polynomial(1)}
    return adp.learn([(t, x, u)], q=state_cost, R=1, **bases)


# For each type: a block, and the ranges of its inputs.
CASES = {
    type(block).__name__: (block, inputs)
    for block, inputs in [
        (b.Constant([1, 2]), {}),
        (b.Clock(), {}),
        (b.Step(0.055), {}),
        (b.Ramp(2, 0.03), {}),
        (b.Sine([1, 2], 5), {}),
        (b.Sawtooth([1, 2], 35, 1.0), {}),
        (b.Chirp(1, 9, 0.1), {}),
        (b.Pulse(0.015, 0.02, repeat=0.05), {}),
        (b.Noise([1, 2], 0.1), {}),
        (b.UniformNoise(-1, 2, 0.1), {}),
        (b.ColouredNoise(1, 0.1, 0.3), {}),
        (b.PRBS(0.1, order=3), {}),
        (b.AdditiveNoise(1, 0.1), {"u": PAIR}),
        (b.MultiplicativeNoise(1, 0.1, lower=0), {"u": PAIR}),
        (b.Table([0, 0.045, 0.1], [[1, 2], [3, 0], [5, 5]], "linear"), {}),
        (b.Lookup([-1, 0, 1], [3, 1, 2]), {"u": PAIR}),
        (b.Lookup2D([-5, 5], [-5, 0, 5], [[1, 2, 0], [4, 3, 9]]), {}),
        (b.Sum("+-"), {"u1": PAIR}),
        (b.Gain([[1, 2]]), {"u": PAIR}),
        (b.Product("*/"), {"u2": (1, 2)}),
        (b.Min(), {"u1": PAIR}),
        (b.Max(1), {"u": PAIR}),
        (b.Function(np.hypot), {}),
        (b.Convert("degC", "K"), {}),
        (b.Mux(), {"u1": PAIR}),
        (b.Demux(), {"u": PAIR}),
        (b.Select([1, 0]), {"u": PAIR}),
        (b.Switch(), {"u1": PAIR}),
        (b.Integrator(0, -0.1, 0.1), {"u": PAIR}),
        (b.ResetIntegrator(1), {}),
        (b.ODE(lambda x, u: u - x**3, 1), {}),
        (b.DifferenceEquation(lambda x, u: np.sin(x) + u, 1, 0.1), {}),
        (b.Delay(0.025, 1), {"u": PAIR}),
        (b.VariableDelay(1.0), {"time": (0.1, 1)}),
        (b.ZeroOrderHold(0.1), {}),
        (b.UnitDelay(0.1), {"u": PAIR}),
        (b.Derivative(0.1), {"u": PAIR}),
        (b.StateSpace(MODEL.A, MODEL.B), {}),
        (b.TransferFunction([1, 2], [1, 0.5], period=0.1), {}),
        (b.LTI(MODEL, [1, 0]), {}),
        (b.NonlinearSystem(control.nlsys(lambda t, x, u, p: u - x**3, inputs=1, states=1)), {}),
        (b.LowPass(3, 2), {"u": PAIR}),
        (b.HighPass(1, 2, period=0.1), {"u": PAIR}),
        (b.Notch(3), {}),
        (b.MovingAverage(3, 0.1), {"u": PAIR}),
        (b.Saturation(-1, [1, 2]), {"u": PAIR}),
        (b.DeadZone(-1, 1), {"u": PAIR}),
        (b.Quantizer(0.3), {}),
        (b.Backlash(1), {"u": PAIR}),
        (b.RateLimit(20, 50), {"u": PAIR}),
        (b.Relay(-1, 1), {"u": PAIR}),
        (b.PID(1, 2, 0.5, lower=-3, upper=3), {}),
        (b.lqr(MODEL, 1, 1, upper=2), {"reference": PAIR}),
        (b.lqi(MODEL, 1, 1, C=[1, 0], upper=2), {}),
        (b.Observer(MODEL, [1, 2]), {}),
        (b.KalmanFilter(MODEL.sample(0.1), 1, 1, P0=3), {}),
        (b.ExtendedKalmanFilter(lambda x, u: np.sin(x) + u, lambda x: 2 * x, 1, 1, 0, 0.1), {}),
        (b.Monitor(lower=-11, upper=11), {}),
        (b.Friction(1, 2, 3, 0.5), {"u": ([-9, -9], [9, 9])}),
        (b.Compare(">", 0.5), {"u": PAIR}),
        (b.Sign(), {"u": PAIR}),
        (b.PWM(35, 2, -1), {"u": ([-0.2, -0.2], [1.2, 1.2])}),
        (b.Logic("xor"), {"u1": PAIR}),
        (b.Stop("u > 11"), {}),
        (b.StateMachine(["a", "b"], [("a", "b", "u > 1"), ("b", "a", "u < 0")], {"y": [3, 5]}), {}),
        (b.CommandGenerator(lambda x: -x, [1, 2]), {}),
        (b.Feedforward(lambda x: -x, lambda x: np.diag(1 + x**2)), {"reference": PAIR}),
        (b.IntegralAction([[1, 2]], 0.1), {"e": PAIR}),
        (b.LimitedSum(-1, 1), {}),
        (b.NeuralNetwork(2, 2, 3, weights=np.sin(range(21)), lower=-1, upper=1), {"u": PAIR}),
        (adp.Actor(policy()), {}),
        (adp.Critic(policy()), {}),
        (adp.OnlineLearner(policy(), q=state_cost, R=1, period=0.01, amplitude=1), {}),
        (mpc.MPC(b.Integrator(), lambda x, u: x**2 + u**2, 3, 0.1, lower=-1, upper=1), {}),
        (systems.CartPole([0, 0.3, 0, 0]), {}),
        (systems.ChasingCars(), {}),
        (systems.CruiseCar(), {"slope": (-0.1, 0.1)}),
        (systems.DCMotor(), {"load": (-1, 1)}),
        (systems.QuadrupleTank(), {}),
        (PLANT, {"q": (0, 5)}),
        (traffic.SetPointSchedule(PLANT, [0], [[3000, 3000]], [[1.6] * 4]), {}),
        (traffic.FixedGates(), VEHICLES),
        (traffic.Greedy([3400, 3400], [1e4, 1e4]), VEHICLES),
        (traffic.BangBang([3000, 3000]), VEHICLES),
        (traffic.PIGating([3000, 3000]), VEHICLES),
        (traffic.LQIGating([3000, 3000], np.full((2, 4), 1e-4), np.eye(2) / 1e4), VEHICLES),
        (
            traffic.TrainedGating(b.NeuralNetwork(4, 2, 0, weights=np.sin(range(10)), scale=3000)),
            VEHICLES,
        ),
        (traffic.CapacityChange([1, 0.8], 0.05), {}),
        (traffic.CapacityNoise(0.1), {}),
        (traffic.Hysteresis(), {}),
        (traffic.ScaledDemand(), {}),
        (simulators.LearnedGating(policy(), 3000, 0.0), VEHICLES),
    ]
}


@pytest.mark.parametrize("name", CASES)
def test_a_block_keeps_the_contract(name):
    block, inputs = CASES[name]
    check_block(block, inputs=inputs, cases=2)


def test_no_shipped_block_is_left_out():
    exported = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
    shipped = {n for n, x in exported.items() if isinstance(x, type) and issubclass(x, Block)}
    assert shipped == CASES.keys() | TESTED_APART
