"""Large assignments as loops: expressions of the same pattern become one loop over memory.

The code then grows with the number of distinct patterns, not with the number of states. What does
not repeat is cut into short functions, as LLVM's time grows faster than a function's length.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Index, Module, Statement
from loopwright.compose.compiler.passes.shapes import ARITHMETIC, CONSTANT, LoopPlan, Pattern, Row

# The most operations in straight code. LLVM compiles longer code slowly.
MAX_UNROLLED = 400
# The most operations in a function that is worth inlining.
MAX_INLINED = 200
# What a loop counts as against those limits.
LOOP_COST = 20
# An evenly spaced run is worth its own loop from this length; others go through index tables.
MIN_RUN = 24
# With more runs than this, one loop through an index table is the shorter code.
MAX_RUNS = 12
# Fewer rows are written out, as a loop would cost more than it saves.
MIN_LOOP = 5
# The doubles in a vector register, to which loops are aligned.
VECTOR = 4
# A loop of only these touches no memory but its own items, so it may be marked parallel.
PLAIN = (*ARITHMETIC, "multiply_add", "constant", "load", "item")
# The counters of the outer and the inner loop.
ROW = "row"
COLUMN = "column"


def roll(module: Module) -> None:
    """Rewrite the module's functions, and choose those to inline."""
    roller = _Roller(module)
    for name in module.reachable():
        body = ir.rewritten(module.functions[name], roller.statement)
        module.functions[name] = body = roller.in_parts(body)
        calls = any(ir.callees(statement) for statement in ir.walk(body))
        if module.lanes == 1 and not calls and roller.cost(body) <= MAX_INLINED:
            module.inlined.add(name)


class _Roller:
    def __init__(self, module: Module) -> None:
        self._module, self._graph = module, module.graph

    def cost(self, body: list[Statement]) -> int:
        total = 0
        for statement in ir.walk(body):
            if isinstance(statement, ir.Assign):
                total += self._size(statement.stores, self._needed(statement.stores))
            else:
                total += LOOP_COST if isinstance(statement, ir.For) else 2
        return total

    def statement(self, statement: Statement) -> list[Statement]:
        if isinstance(statement, ir.If | ir.While) and isinstance(statement.condition, int):
            if len(self._graph.needed([statement.condition])) <= MIN_RUN:
                return [statement]
            test = self._graph.node("load", self._module.reserve("condition", 1))
            before = self.statement(ir.Assign([(test, statement.condition)]))
            again = before if isinstance(statement, ir.While) else []
            return [*before, replace(statement, condition=test, body=statement.body + again)]
        if not isinstance(statement, ir.Assign):
            return [statement]
        needed = self._needed(statement.stores)
        size = self._size(statement.stores, needed)
        if size < min(MIN_RUN, MAX_UNROLLED):
            return [statement]
        plan = LoopPlan(self._module, statement.stores, needed)
        regular = plan.rows_in_all >= MIN_RUN * plan.groups
        if size <= MAX_UNROLLED and not regular and not self._has_long_sum(needed):
            return [statement]
        loops = [loop for pattern, rows in plan.rows() for loop in self._loops(pattern, rows)]
        return self.in_parts(_fused(loops) if plan.independent else loops)

    def in_parts(self, body: list[Statement]) -> list[Statement]:
        """The same statements, as calls of short functions if they are long."""
        parts: list[list[Statement]] = [[]]
        length = 0
        for statement in body:
            cost = self.cost([statement])
            if parts[-1] and length + cost > 2 * max(MAX_UNROLLED, MAX_INLINED):
                parts.append([])
                length = 0
            parts[-1].append(statement)
            length += cost
        if len(parts) == 1:
            return body
        functions, calls = self._module.functions, list[Statement]()
        for part in parts:
            calls.append(ir.CallFunction(name := f"part{len(functions)}"))
            functions[name] = part
        return calls

    def _has_long_sum(self, nodes: list[int]) -> bool:
        return any(len(self._graph.operands(index)) >= 4 * MIN_RUN for index in nodes)

    def _needed(self, stores: list[tuple[int, int]]) -> list[int]:
        return self._graph.needed(ir.roots_of(self._graph, stores))

    def _size(self, stores: list[tuple[int, int]], needed: list[int]) -> int:
        operands = self._graph.operands
        return sum([(len(operands(index)) + 1) // 2 for index in needed]) + (len(stores) + 1) // 2

    def _loops(self, pattern: Pattern, rows: list[Row]) -> Iterator[Statement]:
        if isinstance(pattern[1], tuple) and pattern[1][0] == "dots":
            yield self._dots(pattern, rows)
            return
        width = _width(rows)
        for run in [rows] if width else _runs(rows):
            for part in [run] if len(run) >= MIN_LOOP else [[row] for row in run]:
                table = np.array(part).reshape(-1, width or 1, len(part[0]))
                columns = iter(table.transpose(2, 0, 1))
                place = self._expression(pattern[0], columns)
                assign = ir.Assign([(place, self._expression(pattern[1], columns))])
                loop: Statement = assign
                # The loop carries a dependence if it stores to a slot that every row loads.
                fixed = table[0, 0, (table == table[0, 0]).all(axis=(0, 1))]
                carries = len(part) > 1 and bool(np.isin(fixed, table[..., 0]).any())
                if width:
                    # The inner loop is too short to repay LLVM's run-time test for aliasing.
                    read = table[..., (table != table[..., :1]).any(axis=(0, 1))]
                    parallel = pattern[0][0] == "place" and not np.isin(read, table[..., 0]).any()
                    needed = self._needed(assign.stores)
                    parallel &= all(self._graph.nodes[index][0] in PLAIN for index in needed)
                    loop = ir.For(COLUMN, Index(0), Index(width), [loop], carries, parallel)
                if len(part) > 1:
                    loop = ir.For(ROW, Index(0), Index(len(table)), [loop], carries)
                yield loop

    def _dots(self, pattern: Pattern, rows: list[Row]) -> Statement:
        graph, table = self._graph, np.array(rows, dtype=int)
        total = graph.node("load", self._module.reserve("sum", 1))
        left, right = (self._leaf(pattern[1][1 + side], table[:, 1 + side :: 2]) for side in (0, 1))
        add = ir.Assign([(total, graph.node("multiply_add", left, right, total))])
        body: list[Statement] = [
            ir.Assign([(total, graph.constant(0.0))]),
            ir.For(COLUMN, Index(0), Index(table.shape[1] // 2), [add]),
            ir.Assign([(self._leaf(pattern[0], table[:, :1]), total)]),
        ]
        return ir.For(ROW, Index(0), Index(len(rows)), body)

    def _expression(self, pattern: Pattern, columns: Iterator[np.ndarray]) -> int:
        if isinstance(pattern, int):
            return pattern
        if pattern == CONSTANT or pattern[0] == "place":
            return self._leaf(pattern, next(columns))
        operation, *operands = pattern
        return self._graph.node(operation, *[self._expression(part, columns) for part in operands])

    def _leaf(self, pattern: Pattern, entries: np.ndarray) -> int:
        """The node for a place or a number that has these entries, by row and column."""
        graph = self._graph
        if pattern == CONSTANT:
            if (entries == entries.flat[0]).all():
                return int(entries.flat[0])
            table = graph.table([graph.constants[node] for node in entries.flat])
            index = _index(np.arange(entries.size).reshape(entries.shape))
            return graph.node("item", graph.nodes[table][1], index)
        array, terms = pattern[1]
        index = _index(entries) + Index(0, terms)
        if array == ir.MEMORY and not index.terms:
            return graph.node("load", index.offset)
        return graph.node("item", array, index)


def _index(entries: np.ndarray) -> Index:
    """The index that gives these entries in a loop over rows and one over columns."""
    across, down = entries[0] - entries[0, 0], entries[:, 0] - entries[0, 0]
    if not (entries == entries[:, :1] + across).all():
        flat = Index.of(ROW) * entries.shape[1] + Index.of(COLUMN)
        return Index.of(ir.IntegerItem(tuple(entries.ravel().tolist()), flat))
    index = Index(int(entries[0, 0]))
    for counter, offsets in ((ROW, down), (COLUMN, across)):
        strides = np.diff(offsets)
        if (strides == strides[:1]).all():
            index += Index.of(counter) * int(strides[:1].sum())
        else:
            index += Index.of(ir.IntegerItem(tuple(offsets.tolist()), Index.of(counter)))
    return index


def _fused(statements: list[Statement]) -> list[Statement]:
    """Loop fusion: independent loops of one length become one, and share their loads."""
    merged: list[Statement] = []
    by_length: dict[Index, list[tuple[int, int]]] = {}
    for statement in statements:
        match statement:
            case ir.For(body=[ir.Assign(stores)], carries=False) if statement.stop in by_length:
                by_length[statement.stop] += stores
                continue
            case ir.For(body=[ir.Assign(stores)], carries=False):
                by_length[statement.stop] = stores
        merged.append(statement)
    return merged


def _width(rows: list[Row]) -> int:
    """The length of an inner loop, if the rows are evenly spaced in it and in an outer one."""
    if len(rows) < 2 * MIN_RUN:
        return 0
    table = np.array(rows, dtype=int)
    bends = np.flatnonzero(np.diff(table, 2, axis=0).any(axis=1)) + 2
    # A few long runs are better as loops of their own, which can then be fused.
    if not bends.size or bends[0] < VECTOR or len(rows) % bends[0] or len(rows) <= 3 * bends[0]:
        return 0
    grid = table.reshape(-1, bends[0], table.shape[1])
    return int(bends[0]) if (grid - grid[:, :1] == grid[0] - grid[0, 0]).all() else 0


def _runs(rows: list[Row]) -> list[list[Row]]:
    """The rows in order, with each long and evenly spaced run on its own."""
    if len(rows) < MIN_RUN:
        return [rows]
    bends = np.flatnonzero(np.diff(rows, 2, axis=0).any(axis=1)) + 2
    runs, start, taken = [], 0, 0
    for stop in [*bends.tolist(), len(rows)]:
        if stop - start >= MIN_RUN:
            # A loop that stores to whole vectors needs no scalar ends.
            start += -rows[start][0] % VECTOR if rows[start + 1][0] == rows[start][0] + 1 else 0
            runs += [rows[taken:start], rows[start:stop]]
            start = taken = stop
        else:
            start = max(start, stop - 1)
    runs = [run for run in [*runs, rows[taken:]] if run]
    return [rows] if len(runs) > MAX_RUNS else runs
