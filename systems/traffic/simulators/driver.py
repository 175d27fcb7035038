"""What a plant needs from a running simulator, and the gating rule that all simulators share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.errors import DiagramError

if TYPE_CHECKING:
    import networkx as nx

Pair: TypeAlias = tuple[int, int]
"""Two regions, counted from 0: from and to."""

Shares: TypeAlias = Mapping[tuple[Pair, str], float]
"""The share of its green that each approach of each gate keeps."""

METER_CYCLE = 60.0
"""The cycle, in seconds, at which a gate meters an approach that is never red."""


@dataclass(frozen=True)
class Roads:
    """A network as the regions see it.

    `graph` joins the places that a route lists (nodes or links) by edges that take a `time`.
    `gates` names the approaches whose green each gate scales, and `lanes` gives their widths.
    """

    graph: nx.DiGraph
    region: Mapping[str, int]
    gates: Mapping[Pair, tuple[str, ...]]
    lanes: Mapping[str, int] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return max(self.region.values()) + 1

    @property
    def approaches(self) -> tuple[str, ...]:
        """Each gated approach once, gate by gate."""
        return tuple(dict.fromkeys(name for p in sorted(self.gates) for name in self.gates[p]))


class Census:
    """The vehicles at an instant, and the totals since the start of the run."""

    def __init__(self, regions: int) -> None:
        square = regions, regions
        # By the region that they are in, then by destination.
        self.driving, self.waiting = np.zeros(square), np.zeros(square)
        self.parked = 0.0
        self.queues: dict[str, float] = {}
        # Totals: by origin and destination, by the two sides of a border, and by region.
        self.generated, self.crossed = np.zeros(square), np.zeros(square)
        self.completed, self.distance = np.zeros(regions), np.zeros(regions)
        self.removed = self.discarded = self.teleports = 0.0


class Driver(Protocol):
    """A simulator during one run. Times are in seconds from the start of the run."""

    def add_trip(self, route: Sequence[str], departure: float) -> None: ...

    def advance(self, duration: float, shares: Shares) -> None: ...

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


def balanced(share: float, queues: Sequence[float], lanes: Sequence[int]) -> NDArray[np.float64]:
    """Shares in proportion to each approach's queue per lane, whose mean over lanes is `share`.

    What a fully open approach cannot use goes to the others.
    """
    widths = np.asarray(lanes, dtype=float)
    # One more vehicle, so that an approach which is empty now still gets some green.
    claims = np.asarray(queues) / widths + 1
    shares, full = np.ones(len(widths)), np.full(len(widths), share >= 1)
    while not full.all():
        left = share * widths.sum() - widths[full].sum()
        shares[~full] = claims[~full] * left / (claims * widths)[~full].sum()
        if shares.max() <= 1:
            break
        full |= shares > 1
        shares[full] = 1.0
    return shares
