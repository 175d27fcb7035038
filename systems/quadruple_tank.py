"""Four coupled tanks with two pumps."""

from __future__ import annotations

from dataclasses import KW_ONLY

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers
from loopwright.compose import Block, Input, Output, Signal, State

LABELS = ("h1", "h2", "h3", "h4")


class QuadrupleTank(Block):
    """Johansson's four tanks: pump voltages `u` in, the lower levels `y` = (h1, h2) out.

    areas · h' = (q3 + γ1 p1, q4 + γ2 p2, (1 − γ2) p2, (1 − γ1) p1) − q
    q = outlets · √(2 · gravity · h),   p = pumps · max(u, 0),   γ = splits

    `levels` gives all four. With γ1 + γ2 < 1 the plant has a zero in the right half-plane. The
    tanks do not overflow. Lengths are in centimetres, and time is in seconds.

    Parameters
    ----------
    x0 : float or array
        The first four levels.
    splits : array
        The share of each pump's flow that goes to its lower tank.
    pumps : array
        Each pump's flow for one volt.
    areas, outlets : array
        The cross-sections of the four tanks, and of their outlets.
    gravity : float
    """

    x0: Numbers = (12.4, 12.7, 1.8, 1.4)
    _: KW_ONLY
    splits: Numbers = (0.7, 0.6)
    pumps: Numbers = (3.33, 3.35)
    areas: Numbers = (28.0, 32.0, 28.0, 32.0)
    outlets: Numbers = (0.071, 0.057, 0.071, 0.057)
    gravity: float = 981.0

    u = Input(2, unit="V", labels=["v1", "v2"])
    y = Output(2, unit="cm", labels=LABELS[:2])
    levels = Output(4, like="h")
    h = State("x0", unit="cm", labels=LABELS)

    def __post_init__(self) -> None:
        checks.initial_state(self, len(LABELS))
        checks.positive(self, "pumps", "areas", "gravity")
        checks.positive(self, "x0", "splits", "outlets", or_zero=True)
        for name, size in {"splits": 2, "pumps": 2, "areas": 4, "outlets": 4}.items():
            if np.shape(getattr(self, name)) != (size,):
                checks.refuse(self, f"{name} must be a list of {size} numbers.")
        if np.any(self.splits > 1):
            checks.refuse(self, f"splits are shares from 0 to 1, not {self.splits}.")

    def output(self, h: Signal) -> Signal:
        return h[:2], h

    def derivative(self, h: Signal, u: Signal) -> Signal:
        drained = self.outlets * np.sqrt(2 * self.gravity * self.constrain(h))
        pumped = self.pumps * np.maximum(u, 0.0)
        direct = self.splits * pumped
        filled = np.concatenate([direct + drained[2:], (pumped - direct)[::-1]])
        return (filled - drained) / self.areas

    def constrain(self, h: Signal) -> Signal:
        return np.maximum(h, 0.0)
