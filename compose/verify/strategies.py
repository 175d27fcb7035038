"""Hypothesis strategies from the types of ports. They shrink toward zero and plain forms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.core.ports import SignalType
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.verify.waveform import Waveform, waveform_ranges

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

# How far values reach on a side where a port declares no bound.
DEFAULT_REACH = 10.0
Range = tuple[Any, Any]


def range_of(kind: SignalType, given: Range | None = None, name: str = "the signal") -> Range:
    """Finite lower and upper limits, in the type's shape: those given, or else its bounds."""
    try:
        sides = zip(given or kind.bounds or (None, None), (-np.inf, np.inf), strict=True)
        low, high = (np.full(kind.shape, far if x is None else x, dtype=float) for x, far in sides)
    except (TypeError, ValueError):
        raise DiagramError(f"{name} is {kind}, and needs a range (low, high) that fits.") from None
    if given is None:
        low = np.where(np.isinf(low), np.minimum(high, 0) - DEFAULT_REACH, low)
        high = np.where(np.isinf(high), np.maximum(low, 0) + DEFAULT_REACH, high)
    if not (np.isfinite(low) & np.isfinite(high) & (low <= high)).all():
        raise DiagramError(f"the range of {name} must be finite, with low <= high.")
    return low, high


def parameter_range(diagram: Diagram, name: str, given: Range | None) -> Range:
    """The range of a parameter or initial state. A state's default is its declared bounds."""
    model, known = model_of(diagram), diagram.parameters()
    if name in known:
        kind = SignalType(np.shape(known[name]))
        path, _, field = name.rpartition(".")
        for local, state in model.nodes[path].states.items() if path in model.nodes else ():
            if isinstance(state.initial, str) and state.initial == field:
                kind = SignalType(kind.shape, bounds=model.types[f"{path}.{local}"].bounds)
    elif targets := RunConfig(model, {name: 0.0}).values:
        kind = model.types[next(iter(targets))]
    else:
        kind = SignalType()
    if given is None and kind.bounds is None:
        raise DiagramError(f"{name} declares no bounds. Give it a range: (low, high).")
    return range_of(kind, given, name)


def between(low: Any, high: Any) -> SearchStrategy[Any]:
    from hypothesis import strategies as st

    edges = zip(np.ravel(low).tolist(), np.ravel(high).tolist(), strict=True)
    elements = [st.floats(a + 0.0, b + 0.0, allow_subnormal=False) for a, b in edges]
    return st.tuples(*elements).map(lambda items: np.reshape(items, np.shape(low))[()])


def values(kind: SignalType, within: Range | None = None) -> SearchStrategy[Any]:
    """Values of a port's shape, within its bounds. Get the type from `diagram.signals()`."""
    return between(*range_of(kind, within))


def waveforms(
    kind: SignalType, t_end: float, within: Range | None = None
) -> SearchStrategy[Waveform]:
    """Source blocks for a port: steps, ramps, pulses and bounded noise, within its bounds."""
    from hypothesis import strategies as st

    low, high = range_of(kind, within)
    parts = {name: between(*edges) for name, edges in waveform_ranges(low, high, t_end).items()}
    level = {"level": parts.pop("level")}
    return st.fixed_dictionaries(level, optional=parts).map(lambda p: Waveform(low, high, **p))


def parameters(
    diagram: Diagram, ranges: Mapping[str, Range | None] | Iterable[str]
) -> SearchStrategy[dict[str, Any]]:
    """Dictionaries for `params=`: these parameters and initial states, each in its range."""
    from hypothesis import strategies as st

    ranges = ranges if isinstance(ranges, Mapping) else dict.fromkeys(ranges)
    return st.fixed_dictionaries(
        {name: between(*parameter_range(diagram, name, given)) for name, given in ranges.items()}
    )
