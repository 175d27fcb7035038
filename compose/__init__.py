"""The framework: blocks, diagrams, engines and results."""

from loopwright.compose.analysis.conversion import to_iosystem
from loopwright.compose.analysis.equilibrium import OperatingPoint, trim
from loopwright.compose.analysis.linear import LoopTransfers, linearize, open_loop
from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import setting
from loopwright.compose.core.ports import (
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
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import (
    AccuracyWarning,
    DataError,
    DiagramError,
    LoopwrightError,
    MissingExtraError,
    SimulationError,
)
from loopwright.compose.interchange.gym import to_gym
from loopwright.compose.results.batch import BatchResult
from loopwright.compose.results.result import Result
from loopwright.compose.simulation.batch import simulate_batch
from loopwright.compose.simulation.single import Simulation, simulate

__all__ = [
    "AccuracyWarning",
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
