"""The crossings of a model in NumPy: their values, rates, resets and log."""

from __future__ import annotations

import numpy as np

from loopwright.compose.interpreter.evaluator import Interpreter
from loopwright.compose.runtime.events import (
    REACH,
)
from loopwright.compose.support.arrays import Array, Mask


class Crossings:
    """Arrays with an element for each crossing in `table`, in the sub-step that has this `middle`.

    Each has its value at the last look (`previous`), how it is `touching`, the time when it `last`
    fired or was held, and the speed at which it was then `sinking`.
    """

    def __init__(self, interpreter: Interpreter, dt: float, log: list[tuple[float, int]]) -> None:
        self._interpreter, self._dt, self.log = interpreter, dt, log
        layout, memory = interpreter.layout, interpreter.memory
        self.table = table = layout.crossings
        self._elements = np.array([c.element for c in table])
        self._signs = np.array([c.sign for c in table])
        self.twins = np.array([-1 if c.twin is None else c.twin for c in table])
        self.may_touch = np.array([c.may_touch for c in table])
        self.waits = np.array([c.waits for c in table])
        self.may_hurry = np.array([c.may_hurry for c in table])
        self.is_latch = np.array([c.is_latch for c in table])
        self.stay_armed = np.array([c.armed_at_start for c in table])
        self.previous, self.touching, self.last, self.sinking = memory[layout.events].reshape(4, -1)
        self.chatter, self._z = memory[layout.chatter], memory[layout.z]
        self.middle = 0.0

    def values(self, t: float, x: Array, strict: bool = True) -> Array:
        return self._interpreter.guards(t, self.middle, x, strict)[self._elements] * self._signs

    def state_rates(self, t: float, x: Array) -> Array:
        return self._interpreter.rates()(t, self.middle, x) if x.size else x

    def rates(self, t: float, x: Array) -> tuple[Array, Array]:
        """The rates of the crossings and of the states."""
        reach = REACH * self._dt
        rates = self.state_rates(t, x)
        ahead, behind = (self.values(t + h, x + h * rates, strict=False) for h in (reach, -reach))
        return (ahead - behind) / (2 * reach), rates

    def reset(self, t: float, x: Array, fired: Mask) -> tuple[Array, Array]:
        return self._interpreter.reset(t, self.middle, x, self._elements[fired])

    def swap_sampled(self, sampled: Array) -> Array:
        """Set the sampled states, and give those that they replace."""
        kept, self._z[:] = self._z.copy(), sampled
        self._interpreter.load()
        return kept
