"""Perimeter control of city traffic on macroscopic fundamental diagrams."""

from loopwright.systems.traffic.comparison import Estimate, evaluate
from loopwright.systems.traffic.controllers import BangBang, FixedGates, Greedy, LQIGating, PIGating
from loopwright.systems.traffic.disturbances import (
    CapacityChange,
    CapacityNoise,
    Hysteresis,
    ScaledDemand,
)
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
from loopwright.systems.traffic.outcomes import indices
from loopwright.systems.traffic.planning import best_plan, planned_reference, planned_tpc
from loopwright.systems.traffic.plant import MFDPlant
from loopwright.systems.traffic.registry import load_scenario
from loopwright.systems.traffic.scenario import Design, Scenario
from loopwright.systems.traffic.study import load_study
from loopwright.systems.traffic.tracking import regional_integral_gain, tracking_controller
from loopwright.systems.traffic.tracking_training import learn_policy, record_episodes

__all__ = [
    "MFD",
    "BangBang",
    "CapacityChange",
    "CapacityNoise",
    "CubicMFD",
    "Design",
    "Equilibrium",
    "Estimate",
    "FixedGates",
    "FunctionMFD",
    "Greedy",
    "Hysteresis",
    "LQIGating",
    "MFDPlant",
    "Network",
    "PIGating",
    "ParabolicMFD",
    "ScaledDemand",
    "Scenario",
    "SetPointSchedule",
    "TabulatedMFD",
    "TrapezoidalMFD",
    "best_plan",
    "equilibrium",
    "evaluate",
    "indices",
    "learn_policy",
    "load_scenario",
    "load_study",
    "planned_reference",
    "planned_tpc",
    "record_episodes",
    "regional_integral_gain",
    "tracking_controller",
]
