"""What a plant needs from a running simulator, and the gating rule that all simulators share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.errors import DiagramError

if TYPE_CHECKING:
    import networkx as nx

Pair: TypeAlias = tuple[int, int]
"""Two regions, counted from 0: from and to."""


@dataclass(frozen=True)
class Roads:
    """A network as the regions see it.

    `graph` joins the places that a route lists (nodes or links) by edges that take a `time`.
    `gates` names the approaches whose green each gate scales.
    """

    graph: nx.DiGraph
    region: Mapping[str, int]
    gates: Mapping[Pair, tuple[str, ...]]


@dataclass
class Census:
    """The vehicles at an instant. Matrices run by the region they are in, then by destination."""

    driving: NDArray[np.float64]
    waiting: NDArray[np.float64]
    completed: NDArray[np.float64]
    teleports: int = 0

    @classmethod
    def empty(cls, regions: int) -> Census:
        return cls(np.zeros((regions, regions)), np.zeros((regions, regions)), np.zeros(regions))


class Driver(Protocol):
    """A simulator during one run. Times are in seconds from the start of the run."""

    def add_trip(self, route: Sequence[str], departure: float) -> None: ...

    def advance(self, duration: float, gates: Mapping[Pair, float]) -> None: ...

    def census(self) -> Census: ...


def check_period(period: float, step: float) -> None:
    if abs(round(period / step) * step - period) > 1e-9:
        raise DiagramError(f"the period must be a multiple of the simulator's step, {step:g} s.")


def shortened(green: Sequence[bool], share: float) -> list[bool]:
    """One signal cycle, step by step, with only the first `share` of its green left."""
    cycle = len(green)
    # A green that spans the end of the cycle is cut at its own end, not in its middle.
    start = next((i for i in range(cycle) if green[i] and not green[i - 1]), 0)
    steps = [i % cycle for i in range(start, start + cycle) if green[i % cycle]]
    kept = set(steps[: round(share * len(steps))])
    return [i in kept for i in range(cycle)]
