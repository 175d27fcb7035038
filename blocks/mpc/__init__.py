"""Model predictive control of any plant that can be traced. Needs the extra `mpc`."""

from loopwright.blocks.mpc.controller import MPC
from loopwright.blocks.mpc.optimiser import Plan, PlanningError

__all__ = ["MPC", "Plan", "PlanningError"]
