"""Hypothesis strategies from the types of ports. They shrink toward zero and plain forms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.core.ports import SignalType
from loopwright.compose.diagram import Diagram
from loopwright.compose.verify.cases.ranges import Range, Simplex, parameter_range, range_of
from loopwright.compose.verify.cases.space import SimplexAxes
from loopwright.compose.verify.cases.waveform import Waveform, waveform_ranges

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

# With no step to go by, a wave has at most half this many cycles in a run.
ASSUMED_STEPS = 100


def between(low: ArrayLike, high: ArrayLike) -> SearchStrategy[Any]:
    from hypothesis import strategies as st

    edges = zip(np.ravel(low).tolist(), np.ravel(high).tolist(), strict=True)
    elements = [st.floats(a + 0.0, b + 0.0, allow_subnormal=False) for a, b in edges]
    return st.tuples(*elements).map(lambda items: np.reshape(items, np.shape(low))[()])


def values(kind: SignalType, within: Range | None = None) -> SearchStrategy[Any]:
    """A strategy for values of a port.

    Parameters
    ----------
    kind : SignalType
        The port's type, from `diagram.signals()`.
    within : (low, high), optional
        By default the port's bounds, and 10 beyond zero on a side that has none.
    """
    return between(*range_of(kind, within))


def waveforms(
    kind: SignalType, t_end: float, within: Range | None = None
) -> SearchStrategy[Waveform]:
    """A strategy for source blocks: steps, ramps, pulses, waves and bounded noise.

    Parameters
    ----------
    kind : SignalType
        The type of the port to drive, from `diagram.signals()`.
    t_end : float
        The length of the run.
    within : (low, high), optional
        As in `values`.
    """
    from hypothesis import strategies as st

    low, high = range_of(kind, within)
    ranges = waveform_ranges(low, high, t_end, t_end / ASSUMED_STEPS or 1.0)
    parts = {name: between(*edges) for name, edges in ranges.items()}
    level = {"level": parts.pop("level")}
    return st.fixed_dictionaries(level, optional=parts).map(lambda p: Waveform(low, high, **p))


def parameters(
    diagram: Diagram, ranges: Mapping[str, Range | Simplex | None] | Iterable[str]
) -> SearchStrategy[dict[str, Any]]:
    """A strategy for the dictionaries that `params=` takes.

    Parameters
    ----------
    diagram : Diagram
    ranges : mapping, or iterable of str
        Parameters and initial states, each with `(low, high)` or a `Simplex`. A state that is
        only named, or has `None`, takes its declared bounds.
    """
    from hypothesis import strategies as st

    drawn = {}
    for name, given in (ranges if isinstance(ranges, Mapping) else dict.fromkeys(ranges)).items():
        box = parameter_range(diagram, name, given)
        drawn[name] = between(*box)
        if isinstance(given, Simplex):
            legal = SimplexAxes(name, box, given).legal
            drawn[name] = drawn[name].map(lambda x, f=legal: f(x.ravel()).reshape(x.shape))  # type: ignore[misc]
    return st.fixed_dictionaries(drawn)
