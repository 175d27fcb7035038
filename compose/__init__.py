"""The framework: blocks, diagrams, engines and results."""

import importlib
from typing import TYPE_CHECKING, Any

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
    NotDifferentiable,
    SimulationError,
)
from loopwright.compose.results.batch import BatchResult
from loopwright.compose.results.result import Result
from loopwright.compose.simulation.batch import simulate_batch
from loopwright.compose.simulation.single import Simulation, simulate
from loopwright.compose.tracing.traced import jacobian

if TYPE_CHECKING:
    from loopwright.compose.analysis.conversion import to_iosystem
    from loopwright.compose.analysis.equilibrium import OperatingPoint, trim
    from loopwright.compose.analysis.linear import LoopTransfers, linearize, open_loop
    from loopwright.compose.analysis.margins import Margins, margins
    from loopwright.compose.interchange.c import export_c
    from loopwright.compose.interchange.fmu import export_fmu
    from loopwright.compose.interchange.gym import to_gym
    from loopwright.compose.tuning.fit import fit
    from loopwright.compose.tuning.fitted import Fitted
    from loopwright.compose.tuning.gradient import gradient
    from loopwright.compose.tuning.tune import tune
    from loopwright.compose.tuning.tuned import Tuned, TuningError

# These are imported when they are first used, which keeps the start short.
_LATER = {
    "to_iosystem": "analysis.conversion",
    "OperatingPoint": "analysis.equilibrium",
    "trim": "analysis.equilibrium",
    "LoopTransfers": "analysis.linear",
    "linearize": "analysis.linear",
    "open_loop": "analysis.linear",
    "Margins": "analysis.margins",
    "margins": "analysis.margins",
    "export_c": "interchange.c",
    "export_fmu": "interchange.fmu",
    "to_gym": "interchange.gym",
    "fit": "tuning.fit",
    "Fitted": "tuning.fitted",
    "gradient": "tuning.gradient",
    "tune": "tuning.tune",
    "Tuned": "tuning.tuned",
    "TuningError": "tuning.tuned",
}

__all__ = [
    "AccuracyWarning",
    "BatchResult",
    "Block",
    "DataError",
    "Delayed",
    "Diagram",
    "DiagramError",
    "Fitted",
    "Input",
    "LoopTransfers",
    "LoopwrightError",
    "Margins",
    "MissingExtraError",
    "NotDifferentiable",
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
    "Tuned",
    "TuningError",
    "export_c",
    "export_fmu",
    "fit",
    "gradient",
    "jacobian",
    "linearize",
    "margins",
    "open_loop",
    "setting",
    "simulate",
    "simulate_batch",
    "to_gym",
    "to_iosystem",
    "trim",
    "tune",
]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LATER:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_LATER[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
