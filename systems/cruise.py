"""A car for cruise control."""

from __future__ import annotations

from dataclasses import KW_ONLY

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers
from loopwright.compose import Block, Input, Output, Signal, State


class CruiseCar(Block):
    """The car of python-control's cruise-control example: throttle `u` in, speed `y` out.

    mass · v' = α T(α v) u − mass · gravity · (sin(slope) + rolling · sign(v)) − ½ ρ Cd A v |v|
    T(ω) = max(peak_torque · (1 − rolloff · (ω / peak_speed − 1)²), 0)

    `u` is clipped to [0, 1]. α is the entry of `ratios` for the `gear`, counted from 1: the gear
    ratio over the wheel radius. With no wire to `slope`, the road is flat. Units are SI.

    Parameters
    ----------
    x0 : float
        The first speed.
    gear : int
    mass : float
    ratios : array
        α for each gear.
    peak_torque, peak_speed, rolloff : float
        The engine's curve T.
    rolling : float
        The coefficient of rolling friction.
    drag, area, air_density : float
        Cd, A and ρ.
    gravity : float
    """

    x0: float = 20.0
    _: KW_ONLY
    gear: int = 4
    mass: float = 1600.0
    ratios: Numbers = (40.0, 25.0, 16.0, 12.0, 10.0)
    peak_torque: float = 190.0
    peak_speed: float = 420.0
    rolloff: float = 0.4
    rolling: float = 0.01
    drag: float = 0.32
    area: float = 2.4
    air_density: float = 1.3
    gravity: float = 9.8

    u = Input((), labels=["throttle"], bounds=(0.0, 1.0))
    slope = Input((), unit="rad", default=0.0)
    y = Output((), unit="m/s", labels=["v"])
    v = State("x0", unit="m/s")

    def __post_init__(self) -> None:
        checks.scalars(self, "x0")
        checks.store(self, ratios=np.ravel(self.ratios))
        checks.positive(self, "mass", "ratios", "peak_torque", "peak_speed")
        losses = ("rolloff", "rolling", "drag", "area", "air_density", "gravity")
        checks.positive(self, *losses, or_zero=True)
        checks.count(self, "gear", most=len(self.ratios))

    def output(self, v: Signal) -> Signal:
        return v

    def derivative(self, v: Signal, u: Signal, slope: Signal) -> Signal:
        ratio = self.ratios[self.gear - 1]
        share = np.maximum(1 - self.rolloff * (ratio * v / self.peak_speed - 1) ** 2, 0.0)
        drive = ratio * self.peak_torque * share * np.clip(u, 0.0, 1.0)
        air = self.air_density * self.drag * self.area * v * abs(v) / 2
        road = self.gravity * (np.sin(slope) + self.rolling * np.sign(v))
        return (drive - air) / self.mass - road
