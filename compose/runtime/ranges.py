"""Named ranges as one vector: what tuning, fitting and verification search over.

Each of those has its own meaning for a range that is `None`, and its own way to draw points.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.core.ports import Shape
from loopwright.compose.errors import DiagramError
from loopwright.compose.support.arrays import Array

# A user's (low, high). Each is a number, an array, or `None` for no limit.
Range: TypeAlias = tuple[Any, Any]


def limits_of(name: str, given: Range | None, shape: Shape) -> tuple[Array, Array]:
    """A range as two arrays of this shape. A limit that is left open is infinite."""
    try:
        sides = zip((None, None) if given is None else given, (-np.inf, np.inf), strict=True)
        low, high = (np.full(shape, far if x is None else x, dtype=float) for x, far in sides)
    except (TypeError, ValueError):
        each = f", each one number or of the shape {shape}" if shape else ""
        raise DiagramError(
            f"{name} needs a range (low, high){each}, not {repr(given)[:60]}."
        ) from None
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise DiagramError(f"{name} needs a range with low <= high.")
    return low, high


class Ranges:
    """A point is a flat vector with the elements of each name in turn, at `where[name]`."""

    def __init__(self, limits: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> None:
        self.shapes = {name: np.shape(low) for name, (low, _) in limits.items()}
        stops = [0, *itertools.accumulate(map(math.prod, self.shapes.values()))]
        self.where = dict(zip(self.shapes, map(slice, stops, stops[1:]), strict=False))
        self.size = stops[-1]
        self.low = self.joined({name: low for name, (low, _) in limits.items()})
        self.high = self.joined({name: high for name, (_, high) in limits.items()})

    def named(self, points: Array) -> dict[str, Array]:
        """A point, or a row of points for each member, by name."""
        return {
            name: points[..., self.where[name]].reshape(points.shape[:-1] + shape)
            for name, shape in self.shapes.items()
        }

    def joined(self, named: Mapping[str, ArrayLike], members: Shape = ()) -> Array:
        """The inverse of `named`."""
        columns = [np.reshape(named[name], (*members, -1)) for name in self.shapes]
        return np.concatenate([np.empty((*members, 0)), *columns], axis=-1)

    def labels(self) -> list[str]:
        """A name for each element."""
        return [
            name + (f"[{', '.join(map(str, index))}]" if index else "")
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]
