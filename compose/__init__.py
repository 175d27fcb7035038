"""The framework: blocks, diagrams, engines and results."""

from loopwright.compose.block import Block
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import (
    DataError,
    DiagramError,
    LoopwrightError,
    MissingExtraError,
    SimulationError,
)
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
