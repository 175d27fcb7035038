"""Blocks that stop a run when a condition breaks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.compose import Block, Input, Signal


class Monitor(Block):
    """Stops the run, with `message`, at the first instant at which this is false for any element.

    lower <= u <= upper   and   condition(u)

    The `SimulationError` holds the rows up to that instant.
    """

    condition: Callable[[Signal], Signal] | None = None
    _: KW_ONLY
    lower: Any = -np.inf
    upper: Any = np.inf
    message: str = "its condition is broken"

    u = Input()

    def require(self, u: Signal) -> Signal:
        inside = np.all((u >= self.lower) & (u <= self.upper))
        return inside if self.condition is None else inside & np.all(self.condition(u))

    def violation(self) -> str:
        return self.message
