"""The sets of parameters, starts and inputs over which a specification is claimed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.core.ports import SignalType
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.settings import check_whole

# How far values reach on a side where a port declares no bound.
DEFAULT_REACH = 10.0
MAX_PIECES = 1000
Range = tuple[Any, Any]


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
    try:
        edges = (kind.bounds or (None, None)) if given is None else given
        sides = zip(edges, (-np.inf, np.inf), strict=True)
        low, high = (np.full(kind.shape, far if x is None else x, dtype=float) for x, far in sides)
    except (TypeError, ValueError):
        raise DiagramError(f"{name} is {kind}, and needs a range (low, high) that fits.") from None
    if given is None:
        low, high = finite_part((low, high))
    if not (np.isfinite(low) & np.isfinite(high) & (low <= high)).all():
        raise DiagramError(f"the range of {name} must be finite, with low <= high.")
    return low, high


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
    """The type of what `params=` sets by this name. A state's start has that state's bounds."""
    model, known = model_of(diagram), diagram.parameters()
    if name not in known:
        path, _, field = name.rpartition(".")
        held = getattr(model.nodes[path].block, field, None) if path in model.nodes else None
        if isinstance(held, int):
            raise DiagramError(
                f"params: {name} takes whole numbers, so give it a hypothesis strategy, such as "
                "st.integers(2, 6)."
            )
        targets = RunConfig(model, {name: 0.0}).values
        return model.types[next(iter(targets))] if targets else SignalType()
    kind = SignalType(np.shape(known[name]))
    path, _, field = name.rpartition(".")
    if field == "value" and f"{path}.y" in model.types:
        kind = SignalType(kind.shape, labels=model.types[f"{path}.y"].labels)
    for local, state in model.nodes[path].states.items() if path in model.nodes else ():
        if isinstance(state.initial, str) and state.initial == field:
            started = model.types[f"{path}.{local}"]
            kind = SignalType(kind.shape, labels=started.labels, bounds=started.bounds)
    return kind
