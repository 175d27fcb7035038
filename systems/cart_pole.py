"""An inverted pendulum on a cart."""

from __future__ import annotations

from dataclasses import KW_ONLY

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers
from loopwright.compose import Block, Input, Output, Signal, State

LABELS = ("position", "angle", "velocity", "angular_velocity")


class CartPole(Block):
    """A cart of mass M, pushed by the force `u`, under a point mass m on a rod of length l.

    (M + m) p'' + m l θ'' cos θ − m l θ'² sin θ = u − friction · p'
    l θ'' + p'' cos θ = gravity · sin θ
    y = (p, θ, p', θ')

    θ is 0 upright, and positive when the pole leans towards positive p. Units are SI.

    Parameters
    ----------
    x0 : float or array
        The first value of `y`.
    cart_mass, pole_mass, length : float
        M, m and l.
    friction : float
        The cart's viscous friction.
    gravity : float
    """

    x0: Numbers = 0.0
    _: KW_ONLY
    cart_mass: float = 1.0
    pole_mass: float = 0.1
    length: float = 0.5
    friction: float = 0.0
    gravity: float = 9.81

    u = Input((), unit="N", labels=["force"])
    y = Output(4, labels=LABELS)
    x = State("x0", labels=LABELS)

    def __post_init__(self) -> None:
        checks.initial_state(self, len(LABELS))
        checks.positive(self, "cart_mass", "pole_mass", "length")
        checks.positive(self, "friction", "gravity", or_zero=True)

    def output(self, x: Signal) -> Signal:
        return x

    def derivative(self, x: Signal, u: Signal) -> Signal:
        _, angle, velocity, turning = x
        sin, cos = np.sin(angle), np.cos(angle)
        from_pole = self.pole_mass * sin * (self.length * turning**2 - self.gravity * cos)
        force = u - self.friction * velocity + from_pole
        acceleration = force / (self.cart_mass + self.pole_mass * sin**2)
        toppling = (self.gravity * sin - acceleration * cos) / self.length
        return np.array([velocity, turning, acceleration, toppling])
