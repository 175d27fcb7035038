"""The framework: blocks, diagrams, engines and results."""

from loopwright.compose.analysis import (
    LoopTransfers,
    OperatingPoint,
    linearize,
    open_loop,
    to_iosystem,
    trim,
)
from loopwright.compose.batch import BatchResult, simulate_batch
from loopwright.compose.block import Block
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import (
    DataError,
    DiagramError,
    LoopwrightError,
    MissingExtraError,
    SimulationError,
)
from loopwright.compose.interchange import to_gym
from loopwright.compose.parameters import setting
from loopwright.compose.ports import (
    Delayed,
    Input,
    Output,
    Random,
    Resource,
    SampledState,
    Signal,
    SignalType,
    State,
)
from loopwright.compose.result import Result
from loopwright.compose.simulation import Simulation, simulate

__all__ = [
    "BatchResult",
    "Block",
    "DataError",
    "Delayed",
    "Diagram",
    "DiagramError",
    "Input",
    "LoopTransfers",
    "LoopwrightError",
    "MissingExtraError",
    "OperatingPoint",
    "Output",
    "Random",
    "Resource",
    "Result",
    "SampledState",
    "Signal",
    "SignalType",
    "Simulation",
    "SimulationError",
    "State",
    "linearize",
    "open_loop",
    "setting",
    "simulate",
    "simulate_batch",
    "to_gym",
    "to_iosystem",
    "trim",
]
