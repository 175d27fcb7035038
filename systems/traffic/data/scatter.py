"""Measured points of an MFD, with a record of the rows that were left out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.errors import DataError
from loopwright.compose.support.arrays import Array, Indices, Mask

# More points would slow the bootstrap, and hardly change the fit.
MAX_POINTS = 5000
LINES_SHOWN = 5


@dataclass
class Dropped:
    """How many rows were left out for one reason, and the lines of the first few."""

    count: int = 0
    lines: list[int] = field(default_factory=list)


@dataclass
class Scatter:
    """Accumulations (veh) and outflows (veh/s). Of very many points, it keeps a random sample."""

    source: str
    accumulation: Array = field(default_factory=lambda: np.empty(0))
    outflow: Array = field(default_factory=lambda: np.empty(0))
    count: int = 0
    dropped: dict[str, Dropped] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._keys = np.empty(0)

    def add(self, accumulation: Array, outflow: Array) -> None:
        """Reservoir sampling: each point draws a random key, and the lowest keys are kept."""
        self.count += len(accumulation)
        keys = np.r_[self._keys, self._random.random(len(accumulation))]
        kept = np.sort(np.argsort(keys)[:MAX_POINTS])
        self._keys = keys[kept]
        self.accumulation = np.r_[self.accumulation, accumulation][kept]
        self.outflow = np.r_[self.outflow, outflow][kept]

    def screen(self, lines: Indices | list[int], faults: Mapping[str, Mask | bool]) -> Mask:
        """Which rows have no fault. Each of the others is noted under its first."""
        good = np.ones(len(lines), dtype=bool)
        for reason, faulty in faults.items():
            if (found := np.asarray(lines)[good & faulty]).size:
                dropped = self.dropped.setdefault(reason, Dropped())
                dropped.count += len(found)
                dropped.lines += found[: LINES_SHOWN - len(dropped.lines)].tolist()
            good &= np.logical_not(faulty)
        return good


def bad_values(*columns: ArrayLike) -> dict[str, Mask]:
    """The faults that any measurement can have."""
    values = np.array(columns)
    return {
        "a missing or infinite value": ~np.isfinite(values).all(axis=0),
        "a negative value": (values < 0).any(axis=0),
    }


@dataclass(frozen=True, kw_only=True)
class Lengths:
    """What a format may lack, in metres."""

    trip_length: float | None = None
    network_length: float | None = None
    vehicle_length: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 0 < value < math.inf:
                raise DataError(f"the {name.replace('_', ' ')} must be positive, not {value}.")

    def required(self, source: str, *names: str) -> list[float]:
        meanings = {
            "trip_length": "--trip-length (the mean length of a trip in the region, in m)",
            "network_length": "--network-length (the length of all its lanes, in m)",
        }
        if lacking := [meanings[name] for name in names if getattr(self, name) is None]:
            raise DataError(f"{source} cannot give the MFD alone. Give {' and '.join(lacking)}.")
        return [getattr(self, name) for name in names]
