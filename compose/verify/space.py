"""The box of parameter values that a search explores, and the simplest values in it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from loopwright.compose.verify.monitor import Array
from loopwright.compose.verify.strategies import Range

# The shares of sampled coordinates that are put on an edge, and at their simplest value.
ON_EDGE, AT_SIMPLEST = 0.15, 0.1


class Space:
    """All ranges as one vector."""

    def __init__(self, ranges: Mapping[str, Range]) -> None:
        self._shapes = {name: np.shape(low) for name, (low, _) in ranges.items()}
        self.low, self.high = (
            np.concatenate([np.empty(0), *(np.ravel(edges[side]) for edges in ranges.values())])
            for side in (0, 1)
        )
        self.simplest = np.clip(0.0, self.low, self.high)

    def params(self, points: Array) -> dict[str, Any]:
        """A point, or a row of points for each member, by name."""
        named, start = {}, 0
        for name, shape in self._shapes.items():
            stop = start + math.prod(shape)
            named[name] = points[..., start:stop].reshape(points.shape[:-1] + shape)
            start = stop
        return named

    def spread(self, count: int, random: np.random.Generator) -> Array:
        """A Latin hypercube, so each range is covered evenly, and then edges and zeros."""
        size, even = len(self.low), max(1, count * 3 // 4)
        strata = random.permuted(np.tile(np.arange(even), (size, 1)), axis=1).T
        shares = np.vstack(
            [(strata + random.random((even, size))) / even, random.random((count - even, size))]
        )
        points = self.low + shares * (self.high - self.low)
        choice = random.random((count - even, size)) * random.random((count - even, 1))
        edges = np.where(shares[even:] < 0.5, self.low, self.high)
        special = np.where(choice < AT_SIMPLEST, self.simplest, edges)
        points[even:] = np.where(choice < AT_SIMPLEST + ON_EDGE, special, points[even:])
        return np.vstack([self.simplest, self.low, self.high, points[:even], points[even + 3 :]])[
            :count
        ]

    def near(self, centres: Array, radius: float, count: int, random: np.random.Generator) -> Array:
        offsets = random.normal(size=(count, len(self.low))) * radius * (self.high - self.low)
        return np.clip(centres[np.arange(count) % len(centres)] + offsets, self.low, self.high)

    def shrink(self, point: Array, violates: Callable[[Array], bool]) -> Array:
        """Move each coordinate to its simplest value, or a round one near it, while it fails."""
        point = point.copy()
        for _ in range(2):
            for index in range(len(point)):
                for value in self._simpler(index, point[index]):
                    trial = point.copy()
                    trial[index] = value
                    if violates(trial):
                        point = trial
                        break
        return point

    def _simpler(self, index: int, value: float) -> Iterator[float]:
        simplest, tried = self.simplest[index], set()
        nearer = [
            simplest + (value - simplest) * share for share in (1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
        ]
        rounded = [float(f"{x:.{digits}g}") for digits in (1, 2, 3) for x in nearer]
        for candidate in [simplest, *rounded, float(f"{value:.5g}")]:
            if candidate == value:
                return
            if candidate not in tried and self.low[index] <= candidate <= self.high[index]:
                tried.add(candidate)
                yield candidate
