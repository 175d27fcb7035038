"""The error that learning raises."""

from __future__ import annotations

from loopwright.compose import LoopwrightError
from loopwright.compose.errors import Kind, Message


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


def refusal(cause: str, advice: str = "") -> Message:
    """A message whose `cause`, one sentence with no full stop, can be quoted without the rest."""
    return Message(f"{cause}. {advice}".rstrip(), Kind.NOT_LEARNED, cause=cause)


def cause_of(failure: str | LearningError) -> str:
    message = Message.of(failure)
    return str(message.fields.get("cause", message.rstrip(".")))
