"""Perimeter controllers that need no learning. Each reads `n` and gives `u` once a `period`.

n_h is the total of region h. A field for regions takes one number, or one for each.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, field
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers
from loopwright.compose import Block, Input, Output, SampledState, Signal
from loopwright.systems.traffic.plants.network import Network, gate_limits, regional


class GateController(Block):
    """The ports that all perimeter controllers share. It decides once a `period`."""

    _: KW_ONLY
    network: Network = field(default_factory=Network)
    period: float = 60.0
    limits: Any = (0.0, 1.0)

    def __post_init__(self) -> None:
        checks.kind(self, "network", Network, "a Network")
        checks.period(self)
        gate_limits(self.limits)

    def _check_sizes(self, count: int, of: str, *names: str) -> None:
        for name in names:
            checks.numbers(self, name)
            if np.shape(getattr(self, name)) not in ((), (count,)):
                checks.refuse(self, f"{name} takes one number, or one for each of {count} {of}.")

    def declare(self) -> dict[str, Any]:
        net = self.network
        return {
            "n": Input(net.size**2, unit="veh"),
            "u": Output(len(net.gates), labels=net.gate_labels(), bounds=tuple(self.limits)),
        }

    def _ends(self, by_region: Signal) -> tuple[Signal, Signal]:
        """For each gate, the value of the region that it leaves and of the one that it enters."""
        origins, targets = np.transpose(self.network.gates)
        values = by_region * np.ones(self.network.size)
        return values[origins], values[targets]


class FixedGates(GateController):
    """Gates that never move. `opening` is one number, or one for each gate.

    u = opening, within the limits

    Parameters
    ----------
    opening : float or array
        How far each gate is open, from 0 to 1.
    network : Network
        The regions and their borders.
    period : float
        The seconds between decisions.
    limits : (float, float)
        The least and the most that a gate may open.
    """

    opening: Numbers = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_sizes(len(self.network.gates), "gates", "opening")

    def output(self) -> Signal:
        return np.clip(self.opening * np.ones(len(self.network.gates)), *self.limits)


class Greedy(GateController):
    """Protects the regions that are over `critical`, and of two such, the one nearer `jam`.

    c_h = n_h / jam_h if n_h > critical_h, and otherwise 0
    u_ih = the lower limit if c_h > c_i, and otherwise the upper

    Parameters
    ----------
    critical, jam : float or array
        Each region's critical and jam accumulation, in veh.
    network : Network
        The regions and their borders.
    period : float
        The seconds between decisions.
    limits : (float, float)
        The least and the most that a gate may open.
    """

    critical: Numbers
    jam: Numbers

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_sizes(self.network.size, "regions", "critical", "jam")
        checks.positive(self, "jam")

    def output(self, n: Signal) -> Signal:
        totals = regional(n)
        behind, ahead = self._ends(np.where(totals > self.critical, totals / self.jam, 0.0))
        return np.where(ahead > behind, *self.limits)


class BangBang(GateController):
    """Closes the gates into each region that is over its `set_point`.

    u_ih = the lower limit if n_h > set_point_h, and otherwise the upper

    Parameters
    ----------
    set_point : float or array
        The accumulation to hold in each region, in veh.
    network : Network
        The regions and their borders.
    period : float
        The seconds between decisions.
    limits : (float, float)
        The least and the most that a gate may open.
    """

    set_point: Numbers

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_sizes(self.network.size, "regions", "set_point")

    def output(self, n: Signal) -> Signal:
        return np.where(self._ends(regional(n) - self.set_point)[1] > 0, *self.limits)


class IncrementalGating(GateController):
    """u(k) = u(k-1) + a change, within the limits, so that nothing winds up."""

    def declare(self) -> dict[str, Any]:
        net = self.network
        return super().declare() | {
            "last_u": SampledState(np.full(len(net.gates), self.limits[1])),
            "last_n": SampledState(np.zeros(net.size**2)),
            "started": SampledState(0.0),
        }

    def output(self, n: Signal, last_u: Signal, last_n: Signal, started: Signal) -> Signal:
        return np.clip(last_u + self._change(n, started * (n - last_n)), *self.limits)

    def update(self, u: Signal, n: Signal) -> Signal:
        return u, n, 1.0

    def _change(self, n: Signal, growth: Signal) -> Signal:
        raise NotImplementedError


class PIGating(IncrementalGating):
    """PI control of each region's total. The gains are per vehicle, so about 1 / set_point.

    Δu_ih = ki_h (set_point_h − n_h) − kp_h Δn_h,   within the limits, from fully open

    Parameters
    ----------
    set_point : float or array
        The accumulation to hold in each region, in veh.
    kp, ki : float or array
        The proportional and the integral gain of each region, per vehicle and decision.
    network : Network
        The regions and their borders.
    period : float
        The seconds between decisions.
    limits : (float, float)
        The least and the most that a gate may open.
    """

    set_point: Numbers
    kp: Numbers = 7e-4
    ki: Numbers = 2e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_sizes(self.network.size, "regions", "set_point", "kp", "ki")

    def _change(self, n: Signal, growth: Signal) -> Signal:
        error = self.set_point - regional(n)
        return self._ends(self.ki * error - self.kp * regional(growth))[1]


class LQIGating(IncrementalGating):
    """Multivariable PI control. `Kp` is gates by elements of `n`, and `Ki` is gates by regions.

    Δu = −Kp Δn − Ki (regional totals − set_point),   within the limits, from fully open

    Parameters
    ----------
    set_point : float or array
        The accumulation to hold in each region, in veh.
    Kp, Ki : matrix
        The gains on the growth of `n`, and on the regions' errors.
    network : Network
        The regions and their borders.
    period : float
        The seconds between decisions.
    limits : (float, float)
        The least and the most that a gate may open.
    """

    set_point: Numbers
    Kp: Numbers
    Ki: Numbers

    def __post_init__(self) -> None:
        super().__post_init__()
        size, gates = self.network.size, len(self.network.gates)
        self._check_sizes(size, "regions", "set_point")
        checks.matrix(self, "Kp", gates, size**2)
        checks.matrix(self, "Ki", gates, size)

    def _change(self, n: Signal, growth: Signal) -> Signal:
        return -(self.Kp @ growth) - self.Ki @ (regional(n) - self.set_point)
