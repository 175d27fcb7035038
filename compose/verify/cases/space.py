"""The cases that a search explores, as points: how to draw them, vary them and simplify them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from loopwright.compose.diagram import Diagram
from loopwright.compose.runtime.ranges import Ranges
from loopwright.compose.support.arrays import Array, Indices
from loopwright.compose.verify.cases.inputs import Driven
from loopwright.compose.verify.cases.ranges import Range, Simplex, parameter_range
from loopwright.compose.verify.cases.waveform import AMPLITUDES, waveform_ranges

# A range of one sign is wide if its ends differ by this factor.
WIDE = 30.0
# In a range that reaches 0, logarithmic draws go down to this share of its far end.
DEPTH = 1e-6
# The share of draws that are logarithmic in a wide range.
LOG_IF_WIDE = 0.5
# The same in a range that reaches 0.
LOG_NEAR_ZERO = 0.12
# The share of cases with limits and zeros among their values, where faults gather.
WITH_EDGES = 0.2
# The share of cases with round numbers, which meet a block's thresholds exactly.
ROUNDED = 0.08
# The share of a signal's levels that are at an end of its range.
AT_END = 0.6
# The most runs that shrinking one counterexample may take.
MAX_SHRINK_RUNS = 1500


class Move(NamedTuple):
    """How far to vary a case, as a share of its ranges, and up to what share of the run."""

    radius: float
    until: float = 1.0


class Axes(Ranges):
    """Ranges with ways to draw, vary and simplify points. Subclasses know more of their form."""

    def __init__(self, ranges: Mapping[str, Range]) -> None:
        super().__init__(ranges)
        self.span = self.high - self.low
        self.simplest = np.clip(0.0, self.low, self.high)
        self._far = np.maximum(abs(self.low), abs(self.high))
        self._near = np.where(self.simplest == 0, DEPTH * self._far, abs(self.simplest))
        self._wide = (self.simplest != 0) & (self._far >= WIDE * self._near)

    def legal(self, points: Array) -> Array:
        """The nearest points that are in range."""
        return np.clip(points, self.low, self.high)

    def uniform(self, count: int, random: Generator) -> Array:
        """Independent points, each as likely as any other."""
        return self.low + random.random((count, self.size)) * self.span

    def draw(self, count: int, random: Generator) -> Array:
        """A Latin hypercube, in part logarithmic, with some edges, zeros and round numbers."""
        shape = count, self.size
        strata = random.permuted(np.tile(np.arange(count), (self.size, 1)), axis=1).T
        shares = (strata + random.random(shape)) / count
        # The first strata are logarithmic, so that both scales are covered evenly.
        split = np.where(self._wide, LOG_IF_WIDE, LOG_NEAR_ZERO * (self.simplest == 0))
        with np.errstate(all="ignore"):
            sizes = self._near * (self._far / self._near) ** (shares / split)
        negative = (self.high <= 0) | (self.low < 0) & (random.random(shape) < 0.5)
        linear = self.low + (shares - split) / (1 - split) * self.span
        points = np.where(
            (shares < split) & (self.span > 0), np.where(negative, -1, 1) * sizes, linear
        )
        kinds = random.random(count)
        for row in np.flatnonzero(kinds < WITH_EDGES):
            special = np.choose(random.choice(3, self.size, p=(0.4, 0.4, 0.2)), self._landmarks())
            chosen = random.random(self.size) < 1.5 * random.random()
            points[row, chosen] = special[chosen]
        for row in np.flatnonzero(kinds > 1 - ROUNDED):
            points[row] = [_rounded(x, 1) for x in points[row]]
        return self.legal(points)

    def vary(self, point: Array, move: Move, random: Generator) -> Array:
        """A point near this one."""
        chosen = random.random(self.size) < random.choice([1 / self.size, 0.5, 1.0])
        chosen[random.integers(self.size)] = True
        steps = move.radius * random.normal(size=self.size) * chosen
        scaled = (point != 0) & (random.random() < np.where(self._wide, 0.7, 0.15))
        return np.where(scaled, point * np.exp(4 * steps), point + steps * self.span)

    def simpler(self, point: Array, index: int) -> Iterator[float]:
        """Values to try for one coordinate, the simplest first."""
        simplest, value = self.simplest[index], point[index]
        nearer = [
            simplest + (value - simplest) * share for share in (1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
        ]
        yield simplest
        yield from (_rounded(x, digits) for digits in (1, 2, 3) for x in nearer)
        yield _rounded(value, 5)

    def _landmarks(self) -> list[Array]:
        return [self.low, self.high, self.simplest]


class SimplexAxes(Axes):
    """Groups of elements that are 0 or more, each group with a limit on its sum."""

    def __init__(self, name: str, box: Range, simplex: Simplex) -> None:
        super().__init__({name: box})
        self._totals = simplex.totals[:, None]

    def legal(self, points: Array) -> Array:
        groups = super().legal(points).reshape(*points.shape[:-1], len(self._totals), -1)
        sums = groups.sum(axis=-1, keepdims=True)
        # A little inside, so that the sum is in range in whichever order it is added.
        over = sums > self._totals
        scale = np.divide(self._totals * (1 - 1e-14), sums, out=np.ones_like(sums), where=over)
        return (groups * scale).reshape(points.shape)

    def uniform(self, count: int, random: Generator) -> Array:
        parts = np.ones(self.size // len(self._totals) + 1)
        shares = random.dirichlet(parts, (count, len(self._totals)))[..., 1:]
        return self.legal((shares * self._totals).reshape(count, -1))

    def draw(self, count: int, random: Generator) -> Array:
        shape = count, len(self._totals), self.size // len(self._totals)
        weights = random.exponential(size=shape) ** random.choice([1, 1, 3], (count, 1, 1))
        largest = weights == weights.max(axis=2, keepdims=True)
        weights *= largest | (random.random(shape) > random.choice([0, 0.5, 1], (count, 1, 1)))
        fill = np.clip(random.uniform(-0.1, 1.2, (*shape[:2], 1)), 0, 1)
        shares = fill * weights / weights.sum(axis=2, keepdims=True)
        return self.legal((shares * self._totals).reshape(count, -1))


class PiecesAxes(Axes):
    """The levels of a piecewise-constant signal. Neighbouring pieces tend to act together."""

    def __init__(self, driven: Driven) -> None:
        assert driven.pieces is not None
        self._count, self._ends = driven.pieces, (np.ravel(driven.low), np.ravel(driven.high))
        low, high = (np.stack([edge] * self._count) for edge in (driven.low, driven.high))
        super().__init__({f"{driven.source}.values": (low, high)})

    def draw(self, count: int, random: Generator) -> Array:
        """Signals of every roughness, from one long level to a change with every piece."""
        elements = len(self._ends[0])
        points = _levels(*self._ends, (count, self._count, elements), random)
        for row, element in np.ndindex(count, elements):
            switches = self._count ** (random.random() ** 0.6) - 0.5
            stretch = np.cumsum(random.random(self._count) < switches / self._count)
            points[row, :, element] = points[row, stretch % self._count, element]
        return points.reshape(count, -1)

    def vary(self, point: Array, move: Move, random: Generator) -> Array:
        """Change a run of neighbouring pieces: move it, flatten it, or shift it in time."""
        point = point.reshape(self._count, -1).copy()
        element = random.integers(point.shape[1])
        signal, (low, high) = point[:, element], (end[element] for end in self._ends)
        count = max(1, math.ceil(move.until * self._count))
        length = round((0.8 * count + 1) ** random.random())
        start = random.integers(1 - length, count)
        run = slice(max(start, 0), start + length)
        kind = random.random()
        if kind < 0.3:
            signal[run] = high if signal[run].mean() - low < random.random() * (high - low) else low
        elif kind < 0.4:
            signal[run] = random.uniform(low, high)
        elif kind < 0.6 and (edges := np.flatnonzero(np.diff(signal[: count + 1]))).size:
            edge, by = random.choice(edges) + 1, random.choice([-1, 1]) * random.geometric(0.6)
            moved = np.arange(self._count)[min(edge, max(edge + by, 0)) :]
            moved = moved if random.random() < 0.5 else moved[: abs(by)]
            signal[moved] = signal[np.clip(moved - by, 0, self._count - 1)]
        else:
            inward = -1 if (signal[run] == high).all() else 1 if (signal[run] == low).all() else 0
            step = 2 * move.radius * (high - low) * random.normal()
            signal[run] += inward * abs(step) if inward else step
        return point.ravel()

    def simpler(self, point: Array, index: int) -> Iterator[float]:
        before = index - self.size // self._count
        yield self.simplest[index]
        if before >= 0:
            yield point[before]
        yield self.high[index]
        yield from (_rounded(point[index], digits) for digits in (1, 2, 3))


class WaveformAxes(Axes):
    """The parameters of a `Waveform`."""

    def __init__(self, driven: Driven, t_end: float, dt: float) -> None:
        ranges = waveform_ranges(driven.low, driven.high, t_end, dt)
        super().__init__({f"{driven.source}.{name}": edges for name, edges in ranges.items()})
        self._at = dict(zip(ranges, self.where.values(), strict=True))
        self._ends = np.ravel(driven.low), np.ravel(driven.high)

    def draw(self, count: int, random: Generator) -> Array:
        """Waves over the whole range, a few large moves, or everything at once."""
        points, at, (low, high) = super().draw(count, random), self._at, self._ends
        shortest, longest = self.low[at["cycle"]], self.high[at["cycle"]]
        shares = (random.permutation(count) + random.random(count)) / count
        points[:, at["cycle"]] = shortest * (longest / shortest) ** shares[:, None]
        for point, form in zip(points, random.random(count), strict=True):
            if form < 0.35:
                parts = [random.choice(["square", "sine"], p=(0.75, 0.25))]
                point[at["level"]], point[at[parts[0]]] = (low + high) / 2, (high - low) / 2
            elif form < 0.65:
                parts = [name for name in ("step", "pulse", "ramp") if random.random() < 0.5]
                level = point[at["level"]] = _levels(low, high, low.shape, random)
                for name in parts:
                    far = np.where(level - low < high - level, high, low)
                    point[at[name]] = (far - level) * np.minimum(1, 2 * random.random())
            else:
                parts = ["step", "ramp", "pulse", "noise"]
            for name in set(AMPLITUDES) - {"level", *parts}:
                point[at[name]] = 0.0
        return self.legal(points)

    def vary(self, point: Array, move: Move, random: Generator) -> Array:
        """Mostly change one of the parts that are in use."""
        if random.random() < 0.25:
            return super().vary(point, move, random)
        used = [name for name in AMPLITUDES if name == "level" or point[self._at[name]].any()]
        used += [name for name in self._at if name.rpartition("_")[0] in used]
        used += ["cycle"] * 3 + ["phase"] if {"sine", "square"} & set(used) else []
        name, point = random.choice(used), point.copy()
        where = self._at[name]
        steps = move.radius * random.normal(size=point[where].shape)
        point[where] += steps * (2 * point[where] if name == "cycle" else self.span[where])
        return point


class Space:
    """Several groups of axes as one vector."""

    def __init__(self, groups: Sequence[Axes]) -> None:
        groups = [group for group in groups if group.size]
        stops = [0, *itertools.accumulate(group.size for group in groups)]
        self._groups = list(zip(groups, map(slice, stops, stops[1:]), strict=False))
        self.size = stops[-1]
        self.low, self.high, self.simplest = (
            np.concatenate([np.empty(0), *(getattr(group, name) for group in groups)])
            for name in ("low", "high", "simplest")
        )

    def params(self, points: Array) -> dict[str, Any]:
        """A point, or a row of points for each member, by name."""
        named = (group.named(points[..., where]) for group, where in self._groups)
        return {name: value for part in named for name, value in part.items()}

    def legal(self, points: Array) -> Array:
        """The nearest points that are in range."""
        parts = (group.legal(points[..., where]) for group, where in self._groups)
        return np.concatenate([points[..., :0], *parts], axis=-1)

    def uniform(self, count: int, random: Generator) -> Array:
        """Independent points, each as likely as any other."""
        parts = (group.uniform(count, random) for group, _ in self._groups)
        return np.hstack([np.empty((count, 0)), *parts])

    def draw(self, count: int, random: Generator) -> Array:
        """Points that cover the ranges."""
        return np.hstack([np.empty((count, 0)), *(g.draw(count, random) for g, _ in self._groups)])

    def spread(self, count: int, random: Generator) -> Array:
        """The simplest point, the lowest and the highest, and then drawn ones."""
        corners = dict.fromkeys(
            map(tuple, self.legal(np.array([self.simplest, self.low, self.high])))
        )
        return np.vstack([*corners, self.draw(max(1, count - len(corners)), random)])[:count]

    def vary(self, point: Array, move: Move, random: Generator) -> Array:
        """A point near this one, changed in one or more of its groups."""
        varied = point.copy()
        while True:
            group, where = self._groups[random.integers(len(self._groups))]
            varied[where] = group.legal(group.vary(varied[where], move, random))
            if random.random() < (0.1 if np.array_equal(varied, point) else 0.5):
                return varied

    def shrink(self, point: Array, violates: Callable[[Array], bool]) -> Array:
        """Move each coordinate to its simplest value, or a round one near it, while it fails."""
        point, runs = point.copy(), 0

        def attempt(where: int | Indices, value: float | Array) -> bool:
            nonlocal point, runs
            trial = point.copy()
            trial[where] = value
            if np.array_equal(trial, point):
                return True
            if runs >= MAX_SHRINK_RUNS or not np.array_equal(self.legal(trial), trial):
                return False
            runs += 1
            if fails := violates(trial):
                point = trial
            return fails

        for group, stretch in self._groups:
            for where in group.where.values():
                attempt(np.arange(self.size)[stretch][where], group.simplest[where])
        for _ in range(2):
            for group, stretch in self._groups:
                for index in range(group.size):
                    values = dict.fromkeys(group.simpler(point[stretch], index))
                    any(attempt(stretch.start + index, value) for value in values)
        return point


def parameter_axes(diagram: Diagram, params: Mapping[str, Any]) -> list[Axes]:
    """The axes of parameters and initial states with ranges."""
    boxes = {name: parameter_range(diagram, name, given) for name, given in params.items()}
    simplices = [
        SimplexAxes(name, boxes.pop(name), given)
        for name, given in params.items()
        if isinstance(given, Simplex)
    ]
    return [*simplices, Axes(boxes)]


def input_axes(inputs: Mapping[str, Driven], t_end: float, dt: float) -> list[Axes]:
    """The axes of driven inputs."""
    return [PiecesAxes(x) if x.pieces else WaveformAxes(x, t_end, dt) for x in inputs.values()]


def _levels(low: Array, high: Array, shape: tuple[int, ...], random: Generator) -> Array:
    shares = random.random(shape)
    shares = np.where(random.random(shape) < AT_END, np.round(shares), shares)
    return np.where(shares == 1, high, low + shares * (high - low))


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
