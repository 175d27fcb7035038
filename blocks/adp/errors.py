"""The error that learning raises."""

from __future__ import annotations

from loopwright.compose import LoopwrightError


class LearningError(LoopwrightError, ValueError):
    """Data or settings from which no trustworthy policy follows.

    After a divergence, `discount` is the lowest discount at which learning still worked.
    """

    def __init__(self, message: str, discount: float | None = None) -> None:
        super().__init__(message)
        self.discount = discount
