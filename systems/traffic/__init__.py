"""Perimeter control of city traffic on macroscopic fundamental diagrams."""

from loopwright.compose.support.estimate import Estimate
from loopwright.systems.traffic.controllers.actor import TrainedGating, TrainedPolicy
from loopwright.systems.traffic.controllers.design import Design
from loopwright.systems.traffic.controllers.gating import (
    BangBang,
    FixedGates,
    Greedy,
    LQIGating,
    PIGating,
)
from loopwright.systems.traffic.controllers.planning import (
    best_plan,
    planned_reference,
    planned_tpc,
)
from loopwright.systems.traffic.controllers.tracking import (
    regional_integral_gain,
    tracking_controller,
)
from loopwright.systems.traffic.controllers.tracking_training import learn_policy, record_episodes
from loopwright.systems.traffic.controllers.training import train_actor
from loopwright.systems.traffic.data.logged_days import read_days
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.plants.days import UncertainDays
from loopwright.systems.traffic.plants.disturbances import (
    CapacityChange,
    CapacityNoise,
    Hysteresis,
    ScaledDemand,
)
from loopwright.systems.traffic.plants.equilibria import Equilibrium, SetPointSchedule, equilibrium
from loopwright.systems.traffic.plants.exponential_mfd import ExponentialMFD
from loopwright.systems.traffic.plants.mfd import (
    MFD,
    CubicMFD,
    FunctionMFD,
    ParabolicMFD,
    TabulatedMFD,
    TrapezoidalMFD,
)
from loopwright.systems.traffic.plants.network import Network
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.scenarios.catalogue import load_scenario
from loopwright.systems.traffic.simulators.learning import LearnedGating
from loopwright.systems.traffic.studies.advice.advising import Advice, advise
from loopwright.systems.traffic.studies.comparison import evaluate, run_seeds
from loopwright.systems.traffic.studies.hindsight import hindsight
from loopwright.systems.traffic.studies.outcomes import indices
from loopwright.systems.traffic.studies.reading import load_study

__all__ = [
    "MFD",
    "Advice",
    "BangBang",
    "CapacityChange",
    "CapacityNoise",
    "CubicMFD",
    "Design",
    "Equilibrium",
    "Estimate",
    "ExponentialMFD",
    "FixedGates",
    "FunctionMFD",
    "Greedy",
    "Hysteresis",
    "LQIGating",
    "LearnedGating",
    "MFDPlant",
    "Network",
    "PIGating",
    "ParabolicMFD",
    "ScaledDemand",
    "Scenario",
    "SetPointSchedule",
    "TabulatedMFD",
    "TrainedGating",
    "TrainedPolicy",
    "TrapezoidalMFD",
    "UncertainDays",
    "advise",
    "best_plan",
    "equilibrium",
    "evaluate",
    "hindsight",
    "indices",
    "learn_policy",
    "load_scenario",
    "load_study",
    "planned_reference",
    "planned_tpc",
    "read_days",
    "record_episodes",
    "regional_integral_gain",
    "run_seeds",
    "tracking_controller",
    "train_actor",
]
