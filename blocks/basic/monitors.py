"""Blocks that stop a run when a condition breaks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, limited
from loopwright.compose import Block, Input, Signal


class Monitor(Block):
    """Stops the run, with `message`, at the first instant at which this is false for any element.

    lower <= u <= upper   and   condition(u)

    The `SimulationError` holds the rows up to that instant. To end a run with no error, use `Stop`.

    Parameters
    ----------
    condition : callable, optional
        A function of `u` that must be true.
    lower, upper : float or array, optional
        The limits that `u` must keep.
    message : str
        What the error says.
    """

    condition: Callable[[Signal], Signal] | None = None
    _: KW_ONLY
    lower: Numbers = None
    upper: Numbers = None
    message: str = "its condition is broken"

    u = Input()

    def __post_init__(self) -> None:
        checks.limits(self)
        if self.condition is not None:
            checks.functions(self, "condition")

    def require(self, u: Signal) -> Signal:
        inside = np.all(limited(u, self.lower, self.upper) == u)
        return inside if self.condition is None else inside & np.all(self.condition(u))

    def violation(self) -> str:
        return self.message
