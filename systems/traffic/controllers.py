"""Perimeter controllers that need no learning. Each reads `n` and gives `u`."""

from __future__ import annotations

from dataclasses import KW_ONLY, field
from typing import Any

import numpy as np

from loopwright.compose import Block, DiagramError, Input, Output, SampledState, Signal
from loopwright.systems.traffic.network import Network


class GateController(Block):
    """The ports that all perimeter controllers share. It decides once a `period`."""

    _: KW_ONLY
    network: Network = field(default_factory=Network)
    period: float = 60.0
    limits: Any = (0.0, 1.0)

    def __post_init__(self) -> None:
        if np.shape(self.limits) != (2,) or not 0 <= self.limits[0] <= self.limits[1] <= 1:
            raise DiagramError(f"limits must be (low, high) within 0 and 1, not {self.limits}.")

    def declare(self) -> dict[str, Any]:
        net = self.network
        return {
            "n": Input(net.size**2, unit="veh"),
            "u": Output(len(net.gates), labels=net.gate_labels(), bounds=tuple(self.limits)),
        }

    def _totals(self, n: Signal) -> Signal:
        return n.reshape(self.network.size, -1).sum(axis=1)

    def _ends(self, by_region: Signal) -> tuple[Signal, Signal]:
        """For each gate, the value of the region that it leaves and of the one that it enters."""
        origins, targets = np.transpose(self.network.gates)
        values = by_region * np.ones(self.network.size)
        return values[origins], values[targets]


class FixedGates(GateController):
    """u = opening, within the limits."""

    opening: Any = 1.0

    def output(self) -> Signal:
        return np.clip(self.opening * np.ones(len(self.network.gates)), *self.limits)


class Greedy(GateController):
    """A gate is at its minimum if it enters a region that is over `critical`, unless it leaves
    one that is over critical too and nearer `jam`. Otherwise it is at its maximum."""

    critical: Any
    jam: Any

    def output(self, n: Signal) -> Signal:
        totals = self._totals(n)
        behind, ahead = self._ends(np.where(totals > self.critical, totals / self.jam, 0.0))
        return np.where(ahead > behind, *self.limits)


class BangBang(GateController):
    """A gate is at its minimum while the region that it enters is over its set point."""

    set_point: Any

    def output(self, n: Signal) -> Signal:
        return np.where(self._ends(self._totals(n) - self.set_point)[1] > 0, *self.limits)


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
    """Each gate into region h changes by -kp Δn_h + ki (set_point_h - n_h)."""

    set_point: Any
    kp: Any = 7e-4
    ki: Any = 2e-4

    def _change(self, n: Signal, growth: Signal) -> Signal:
        error = self.set_point - self._totals(n)
        return self._ends(self.ki * error - self.kp * self._totals(growth))[1]


class LQIGating(IncrementalGating):
    """The gates change by -Kp Δn - Ki (regional totals - set_point)."""

    set_point: Any
    Kp: Any
    Ki: Any

    def _change(self, n: Signal, growth: Signal) -> Signal:
        return -(self.Kp @ growth) - self.Ki @ (self._totals(n) - self.set_point)
