"""Blocks for any domain: sources, arithmetic, dynamics, controllers and estimators."""

from loopwright.blocks.arithmetic import Convert, Function, Gain, Max, Min, Product, Sum
from loopwright.blocks.conditional import Enable, Trigger, enabled, triggered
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
from loopwright.blocks.estimation import ExtendedKalmanFilter, KalmanFilter, Observer
from loopwright.blocks.feedback import IntegralFeedback, StateFeedback, lqi, lqr
from loopwright.blocks.filters import HighPass, LowPass, MovingAverage, Notch
from loopwright.blocks.fmu import FMU
from loopwright.blocks.friction import Friction
from loopwright.blocks.iosystem import NonlinearSystem
from loopwright.blocks.linear import LTI, StateSpace, TransferFunction
from loopwright.blocks.logic import Compare, Logic, Stop
from loopwright.blocks.machine import StateMachine
from loopwright.blocks.monitors import Monitor
from loopwright.blocks.neural import NeuralNetwork
from loopwright.blocks.noise import (
    PRBS,
    AdditiveNoise,
    ColouredNoise,
    MultiplicativeNoise,
    Noise,
    UniformNoise,
)
from loopwright.blocks.nonlinear import Backlash, DeadZone, Quantizer, RateLimit, Relay, Saturation
from loopwright.blocks.pid import PID
from loopwright.blocks.routing import Demux, Mux, Select, Switch
from loopwright.blocks.sources import Chirp, Clock, Constant, Pulse, Ramp, Sine, Step
from loopwright.blocks.tables import Lookup, Lookup2D, Table
from loopwright.blocks.tracking import CommandGenerator, Feedforward, IntegralAction, LimitedSum

__all__ = [
    "FMU",
    "LTI",
    "ODE",
    "PID",
    "PRBS",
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
    "Select",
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
