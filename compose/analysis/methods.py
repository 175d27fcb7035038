"""One method of a block as a function of a flat vector, with its Jacobian."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import runs_user_code
from loopwright.compose.core.ports import Shape
from loopwright.compose.model.effects import warn_of_calls
from loopwright.compose.model.equations import BoundCall
from loopwright.compose.model.node import Node
from loopwright.compose.support.arrays import Array, Indices, Mask
from loopwright.compose.support.differences import differences, one_by_one
from loopwright.compose.tracing.agreement import agrees
from loopwright.compose.tracing.graph.derivatives import differentiate
from loopwright.compose.tracing.graph.nodes import OPERATIONS, Graph
from loopwright.compose.tracing.numpy.symbols import Untraceable
from loopwright.compose.tracing.paths import SideEffect
from loopwright.compose.tracing.traced import trace

ROUNDINGS = frozenset(["floor", "ceil", "trunc", "rint"])
LIMITS = frozenset(["minimum", "maximum"])
# Operations whose result is piecewise constant.
DECISIONS = ROUNDINGS | {"sign", "less", "less_equal", "equal", "search", "search_below"}
# A trace is checked this far, as a share of each argument, from where its slopes are taken.
NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class BlockMethod:
    """One call of a block, on its arguments and results laid end to end.

    If the block can be traced, `roots` are its results in `graph`, and the Jacobian is exact.
    If not, the graph is empty, and the Jacobian comes from finite differences. A trace of the
    user's code `is_checked` against that code wherever it is used, and dropped if they differ.
    """

    bound: BoundCall
    block: Block
    shapes: list[Shape]
    # For each element of the arguments: the name of its signal, and whether that is an input.
    names: list[str]
    is_input: Mask
    graph: Graph
    roots: list[int]
    is_checked: bool = False

    @classmethod
    def of(cls, bound: BoundCall, node: Node, block: Block, shapes: list[Shape]) -> BlockMethod:
        graph, roots = Graph(), []
        if block.traceable and not node.keeps_state:
            try:
                traced = trace(lambda *arguments: (*bound.apply(block, [*arguments]),), *shapes)
                graph, roots = traced.graph, traced.roots
            except Untraceable as error:
                node.note(error if isinstance(error, SideEffect) else None)
        warn_of_calls([node], "an analysis calls it on trial values")
        named = zip(bound.call.reads, shapes, strict=True)
        names = [name for name, shape in named for _ in range(math.prod(shape))]
        is_input = np.array([name in node.inputs for name in names], dtype=bool)
        return cls(bound, block, shapes, names, is_input, graph, roots, runs_user_code(block))

    @property
    def is_traced(self) -> bool:
        return bool(self.roots)

    def __call__(self, point: Array) -> Array:
        self._check(point)
        return self._evaluate(self.roots, point) if self.is_traced else self._in_python(point)

    def _check(self, point: Array) -> None:
        if not (self.is_checked and self.is_traced):
            return
        with np.errstate(all="ignore"):
            try:
                real = self._in_python(point).tolist()
            except Exception:
                real = None
            traced = self._evaluate(self.roots, point).tolist()
            if not agrees(real, traced, self.graph, self.roots, point):
                self.roots.clear()
                for name, member in vars(BlockMethod).items():
                    if isinstance(member, cached_property):
                        vars(self).pop(name, None)

    def _in_python(self, point: Array) -> Array:
        values = self.bound.apply(self.block, unflattened(point, self.shapes))
        return np.concatenate([np.ravel(value) for value in values])

    def jacobian(self, point: Array, columns: Indices) -> Array:
        """The derivatives of the results by these elements of the arguments."""
        if self.is_checked:
            # Equal values at the point itself say nothing of the slopes.
            nudge = NUDGE * np.maximum(abs(point), 1.0) * generic_direction(point.size)
            self._check(point + nudge)
            self._check(point - nudge)
        if self.is_traced:
            with np.errstate(all="ignore"):
                whole = self._evaluate(self._derivatives, point)
            return whole.reshape(len(self.roots), len(point))[:, columns]

        def moved(elements: Array) -> Array:
            at = point.copy()
            at[columns] = elements
            return self(at)

        return differences(one_by_one(moved), point[columns])

    def _evaluate(self, roots: list[int], point: Array) -> Array:
        return np.array(self.graph.evaluate(roots, list(point), OPERATIONS), dtype=float)

    @cached_property
    def _derivatives(self) -> list[int]:
        rows = differentiate(self.graph, self.roots, len(self.names))
        return [node for row in rows for node in row]

    @cached_property
    def operations(self) -> set[str]:
        return {self.graph.nodes[index][0] for index in self.graph.needed(self.roots)}

    @cached_property
    def unrounded(self) -> BlockMethod:
        """The same method with its roundings left out."""
        return self._without(ROUNDINGS)

    @cached_property
    def unlimited(self) -> BlockMethod:
        """The same method with its limits left out, and its roundings if it quantises."""
        return self._without(LIMITS | ROUNDINGS if self.quantises else LIMITS)

    @cached_property
    def quantises(self) -> bool:
        """Whether a rounding stops a change from passing. One that wraps an angle does not."""
        if self.unrounded is self:
            return False
        columns = np.arange(len(self.names))
        point = 0.6 + 0.1 * generic_direction(columns.size)
        flat = self.jacobian(point, columns) == 0
        return bool(np.any(flat & self.passes_unrounded(point, columns)))

    def passes_unrounded(self, point: Array, columns: Indices) -> Mask:
        """Which entries of the Jacobian are not zero once the roundings are left out."""
        return abs(self.unrounded.jacobian(point, columns)) > 1e-12

    @property
    def reads_only_inputs(self) -> bool:
        slots = list(self.graph.slots_read(self.roots))
        return self.is_traced and bool(self.is_input[slots].all())

    @cached_property
    def gated(self) -> list[tuple[frozenset[int], frozenset[int]]]:
        """For each result, the arguments that reach it through a limit, and through a decision."""
        graph = self.graph
        none: frozenset[int] = frozenset()
        found: dict[int, tuple[frozenset[int], ...]] = {}
        for index in graph.needed(self.roots):
            operation = graph.nodes[index][0]
            inner = [found[operand] for operand in graph.operands(index)]
            plain, limited, decided = (none.union(*(sets[k] for sets in inner)) for k in range(3))
            if operation in ("load", "span"):
                plain = frozenset(graph.slots_of(index))
            elif operation in DECISIONS:
                plain, limited, decided = none, none, plain | limited | decided
            elif operation in LIMITS or operation in ("where", "gather"):
                plain, limited = none, plain | limited
            found[index] = plain, limited, decided
        return [(found[root][1], found[root][2]) for root in self.roots]

    def _without(self, operations: frozenset[str]) -> BlockMethod:
        """The method with each of these operations replaced by the operand that is its signal."""
        present = self.operations | (LIMITS if "where" in self.operations else set())
        if present.isdisjoint(operations):
            return self
        graph = self.graph
        new: dict[int, int] = {}
        # The signal is the operand of highest rank: 2 if it reads an input, 1 a state, else 0.
        ranks: dict[int, int] = defaultdict(int)
        for index in graph.needed(self.roots):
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
            own = 1 + self.is_input[rest[0]] if operation == "load" else operation == "span"
            ranks[new[index]] = max([own, *(ranks[operand] for operand in operands)])
        return replace(self, roots=[new[root] for root in self.roots], is_checked=False)


def unflattened(vector: Array, shapes: list[Shape]) -> list[Array]:
    """A vector cut into values of these shapes."""
    parts = np.split(vector, np.cumsum([*map(math.prod, shapes)], dtype=int)[:-1])
    return [part.reshape(shape)[()] for part, shape in zip(parts, shapes, strict=True)]


def generic_direction(size: int) -> Array:
    """A direction with no simple ratio between its elements, so that it crosses every kink."""
    return 1 + 0.5 * np.sin(1.0 + np.arange(size) ** 2)
