"""Adaptive dynamic programming: optimal feedback for input-affine plants, learned from data."""

from loopwright.blocks.adp.bases import Polynomial, Radial
from loopwright.blocks.adp.data.collection import collect
from loopwright.blocks.adp.data.episodes import Episode
from loopwright.blocks.adp.data.logs import read_log, split_log
from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.iteration.model_based import policy_iteration
from loopwright.blocks.adp.learning import learn
from loopwright.blocks.adp.networks import Actor, Critic
from loopwright.blocks.adp.online import OnlineLearner
from loopwright.blocks.adp.policy import Policy
from loopwright.blocks.adp.report import LearningReport

__all__ = [
    "Actor",
    "Critic",
    "Episode",
    "LearningError",
    "LearningReport",
    "OnlineLearner",
    "Policy",
    "Polynomial",
    "Radial",
    "collect",
    "learn",
    "policy_iteration",
    "read_log",
    "split_log",
]
