"""A sampled loop over one frame, the time after which all its periods start together again.

Between ticks the continuous part is solved exactly, also where dead times end inside a period.
The loop is cut where a change on the wire first reaches a sampler. That leaves its poles as they
are for any gain on the wire, so it has the margins of the wire itself.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from loopwright.compose.analysis.crossings import Crossing
from loopwright.compose.analysis.signal_flow import NodeKind, SignalFlow, solve

# The most ticks in a frame. Periods with no shorter common multiple count as unrelated.
MAX_TICKS = 2000
# The most states of the lifted system, whose eigenvalues then take seconds.
MAX_STATES = 1500
# A loop with no one loop gain costs some 200 eigenvalue problems of this size.
MAX_SEARCHED = 250

Layer = tuple[int, float, bool]
"""A node's share of a signal: the node, the dead time so far, and whether it passed the wire."""


class TooLargeError(Exception):
    """The frame has too many ticks or states."""


class Lifted:
    """The loop from the samples put in at the cut in one frame, to those that come back.

    No delay may lie on a continuous cycle, and nor may the wire unless the loop stays `closed`.
    """

    def __init__(self, flow: SignalFlow, closed: bool = False) -> None:
        ratios = [Fraction(p / flow.periods[0]).limit_denominator(MAX_TICKS) for p in flow.periods]
        self.step = flow.periods[0] / math.lcm(*(ratio.denominator for ratio in ratios))
        every = np.maximum(np.rint(flow.times / self.step).astype(int), 1)
        holds = flow.nodes(NodeKind.HOLD)
        self.ticks = math.lcm(*every[holds].tolist())
        if self.ticks > MAX_TICKS or not np.allclose(
            every[holds] * self.step, flow.times[holds], rtol=1e-9, atol=0
        ):
            raise TooLargeError
        self.frame = self.ticks * self.step
        self._flow, self._every = flow, every
        self._run_frame(*self._between_ticks(closed))
        self.poles = np.linalg.eigvals(self._closed(1.0)[0])
        # With one path through the slowest sampler, the loop gain is one number for each frame.
        sample = self._matrix(2.1 / self.frame)
        trace = np.trace(sample)
        self.scalar = abs(np.sum(sample * sample.T) - trace**2) <= 1e-10 * abs(trace) ** 2
        fastest = min((every[node] for node, _ in self._cuts), default=1) * self.step
        self.solvable = self.scalar or max(len(self.A), len(self.D)) <= MAX_SEARCHED
        self.nyquist = np.pi / (self.frame if self.scalar else fastest)

    @property
    def stable(self) -> bool:
        # A state behind two dead times has two layers, and the spare one is no pole of the loop.
        spare = _growing(self._layer_poles) - _growing(np.exp(self.frame * self._own_poles))
        return _growing(self.poles) <= spare

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """The loop gain if that is `scalar`, or else what comes back at the same frequency."""
        z = np.exp(1j * frequencies[:, None] * self.frame) + np.zeros(len(self.A))
        if self.scalar and len(self.D) == 1:
            return -self.D[0, 0] - solve(z, self.A, self.B)[..., 0] @ self.C[0]
        if self.scalar:
            read = np.flatnonzero(self.C.any(axis=0))
            states = solve(z, self.A, self.B @ self.C[:, read])
            return -np.trace(self.D) - np.trace(states[:, read], axis1=1, axis2=2)
        # As an analyser would measure it, with the loop closed: open, it has a pole at each alias.
        A, inverse = self._closed(1.0)
        returned = np.zeros(len(frequencies), complex)
        for wave in self._waves(frequencies):
            sent = wave @ inverse.T
            sent += solve(z, A, (sent @ self.B.T)[..., None])[..., 0] @ (inverse @ self.C).T
            returned += np.sum(wave.conj() * (sent - wave), axis=1)
        return -returned / (1 + returned)

    def crossings(self) -> tuple[list[Crossing], list[Crossing]]:
        """The gain and the phase crossings of a loop that is not `scalar`.

        No one curve tells of these. They are where a turn or a factor on the wire moves a pole
        of the closed loop over the unit circle.
        """
        turns = self._changes(lambda angle: np.exp(-1j * angle), np.linspace(0, np.pi, 37))
        logs = np.append(np.arange(0, 3, 0.15), np.arange(3, 14, 0.7))
        factors = (self._changes(np.exp, sign * logs) for sign in (1, -1))
        return list(turns), [first for changes in factors for first in itertools.islice(changes, 1)]

    def _changes(self, gain: Callable[[float], complex], grid: np.ndarray) -> Iterator[Crossing]:
        def growing(at: float) -> int:
            return _growing(np.linalg.eigvals(self._closed(gain(at))[0]))

        low, before = grid[0], growing(grid[0])
        for end in grid[1:]:
            while growing(end) != before:
                high = end
                for _ in range(26):
                    middle = (low + high) / 2
                    low, high = (middle, high) if growing(middle) == before else (low, middle)
                frequency = self._critical_frequency(gain(high))
                yield abs(frequency), -1 / (np.conj(gain(high)) if frequency < 0 else gain(high))
                low, before = high, growing(high)
            low = end

    def _critical_frequency(self, gain: complex) -> float:
        """The frequency at which the loop oscillates on the edge of stability, signed."""
        A, inverse = self._closed(gain)
        poles, modes = np.linalg.eig(A)
        edge = np.argmin(abs(abs(poles) - 1) + (abs(poles - 1) < 1e-9))
        turns = np.arange(-self.ticks, self.ticks + 1)
        aliases = (np.angle(poles[edge]) + 2 * np.pi * turns) / self.frame
        aliases = aliases[abs(aliases) <= self.nyquist * (1 + 1e-9)]
        signal = inverse @ self.C @ modes[:, edge]
        power = sum(abs(wave.conj() @ signal) ** 2 for wave in self._waves(aliases))
        return float(aliases[np.argmax(power)])

    def _closed(self, gain: complex) -> tuple[np.ndarray, np.ndarray]:
        """A with this gain on the wire, and what the cut makes of what is put in at it."""
        inverse = np.linalg.inv(np.eye(len(self.D)) - gain * self.D)
        return self.A + gain * self.B @ inverse @ self.C, inverse

    def _waves(self, frequencies: np.ndarray) -> Iterator[np.ndarray]:
        """For each sampler at the cut, its samples of each frequency that it can tell."""
        nodes, ticks = np.transpose(self._cuts)
        for node in np.unique(nodes):
            share = (nodes == node) / np.sqrt(np.sum(nodes == node))
            seen = abs(frequencies) * self._flow.times[node] <= np.pi * (1 + 1e-9)
            yield np.exp(1j * self.step * np.outer(frequencies, ticks)) * np.outer(seen, share)

    def _matrix(self, frequency: float) -> np.ndarray:
        z = np.full((1, len(self.A)), np.exp(1j * frequency * self.frame))
        return -self.D - self.C @ solve(z, self.A, self.B)[0]

    def _layers(self, closed: bool) -> tuple[list[Layer], np.ndarray]:
        """The continuous part with no dead time in it: each is put off until the samplers."""
        flow = self._flow
        layers: list[Layer] = [(int(node), 0.0, False) for node in flow.nodes(NodeKind.HOLD)]
        places = {layer: index for index, layer in enumerate(layers)}
        links = []
        for source, (node, lag, passed) in enumerate(layers):
            if len(layers) > MAX_STATES:
                raise TooLargeError
            for target in np.flatnonzero(
                flow.gains[:, node] * (flow.kinds[node] != NodeKind.SAMPLE)
            ):
                more = flow.times[target] / self.step if flow.kinds[target] == NodeKind.DELAY else 0
                layer = int(target), round(lag + more, 9), passed or not (closed or target)
                if layer not in places:
                    places[layer] = len(layers)
                    layers.append(layer)
                links.append((places[layer], source, flow.gains[target, node]))
        gains = np.zeros((len(layers),) * 2)
        for row, column, gain in links:
            gains[row, column] = gain
        return layers, gains

    def _between_ticks(
        self, closed: bool
    ) -> tuple[np.ndarray, list[tuple[int, int, bool, np.ndarray]]]:
        """The continuous states a step later, and what each sampler will read of this step.

        Both are by the states and the held values. A reading has its sampler, how many ticks
        later it is taken, and whether it passed the wire.
        """
        from scipy.linalg import expm, matrix_balance

        flow = self._flow
        layers, gains = self._layers(closed)
        kinds = flow.kinds[[node for node, _, _ in layers]]
        states, passing = kinds == NodeKind.STATE, np.isin(kinds, [NodeKind.WIRE, NodeKind.DELAY])
        inner = np.eye(passing.sum()) - gains[np.ix_(passing, passing)]
        gains = gains + gains[:, passing] @ np.linalg.solve(inner, gains[passing])
        order = np.append(np.flatnonzero(states), np.flatnonzero(kinds == NodeKind.HOLD))
        rates, (scales, _) = matrix_balance(
            gains[np.ix_(order, order)], permute=False, separate=True
        )

        def after(share: float) -> np.ndarray:
            return scales[:, None] * expm(share * self.step * rates) / scales

        self._layer_poles = np.exp(self.frame * np.linalg.eigvals(gains[np.ix_(states, states)]))
        self._own_poles = flow.poles(closed)
        readings = [
            (node, math.ceil(lag), passed, gains[index, order] @ after(math.ceil(lag) - lag))
            for index, (node, lag, passed) in enumerate(layers)
            if kinds[index] == NodeKind.SAMPLE
        ]
        return after(1.0)[: states.sum()], readings

    def _run_frame(
        self, advance: np.ndarray, readings: list[tuple[int, int, bool, np.ndarray]]
    ) -> None:
        """Find A, B, C and D, with each value as a row of gains from the states and the cut."""
        flow, every = self._flow, self._every
        holds, samples, memories = (
            flow.nodes(k) for k in (NodeKind.HOLD, NodeKind.SAMPLE, NodeKind.MEMORY)
        )
        longest: dict[tuple[int, bool], int] = defaultdict(int)
        for node, later, passed, _ in readings:
            longest[node, passed] = max(longest[node, passed], later)
        if sum(later / every[node] for (node, _), later in longest.items()) > MAX_STATES:
            raise TooLargeError
        waiting = [
            (*key, tick)
            for key, later in longest.items()
            for tick in range(0, later, every[key[0]])
        ]
        self._cuts = [
            (node, tick)
            for node, passed in longest
            if passed
            for tick in range(0, self.ticks, every[node])
        ]
        n, size = len(advance), len(advance) + memories.size + len(waiting)
        width = size + len(self._cuts)
        x, memory, queued, put_in = np.split(np.eye(width), [n, n + memories.size, size])
        queue = defaultdict(lambda: np.zeros(width), zip(waiting, queued, strict=True))
        cut = dict(zip(self._cuts, put_in, strict=True))
        held, y = np.zeros((holds.size, width)), np.zeros((samples.size, width))
        direct = np.zeros((samples.size, n + holds.size))
        for node, later, passed, row in readings:
            direct[samples == node] += row * (not later and not passed)
        from_memory, from_samples = (flow.gains[:, nodes] for nodes in (memories, samples))
        for tick in range(self.ticks):
            due = tick % every == 0
            now = due[holds]
            held[now] = 0.0
            y = direct @ np.vstack([x, held])
            for index, node in enumerate(samples):
                y[index] += queue.get((node, False, tick), 0.0) + cut.get((node, tick), 0.0)
            through = from_samples[holds[now]] @ direct[:, n:][:, now]
            inflow = from_memory[holds[now]] @ memory + from_samples[holds[now]] @ y
            held[now] = np.linalg.solve(np.eye(len(through)) - through, inflow)
            y += direct[:, n:][:, now] @ held[now]
            updated = from_memory[memories] @ memory + from_samples[memories] @ y
            memory = np.where(due[memories, None], updated, memory)
            both = np.vstack([x, held])
            for node, later, passed, row in readings:
                if (later or passed) and (tick + later) % every[node] == 0:
                    key = node, passed, tick + later
                    queue[key] = queue[key] + row @ both
            x = advance @ both
        carried = [queue[node, passed, tick + self.ticks] for node, passed, tick in waiting]
        returned = [queue[node, True, tick] for node, tick in self._cuts]
        system = np.vstack([x, memory, *carried, *returned])
        if not np.isfinite(system).all():
            raise TooLargeError
        (self.A, self.B), (self.C, self.D) = (
            np.hsplit(r, [size]) for r in np.split(system, [size])
        )


def _growing(poles: np.ndarray) -> int:
    """How many do not decay, but for those at 1: integrators that the loop cancels."""
    return int(np.sum((abs(poles) > 1 - 1e-10) & (abs(poles - 1) > 1e-7)))
