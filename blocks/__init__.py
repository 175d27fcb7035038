"""Blocks for any domain: sources, arithmetic, dynamics, controllers and estimators."""

from loopwright.blocks.arithmetic import Convert, Function, Gain, Max, Min, Product, Sum
from loopwright.blocks.dynamics import (
    ODE,
    Delay,
    Derivative,
    DifferenceEquation,
    Integrator,
    ResetIntegrator,
    UnitDelay,
    ZeroOrderHold,
)
from loopwright.blocks.linear import LTI, StateSpace, TransferFunction
from loopwright.blocks.noise import (
    PRBS,
    AdditiveNoise,
    ColouredNoise,
    MultiplicativeNoise,
    Noise,
    UniformNoise,
)
from loopwright.blocks.nonlinear import Backlash, DeadZone, Quantiser, RateLimit, Relay, Saturation
from loopwright.blocks.sources import Chirp, Clock, Constant, Pulse, Ramp, Sine, Step
from loopwright.blocks.tables import Lookup, Lookup2D, Table

__all__ = [
    "LTI",
    "ODE",
    "PRBS",
    "AdditiveNoise",
    "Backlash",
    "Chirp",
    "Clock",
    "ColouredNoise",
    "Constant",
    "Convert",
    "DeadZone",
    "Delay",
    "Derivative",
    "DifferenceEquation",
    "Function",
    "Gain",
    "Integrator",
    "Lookup",
    "Lookup2D",
    "Max",
    "Min",
    "MultiplicativeNoise",
    "Noise",
    "Product",
    "Pulse",
    "Quantiser",
    "Ramp",
    "RateLimit",
    "Relay",
    "ResetIntegrator",
    "Saturation",
    "Sine",
    "StateSpace",
    "Step",
    "Sum",
    "Table",
    "TransferFunction",
    "UniformNoise",
    "UnitDelay",
    "ZeroOrderHold",
]
