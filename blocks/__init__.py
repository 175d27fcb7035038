"""Blocks for any domain: sources, arithmetic, dynamics, controllers and estimators."""

from loopwright.blocks.basic.arithmetic import Convert, Function, Gain, Max, Min, Product, Sum
from loopwright.blocks.basic.monitors import Monitor
from loopwright.blocks.basic.noise import (
    PRBS,
    AdditiveNoise,
    ColouredNoise,
    MultiplicativeNoise,
    Noise,
    UniformNoise,
)
from loopwright.blocks.basic.nonlinear import (
    Backlash,
    DeadZone,
    Quantizer,
    RateLimit,
    Relay,
    Saturation,
)
from loopwright.blocks.basic.routing import Demux, Mux, Select, Switch
from loopwright.blocks.basic.sources import (
    Chirp,
    Clock,
    Constant,
    Pulse,
    Ramp,
    Sawtooth,
    Sine,
    Step,
)
from loopwright.blocks.basic.tables import Lookup, Lookup2D, Table
from loopwright.blocks.control.estimation import ExtendedKalmanFilter, KalmanFilter, Observer
from loopwright.blocks.control.feedback import IntegralFeedback, StateFeedback, lqi, lqr
from loopwright.blocks.control.neural import NeuralNetwork
from loopwright.blocks.control.pid import PID
from loopwright.blocks.control.tracking import (
    CommandGenerator,
    Feedforward,
    IntegralAction,
    LimitedSum,
)
from loopwright.blocks.dynamics import (
    ODE,
    Delay,
    Derivative,
    DifferenceEquation,
    Integrator,
    ResetIntegrator,
    UnitDelay,
    VariableDelay,
    ZeroOrderHold,
)
from loopwright.blocks.external.fmu import FMU
from loopwright.blocks.external.iosystem import NonlinearSystem
from loopwright.blocks.linear.filters import HighPass, LowPass, MovingAverage, Notch
from loopwright.blocks.linear.systems import LTI, StateSpace, TransferFunction
from loopwright.blocks.modes.conditional import Enable, Trigger, enabled, triggered
from loopwright.blocks.modes.friction import Friction
from loopwright.blocks.modes.logic import Compare, Logic, Stop
from loopwright.blocks.modes.machine import StateMachine
from loopwright.blocks.modes.switching import PWM, Sign

__all__ = [
    "FMU",
    "LTI",
    "ODE",
    "PID",
    "PRBS",
    "PWM",
    "AdditiveNoise",
    "Backlash",
    "Chirp",
    "Clock",
    "ColouredNoise",
    "CommandGenerator",
    "Compare",
    "Constant",
    "Convert",
    "DeadZone",
    "Delay",
    "Demux",
    "Derivative",
    "DifferenceEquation",
    "Enable",
    "ExtendedKalmanFilter",
    "Feedforward",
    "Friction",
    "Function",
    "Gain",
    "HighPass",
    "IntegralAction",
    "IntegralFeedback",
    "Integrator",
    "KalmanFilter",
    "LimitedSum",
    "Logic",
    "Lookup",
    "Lookup2D",
    "LowPass",
    "Max",
    "Min",
    "Monitor",
    "MovingAverage",
    "MultiplicativeNoise",
    "Mux",
    "NeuralNetwork",
    "Noise",
    "NonlinearSystem",
    "Notch",
    "Observer",
    "Product",
    "Pulse",
    "Quantizer",
    "Ramp",
    "RateLimit",
    "Relay",
    "ResetIntegrator",
    "Saturation",
    "Sawtooth",
    "Select",
    "Sign",
    "Sine",
    "StateFeedback",
    "StateMachine",
    "StateSpace",
    "Step",
    "Stop",
    "Sum",
    "Switch",
    "Table",
    "TransferFunction",
    "Trigger",
    "UniformNoise",
    "UnitDelay",
    "VariableDelay",
    "ZeroOrderHold",
    "enabled",
    "lqi",
    "lqr",
    "triggered",
]
