"""Which regions border which, and which way vehicles go."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from operator import index
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks.checks import as_floats
from loopwright.compose import DiagramError, Signal, setting
from loopwright.compose.support.arrays import Array, Indices


class Moves(NamedTuple):
    """Each way to cross a border, for one destination, as index arrays.

    `source` and `target` are places among the accumulations, and `share` is the route split.
    `entered` has the region behind each gate.
    """

    gate: Indices
    source: Indices
    target: Indices
    share: Array
    entered: Indices


@dataclass(frozen=True, eq=False)
class Network:
    """Regions 1 to N and their borders, each of which has a gate each way.

    Parameters
    ----------
    borders : sequence of (int, int), or a networkx graph
        The pairs of regions that adjoin.
    splits : sequence of (region, destination, neighbour, share)
        Routes. Where none is given, vehicles split evenly between the neighbours on a shortest one.
    capacity : float or array_like, optional
        The most that can cross in veh/s: one value, or one for each gate.

    Examples
    --------
    >>> Network([(1, 2), (2, 3)]).gate_labels()
    ('u12', 'u21', 'u23', 'u32')
    """

    borders: Any = setting(((1, 2),))
    _: KW_ONLY
    splits: Any = setting(())
    capacity: Any = setting(None)

    def __post_init__(self) -> None:
        try:
            pairs = self.borders.edges() if hasattr(self.borders, "edges") else self.borders
            borders = sorted({(min(index(a), index(b)), max(index(a), index(b))) for a, b in pairs})
            splits = tuple((int(i), int(j), int(h), float(s)) for i, j, h, s in self.splits)
        except (TypeError, ValueError):
            raise DiagramError(
                "borders are pairs of region numbers, such as [(1, 2), (2, 3)], and splits are "
                "rows of (region, destination, neighbour, share)."
            ) from None
        if getattr(self.borders, "is_directed", bool)():
            for a, b in pairs:
                if not self.borders.has_edge(b, a):
                    raise DiagramError(
                        f"the graph leads from region {a} to {b} but not back, and each border has "
                        "a gate each way. Add that edge, and keep vehicles off it with splits."
                    )
        regions = {region for border in borders for region in border}
        if (
            not borders
            or regions != set(range(1, len(regions) + 1))
            or any(a == b for a, b in borders)
        ):
            raise DiagramError("number the regions from 1, with no gap and no border with itself.")
        object.__setattr__(self, "borders", tuple(borders))
        object.__setattr__(self, "splits", splits)
        if self.capacity is not None:
            given = as_floats(self.capacity)
            if given.shape not in ((), (len(self.gates),)) or not (given > 0).all():
                raise DiagramError(f"capacity must be one positive number, or {len(self.gates)}.")
            object.__setattr__(self, "capacity", tuple(np.resize(given, len(self.gates)).tolist()))
        self._moves  # noqa: B018 - finds faults in the routes now

    @staticmethod
    def complete(size: int) -> Network:
        """Every region borders every other.

        Parameters
        ----------
        size : int
            The number of regions.
        """
        return Network([(i, j) for i in range(1, size + 1) for j in range(i + 1, size + 1)])

    @cached_property
    def size(self) -> int:
        """The number of regions."""
        return max(b for _, b in self.borders)

    @cached_property
    def gates(self) -> tuple[tuple[int, int], ...]:
        """Each gate as (from, to), counting from 0, in the order of the input `u`."""
        return tuple(sorted(g for a, b in self.borders for g in ((a - 1, b - 1), (b - 1, a - 1))))

    @cached_property
    def routes(self) -> tuple[tuple[tuple[int, float], ...], ...]:
        """For each gate, the (destination, share) of the vehicles that use it."""
        import networkx as nx

        graph = nx.Graph(self.gates)
        if not nx.is_connected(graph):
            raise DiagramError("some regions cannot be reached from the others. Add a border.")
        distance = dict(nx.all_pairs_shortest_path_length(graph))
        shares: dict[tuple[int, int], dict[int, float]] = {}
        for i, j, h, share in self.splits:
            if not graph.has_edge(i - 1, h - 1) or j - 1 not in graph or i == j or not share >= 0:
                raise DiagramError(
                    f"the split {(i, j, h, share)} needs another region as its destination, "
                    f"a neighbour of region {i}, and a share of 0 or more."
                )
            given = shares.setdefault((i - 1, j - 1), {})
            if h - 1 in given:
                raise DiagramError(f"the split {(i, j, h)} is given twice. Keep one row.")
            given[h - 1] = share
        for (i, j), given in shares.items():
            if abs(sum(given.values()) - 1) > 1e-9:
                raise DiagramError(f"the splits from region {i + 1} to {j + 1} must add up to 1.")
        for i in graph:
            for j in graph:
                nearer = [h for h in graph[i] if distance[h][j] < distance[i][j]]
                shares.setdefault((i, j), {h: 1 / len(nearer) for h in nearer})
        for j in {j - 1 for _, j, _, _ in self.splits}:
            moves = nx.DiGraph((i, h) for i in graph for h, s in shares[i, j].items() if s)
            moves.add_node(j)
            if trapped := set(graph) - nx.ancestors(moves, j) - {j}:
                raise DiagramError(
                    f"the splits send vehicles from region {min(trapped) + 1} round in a circle, "
                    f"so they never reach region {j + 1}."
                )
        return tuple(
            tuple((j, shares[i, j][h]) for j in range(self.size) if shares[i, j].get(h))
            for i, h in self.gates
        )

    @cached_property
    def _moves(self) -> Moves:
        """The routes, as arrays."""
        gate, goal, share = map(
            np.array,
            zip(*((g, *move) for g, own in enumerate(self.routes) for move in own), strict=True),
        )
        left, entered = np.transpose(self.gates)
        source, target = (region[gate] * self.size + goal for region in (left, entered))
        return Moves(gate, source, target, share, entered)

    def pair_labels(self, prefix: str) -> tuple[str, ...]:
        """Labels such as n11, n12, n21, n22: by region, then destination.

        Parameters
        ----------
        prefix : str
            What each label starts with.
        """
        return tuple(self._label(prefix, i, j) for i, j in np.ndindex(self.size, self.size))

    def gate_labels(self, prefix: str = "u") -> tuple[str, ...]:
        """Labels such as u12, u21, in the order of the gates.

        Parameters
        ----------
        prefix : str
            What each label starts with.
        """
        return tuple(self._label(prefix, i, h) for i, h in self.gates)

    def region_labels(self, prefix: str) -> tuple[str, ...]:
        """Labels such as n1, n2.

        Parameters
        ----------
        prefix : str
            What each label starts with.
        """
        return tuple(f"{prefix}{i + 1}" for i in range(self.size))

    def _label(self, prefix: str, i: int, j: int) -> str:
        return f"{prefix}{i + 1}{'_' if self.size > 9 else ''}{j + 1}"


def gate_limits(limits: ArrayLike) -> tuple[float, float]:
    """The least and the most that a gate may open."""
    given = as_floats(limits)
    if given.shape != (2,) or not 0 <= given[0] <= given[1] <= 1:
        raise DiagramError(f"limits must be (low, high) within 0 and 1, not {limits!r}.")
    return float(given[0]), float(given[1])


def regional(pairs: Signal) -> Signal:
    """Totals by region, from a last axis by region and destination."""
    return pairs.reshape(*pairs.shape[:-1], math.isqrt(pairs.shape[-1]), -1).sum(axis=-1)


def totals_matrix(regions: int) -> Array:
    """`regional` as a matrix, with a row for each region."""
    return np.eye(regions).repeat(regions, axis=1)
