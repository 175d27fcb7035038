"""An assignment as small expressions, grouped by their pattern so that each group can be a loop."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Module
from loopwright.compose.tracing.graph.nodes import ARRAYS, LONG_DOT

# An expression is cut after this many operations, so that long ones have repeating parts.
MAX_FUSED = 8
# The operations that are cheap enough to compute twice.
ARITHMETIC = ("add", "subtract", "multiply", "negative")

# A pattern is an expression with its leaves left open, as nested tuples (operation, *operands).
# A leaf is ("place", (array, terms)) for a place in memory, CONSTANT for a number, or a node that
# is the same in every row. ("dots", left, right, count) is a long sum of products, and
# ("spill", node) an array whose items must be stored. The tuples are too varied for a closer type.
Pattern: TypeAlias = Any
CONSTANT = "constant"
# What fills a pattern once: the slot of the result, and then a slot or a constant for each leaf.
Row = list[int]


class LoopPlan:
    """An assignment as small expressions, each with a place for its result, in a safe order."""

    def __init__(self, module: Module, stores: list[tuple[int, int]], needed: list[int]) -> None:
        self._module, self._graph = module, module.graph
        self._stores = stores
        self._kept = self._cut_points(needed)
        self._places: dict[int, tuple[Pattern, int]] = {}
        self._leaves: dict[int, list[int]] = {}
        depths: dict[int, int] = {}
        self._groups: dict[tuple[int, Pattern], list[int]] = {}
        for index in sorted(self._kept):
            leaves = self._leaves.setdefault(index, [])
            pattern = self._pattern(index, leaves, top=True)
            inner = [*leaves, *self._spills(pattern)]
            depths[index] = depth = 1 + max([depths.get(leaf, 0) for leaf in inner], default=0)
            self._groups.setdefault((depth, pattern), []).append(index)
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
                continue
            is_shared = uses[index] > 1 and not self._is_cheap(index, uses, sizes)
            if is_shared or sizes[index] >= MAX_FUSED:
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

    def _pattern(self, index: int, leaves: list[int], top: bool = False) -> Pattern:
        kind, *rest = self._graph.nodes[index]
        if kind == "array" and top:
            leaves += rest
            return "spill", index
        if kind in ARRAYS or kind == "count":
            return index
        if top or (index not in self._kept and self._graph.operands(index)):
            parts = [self._pattern(operand, leaves) for operand in rest]
            if self._is_long_dot(index) and len(set(parts[::2])) == len(set(parts[1::2])) == 1:
                return "dots", parts[0], parts[1], len(parts)
            return kind, *parts
        leaves.append(index)
        if kind == "constant":
            return CONSTANT
        return "place", (rest[0], rest[1].terms) if kind == "item" else (ir.MEMORY, ())

    def _spills(self, pattern: Pattern) -> Iterator[int]:
        if isinstance(pattern, int):
            yield pattern
        elif pattern != CONSTANT and pattern[0] not in ("place", "dots", "spill"):
            for part in pattern[1:]:
                yield from self._spills(part)

    def rows(self) -> Iterator[tuple[Pattern, list[Row]]]:
        """Each (place, expression) pattern with its rows, which must run in their order."""
        pairs = self._rows()
        for pattern, group in itertools.groupby(pairs, key=lambda pair: pair[0]):
            yield pattern, [row for _, row in group]

    def _rows(self) -> Iterator[tuple[Pattern, Row]]:
        graph, module = self._graph, self._module
        direct = self._direct()
        spans: dict[int, int] = {}
        for (_, pattern), members in sorted(self._groups.items(), key=lambda group: group[0][0]):
            if pattern[0] == "spill":
                items = self._leaves[pattern[1]]
                first = module.reserve("array", len(items))
                spans[pattern[1]] = graph.node("span", first, len(items), 1)
                stores = [(graph.node("load", slot), n) for slot, n in enumerate(items, first)]
                yield from self._copies(stores)
                continue
            if all(member in direct for member in members):
                members.sort(key=lambda member: self._entry(direct[member])[1])
            else:
                first = module.reserve("work", len(members))
                direct |= {m: graph.node("load", first + i) for i, m in enumerate(members)}
            pattern = _with_spans(pattern, spans) if spans else pattern
            for member in members:
                self._places[member] = place, offset = self._entry(direct[member])
                yield (place, pattern), [offset, *[self._entry(n)[1] for n in self._leaves[member]]]
        # The other results are copied last. One that is itself a target is first put aside.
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
            for _, pattern in self._groups
            for n in self._spills(pattern)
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

    def _entry(self, index: int) -> tuple[Pattern, int]:
        """The pattern of a leaf or a finished result, and its entry in a row."""
        if index in self._places:
            return self._places[index]
        kind, *rest = self._graph.nodes[index]
        if kind == "constant":
            return CONSTANT, index
        if kind == "load":
            return ("place", (ir.MEMORY, ())), rest[0]
        return ("place", (rest[0], rest[1].terms)), rest[1].offset

    def _copies(self, stores: list[tuple[int, int]]) -> list[tuple[Pattern, Row]]:
        by_pattern: dict[Pattern, list[Row]] = {}
        for place, value in stores:
            node = self._graph.nodes[place]
            target, offset = self._entry(node[1] if node[0] == "at" else place)
            target = ("at", target) if node[0] == "at" else target
            if self._graph.nodes[value][0] == "count":
                by_pattern.setdefault((target, value), []).append([offset])
            else:
                source, entry = self._entry(value)
                by_pattern.setdefault((target, source), []).append([offset, entry])
        return [(pattern, row) for pattern, rows in by_pattern.items() for row in sorted(rows)]


def _with_spans(pattern: Pattern, spans: dict[int, int]) -> Pattern:
    if isinstance(pattern, int):
        return spans.get(pattern, pattern)
    if pattern == CONSTANT or pattern[0] in ("place", "dots"):
        return pattern
    return pattern[0], *[_with_spans(part, spans) for part in pattern[1:]]
