"""Perimeter control of city traffic on macroscopic fundamental diagrams."""

from loopwright.systems.traffic.equilibria import Equilibrium, SetPointSchedule, equilibrium
from loopwright.systems.traffic.mfd import (
    MFD,
    CubicMFD,
    FunctionMFD,
    ParabolicMFD,
    TabulatedMFD,
    TrapezoidalMFD,
)
from loopwright.systems.traffic.network import Network
from loopwright.systems.traffic.plant import MFDPlant
from loopwright.systems.traffic.registry import load_scenario
from loopwright.systems.traffic.scenario import Design, Scenario

__all__ = [
    "MFD",
    "CubicMFD",
    "Design",
    "Equilibrium",
    "FunctionMFD",
    "MFDPlant",
    "Network",
    "ParabolicMFD",
    "Scenario",
    "SetPointSchedule",
    "TabulatedMFD",
    "TrapezoidalMFD",
    "equilibrium",
    "load_scenario",
]
