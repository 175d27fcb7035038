"""Disturbances. Those of the MFDs give `y` for the plant's `capacity`, so no vehicle is lost."""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers
from loopwright.compose import Block, Input, Output, Random, Signal, State
from loopwright.systems.traffic.plants.network import regional


class CapacityChange(Block):
    """A lasting change of capacity, with one of `factors` for each region.

    y = 1 for t < time, and then factors

    Parameters
    ----------
    factors : array
        The factor on each region's MFD.
    time : float
        When the change comes, in seconds.
    """

    factors: Numbers
    time: float = 0.0

    y = Output(bounds=(0.0, np.inf))

    def __post_init__(self) -> None:
        checks.positive(self, "factors", or_zero=True)
        checks.scalars(self, "time")
        if np.ndim(self.factors) != 1:
            checks.refuse(self, "factors needs a number for each region.")

    def output(self, t_mid: Signal) -> Signal:
        return np.where(t_mid >= self.time, self.factors, 1.0)

    def jumps(self, t_end: float) -> list[float]:
        return [self.time]


class CapacityNoise(Block):
    """Scatter about the MFDs: a random factor with the mean 1 for each region and period.

    y[k] = exp(std · w[k] − std² / 2),   w ~ N(0, 1)

    Parameters
    ----------
    std : float
        The standard deviation of the factor's logarithm.
    period : float
        The seconds for which a factor holds.
    regions : int
        How many regions there are.
    """

    std: float
    period: float = 60.0
    regions: int = 2

    def __post_init__(self) -> None:
        checks.positive(self, "std", or_zero=True)
        checks.period(self)
        checks.count(self, "regions", least=2, most=1000)

    def declare(self) -> dict[str, Any]:
        return {"w": Random(self.regions), "y": Output(self.regions, bounds=(0.0, np.inf))}

    def output(self, w: Signal) -> Signal:
        return np.exp(self.std * w - self.std**2 / 2)


class Hysteresis(Block):
    """A clockwise loop: a region that is emptying completes fewer trips than one that is filling.

    m' = (n_i - m) / memory,   y = 1 - depth · clip((m - n_i) / width, 0, 1)

    Parameters
    ----------
    depth : float
        The share of its outflow that an emptying region loses at most.
    width : float
        How many vehicles it must be under its recent level to lose all of that.
    memory : float
        The time constant of that recent level, in seconds.
    regions : int
        How many regions there are.
    """

    depth: float = 0.15
    width: float = 200.0
    memory: float = 600.0
    regions: int = 2

    def __post_init__(self) -> None:
        checks.positive(self, "depth", or_zero=True)
        checks.positive(self, "width", "memory")
        checks.count(self, "regions", least=2, most=1000)
        if np.any(self.depth > 1):
            checks.refuse(self, f"depth is a share, from 0 to 1, not {self.depth}.")

    def declare(self) -> dict[str, Any]:
        return {
            "n": Input(self.regions**2, unit="veh"),
            "y": Output(self.regions, bounds=(0.0, 1.0)),
            "m": State(np.zeros(self.regions), unit="veh"),
        }

    def output(self, n: Signal, m: Signal) -> Signal:
        return 1 - self.depth * np.clip((m - regional(n)) / self.width, 0.0, 1.0)

    def derivative(self, n: Signal, m: Signal) -> Signal:
        return (regional(n) - m) / self.memory


class ScaledDemand(Block):
    """The demand `u` times a `factor`. Only that is held, so noise does not delay a ramp.

    y = u · max(factor, 0)
    """

    u = Input()
    factor = Input()
    y = Output(like="u")

    def output(self, u: Signal, factor: Signal) -> Signal:
        return u * np.maximum(factor, 0.0)
