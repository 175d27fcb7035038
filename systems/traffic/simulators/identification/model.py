"""A small model of a city, one step a period, with few enough parameters to fit to its runs."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.base import Numbers
from loopwright.compose import Block, Input, Random, SampledState, Signal, setting
from loopwright.systems.traffic.plants.accumulation import POSITIVE, city_ports
from loopwright.systems.traffic.plants.network import Network, totals_matrix

# Added before a power is taken, whose derivative at 0 may be infinite.
TINY = 1e-6


class Flows(NamedTuple):
    """The state after a period, and the vehicles that ended and crossed in it."""

    n: Signal
    queue: Signal
    ended: Signal
    crossed: Signal


class MoveMatrices:
    """The ways across borders, as matrices. A move takes an element of n through a gate."""

    def __init__(self, network: Network) -> None:
        size, gates = network.size, np.array(network.gates)
        # A share of 0 marks a trip that leaves its destination's region, to return later.
        moves = [
            (gate, i * size + j, h * size + j, share)
            for gate, (i, h) in enumerate(network.gates)
            for j, share in (*network.routes[gate], (i, 0.0))
        ]
        gate, source, target, self.share = map(np.array, zip(*moves, strict=True))
        pairs = np.eye(size**2)
        self.totals = totals_matrix(size)
        self.staying = np.eye(size).ravel()
        self.gate, self.source = np.eye(len(gates))[gate], pairs[source]
        self.change = pairs[target] - pairs[source]
        self.behind, self.ahead = np.eye(size)[gates.T]


moves_of = functools.lru_cache(maxsize=16)(MoveMatrices)


def step(
    p: Mapping[str, Signal],
    moves: MoveMatrices,
    period: float,
    state: tuple[Signal, Signal],
    u: Signal,
    q: Signal,
    capacity: Signal = 1.0,
) -> Flows:
    """One period of `CityModel`, for one state or for a row of states each."""
    n, queue = state
    by_region, spread = moves.totals.T, moves.totals
    offered = queue + period * q
    load = (n @ by_region) / capacity
    room = period * p["entry"] * _falling(load / p["full"], p["entry_fall"])
    entering = offered * (_passing(offered @ by_region, room) @ spread)
    present = n + entering / 2
    x = (present @ by_region) / capacity / p["critical"]
    hindered = (p["hindrance"] * (1 - u)) @ moves.behind
    rate = p["rate"] * np.exp(-((x + TINY) ** p["power"]) / p["power"] - hindered)
    rates = (rate @ spread) * (moves.staying + (1 - moves.staying) * (p["onward"] @ spread))
    leaving = present * (1 - np.exp(-period * rates))
    detour = p["detour"] / (1 + p["detour"] @ moves.behind @ moves.behind.T)
    wanting = (leaving @ moves.source.T) * (
        moves.share + (moves.share == 0) * (moves.gate @ detour)
    )
    green = (p["leak"] + u) / (p["leak"] + 1)
    ahead = _falling((load @ moves.ahead.T) / p["blocked"], p["border_fall"])
    passing = _passing(wanting @ moves.gate, period * p["border"] * green * ahead)
    moved = wanting * (passing @ moves.gate.T)
    ended = leaving * moves.staying * ((1 - detour @ moves.behind) @ spread)
    after = n + entering - ended + moved @ moves.change
    return Flows(after, offered - entering, ended @ by_region, moved @ moves.gate)


def _falling(x: Signal, steepness: Signal) -> Signal:
    return 1 / (1 + (x + TINY) ** steepness)


def _passing(demand: Signal, supply: Signal) -> Signal:
    """The share of a demand that a supply lets through: a smooth min(1, supply / demand)."""
    return (supply + TINY) / np.sqrt(demand**2 + (supply + TINY) ** 2)


class CityModel(Block):
    """Regions with an exponential MFD, an entry queue, and borders that block as they fill.

    A region's vehicles leave at `rate` exp(-(n / critical)^power / power), times `onward` if they
    are bound elsewhere. At most `entry` veh/s start there, and half that at `full`. At most
    `border` veh/s cross an open gate, and half that when `blocked` vehicles are ahead. `leak`
    passes a shut gate, and `detour` is the odds of a trip leaving its own region for a while.
    Vehicles held at a shut gate block others: `hindrance` slows the whole region behind it.
    `noise` is each region's error over a period, per root of a vehicle that moves.
    """

    period: float
    x0: Numbers
    noise: Numbers
    network: Network = setting()
    values: Mapping[str, Any] = setting()

    def declare(self) -> dict[str, Any]:
        size = self.network.size
        ports = city_ports(self.network)
        return {name: port for name, port in ports.items() if name != "completion"} | {
            "capacity": Input(size, default=1.0, bounds=POSITIVE),
            "draw": Random(size),
            "x": SampledState("x0"),
            "waiting": SampledState(np.zeros(size**2)),
            "trips": SampledState(0.0),
            "spent": SampledState(0.0),
        }

    def output(self, x: Signal, waiting: Signal, trips: Signal, spent: Signal) -> Signal:
        return x, totals_matrix(self.network.size) @ x, waiting, trips, spent

    def update(
        self,
        x: Signal,
        waiting: Signal,
        trips: Signal,
        spent: Signal,
        u: Signal,
        q: Signal,
        capacity: Signal,
        draw: Signal,
    ) -> Signal:
        moves = moves_of(self.network)
        flows = step(self.values, moves, self.period, (x, waiting), u, q, capacity)
        moving = flows.ended + flows.crossed @ (moves.behind + moves.ahead)
        error = self.noise * np.sqrt(moving + TINY) * draw / (moves.totals @ flows.n + 1)
        n = flows.n * ((1 + np.tanh(error)) @ moves.totals)
        present = np.sum(x + waiting + n + flows.queue) / 2
        return n, flows.queue, trips + np.sum(flows.ended), spent + self.period * present
