"""Macroscopic fundamental diagrams: a region's outflow G(n) in veh/s, from its accumulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from loopwright.compose import DiagramError, Signal
from loopwright.compose.core.annotations import field_types
from loopwright.compose.core.parameters import coerce_fields

# G(n) / n is taken at this accumulation in an empty region, where a formula has only G.
NEARLY_EMPTY = 1e-6


@dataclass(frozen=True, eq=False)
class MFD:
    """The base of every shape of MFD. Call one to get a region's outflow.

    Parameters
    ----------
    scale : float
        Multiplies the curve.
    trip_length : float, optional
        In m. With it, the curve is production in veh·m/s.
    """

    _: KW_ONLY
    scale: float = 1.0
    trip_length: float | None = None

    def __post_init__(self) -> None:
        if type(self)._per_vehicle is MFD._per_vehicle and type(self).rate is MFD.rate:
            raise DiagramError("an MFD needs a shape. Use CubicMFD, or FunctionMFD for your own.")
        coerce_fields(self)
        kind: type = type(self)
        for field in fields(self):
            value = getattr(self, field.name)
            wants_number = field_types(kind)[field.name].plain is float
            if wants_number and not (
                isinstance(value, Real) or (value is None and field.default is None)
            ):
                raise DiagramError(f"an MFD's {field.name} must be a number, not {value!r}.")
        self._check()
        for name in ("scale", "jam", *(() if self.trip_length is None else ("trip_length",))):
            value = getattr(self, name)
            if not isinstance(value, float) or not 0 < value < np.inf:
                raise DiagramError(f"an MFD's {name} must be a positive number, not {value!r}.")
        flows = np.array([self(n) for n in np.linspace(0, self.jam, 21)])  # type: ignore[attr-defined]
        if not (np.isfinite(flows).all() and flows.max() > 0):
            raise DiagramError("an MFD's outflow must be finite, and above 0 somewhere below jam.")

    def rate(self, n: Signal) -> Signal:
        """G(n) / n in 1/s, which is finite in an empty region.

        Parameters
        ----------
        n : float or array
            The accumulation.
        """
        factor = self.scale if self.trip_length is None else self.scale / self.trip_length
        return self._per_vehicle(n) * factor

    def __call__(self, n: Signal) -> Signal:
        """The outflow G(n)."""
        return n * self.rate(n)

    @cached_property
    def critical(self) -> float:
        """The least accumulation at which the outflow is greatest."""
        low, high = 0.0, self.jam  # type: ignore[attr-defined]
        for _ in range(4):
            grid = np.linspace(low, high, 201)
            flows = np.array([self(n) for n in grid])
            best = int(np.argmax(flows >= flows.max() * (1 - 1e-14)))
            low, high = grid[max(best - 1, 0)], grid[min(best + 1, 200)]
        return float(grid[best])

    @property
    def capacity(self) -> float:
        """The greatest outflow."""
        return float(self(self.critical))

    def _per_vehicle(self, n: Signal) -> Signal:
        raise NotImplementedError

    def _check(self) -> None:
        """Refuse fields that give no usable curve."""


def leaving_rate(mfd: MFD, n: Signal) -> Signal:
    """G(n) / n, also for a subclass that gives G by its own `__call__` and not by its `rate`."""
    if type(mfd).__call__ is MFD.__call__:
        return mfd.rate(n)
    n = np.maximum(n, NEARLY_EMPTY)
    return mfd(n) / n


@dataclass(frozen=True, eq=False)
class CubicMFD(MFD):
    """G = a n³ + b n² + c n, never below zero. The defaults are those of Chen et al. (2025).

    Parameters
    ----------
    a, b, c : float
        The coefficients, for G in veh/s.
    jam : float
        The most vehicles that the region holds.
    scale : float
        Multiplies the curve.
    trip_length : float, optional
        In m. With it, the curve is production in veh·m/s.

    Examples
    --------
    >>> round(CubicMFD().critical), round(CubicMFD().capacity, 1)
    (3392, 6.3)
    """

    a: float = 1.4877e-7 / 3600
    b: float = -2.9815e-3 / 3600
    c: float = 15.0912 / 3600
    jam: float = 10000.0

    def _per_vehicle(self, n: Signal) -> Signal:
        return np.maximum((self.a * n + self.b) * n + self.c, 0.0)


@dataclass(frozen=True, eq=False)
class ParabolicMFD(MFD):
    """G = 4 peak (n / jam) (1 - n / jam).

    Parameters
    ----------
    peak : float
        The greatest outflow.
    jam : float
        The most vehicles that the region holds.
    scale : float
        Multiplies the curve.
    trip_length : float, optional
        In m. With it, the curve is production in veh·m/s.
    """

    peak: float
    jam: float

    def _per_vehicle(self, n: Signal) -> Signal:
        return 4 * self.peak / self.jam * np.maximum(1 - n / self.jam, 0.0)


@dataclass(frozen=True, eq=False)
class TrapezoidalMFD(MFD):
    """G rises to `peak` at `start`, stays until `end` (if given), and falls to 0 at jam.

    Parameters
    ----------
    peak : float
        The greatest outflow.
    start : float
        The accumulation at which the peak is reached.
    jam : float
        The most vehicles that the region holds.
    end : float, optional
        The accumulation at which the outflow starts to fall.
    scale : float
        Multiplies the curve.
    trip_length : float, optional
        In m. With it, the curve is production in veh·m/s.
    """

    peak: float
    start: float
    jam: float
    end: float | None = None

    def _check(self) -> None:
        if not 0 < self.start <= (self.start if self.end is None else self.end) < self.jam:
            raise DiagramError("a trapezoidal MFD needs 0 < start <= end < jam.")

    def _per_vehicle(self, n: Signal) -> Signal:
        end = self.start if self.end is None else self.end
        falling = np.clip((self.jam - n) / (self.jam - end), 0.0, 1.0)
        return self.peak * falling / np.maximum(n, self.start)


@dataclass(frozen=True, eq=False)
class TabulatedMFD(MFD):
    """Straight lines from (0, 0) through the points. The last accumulation is the jam.

    Parameters
    ----------
    accumulation : array_like
        Rising.
    outflow : array_like
        G at each accumulation.
    scale : float
        Multiplies the curve.
    trip_length : float, optional
        In m. With it, the curve is production in veh·m/s.
    """

    accumulation: Any
    outflow: Any

    @property
    def jam(self) -> float:
        """The last accumulation of the table."""
        return self.accumulation[-1]

    def _check(self) -> None:
        n, flow = self.accumulation, self.outflow
        lists = all(isinstance(x, np.ndarray) and x.ndim == 1 and x.size for x in (n, flow))
        if not lists or len(n) != len(flow):
            raise DiagramError("a tabulated MFD needs two lists of numbers, of equal length.")
        if not (np.diff(n) > 0).all() or n[0] < 0 or not (flow >= 0).all() or (n[0] == 0 < flow[0]):
            raise DiagramError(
                "a tabulated MFD needs rising accumulations, no negative outflow, and none at 0."
            )

    def _per_vehicle(self, n: Signal) -> Signal:
        n = np.maximum(n, NEARLY_EMPTY)
        return np.interp(n, self.accumulation, self.outflow) / np.maximum(n, self.accumulation[0])


@dataclass(frozen=True, eq=False)
class FunctionMFD(MFD):
    """G = function(n).

    Parameters
    ----------
    function : callable
        Gives the outflow for one accumulation.
    jam : float
        The most vehicles that the region holds.
    scale : float
        Multiplies the curve.
    trip_length : float, optional
        In m. With it, the curve is production in veh·m/s.
    """

    function: Callable[[Signal], Signal]
    jam: float

    def _check(self) -> None:
        if not callable(self.function):
            raise DiagramError(f"FunctionMFD takes a function G(n), not {self.function!r}.")

    def _per_vehicle(self, n: Signal) -> Signal:
        n = np.maximum(n, NEARLY_EMPTY)
        return np.maximum(self.function(n), 0.0) / n
