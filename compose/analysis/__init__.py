"""Operating points, linear models and python-control systems from whole diagrams."""

from loopwright.compose.analysis.conversion import to_iosystem
from loopwright.compose.analysis.equilibrium import OperatingPoint, trim
from loopwright.compose.analysis.linear import LoopTransfers, linearize, open_loop

__all__ = ["LoopTransfers", "OperatingPoint", "linearize", "open_loop", "to_iosystem", "trim"]
