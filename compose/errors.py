"""The errors that a user's mistake can raise, and help with wording them.

Text is for people. Code that reacts to an error, a warning or a reason looks at its class, or at
the `kind` and `fields` of its `Message`, so that any text can be reworded.
"""

from __future__ import annotations

import difflib
import enum
import importlib
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loopwright.compose.results.result import Result


class Kind(enum.Enum):
    """What a message is about, with the fields that it has. Only what code reacts to is listed."""

    # A name in `params` is unknown, or its value has the wrong shape: `name`.
    BAD_PARAMETER = enum.auto()
    # The units at the ends of a wire differ, and a `Convert` would mend it.
    NEEDS_CONVERSION = enum.auto()
    # A member of a batch has values that its blocks refuse: `cause`.
    MEMBER_REFUSED = enum.auto()
    # An analysis cannot be done on this diagram: `cause`.
    NOT_ANALYSABLE = enum.auto()
    # A search for an equilibrium ended at a point that is not at rest.
    NOT_AT_REST = enum.auto()
    # The optimiser gave no plan: `status`, as IPOPT names it.
    NO_PLAN = enum.auto()
    # No controller could be learned: `cause`, without the remedy.
    NOT_LEARNED = enum.auto()
    # The step is too long: `subject`, the state that shows it, if that is known.
    STEP_TOO_LONG = enum.auto()
    # A run under error control has tried as many steps as it may.
    OUT_OF_STEPS = enum.auto()
    # No two runs agree to within `rtol`.
    RTOL_NOT_MET = enum.auto()
    # A switch fires faster than any step could follow: `subject`, its block.
    CHATTER = enum.auto()
    # A verdict may be the solver's doing rather than the loop's.
    VERDICT_IN_DOUBT = enum.auto()
    # A block with state of its own gets calls beyond those of one run: `subject`, its path.
    EXTRA_CALLS = enum.auto()
    # A trace was found false too late to take the run again: `subject`, the block.
    ROWS_IN_DOUBT = enum.auto()
    # The Python engine runs the diagram.
    INTERPRETED = enum.auto()
    # Machine code runs all of the diagram.
    COMPILED = enum.auto()
    # Machine code calls some blocks in Python: `callbacks`, the reason for each by its path.
    CALLED_BACK = enum.auto()


class Message(str):
    """The text of an error, a warning or a reason, which also says what it is about."""

    kind: Kind | None
    fields: dict[str, Any]

    def __new__(cls, text: str, kind: Kind | None = None, **fields: Any) -> Message:
        message = super().__new__(cls, text)
        message.kind, message.fields = kind, fields
        return message

    @staticmethod
    def of(source: str | BaseException) -> Message:
        """The message of a text, an error or a warning. Plain text has no kind and no fields."""
        text = source.args[0] if isinstance(source, BaseException) and source.args else source
        return text if isinstance(text, Message) else Message(str(source))

    def reworded(self, text: str) -> Message:
        """Other words for the same thing."""
        return Message(text, self.kind, **self.fields)


class LoopwrightError(Exception):
    """The base of every error that names its cause and remedy."""


class DiagramError(LoopwrightError, ValueError):
    """A diagram, block or setting that cannot run. `problems` lists each fault found.

    Parameters
    ----------
    *problems : str
        One text for each fault.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return f"{len(self.problems)} problems:" + "".join(f"\n- {p}" for p in self.problems)


class NotDifferentiable(DiagramError):
    """A gradient that cannot be had: a block runs in Python, or it is zero by construction."""


class SimulationError(LoopwrightError, RuntimeError):
    """A run that failed in `block` at `time`. `result` holds the rows recorded until then.

    Parameters
    ----------
    message : str
        What went wrong, and the remedy.
    block : str, optional
        The path of the block.
    time : float, optional
        The instant from which the run could not go on.
    result : Result, optional
        The rows until then.
    """

    def __init__(
        self,
        message: str,
        block: str | None = None,
        time: float | None = None,
        result: Result | None = None,
    ) -> None:
        super().__init__(message)
        self.block = block
        self.time = time
        self.result = result


class TraceRefutedError(Exception):
    """A run has shown that its model must be built or compiled again. Its caller starts over."""


class DataError(LoopwrightError, ValueError):
    """A file or table that cannot be read or written."""


class MissingExtraError(LoopwrightError, ImportError):
    """An optional dependency is not installed."""


class AccuracyWarning(UserWarning):
    """The step is too long for this model, so the run's numbers cannot be trusted."""


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the choices."""
    by_lowercase = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean {by_lowercase[nearest[0]]!r}?"
    choices = list(by_lowercase.values())
    if not choices:
        return "There are none."
    return f"Choose from: {', '.join(choices[:12])}{', ...' if len(choices) > 12 else '.'}"


def by_name(argument: str, value: Any, example: str) -> dict[str, Any]:
    """An argument that must be a dictionary by name, or `None` for an empty one."""
    if value is not None and not (
        isinstance(value, Mapping) and all(isinstance(name, str) for name in value)
    ):
        raise DiagramError(f"{argument} must be a dictionary by name, such as {example}.")
    return dict(value or {})


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, which cannot be imported ({error}). "
            f'In the loopwright checkout, run: pip install ".[{extra}]"'
        ) from error
