"""The error that learning raises."""

from __future__ import annotations

from loopwright.compose import LoopwrightError


class LearningError(LoopwrightError, ValueError):
    """Data or settings from which no trustworthy policy follows.

    Parameters
    ----------
    message : str
        The likely cause, and the remedy.
    discount : float, optional
        Another discount at which learning worked, if that is a remedy.
    """

    def __init__(self, message: str, discount: float | None = None) -> None:
        super().__init__(message)
        self.discount = discount
