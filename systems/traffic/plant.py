"""Regions of a city, each governed by its MFD."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.compose import Block, DiagramError, Input, Output, Signal, State
from loopwright.systems.traffic.mfd import MFD
from loopwright.systems.traffic.network import Network

# Entries are throttled over this last share of the jam accumulation.
THROTTLE_BAND = 0.1
# A queue offers its vehicles over this many seconds, and at most a jam's worth in the second.
QUEUE_TIME = 120.0
REFILL_TIME = 2400.0


class MFDPlant(Block):
    """Accumulations n_ij, in region i with destination j, under gates `u` and demand `q`.

        n_ii' = q_ii - M_ii + arrivals,   n_ij' = q_ij - Σ_h u_ih θ_ihj M_ij + arrivals

    where M_ij = n_ij G_i(n_i) / n_i and θ are the network's route splits. Above 90% of jam, a
    region admits a share of its entries that falls to 0 at jam, and the demand that cannot enter
    waits in `queue`. No state is clipped, so vehicles are conserved. The input `capacity` scales
    each region's MFD. `completed` is the integral of `completion`, and `time_spent` that of all
    vehicles present or queued. By default every region borders every other.
    """

    mfds: Sequence[MFD]
    x0: Any
    _: KW_ONLY
    network: Network = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        mfds = self.mfds
        if (
            not isinstance(mfds, tuple)
            or len(mfds) < 2
            or not all(isinstance(m, MFD) for m in mfds)
        ):
            raise DiagramError("give an MFD for each of two or more regions: [CubicMFD()] * 2.")
        size = len(mfds)
        if self.network is None:
            object.__setattr__(self, "network", Network.complete(size))
        elif not isinstance(self.network, Network):
            object.__setattr__(self, "network", Network(self.network))
        if self.network.size != size:
            raise DiagramError(f"the network has {self.network.size} regions, with {size} MFDs.")
        if not isinstance(self.x0, np.ndarray) or self.x0.size != size * size:
            raise DiagramError(f"x0 needs {size * size} accumulations, by region and destination.")
        object.__setattr__(self, "x0", self.x0.ravel())
        totals = self.x0.reshape(size, size).sum(axis=1)
        if not (self.x0 >= 0).all() or (totals > self.jams * (1 + 1e-12)).any():
            raise DiagramError("x0 must not be negative, nor put a region above its jam.")

    @property
    def jams(self) -> Any:
        """Each region's jam accumulation."""
        return np.array([mfd.jam for mfd in self.mfds])  # type: ignore[attr-defined]

    def declare(self) -> dict[str, Any]:
        net, size = self.network, len(self.mfds)
        pairs, regions, positive = net.pair_labels, net.region_labels, (0.0, np.inf)
        jams = self.jams
        return {
            "u": Input(len(net.gates), labels=net.gate_labels(), bounds=(0.0, 1.0)),
            "q": Input(size**2, unit="veh/s", labels=pairs("q"), bounds=positive),
            "capacity": Input(size, default=1.0, bounds=positive),
            "n": Output(
                size**2, unit="veh", labels=pairs("n"), bounds=(0.0, np.repeat(jams, size))
            ),
            "total": Output(size, unit="veh", labels=regions("n"), bounds=(0.0, jams)),
            "queue": Output(size**2, unit="veh", labels=pairs("w"), bounds=positive),
            "completion": Output(size, unit="veh/s", labels=regions("m"), bounds=positive),
            "completed": Output((), unit="veh", bounds=positive),
            "time_spent": Output((), unit="veh*s", bounds=positive),
            # Any start within these bounds leaves each region at or below its jam.
            "x": State(
                "x0", unit="veh", labels=pairs("n"), bounds=(0.0, np.repeat(jams, size) / size)
            ),
            "waiting": State(np.zeros(size**2), unit="veh", labels=pairs("w"), bounds=positive),
            "trips": State(0.0, unit="veh", bounds=positive),
            "spent": State(0.0, unit="veh*s", bounds=positive),
        }

    def output_n(self, x: Signal) -> Signal:
        return x

    def output_completion(self, x: Signal, capacity: Signal) -> Signal:
        return np.diagonal(self._sending(x, capacity)[0])

    def output(self, x: Signal, waiting: Signal, trips: Signal, spent: Signal) -> Signal:
        return x.reshape(len(self.mfds), -1).sum(axis=1), waiting, trips, spent

    def derivative(
        self, x: Signal, waiting: Signal, u: Signal, q: Signal, capacity: Signal
    ) -> Signal:
        size, jams = len(self.mfds), self.jams
        sending, totals = self._sending(x, capacity)
        admitted = np.minimum(np.maximum((jams - totals) * (1 / (THROTTLE_BAND * jams)), 0.0), 1.0)
        queues, demand = waiting.reshape(size, size), q.reshape(size, size)
        queued = queues.sum(axis=1)
        release = 1 / np.maximum(queued * (REFILL_TIME / jams), QUEUE_TIME)
        entering = admitted[:, None] * (demand + release[:, None] * queues)
        change = self._moved(entering, sending, u, admitted)
        return change, (demand - entering).ravel(), sending.trace(), totals.sum() + queued.sum()

    def drift(self, n: Signal, q: Signal) -> Signal:
        """f(n) of the input-affine model n' = f(n) + s(n) u, which holds below 90% of jam."""
        size = len(self.mfds)
        return q - (self._sending(n, 1.0)[0] * np.eye(size)).ravel()

    def input_matrix(self, n: Signal) -> Signal:
        """s(n) of the input-affine model, with a column for each gate."""
        size, gates = len(self.mfds), self.network.gates
        sending = self._sending(n, 1.0)[0]
        matrix = np.zeros_like(sending, shape=(size, size, len(gates)))
        for gate, (i, h) in enumerate(gates):
            for j, flow in self._wanting(sending, gate):
                matrix[i, j, gate], matrix[h, j, gate] = -flow, flow
        return matrix.reshape(size * size, -1)

    def _sending(self, x: Signal, capacity: Signal) -> tuple[Signal, Signal]:
        """M_ij, and each region's total."""
        n = x.reshape(len(self.mfds), -1)
        totals = n.sum(axis=1)
        rates = np.array([mfd.rate(total) for mfd, total in zip(self.mfds, totals, strict=True)])
        return n * (rates * capacity)[:, None], totals

    def _wanting(self, sending: Signal, gate: int) -> list[tuple[int, Signal]]:
        """The flow by destination that an open gate would pass."""
        net = self.network
        flows = [(j, share * sending[net.gates[gate][0], j]) for j, share in net.routes[gate]]
        if net.capacity is None or not flows:
            return flows
        limit = net.capacity[gate]
        passing = limit / np.maximum(sum(flow for _, flow in flows), limit)
        return [(j, flow * passing) for j, flow in flows]

    def _moved(self, entering: Signal, sending: Signal, u: Signal, admitted: Signal) -> Signal:
        change = entering.copy()
        for i in range(len(change)):
            change[i, i] -= sending[i, i]
        for gate, (i, h) in enumerate(self.network.gates):
            opening = u[gate] * admitted[h]
            for j, flow in self._wanting(sending, gate):
                crossing = opening * flow
                change[i, j] -= crossing
                change[h, j] += crossing
        return change.ravel()
