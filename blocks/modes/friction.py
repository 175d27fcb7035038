"""Dry friction that sticks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, common_shape, specialized
from loopwright.blocks.modes.conditions import margin
from loopwright.compose import Block, Input, Output, SampledState, Signal, SignalType, State


class Friction(Block):
    """A mass, or an inertia, that the force `u` pushes against dry and viscous friction.

        mass · v' = u − coulomb · sign(v) − viscous · v   while it slides
        v = 0                                             from when it stops, while |u| ≤ static

    Stopping and breaking away are events, so a body at rest does not creep or chatter. Whether
    it sticks depends on the whole force, which is why the mass is part of the block. The outputs
    are `position`, `velocity` and `stuck`, which is 1 at rest. It acts element by element.

    Parameters
    ----------
    mass : float or array
        The mass or the inertia.
    coulomb : float or array
        The dry friction while it slides.
    static : float or array, optional
        The force that breaks it away. By default `coulomb`, and never less.
    viscous : float or array
        The friction for each unit of velocity.
    position0, velocity0 : float or array
        How it starts.

    Examples
    --------
    >>> from loopwright.blocks import Constant
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> _, puck = d.series({"push": Constant(0.0), "puck": Friction(1.0, 2.0, velocity0=3.0)})
    >>> simulate(d, 3.0, 1.0)[puck.position].round(9)
    array([0.  , 2.  , 2.25, 2.25])
    """

    mass: Numbers
    coulomb: Numbers
    static: Numbers = None
    viscous: Numbers = 0.0
    _: KW_ONLY
    position0: Numbers = 0.0
    velocity0: Numbers = 0.0
    shape: tuple[int, ...] = field(init=False, repr=False)

    fires_at_start: ClassVar[bool] = True
    polls = True

    def __post_init__(self) -> None:
        forces = ["coulomb", "viscous", *(() if self.static is None else ["static"])]
        names = ["mass", *forces, "position0", "velocity0"]
        checks.numbers(self, *names)
        checks.positive(self, "mass")
        checks.positive(self, *forces, or_zero=True)
        if self.static is not None and np.any(self.static < self.coulomb):
            checks.refuse(self, f"static ({self.static}) is below coulomb ({self.coulomb}).")
        checks.store(self, shape=common_shape(*(getattr(self, name) for name in names)))

    def declare(self) -> dict[str, Any]:
        zero = np.zeros(self.shape)
        return {
            "u": Input(),
            "position": Output(),
            "velocity": Output(),
            "stuck": Output(bounds=(0.0, 1.0)),
            "x": State(self.position0 + zero),
            "v": State(self.velocity0 + zero),
            "direction": SampledState(zero),
        }

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        return specialized(self, shape=np.broadcast_shapes(self.shape, inputs["u"].shape))

    def output(self, x: Signal, v: Signal, direction: Signal) -> Signal:
        return x, v, 1.0 - abs(self.update(v, direction))

    def update(self, v: Signal, direction: Signal) -> Signal:
        """The direction follows a velocity that was set from outside."""
        return np.where(v == 0, direction, np.sign(v))

    def derivative(self, v: Signal, direction: Signal, u: Signal) -> Signal:
        # The direction is held through a step, so that the solver sees no jump at v = 0.
        direction = np.where(direction == 0, np.sign(v), direction)
        return v, abs(direction) * (u - self.coulomb * direction - self.viscous * v) / self.mass

    def guard(self, v: Signal, direction: Signal, u: Signal) -> Signal:
        direction = np.where(direction == 0, np.sign(v), direction)
        return np.where(direction == 0, self._grip(u), margin(direction * v, ">=", 0.0))

    def reset(self, x: Signal, v: Signal, direction: Signal, u: Signal, fired: Signal) -> Signal:
        onward = np.where(self._grip(u) > 0, 0.0, np.sign(u))
        return x, np.where(fired > 0, 0.0, v), np.where(fired > 0, onward, direction)

    def _grip(self, u: Signal) -> Signal:
        return margin(abs(u), "<=", self.coulomb if self.static is None else self.static)
