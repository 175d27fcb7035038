"""Large graphs as loops: equal operations at equal depth become one loop over memory.

The code then grows with the number of distinct operations, not with the number of states.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from loopwright.compose.compiler.assembly import Index, IRBuilder
from loopwright.compose.compiler.operations import emit
from loopwright.compose.tracing.graph import Graph

# An evenly spaced run is worth its own loop from this length; others go through index tables.
MIN_RUN = 24


class Roller:
    """`constants` maps the slots that must be filled before a run to their values."""

    def __init__(self, a: IRBuilder, graph: Graph, reserve: Callable[[int], int]) -> None:
        self._a, self._graph, self._reserve = a, graph, reserve
        self._constant_slots: dict[int, int] = {}
        self.constants: dict[int, float] = {}

    def emit(self, stores: list[tuple[int, int]], needed: list[int]) -> None:
        graph = self._graph
        slots = {
            index: self._constant(index) if index in graph.constants else graph.nodes[index][1]
            for index in needed
            if not graph.operands(index)
        }
        targets = {slot for slot, _ in stores}
        overlap = not targets.isdisjoint(slots.values())
        # A result is computed in its final place, unless the section also reads such places.
        direct = {} if overlap else {node: slot for slot, node in stores}
        for operation, members in groups_of(graph, needed):
            if all(member in direct for member in members):
                slots.update((member, direct[member]) for member in members)
            else:
                first = self._reserve(len(members))
                slots.update((member, first + i) for i, member in enumerate(members))
            rows = [[slots[m], *(slots[o] for o in graph.operands(m))] for m in members]
            (self._dots if operation == "dot" else self._loops)(operation, np.array(rows))
        copies = np.array([(slot, slots[n]) for slot, n in stores if slots[n] != slot], dtype=int)
        if overlap and len(copies):
            spare = self._reserve(len(copies)) + np.arange(len(copies))
            self._loops("copy", np.column_stack([spare, copies[:, 1]]))
            copies[:, 1] = spare
        if len(copies):
            self._loops("copy", copies)

    def _constant(self, index: int) -> int:
        if index not in self._constant_slots:
            slot = self._constant_slots[index] = self._reserve(1)
            self.constants[slot] = self._graph.constants[index]
        return self._constant_slots[index]

    def _loops(self, operation: str, rows: np.ndarray) -> None:
        """Each row holds the slot of a result, then those of its operands."""
        a = self._a
        for part in _runs(rows):
            for i in a.each(len(part), unrolled=1):
                target, *sources = (self._slot(column, i) for column in part.T)
                a.store(target, emit(a, operation, [a.load(source) for source in sources]))

    def _dots(self, _: str, rows: np.ndarray) -> None:
        a = self._a
        sides = rows[:, 1::2], rows[:, 2::2]
        with a.count(len(rows)) as i:
            total = a.variable(a.real, a.number(0))
            with a.count(sides[0].shape[1]) as j:
                left, right = (a.load(self._slot_in_matrix(side, i, j)) for side in sides)
                product = a.arithmetic("fmul contract", left, right)
                a.store(0, a.arithmetic("fadd reassoc contract", a.load(0, total), product), total)
            a.store(self._slot(rows[:, 0], i), a.load(0, total))

    def _slot(self, column: np.ndarray, index: Index) -> Index:
        a, strides = self._a, np.diff(column)
        if not strides.size or (strides == strides[0]).all():
            return a.offset(int(column[0]), index, int(strides[0]) if strides.size else 0)
        return a.let(f"sext i32 {a.load(index, a.table(column.tolist()), 'i32')} to i64")

    def _slot_in_matrix(self, slots: np.ndarray, row: Index, column: Index) -> Index:
        offsets = slots - slots[:, :1]
        if (offsets == offsets[0]).all():
            start = self._slot(slots[:, 0] - slots[0, 0], row)
            return self._a.offset(start, self._slot(slots[0], column))
        return self._slot(slots.ravel(), self._a.offset(column, row, slots.shape[1]))


def groups_of(graph: Graph, needed: list[int]) -> list[tuple[str, list[int]]]:
    """The nodes of each operation at each depth, shallowest first."""
    depths: dict[int, int] = {}
    groups: dict[tuple[int, str, int], list[int]] = {}
    for index in needed:
        operands = graph.operands(index)
        depths[index] = 1 + max((depths[operand] for operand in operands), default=-1)
        if operands:
            key = depths[index], graph.nodes[index][0], len(operands)
            groups.setdefault(key, []).append(index)
    return [(operation, members) for (_, operation, _), members in sorted(groups.items())]


def _runs(rows: np.ndarray) -> list[np.ndarray]:
    """The long, evenly spaced runs of rows, and then all the other rows together."""
    if len(rows) < MIN_RUN:
        return [rows]
    bends = np.flatnonzero(np.diff(rows, 2, axis=0).any(axis=1)) + 2
    runs, rest, start = [], [], 0
    for stop in [*bends.tolist(), len(rows)]:
        if stop - start >= MIN_RUN:
            runs.append(rows[start:stop])
            start = stop
        elif stop - 1 > start:
            rest.append(rows[start : stop - 1])
            start = stop - 1
    rest.append(rows[start:])
    if len(runs) > 8:
        return [rows]
    return [part for part in (*runs, np.concatenate(rest)) if len(part)]
