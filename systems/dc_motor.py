"""A direct-current motor."""

from __future__ import annotations

from dataclasses import KW_ONLY

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers
from loopwright.compose import Block, Input, Output, Signal, State

LABELS = ("speed", "current")


class DCMotor(Block):
    """A motor driven by the armature voltage `u`, against the torque `load`.

    inertia · ω' = constant · i − friction · ω − load
    inductance · i' = u − resistance · i − constant · ω
    y = (ω, i)

    `speed` and `current` give the two alone, with their units. With no wire, `load` is 0. For the
    shaft's angle, add an `Integrator`. Units are SI.

    Parameters
    ----------
    x0 : float or array
        The first speed and current.
    inertia, friction : float
        Those of the rotor.
    constant : float
        The torque for each ampere, which is also the back voltage for each rad/s.
    resistance, inductance : float
        Those of the armature.
    """

    x0: Numbers = 0.0
    _: KW_ONLY
    inertia: float = 0.01
    friction: float = 0.1
    constant: float = 0.01
    resistance: float = 1.0
    inductance: float = 0.5

    u = Input((), unit="V", labels=["voltage"])
    load = Input((), unit="N*m", default=0.0)
    y = Output(2, labels=LABELS)
    speed = Output((), unit="rad/s")
    current = Output((), unit="A")
    x = State("x0", labels=LABELS)

    def __post_init__(self) -> None:
        checks.initial_state(self, len(LABELS))
        checks.positive(self, "inertia", "constant", "inductance")
        checks.positive(self, "friction", "resistance", or_zero=True)

    def output(self, x: Signal) -> Signal:
        return x, x[0], x[1]

    def derivative(self, x: Signal, u: Signal, load: Signal) -> Signal:
        speed, current = x
        torque = self.constant * current - self.friction * speed - load
        voltage = u - self.resistance * current - self.constant * speed
        return np.array([torque / self.inertia, voltage / self.inductance])
