"""An MFD with a long congested tail, as street grids have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from loopwright.compose import DiagramError, Signal
from loopwright.systems.traffic.plants.mfd import MFD, NEARLY_EMPTY


@dataclass(frozen=True, eq=False)
class ExponentialMFD(MFD):
    """G = peak x exp((1 - x^power) / power), where x = n / at. It never quite falls to zero.

    Parameters
    ----------
    peak : float
        The greatest outflow, in veh/s.
    at : float
        The accumulation at which it is reached.
    jam : float
        The most vehicles that the region holds.
    power : float
        1 is Underwood's curve and 2 is Drake's. A lower one has a longer tail.
    scale : float
        A factor on the curve.
    trip_length : float, optional
        In metres. With it, the curve is production in veh·m/s.

    Examples
    --------
    >>> round(ExponentialMFD(peak=2.0, at=500, jam=4000).critical)
    500
    """

    peak: float
    at: float
    jam: float
    power: float = 1.0

    def _check(self) -> None:
        if not (0 < self.at < self.jam and self.power > 0):
            raise DiagramError("an exponential MFD needs 0 < at < jam, and a power above 0.")

    def _per_vehicle(self, n: Signal) -> Signal:
        x = np.maximum(n, NEARLY_EMPTY) / self.at
        return self.peak / self.at * np.exp((1 - x**self.power) / self.power)
