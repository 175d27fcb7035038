"""Regions of a city, each governed by its MFD."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.compose import Block, DiagramError, Input, Output, Signal, State
from loopwright.systems.traffic.plants.mfd import MFD, clipped
from loopwright.systems.traffic.plants.network import Network

# Entries are throttled over this last share of the jam accumulation.
THROTTLE_BAND = 0.1
# A queue offers its vehicles over this many seconds, and at most a jam's worth in the second.
QUEUE_TIME = 120.0
REFILL_TIME = 2400.0
POSITIVE = (0.0, np.inf)

# The equations work on lists: for a few regions, NumPy's overhead is several times the arithmetic.
Row = list[Signal]


def city_ports(network: Network, jams: Any = np.inf, idle: float | None = None) -> dict[str, Any]:
    """The ports that every traffic plant has. `idle` is the demand if `q` has no wire."""
    size, pairs, regions = network.size, network.pair_labels, network.region_labels
    most = np.repeat(jams, size) if np.ndim(jams) else jams
    return {
        "u": Input(len(network.gates), labels=network.gate_labels(), bounds=(0.0, 1.0)),
        "q": Input(size**2, unit="veh/s", labels=pairs("q"), bounds=POSITIVE, default=idle),
        "n": Output(size**2, unit="veh", labels=pairs("n"), bounds=(0.0, most)),
        "total": Output(size, unit="veh", labels=regions("n"), bounds=(0.0, jams)),
        "queue": Output(size**2, unit="veh", labels=pairs("w"), bounds=POSITIVE),
        "completion": Output(size, unit="veh/s", labels=regions("m"), bounds=POSITIVE),
        "completed": Output((), unit="veh", bounds=POSITIVE),
        "time_spent": Output((), unit="veh*s", bounds=POSITIVE),
    }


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
        rows = zip(self.x0.reshape(size, size).tolist(), self.jams.tolist(), strict=True)
        if not all(min(row) >= 0 and sum(row) <= jam * (1 + 1e-12) for row, jam in rows):
            raise DiagramError("x0 must not be negative, nor put a region above its jam.")

    @property
    def jams(self) -> Any:
        """Each region's jam accumulation."""
        return np.array([mfd.jam for mfd in self.mfds])  # type: ignore[attr-defined]

    def declare(self) -> dict[str, Any]:
        return dict(_declarations(self.network, tuple(self.jams.tolist())))

    def output_n(self, x: Signal) -> Signal:
        return x

    def output_completion(self, x: Signal, capacity: Signal) -> Signal:
        n = x.tolist()
        staying, rates = n[:: len(self.mfds) + 1], self._leaving(n, capacity)[0]
        return np.array([*map(operator.mul, staying, rates)])

    def output(self, x: Signal, waiting: Signal, trips: Signal, spent: Signal) -> Signal:
        return np.add.reduce(x.reshape(len(self.mfds), -1), axis=1), waiting, trips, spent

    def derivative(
        self, x: Signal, waiting: Signal, u: Signal, q: Signal, capacity: Signal
    ) -> Signal:
        n, queues, change, size = x.tolist(), waiting.tolist(), q.tolist(), len(self.mfds)
        rates, totals = self._leaving(n, capacity)
        admitted, queueing = [1.0] * size, [0.0] * len(n)
        completion = present = 0.0
        for i in range(size):
            jam, first = self.mfds[i].jam, i * size  # type: ignore[attr-defined]
            room = (jam - totals[i]) * (1 / (THROTTLE_BAND * jam))
            queued = sum(queues[first : first + size])
            # On plain numbers, skip what changes nothing in a region that admits all its demand.
            if not (type(room) is type(queued) is float and room >= 1 and queued == 0):
                admitted[i] = share = clipped(room, 0.0, 1.0)
                release = 1 / clipped(queued * (REFILL_TIME / jam), QUEUE_TIME)
                for k in range(first, first + size):
                    entering = share * (change[k] + release * queues[k])
                    change[k], queueing[k] = entering, change[k] - entering
            ending = n[first + i] * rates[i]
            change[first + i] -= ending
            completion += ending
            present += totals[i] + queued
        self._cross(change, n, rates, u.tolist(), admitted)
        return np.array(change), np.array(queueing), completion, present

    def drift(self, n: Signal, q: Signal) -> Signal:
        """f(n) of the input-affine model n' = f(n) + s(n) u, which holds below 90% of jam."""
        n, size = np.ravel(n) * 1.0, len(self.mfds)
        ending = np.zeros_like(n)
        ending[:: size + 1] = self.output_completion(n, np.ones(size))
        return q - ending

    def input_matrix(self, n: Signal) -> Signal:
        """s(n) of the input-affine model, with a column for each gate."""
        n, size, gates = np.ravel(n) * 1.0, len(self.mfds), self.network.gates
        rates = self._leaving(n.tolist(), np.ones(size))[0]
        matrix = np.zeros_like(n, shape=(size, size, len(gates)))
        for gate, (i, h) in enumerate(gates):
            rate = rates[i] if self.network.capacity is None else self._passing(n, rates[i], gate)
            for j, share in self.network.routes[gate]:
                flow = rate * (share * n[i * size + j])
                matrix[i, j, gate], matrix[h, j, gate] = -flow, flow
        return matrix.reshape(size * size, -1)

    def _leaving(self, n: Row, capacity: Signal) -> tuple[Row, Row]:
        """For each region, the rate M_ij / n_ij at which its vehicles leave, and its total."""
        size, rates, totals = len(self.mfds), capacity.tolist(), []
        for i in range(size):
            totals.append(sum(n[i * size : (i + 1) * size]))
            rates[i] *= self.mfds[i].rate(totals[i])
        return rates, totals

    def _passing(self, n: Row, rate: Signal, gate: int) -> Signal:
        """The rate of leaving through an open gate, once cut to its border's capacity."""
        net = self.network
        first, most = net.gates[gate][0] * net.size, net.capacity[gate]
        wanting = rate * sum([share * n[first + j] for j, share in net.routes[gate]])
        return rate * (most / clipped(wanting, most))

    def _cross(self, change: Row, n: Row, rates: Row, u: Row, admitted: Row) -> None:
        """Add to `change` the vehicles that cross borders."""
        size, net = len(rates), self.network
        for gate, (i, h) in enumerate(net.gates):
            rate = rates[i] if net.capacity is None else self._passing(n, rates[i], gate)
            opening = u[gate] * admitted[h]
            for j, share in net.routes[gate]:
                crossing = opening * (rate * (share * n[i * size + j]))
                change[i * size + j] -= crossing
                change[h * size + j] += crossing


# A batch builds a plant for each member, and this would be most of the cost.
@functools.lru_cache(maxsize=16)
def _declarations(network: Network, jam_by_region: tuple[float, ...]) -> dict[str, Any]:
    size, pairs, jams = network.size, network.pair_labels, np.array(jam_by_region)
    jams.flags.writeable = False
    return city_ports(network, jams) | {
        "capacity": Input(size, default=1.0, bounds=POSITIVE),
        # Any start within these bounds leaves each region at or below its jam.
        "x": State("x0", unit="veh", labels=pairs("n"), bounds=(0.0, np.repeat(jams, size) / size)),
        "waiting": State(np.zeros(size**2), unit="veh", labels=pairs("w"), bounds=POSITIVE),
        "trips": State(0.0, unit="veh", bounds=POSITIVE),
        "spent": State(0.0, unit="veh*s", bounds=POSITIVE),
    }
