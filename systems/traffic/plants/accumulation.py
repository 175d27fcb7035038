"""Regions of a city, each governed by its MFD."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.compose import Block, DiagramError, Input, Output, Signal, State
from loopwright.compose.core.protocol import definer
from loopwright.compose.support.arrays import Array, Indices
from loopwright.systems.traffic.plants.mfd import MFD, leaving_rate
from loopwright.systems.traffic.plants.network import Network

# Entries are throttled over this last share of the jam accumulation.
THROTTLE_BAND = 0.1
# In seconds: the time constant with which an origin queue empties.
QUEUE_TIME = 120.0
# In seconds: a long queue offers at most a jam's worth of vehicles in this time.
REFILL_TIME = 2400.0
POSITIVE = (0.0, np.inf)
# While a subclass inherits all of these, the input-affine model is its own.
_BEHIND_THE_RATES = ("derivative", "output_completion", "_rates", "_cross", "_offered")
# The sum along an axis, in half the time of `np.sum` on a few regions.
_total = np.add.reduce


def city_ports(
    network: Network, jams: float | Array = np.inf, idle: float | None = None
) -> dict[str, Any]:
    """The ports that every traffic plant has.

    Parameters
    ----------
    network : Network
        Gives the sizes and labels.
    jams : float or array
        The most vehicles that each region holds.
    idle : float, optional
        The demand if `q` has no wire. By default it needs one.
    """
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
    vehicles present or queued.

    Parameters
    ----------
    mfds : sequence of MFD
        One for each of two or more regions.
    x0 : array_like
        The accumulations at the start, by region and then destination.
    network : Network, optional
        The borders and routes. By default every region borders every other.

    Examples
    --------
    >>> from loopwright.systems.traffic import CubicMFD
    >>> plant = MFDPlant([CubicMFD()] * 2, [[450, 1050], [1750, 750]])
    >>> plant.drift(plant.x0, q=1.6).round(2).tolist()
    [0.23, 1.6, 1.6, -0.18]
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
    def jams(self) -> Array:
        """Each region's jam accumulation."""
        return np.array([mfd.jam for mfd in self.mfds])  # type: ignore[attr-defined]

    def declare(self) -> dict[str, Any]:
        return dict(_declarations(self.network, tuple(self.jams.tolist())))

    def _lw_doubt(self) -> str | None:
        own = [m for m in ("drift", "input_matrix") if definer(type(self), m) is not MFDPlant]
        if own and inherits_rates(self):
            return f"its own `{own[0]}` has no effect on a run. Override `derivative` for that."
        return None

    def output_n(self, x: Signal) -> Signal:
        return x

    def output_completion(self, x: Signal, capacity: Signal) -> Signal:
        n = x.reshape(len(self.mfds), -1)
        return n.diagonal() * self._rates(_total(n, 1), capacity)

    def output(self, x: Signal, waiting: Signal, trips: Signal, spent: Signal) -> Signal:
        return _total(x.reshape(len(self.mfds), -1), 1), waiting, trips, spent

    def derivative(
        self, x: Signal, waiting: Signal, u: Signal, q: Signal, capacity: Signal
    ) -> Signal:
        size, (origin, jams, per_band, refill) = len(self.mfds), self._limits
        totals, queued = _total(x.reshape(size, size), 1), _total(waiting.reshape(size, size), 1)
        outflow = x * self._rates(totals, capacity)[origin]
        admitted = np.minimum(np.maximum((jams - totals) * per_band, 0.0), 1.0)
        release = np.reciprocal(np.maximum(queued * refill, QUEUE_TIME))
        change = admitted[origin] * (q + release[origin] * waiting)
        queueing, ending = q - change, outflow[:: size + 1]
        change[:: size + 1] -= ending
        self._cross(change, outflow, u, admitted)
        return change, queueing, _total(ending), _total(totals + queued)

    def drift(self, n: Signal, q: Signal) -> Signal:
        """f(n) of the input-affine model n' = f(n) + s(n) u, which holds below 90% of jam.

        This and `input_matrix` are the terms of the equations above. A subclass may build its own
        `derivative` from them, and controllers are then designed on that `derivative`.

        Parameters
        ----------
        n : array_like
            The accumulations, by region and then destination.
        q : float or array
            The demand in veh/s, in the same order.
        """
        return q - np.diag(self.output_completion(np.ravel(n) * 1.0, 1.0)).ravel()

    def input_matrix(self, n: Signal) -> Signal:
        """s(n) of the input-affine model, with a column for each gate.

        Parameters
        ----------
        n : array_like
            The accumulations, by region and then destination.
        """
        n, size, moves = np.ravel(n) * 1.0, len(self.mfds), self.network._moves
        offered = self._offered(n * self._rates(_total(n.reshape(size, size), 1), 1.0).repeat(size))
        matrix = np.zeros_like(offered, shape=(n.size, len(moves.entered)))
        matrix[moves.source, moves.gate], matrix[moves.target, moves.gate] = -offered, offered
        return matrix

    @functools.cached_property
    def _limits(self) -> tuple[Indices, Array, Array, Array]:
        """The region of each accumulation, each jam, and the two scales that follow from it."""
        jams, size = self.jams, len(self.mfds)
        return np.arange(size).repeat(size), jams, 1 / (THROTTLE_BAND * jams), REFILL_TIME / jams

    def _rates(self, totals: Signal, capacity: Signal) -> Signal:
        """For each region, the rate G_i(n_i) / n_i at which its vehicles leave."""
        rates = totals.copy()
        for i, mfd in enumerate(self.mfds):
            rates[i] = leaving_rate(mfd, totals[i])
        return capacity * rates

    def _cross(self, change: Signal, outflow: Signal, u: Signal, admitted: Signal) -> None:
        """Add to `change` the vehicles that cross borders."""
        moves = self.network._moves
        crossing = (u * admitted[moves.entered])[moves.gate] * self._offered(outflow)
        np.subtract.at(change, moves.source, crossing)
        np.add.at(change, moves.target, crossing)

    def _offered(self, outflow: Signal) -> Signal:
        """θ_ihj M_ij for each move: what crosses an open gate, cut to its border's capacity."""
        moves, most = self.network._moves, self.network.capacity
        offered = moves.share * outflow[moves.source]
        if most is None:
            return offered
        wanting = np.zeros_like(offered, shape=len(most))
        np.add.at(wanting, moves.gate, offered)
        return offered * (1 / np.maximum(wanting * (1 / np.array(most)), 1.0))[moves.gate]


def inherits_rates(plant: MFDPlant) -> bool:
    """Whether a plant, though it may be of a subclass, has the equations of `MFDPlant`."""
    return all(definer(type(plant), method) is MFDPlant for method in _BEHIND_THE_RATES)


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
