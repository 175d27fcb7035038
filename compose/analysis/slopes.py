"""The Jacobian of one method at a point, and whether a linear model can trust it."""

from __future__ import annotations

import contextlib
import copy
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.model.equations import BoundCall
from loopwright.compose.model.node import Node
from loopwright.compose.support.differences import default_steps, differences, one_by_one
from loopwright.compose.tracing.numpy.symbols import Untraceable
from loopwright.compose.tracing.traced import Traced, trace

# A kink this near the point counts as at it.
RELATIVE_NUDGE, MIN_NUDGE = 1e-8, 1e-11

ROUNDINGS = frozenset(["floor", "ceil", "trunc", "rint"])
LIMITS = frozenset(["minimum", "maximum"])
DECISIONS = ROUNDINGS | {"sign", "less", "less_equal", "equal", "search", "search_below"}
CORNERS = DECISIONS | LIMITS | {"where", "gather", "absolute", "copysign", "fmod"}
ROOTS = frozenset(["sqrt", "cbrt", "hypot", "power"])


@dataclass(frozen=True)
class Doubt:
    """Why a slope may mislead. It is `blocked` if small changes do not pass at all."""

    text: str
    blocked: bool = False


class Method:
    """One call of a block, on its arguments and results laid end to end.

    Slopes are exact if the block can be traced, and differences if not.
    """

    def __init__(self, bound: BoundCall, node: Node, block: Block, arguments: list[Any]) -> None:
        self.bound, self._block = bound, block
        self._shapes = [np.shape(argument) for argument in arguments]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self._inputs = np.repeat([name in node.inputs for name in bound.call.reads], self._sizes)
        self._traced: Traced | None = None
        if block.traceable:
            with contextlib.suppress(Untraceable):
                self._traced = trace(lambda *a: (*bound.apply(block, [*a]),), *self._shapes)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        if self._traced is not None:
            return np.array(self._traced.evaluate([point]), dtype=float)
        parts = zip(np.split(point, np.cumsum(self._sizes)[:-1]), self._shapes, strict=True)
        values = self.bound.apply(self._block, [part.reshape(shape)[()] for part, shape in parts])
        return np.concatenate([np.ravel(value) for value in values])

    def slopes(self, point: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The derivatives of the results by these elements of the arguments."""
        if self._traced is not None:
            return np.asarray(self._traced.jacobian(point))[:, columns]

        def moved(elements: np.ndarray) -> np.ndarray:
            at = point.copy()
            at[columns] = elements
            return self(at)

        return differences(one_by_one(moved), point[columns])

    @cached_property
    def operations(self) -> set[str]:
        if self._traced is None:
            return set()
        graph = self._traced.graph
        return {graph.nodes[index][0] for index in graph.needed(self._traced.roots)}

    @cached_property
    def unrounded(self) -> Method:
        """The same method with its roundings left out."""
        return self._without(ROUNDINGS)

    @cached_property
    def unlimited(self) -> Method:
        """The same method with its limits left out, and its roundings if it quantises."""
        return self._without(LIMITS | ROUNDINGS if self.quantises else LIMITS)

    @cached_property
    def quantises(self) -> bool:
        """Whether a rounding stops a change from passing. One that wraps an angle does not."""
        if self.unrounded is self:
            return False
        columns = np.arange(sum(self._sizes))
        point = 0.6 + 0.1 * _direction(columns.size)
        return bool(np.any((self.slopes(point, columns) == 0) & self._passes(point, columns)))

    @property
    def reads_only_inputs(self) -> bool:
        if self._traced is None:
            return False
        graph = self._traced.graph
        leaves = [graph.nodes[index] for index in graph.needed(self._traced.roots)]
        return all(self._inputs[leaf[1]] for leaf in leaves if leaf[0] in ("load", "span"))

    def judged(
        self, point: np.ndarray, columns: np.ndarray, used: np.ndarray
    ) -> tuple[np.ndarray, Doubt | None]:
        """The slopes for a linear model, and any doubt about those of the results in `used`."""
        slopes = self.slopes(point, columns)
        if self._traced is None:
            return slopes, self._doubt_by_differences(point, columns, slopes, used)
        if self.operations.isdisjoint(CORNERS | ROOTS):
            return slopes, None
        if self.unrounded is not self:
            smooth = self.unrounded.slopes(point, columns)
            differs = self._passes(point, columns) & ~np.isclose(slopes, smooth, 1e-9, 0)
            if (differs & (slopes == 0))[used].any():
                text = "rounds its signal. The model takes the mean slope of the staircase"
                return np.where(differs & (slopes == 0), smooth, slopes), Doubt(text)
            if differs[used].any():
                return slopes, Doubt("rounds a value. The model takes that as constant")
        nudge = np.zeros_like(point)
        nudge[columns] = (RELATIVE_NUDGE * abs(point[columns]) + MIN_NUDGE) * _direction(
            columns.size
        )
        near = np.array([self.slopes(point + side * nudge / 8, columns) for side in (1, -1)])
        doubt = None
        if not np.allclose(near, slopes, rtol=1e-5, atol=0):
            far = np.array([self.slopes(point + side * nudge, columns) for side in (1, -1)])
            slopes, doubt = _at_corner(slopes, near, far, used)
        smooth_change = abs(near).sum(axis=0) @ abs(nudge[columns])
        doubt = _jump(self, point, nudge, smooth_change, used) or doubt
        still = (slopes == 0) & (near == 0).all(axis=0)
        return slopes, doubt or self._blockage(columns, still[used], used)

    def _passes(self, point: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return abs(self.unrounded.slopes(point, columns)) > 1e-12

    def _without(self, operations: frozenset[str]) -> Method:
        present = self.operations | (LIMITS if "where" in self.operations else set())
        if self._traced is None or present.isdisjoint(operations):
            return self
        graph = self._traced.graph
        new: dict[int, int] = {}
        # Of two values that limit each other, the signal is the one that an input moves most.
        ranks: dict[int, int] = defaultdict(int)
        for index in graph.needed(self._traced.roots):
            operation, *rest = graph.nodes[index]
            operands = [new[operand] for operand in graph.operands(index)]
            rivals = operands
            if operation == "where" and graph.nodes[operands[0]][0] in ("less", "less_equal"):
                compared = set(graph.operands(operands[0])) == set(operands[1:])
                operation, rivals = ("minimum", operands[1:]) if compared else (operation, rivals)
            if operation in operations and len({ranks[rival] for rival in rivals}) == len(rivals):
                new[index] = max(rivals, key=ranks.__getitem__)
                continue
            new[index] = graph.node(graph.nodes[index][0], *operands) if operands else index
            own = 1 + self._inputs[rest[0]] if operation == "load" else operation == "span"
            ranks[new[index]] = max([own, *(ranks[operand] for operand in operands)])
        method = Method.__new__(Method)
        vars(method).update({k: v for k, v in vars(self).items() if not hasattr(Method, k)})
        method._traced = traced = copy.copy(self._traced)
        for name in [name for name in vars(traced) if hasattr(Traced, name)]:
            delattr(traced, name)  # what was cached for the old roots
        traced.roots = [new[root] for root in traced.roots]
        return method

    @cached_property
    def _gated(self) -> list[tuple[frozenset[int], frozenset[int]]]:
        """For each result, the arguments that reach it through a limit, and through a decision."""
        assert self._traced is not None
        graph = self._traced.graph
        none: frozenset[int] = frozenset()
        found: dict[int, tuple[frozenset[int], ...]] = {}
        for index in graph.needed(self._traced.roots):
            operation, *rest = graph.nodes[index]
            inner = [found[operand] for operand in graph.operands(index)]
            plain, limited, decided = (none.union(*(sets[k] for sets in inner)) for k in range(3))
            if operation in ("load", "span"):
                plain = frozenset(rest if operation == "load" else graph.slots_of(index))
            elif operation in DECISIONS:
                plain, limited, decided = none, none, plain | limited | decided
            elif operation in LIMITS or operation in ("where", "gather"):
                plain, limited = none, plain | limited
            found[index] = plain, limited, decided
        return [(found[root][1], found[root][2]) for root in self._traced.roots]

    def _blockage(self, columns: np.ndarray, still: np.ndarray, used: np.ndarray) -> Doubt | None:
        gates = [gate for gate, wanted in zip(self._gated, used, strict=True) if wanted]
        limited, decided = (
            np.array([[c in gate[k] for c in columns] for gate in gates], bool).reshape(still.shape)
            for k in range(2)
        )
        where = "it is at a limit, in a dead zone or switched off"
        if (still.all(axis=1) & (limited | decided).any(axis=1)).any():
            return Doubt(f"passes no small change here: {where}", blocked=True)
        lost = columns[still.all(axis=0) & limited.any(axis=0) & self._inputs[columns]]
        if lost.size:
            name = np.repeat(self.bound.call.reads, self._sizes)[lost[0]]
            return Doubt(f"passes no small change of {name} here: {where}", blocked=True)
        return None

    def _doubt_by_differences(
        self, point: np.ndarray, columns: np.ndarray, slopes: np.ndarray, used: np.ndarray
    ) -> Doubt | None:
        if used.any() and not slopes[used].any():
            return Doubt("passes no small change here: it may be at a limit, or round", True)
        step = np.zeros_like(point)
        step[columns] = default_steps(point[columns]) * _direction(columns.size)
        change, middle = abs(slopes) @ abs(step[columns]), self(point)
        # A kink bends the result in proportion to the step, and a curve to its square.
        far, near = (abs(self(point + s) - 2 * middle + self(point - s)) for s in (step, step / 8))
        if np.any(((near > far / 20) & (far > 1e-3 * change + 1e-13 * abs(middle)))[used]):
            return Doubt("has a kink or a jump here. The model takes the mean of the two sides")
        return _jump(self, point, step, np.zeros_like(middle), used)


def _at_corner(
    slopes: np.ndarray, near: np.ndarray, far: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, Doubt | None]:
    """Judge the slopes by those on both sides. What curvature causes shrinks with the distance."""
    size = abs(near).max(axis=0)
    noise = 1e-5 * size + 1e-9 * np.nan_to_num(size).max(axis=1, keepdims=True)
    gap, mean, far_mean = abs(near[0] - near[1]), near.mean(axis=0), far.mean(axis=0)
    kinked = (gap > noise) & (gap > abs(far[0] - far[1]) / 2)
    # As with sign(u) · min(|u|, 1) at 0, the sides may agree with each other but not the point.
    off = ~kinked & ~(abs(mean - slopes) <= noise)
    slopes = np.where(off & (abs(mean - far_mean) < 0.01 * abs(mean)), mean, slopes)
    slopes = np.where(np.isnan(slopes) & (size <= abs(far).max(axis=0) / 2), 0.0, slopes)
    if (off & (abs(mean) > 1.5 * abs(far_mean)) & (abs(mean) > 2 * abs(slopes)))[used].any():
        return slopes, Doubt("has a slope here that grows without bound. The model leaves it out")
    for row, column in np.argwhere(kinked & used[:, None]):
        low, high = sorted(near[:, row, column])
        return slopes, Doubt(
            f"has a kink here, with the slopes {low + 0:.3g} and {high + 0:.3g} on its two sides. "
            f"The model takes {slopes[row, column] + 0:.3g}"
        )
    return slopes, None


def _jump(
    method: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    nudge: np.ndarray,
    smooth_change: np.ndarray,
    used: np.ndarray,
) -> Doubt | None:
    far, near = (abs(method(point + n) - method(point - n)) for n in (nudge, nudge / 8))
    jumps = (near > far / 2) & (near > 100 * smooth_change + 1e-9 * abs(method(point))) & used
    if jumps.any():
        return Doubt(f"jumps by {near[jumps].max():.3g} here. The model leaves that out")
    return None


def _direction(size: int) -> np.ndarray:
    """A direction with no simple ratio between its elements, so that it crosses every kink."""
    return 1 + 0.5 * np.sin(1.0 + np.arange(size) ** 2)
