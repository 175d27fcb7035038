"""Vehicle-level simulators as plants. A simulator is imported only when a plant needs it."""

from loopwright.systems.traffic.simulators.grid_network import StreetGrid
from loopwright.systems.traffic.simulators.learning import LearnedGating, explore, learn_gating
from loopwright.systems.traffic.simulators.plants import SumoPlant, UXsimPlant

__all__ = ["LearnedGating", "StreetGrid", "SumoPlant", "UXsimPlant", "explore", "learn_gating"]
