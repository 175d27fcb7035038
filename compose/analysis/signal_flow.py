"""A linearized loop as a signal-flow graph, with its dead times and sample periods kept exact."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from loopwright.compose.analysis.route import Route
from loopwright.compose.analysis.tangents import SlopeWarnings, Tangents
from loopwright.compose.model.equations import Values
from loopwright.compose.model.node import field_value
from loopwright.compose.support.arrays import Mask

# Larger systems are solved as sparse ones, a frequency at a time.
MAX_DENSE = 48
# The most phase, in radians, that a rational stand-in for a dead time follows.
MAX_PADE_ANGLE = 200


class NodeKind(enum.IntEnum):
    """What a node does with the sum that flows into it."""

    WIRE = 0  # passes it on; the loop is cut here
    STATE = 1  # integrates it
    DELAY = 2  # delays it by the node's time
    SAMPLE = 3  # reads it once a period
    MEMORY = 4  # keeps it for the next period
    HOLD = 5  # holds it for a period


@dataclass(frozen=True, eq=False)
class SignalFlow:
    """`gains[i, j]` leads from node j into node i. Node 0 is the wire.

    `times` holds each node's dead time or period.
    """

    gains: np.ndarray
    kinds: np.ndarray
    times: np.ndarray

    def nodes(self, *kinds: NodeKind) -> np.ndarray:
        return np.flatnonzero(np.isin(self.kinds, kinds))

    @property
    def periods(self) -> list[float]:
        return sorted({float(time) for time in self.times[self.nodes(NodeKind.HOLD)]})

    def on_cycles(self, among: np.ndarray) -> np.ndarray:
        """For each node, a number that it shares with those on a cycle with it, or else -1."""
        from scipy.sparse.csgraph import connected_components

        links = self.gains[np.ix_(among, among)] != 0
        labels = connected_components(links, connection="strong")[1]
        cycles = np.full(len(self.kinds), -1)
        cycles[among] = np.where((np.bincount(labels)[labels] > 1) | links.diagonal(), labels, -1)
        return cycles

    def pruned(self) -> SignalFlow:
        """Only the wire, and the nodes that a change on it reaches and that lead back to it."""
        cycles = self.on_cycles(np.arange(len(self.kinds)))
        kept = np.flatnonzero(cycles == cycles[0]) if cycles[0] >= 0 else np.zeros(1, int)
        return SignalFlow(self.gains[np.ix_(kept, kept)], self.kinds[kept], self.times[kept])

    def with_rational_delays(self, delays: np.ndarray, frequency: float) -> SignalFlow:
        """Padé states in place of these delays, accurate to well past a frequency.

        The states are the Legendre coefficients of the signal over the delay's window.
        """
        gains, kinds, times = self.gains, self.kinds, self.times
        for node in delays:
            order = int(min(frequency * times[node], MAX_PADE_ANGLE)) + 24
            i, j = np.indices((order, order))
            rates = (2 * i + 1) / times[node]
            new = slice(len(kinds), len(kinds) + order)
            gains = np.pad(gains, (0, order))
            gains[new] = np.outer(rates[:, 0] * (-1.0) ** i[:, 0], gains[node])
            gains[new, new] = rates * np.where(i < j, -1.0, (-1.0) ** (i - j + 1))
            gains[:, new] += gains[:, [node]]
            gains[node], gains[:, node] = 0.0, 0.0
            kinds = np.append(kinds, np.full(order, NodeKind.STATE))
            times = np.append(times, np.zeros(order))
        return SignalFlow(gains, kinds, times).pruned()

    def poles(self, closed: bool) -> np.ndarray:
        """Those of the continuous states, with nothing passing the delays and the samplers."""
        states = self.nodes(NodeKind.STATE)
        A = self.gains[np.ix_(states, states)]
        if closed and self.gains[0, 0] != 1:
            A = A + np.outer(self.gains[states, 0], self.gains[0, states]) / (1 - self.gains[0, 0])
        return np.linalg.eigvals(A)

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """The loop gain. It is exact with no sampled block, and else leaves out their aliases."""
        s = 1j * frequencies[:, None]
        diagonal = np.where(self.kinds == NodeKind.STATE, s, 1.0)
        diagonal = np.where(
            np.isin(self.kinds, [NodeKind.DELAY, NodeKind.MEMORY]), np.exp(s * self.times), diagonal
        )
        gains = self.gains.copy()
        gains[0] = 0.0
        holds, samples = self.nodes(NodeKind.HOLD), self.nodes(NodeKind.SAMPLE)
        if not holds.size:
            return -solve(diagonal, gains, np.eye(len(gains), 1))[..., 0] @ self.gains[0]
        # A hold lags by half its period, or less for a sampler that is wired straight to it.
        lag = -np.expm1(-s * self.times[holds]) / (s * self.times[holds])
        readers = np.flatnonzero(self.gains[:, 0])
        periods = np.where(self.kinds == NodeKind.SAMPLE, self.times, 0.0)
        periods[0] = periods[readers].min() if np.isin(readers, samples).all() else 0.0
        shorter = s[:, :, None] * np.minimum(periods[:, None], self.times[holds])
        seen = np.divide(-np.expm1(-shorter), shorter, np.ones_like(shorter), where=shorter != 0)
        values = []
        for d, factors in zip(diagonal, lag[:, None] / seen, strict=True):
            links = self.gains + 0j
            links[:, holds] *= factors
            returned, links[0] = links[0].copy(), 0.0
            values.append(-returned @ np.linalg.solve(np.diag(d) - links, np.eye(len(d))[0]))
        return np.array(values)


def solve(diagonals: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(diag(d) − matrix)⁻¹ right for each row d, or NaN where that is singular."""
    from scipy import sparse
    from scipy.linalg import matrix_balance
    from scipy.sparse.linalg import splu

    size = len(matrix)
    found = np.full((len(diagonals), size, right.shape[-1]), np.nan + 0j)
    if not size:
        return found
    matrix, (scales, _) = matrix_balance(matrix, permute=False, separate=True)
    right = np.broadcast_to(right / scales[:, None], found.shape)
    if size <= MAX_DENSE:
        for start in range(0, len(diagonals), 512):
            part = np.arange(start, min(start + 512, len(diagonals)))
            systems = diagonals[part, :, None] * np.eye(size) - matrix
            regular = np.linalg.slogdet(systems)[0] != 0
            found[part[regular]] = np.linalg.solve(systems[regular], right[part[regular]])
    else:
        links = sparse.csc_array(np.where(np.eye(size), 1.0, -matrix), dtype=complex)
        on_diagonal = links.indices == np.repeat(np.arange(size), np.diff(links.indptr))
        for index, diagonal in enumerate(diagonals):
            links.data[on_diagonal] = diagonal - matrix.diagonal()
            try:
                found[index] = splu(links).solve(right[index] + 0j)
            except RuntimeError:
                continue
    return found * scales[:, None]


def signal_flow(
    route: Route, element: int, values: Values, dt: float | None
) -> tuple[SignalFlow, SlopeWarnings]:
    """The loop through one element of the route's wire. The other elements stay closed."""
    probe, paths, nodes = route.probe, route.paths, route.probe.model.nodes
    periods = _periods(route, dt)
    continuous = [path for path in paths if path not in periods]
    delays = probe.delays(paths)

    def own(path: str, names: Iterable[str]) -> list[str]:
        return [f"{path}.{name}" for name in names]

    described: dict[str, tuple[NodeKind, float]] = dict.fromkeys(
        probe.states(paths)[0], (NodeKind.STATE, 0)
    )
    for name in delays:
        described[name] = NodeKind.DELAY, _dead_time(route, name, values)
    for path, period in periods.items():
        described |= dict.fromkeys(own(path, nodes[path].inputs), (NodeKind.SAMPLE, period))
        described |= dict.fromkeys(probe.states([path])[1], (NodeKind.MEMORY, period))
        described |= dict.fromkeys(own(path, nodes[path].outputs), (NodeKind.HOLD, period))
    packing = probe.packing(described)
    width = 1 + packing.size
    selectors = packing.selectors(1, width)

    def selected(*kinds: NodeKind) -> dict[str, np.ndarray]:
        return {name: selectors[name] for name, (kind, _) in described.items() if kind in kinds}

    (wire,) = route.inputs
    mask = np.arange(probe.packing([wire]).size) == element
    opened: dict[str, bool | Mask] = dict.fromkeys(route.cut, True) | dict.fromkeys(
        probe.ports(wire), mask
    )
    added = selected(NodeKind.STATE, NodeKind.DELAY)
    added |= dict.fromkeys(probe.ports(wire), np.outer(mask, np.eye(width)[0]))
    slope_warnings = SlopeWarnings(probe, paths, route.ends)
    flow = Tangents(
        probe,
        continuous,
        values,
        width,
        added,
        opened,
        held=selected(NodeKind.HOLD),
        slope_warnings=slope_warnings,
    )
    rows = flow.of("derivative") | {name: flow.at(source) for name, source in delays.items()}
    rows |= {name: flow.at(name) for name in selected(NodeKind.SAMPLE)}
    ticking = selected(NodeKind.SAMPLE, NodeKind.MEMORY)
    tick = Tangents(
        probe,
        periods,
        values,
        width,
        ticking,
        [*selected(NodeKind.SAMPLE)],
        slope_warnings=slope_warnings,
    )
    rows |= tick.of("update") | {name: tick.at(name) for name in selected(NodeKind.HOLD)}
    gains = flow.stack([flow.arriving(route.ends[0])[mask], *(rows[name] for name in described)])
    sizes = [1, *(len(selectors[name]) for name in described)]
    kinds, times = np.repeat([(NodeKind.WIRE, 0.0), *described.values()], sizes, axis=0).T
    return SignalFlow(gains, kinds.astype(int), times).pruned(), slope_warnings


def _periods(route: Route, dt: float | None) -> dict[str, float]:
    """The sampled blocks of the loop. One that advances at each step is sampled at `dt`."""
    probe, periods = route.probe, {}
    for path in route.paths:
        node = probe.model.nodes[path]
        period = probe.period([path], dt if node.period is None else None)
        if node.period is None and not probe.stepped(path):
            continue
        if node.states or node.delays:
            raise probe.refuse(
                f"{path} is both sampled and continuous. Make those parts two blocks."
            )
        periods[path] = float(period or 0)
    return periods


def _dead_time(route: Route, name: str, values: Values) -> float:
    path, _, local = name.rpartition(".")
    node = route.probe.model.nodes[path]
    time = node.delays[local].time
    if not any(call.reads for call in node.delay_calls if call.gives == (local,)):
        return float(field_value(node.block, time))
    # What is delayed does not move at rest, so a change of the time has no effect of first order.
    lag = np.ravel(route.probe.read(values, f"{path}.{time}"))
    if not (np.all(lag == lag[0]) and 0 < lag[0] < np.inf):
        raise route.probe.refuse(f"the dead time {path}.{time} is {lag}, not one positive time.")
    return float(lag[0])
