"""Disturbances of the MFDs. Each gives `y` for the plant's `capacity`, so no vehicle is lost."""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright.compose import Block, DiagramError, Input, Output, Random, Signal, State


class CapacityChange(Block):
    """y = 1 until `time`, and then `factors`: one for each region."""

    factors: Any
    time: float = 0.0

    y = Output(bounds=(0.0, np.inf))

    def __post_init__(self) -> None:
        if np.ndim(self.factors) != 1 or not np.all(self.factors >= 0):
            raise DiagramError("factors needs a number, 0 or more, for each region.")

    def output(self, t_mid: Signal) -> Signal:
        return np.where(t_mid >= self.time, self.factors, 1.0)

    def jumps(self, t_end: float) -> list[float]:
        return [self.time]


class CapacityNoise(Block):
    """y = exp(std w - std² / 2), whose mean is 1, with w ~ N(0, 1) drawn each period."""

    std: float
    period: float = 60.0
    regions: int = 2

    def __post_init__(self) -> None:
        if not np.all(self.std >= 0):
            raise DiagramError(f"std must be 0 or more, not {self.std}.")

    def declare(self) -> dict[str, Any]:
        return {"w": Random(self.regions), "y": Output(self.regions, bounds=(0.0, np.inf))}

    def output(self, w: Signal) -> Signal:
        return np.exp(self.std * w - self.std**2 / 2)


class Hysteresis(Block):
    """A clockwise loop: a region that is emptying completes fewer trips than one that is filling.

    m' = (n_i - m) / memory,   y = 1 - depth · clip((m - n_i) / width, 0, 1)
    """

    depth: float = 0.15
    width: float = 200.0
    memory: float = 600.0
    regions: int = 2

    def __post_init__(self) -> None:
        if not (0 <= self.depth <= 1 and self.width > 0 and self.memory > 0):
            raise DiagramError("depth must be within 0 and 1, and width and memory positive.")

    def declare(self) -> dict[str, Any]:
        return {
            "n": Input(self.regions**2, unit="veh"),
            "y": Output(self.regions, bounds=(0.0, 1.0)),
            "m": State(np.zeros(self.regions), unit="veh"),
        }

    def output(self, n: Signal, m: Signal) -> Signal:
        return 1 - self.depth * np.clip(self._below_memory(n, m) / self.width, 0.0, 1.0)

    def derivative(self, n: Signal, m: Signal) -> Signal:
        return -self._below_memory(n, m) / self.memory

    def _below_memory(self, n: Signal, m: Signal) -> Signal:
        return m - n.reshape(self.regions, -1).sum(axis=1)
