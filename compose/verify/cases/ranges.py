"""The sets of parameters, starts and inputs over which a specification is claimed."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.core.ports import SignalType
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError
from loopwright.compose.runtime.ranges import Range, limits_of
from loopwright.compose.runtime.settings import check_whole
from loopwright.compose.runtime.targets import parameter_of

# How far values reach on a side where a port declares no bound.
DEFAULT_REACH = 10.0
# Each piece is a coordinate of the search, and a branch in the compiled step.
MAX_PIECES = 1000


@dataclass(frozen=True, eq=False)
class Pieces:
    """A value of `inputs=`: a signal that is constant over `count` equal parts of the run.

    Parameters
    ----------
    low, high : array_like
        The range of each piece, for all elements of the signal or for each.
    count : int
        The number of pieces, from 1 to 1000. They need not end on a step.

    Examples
    --------
    >>> Pieces(0, 1, 20)
    Pieces(low=0, high=1, count=20)
    """

    low: Any
    high: Any
    count: int

    def __post_init__(self) -> None:
        check_whole("the count of Pieces", self.count, most=MAX_PIECES)


@dataclass(frozen=True, eq=False)
class Simplex:
    """A value of `params=`: elements that are 0 or more, with a limit on their sum.

    Parameters
    ----------
    totals : array_like
        The most that the elements add up to. With several, the elements fall into that many equal
        groups, in order: the vehicles in each region, for example.
    """

    totals: Any

    def __post_init__(self) -> None:
        try:
            totals = np.ravel(np.array(self.totals, dtype=float))
        except (TypeError, ValueError):
            totals = np.empty(0)
        if not (totals.size and (np.isfinite(totals) & (totals > 0)).all()):
            raise DiagramError(f"Simplex needs positive, finite totals, not {self.totals!r}.")
        object.__setattr__(self, "totals", totals)


def range_of(kind: SignalType, given: Range | None = None, name: str = "the signal") -> Range:
    """Finite lower and upper limits, in the type's shape: those given, or else its bounds."""
    low, high = open_range_of(kind, given, name)
    if given is None:
        return finite_part((low, high))
    if not np.isfinite([low, high]).all():
        raise DiagramError(f"the range of {name} must be finite.")
    return low, high


def open_range_of(kind: SignalType, given: Range | None, name: str) -> Range:
    """As `range_of`, but a limit may be infinite."""
    return limits_of(name, kind.bounds if given is None else given, kind.shape)


def finite_part(given: Any) -> Any:
    """A range with its infinite ends brought in. Anything else is left as it is."""
    try:
        low, high = (np.asarray(edge, dtype=float) for edge in given)
        low = np.where(low == -np.inf, np.minimum(high, 0) - DEFAULT_REACH, low)
        return low, np.where(high == np.inf, np.maximum(low, 0) + DEFAULT_REACH, high)
    except (TypeError, ValueError):
        return given


def parameter_range(diagram: Diagram, name: str, given: Range | Simplex | None) -> Range:
    """The box around a parameter's or initial state's range. A state's default is its bounds."""
    kind = parameter_type(diagram, name)
    if isinstance(given, Pieces):
        raise DiagramError(f"params: {name} cannot vary in time. Pieces go in inputs=.")
    if isinstance(given, Simplex):
        size, groups = int(np.prod(kind.shape)), len(given.totals)
        if size % groups:
            raise DiagramError(f"{name} is {kind}, so it does not fall into {groups} equal groups.")
        given = 0.0, np.repeat(given.totals, size // groups).reshape(kind.shape)
    if given is None and kind.bounds is None:
        raise DiagramError(f"{name} declares no bounds. Give it a range: (low, high).")
    return range_of(kind, given, name)


def parameter_type(diagram: Diagram, name: str) -> SignalType:
    """The type of what `params=` sets by this name, which must take any real number."""
    parameter = parameter_of(model_of(diagram), name)
    if isinstance(parameter.value, int):
        raise DiagramError(
            f"params: {name} takes whole numbers, so give it a hypothesis strategy, such as "
            "st.integers(2, 6)."
        )
    if not parameter.tunable and not _holds_numbers(parameter.value):
        raise DiagramError(
            f"params: {name} is {repr(parameter.value)[:40]}, which has no range. Name a number "
            "in it, or give it a hypothesis strategy, such as st.sampled_from([...])."
        )
    return parameter.kind


def _holds_numbers(value: Any) -> bool:
    """Whether a field that is compiled in can take a range, at one compilation for each case."""
    if isinstance(value, list | tuple):
        return all(map(_holds_numbers, value))
    return value is None or isinstance(value, numbers.Real | np.ndarray)
