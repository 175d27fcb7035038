"""An assignment as small expressions, grouped by their shape so that each group can be a loop."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Module
from loopwright.compose.tracing.graph.nodes import ARRAYS, LONG_DOT

# An expression is cut after this many operations, so that long ones have repeating parts.
MAX_FUSED = 8
ARITHMETIC = ("add", "subtract", "multiply", "negative")

# A shape is nested tuples of operations. Its leaves are (array, terms) for a place, CONSTANT for
# a number, and a node for what is the same in every row. A row has the result, then the leaves.
CONSTANT = "constant"
Row = list[Any]


class LoopPlan:
    """An assignment as small expressions, each with a place for its result, in a safe order."""

    def __init__(self, module: Module, stores: list[tuple[int, int]], needed: list[int]) -> None:
        self._module, self._graph = module, module.graph
        self._stores = stores
        self._kept = self._cut_points(needed)
        self._places: dict[int, tuple[Any, int]] = {}
        self._leaves: dict[int, list[int]] = {}
        depths: dict[int, int] = {}
        self._groups: dict[tuple[int, Any], list[int]] = {}
        for index in sorted(self._kept):
            leaves = self._leaves.setdefault(index, [])
            shape = self._shape(index, leaves, top=True)
            inner = [*leaves, *self._spills(shape)]
            depths[index] = depth = 1 + max([depths.get(leaf, 0) for leaf in inner], default=0)
            self._groups.setdefault((depth, shape), []).append(index)
        copied = any(value not in self._kept for _, value in stores)
        self.groups = len(self._groups) + copied
        self.rows_in_all = len(self._kept) + sum(value not in self._kept for _, value in stores)
        # Whether the rows may run in any order, which is known once they have been made.
        self.independent = max(depths.values(), default=1) == 1

    def _cut_points(self, needed: list[int]) -> set[int]:
        """The nodes that get a place in memory."""
        graph = self._graph
        uses = Counter([operand for index in needed for operand in graph.operands(index)])
        kept = set(ir.roots_of(graph, self._stores))
        sizes: dict[int, int] = {}
        for index in needed:
            if not (operands := graph.operands(index)):
                continue
            sizes[index] = 1 + sum([sizes.get(o, 0) for o in operands if o not in kept])
            if graph.nodes[index][0] == "array" or self._is_long_dot(index):
                kept.update(operands)
                kept.add(index)
            elif sizes[index] >= MAX_FUSED or (
                uses[index] > 1 and not self._is_cheap(index, uses, sizes)
            ):
                kept.add(index)
        return {index for index in kept if index in sizes}

    def _is_cheap(self, index: int, uses: Mapping[int, int], sizes: Mapping[int, int]) -> bool:
        """Whether working a node out twice costs less than storing it."""
        graph = self._graph
        kinds = [graph.nodes[node][0] for node in (index, *graph.operands(index)) if node in sizes]
        return uses[index] == 2 and sizes[index] <= 2 and all(kind in ARITHMETIC for kind in kinds)

    def _is_long_dot(self, index: int) -> bool:
        node = self._graph.nodes[index]
        return node[0] == "dot" and len(node) > 2 * LONG_DOT

    def _shape(self, index: int, leaves: list[int], top: bool = False) -> Any:
        kind, *rest = self._graph.nodes[index]
        if kind == "array" and top:
            leaves += rest
            return "spill", index
        if kind in ARRAYS or kind == "count":
            return index
        if top or (index not in self._kept and self._graph.operands(index)):
            parts = [self._shape(operand, leaves) for operand in rest]
            if self._is_long_dot(index) and len(set(parts[::2])) == len(set(parts[1::2])) == 1:
                return "dots", parts[0], parts[1], len(parts)
            return kind, *parts
        leaves.append(index)
        if kind == "constant":
            return CONSTANT
        return "place", (rest[0], rest[1].terms) if kind == "item" else (ir.MEMORY, ())

    def _spills(self, shape: Any) -> Iterator[int]:
        if isinstance(shape, int):
            yield shape
        elif shape != CONSTANT and shape[0] not in ("place", "dots", "spill"):
            for part in shape[1:]:
                yield from self._spills(part)

    def rows(self) -> Iterator[tuple[Any, list[Row]]]:
        """Each (place, expression) shape with its rows. Rows of one shape run in their order."""
        pairs = self._rows()
        for shape, group in itertools.groupby(pairs, key=lambda pair: pair[0]):
            yield shape, [row for _, row in group]

    def _rows(self) -> Iterator[tuple[Any, Row]]:
        graph, module = self._graph, self._module
        direct = self._direct()
        spans: dict[int, int] = {}
        for (_, shape), members in sorted(self._groups.items(), key=lambda group: group[0][0]):
            if shape[0] == "spill":
                items = self._leaves[shape[1]]
                first = module.reserve("array", len(items))
                spans[shape[1]] = graph.node("span", first, len(items), 1)
                yield from self._copies(
                    [(graph.node("load", first + i), n) for i, n in enumerate(items)]
                )
                continue
            if all(member in direct for member in members):
                members.sort(key=lambda member: self._entry(direct[member])[1])
            else:
                first = module.reserve("work", len(members))
                direct |= {m: graph.node("load", first + i) for i, m in enumerate(members)}
            shape = _with_spans(shape, spans) if spans else shape
            for member in members:
                self._places[member] = place, offset = self._entry(direct[member])
                yield (place, shape), [offset, *[self._entry(n)[1] for n in self._leaves[member]]]
        late = [(place, value) for place, value in self._stores if direct.get(value) != place]
        targets = {place for place, _ in self._stores}
        self.independent &= all(
            value not in self._kept and value not in targets for _, value in late
        )
        self.independent &= not self._read.intersection(place for place, _ in late)
        early = list(dict.fromkeys(value for _, value in late if value in targets))
        first = module.reserve("work", len(early))
        spare = {value: graph.node("load", first + i) for i, value in enumerate(early)}
        yield from self._copies([(place, value) for value, place in spare.items()])
        yield from self._copies([(place, spare.get(value, value)) for place, value in late])

    def _direct(self) -> dict[int, int]:
        """The results that can go straight to their place, as nothing else reads it."""
        graph = self._graph
        readers: dict[int, set[int]] = {}
        for index, leaves in self._leaves.items():
            for leaf in leaves:
                readers.setdefault(leaf, set()).add(index)
        self._read = set(readers)
        for _, value in self._stores:
            readers.setdefault(value, set()).add(-1)
        spans = {
            n
            for _, shape in self._groups
            for n in self._spills(shape)
            if graph.nodes[n][0] == "span"
        }
        ranges = [graph.slots_of(span) for span in spans]
        self.independent &= not spans
        return {
            value: place
            for place, value in self._stores
            if value in self._kept
            and readers.get(place, {value}) == {value}
            and graph.nodes[place][0] != "at"
            and not (graph.nodes[place][0] == "item" and len(readers[value]) > 1)
            and not any(graph.nodes[place][1] in slots for slots in ranges)
        }

    def _entry(self, index: int) -> tuple[Any, int]:
        """The shape of a leaf or a finished result, and its entry in a row."""
        if index in self._places:
            return self._places[index]
        kind, *rest = self._graph.nodes[index]
        if kind == "constant":
            return CONSTANT, index
        if kind == "load":
            return ("place", (ir.MEMORY, ())), rest[0]
        return ("place", (rest[0], rest[1].terms)), rest[1].offset

    def _copies(self, stores: list[tuple[int, int]]) -> list[tuple[Any, Row]]:
        by_shape: dict[Any, list[Row]] = {}
        for place, value in stores:
            node = self._graph.nodes[place]
            target, offset = self._entry(node[1] if node[0] == "at" else place)
            target = ("at", target) if node[0] == "at" else target
            if self._graph.nodes[value][0] == "count":
                by_shape.setdefault((target, value), []).append([offset])
            else:
                source, entry = self._entry(value)
                by_shape.setdefault((target, source), []).append([offset, entry])
        return [(shape, row) for shape, rows in by_shape.items() for row in sorted(rows)]


def _with_spans(shape: Any, spans: dict[int, int]) -> Any:
    if isinstance(shape, int):
        return spans.get(shape, shape)
    if shape == CONSTANT or shape[0] in ("place", "dots"):
        return shape
    return shape[0], *[_with_spans(part, spans) for part in shape[1:]]
