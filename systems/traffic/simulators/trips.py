"""Turns demand between regions into single trips."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.errors import SimulationError
from loopwright.systems.traffic.simulators.driver import Roads

MAX_TRIPS_PER_PERIOD = 100_000
_ATTEMPTS = 1000
# Routes within this ratio of the quickest count as equally quick.
_TIE = 1e-3


class TripMaker:
    """Poisson departures between random places, each on a random one of the quickest routes.

    The draws depend on the seed and the demand alone, so all controllers meet the same trips.
    """

    def __init__(self, roads: Roads, seed: int) -> None:
        self._graph = roads.graph
        self._random = np.random.default_rng(seed)
        self._places: dict[int, list[str]] = {}
        for place in roads.graph:
            self._places.setdefault(roads.region[place], []).append(place)
        self._toward: dict[str, dict[str, list[str]]] = {}

    def draw(
        self, rates: NDArray[np.float64], start: float, duration: float
    ) -> Iterator[tuple[list[str], float]]:
        """The routes and departure times for a matrix of rates in veh/s."""
        if (rates < 0).any() or not rates.sum() * duration <= MAX_TRIPS_PER_PERIOD:
            raise SimulationError(
                f"the demand {rates.ravel().tolist()} must not be negative, nor above "
                f"{MAX_TRIPS_PER_PERIOD} trips a period. Is it in veh/s?"
            )
        for (origin, destination), count in np.ndenumerate(self._random.poisson(rates * duration)):
            for departure in start + duration * self._random.random(count):
                yield self._route(origin, destination), float(departure)

    def _route(self, origin: int, destination: int) -> list[str]:
        for _ in range(_ATTEMPTS):
            route = [self._pick(self._places[origin])]
            end = self._pick(self._places[destination])
            onward = self._next_places(end)
            if route[0] in onward:
                while route[-1] != end:
                    route.append(self._pick(onward[route[-1]]))
                return route
        raise SimulationError(
            f"there is demand from region {origin + 1} to region {destination + 1}, but no route "
            "was found. Set that demand to zero, or join the regions."
        )

    def _pick(self, places: list[str]) -> str:
        return places[int(self._random.random() * len(places))]

    def _next_places(self, end: str) -> dict[str, list[str]]:
        """For each other place that reaches `end`, its neighbours on a quickest route there."""
        import networkx as nx

        if end not in self._toward:
            backward = self._graph.reverse(copy=False)
            left = nx.single_source_dijkstra_path_length(backward, end, weight="time")
            self._toward[end] = {
                place: [
                    onward
                    for onward, edge in self._graph[place].items()
                    if left.get(onward, math.inf) < time
                    and left[onward] + edge["time"] <= time * (1 + _TIE)
                ]
                for place, time in left.items()
                if place != end
            }
        return self._toward[end]
