"""Each function of a module as an LLVM function."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Index, Module, Statement
from loopwright.compose.compiler.llvm.assembly import Integer
from loopwright.compose.compiler.llvm.instructions import Instructions, StridedArray
from loopwright.compose.compiler.llvm.machine import vector_width
from loopwright.compose.compiler.passes.fission import SLOW
from loopwright.compose.tracing.graph.operations import TABLE

# What a call-back returns when it succeeds. An interrupted one returns something else.
CALLBACK_OK = 0x5AFE
# The counter that holds the address of the call-back.
PYTHON = "python"
# An assignment with fewer nodes is written out for each vector of lanes, and not looped over them.
MIN_LOOPED = 16
# After this many stores at once, what was loaded for them is cheaper to load again than to keep.
MIN_FENCED = 7


class LLVMRenderer:
    """`text` is the assembly. Each function takes the memory and an array of integers.

    `counters` gives the place in that array of each counter, of the address of each named array,
    and of the address of the call-back, `PYTHON`. A function returns 0, or the status of an exit.
    """

    def __init__(self, module: Module) -> None:
        self.counters: dict[str, int] = {}
        self._module, self._graph = module, module.graph
        self._a = a = Instructions(min(module.lanes, vector_width()))
        # The first lane of the vector in hand, and the memory as seen from that lane.
        self._lane: Integer = 0
        self._lane_memory = "%m"
        self._locals: dict[str, str] = {}
        self._hints: dict[int, int] = {}
        self._exits: set[str] = set()
        self._cold = False
        self._loaded: dict[int, str] = {}
        for name in module.reachable():
            self._function = name
            linkage = "" if name in module.entries else "internal "
            with a.function(f"{linkage}i64 @{self._symbol(name)}(ptr noalias %m, ptr noalias %c)"):
                self._block(module.functions[name])
                a.do("ret i64 0")
        self.text = a.text()

    def _symbol(self, function: str) -> str:
        # The prefix keeps a function apart from the C library's.
        return function if function in self._module.entries else f"ir.{function}"

    def _block(self, body: list[Statement]) -> None:
        a = self._a
        for statement in body:
            match statement:
                case ir.Assign(stores):
                    for _ in self._vectors(self._size(stores)):
                        self._assign(stores)
                    if len(stores) >= MIN_FENCED:
                        a.fence()
                case ir.Set(target, value):
                    a.store(self._index(value), self._integer_at(target), "i64")
                case ir.If(condition, inner):
                    with a.when(self._holds(condition)):
                        self._block(inner)
                case ir.While(condition, inner):
                    with a.forever() as done:
                        a.break_unless(self._holds(condition), done)
                        self._block(inner)
                case ir.For(body=[ir.Assign(stores)]):
                    for _ in self._vectors(math.inf):
                        self._simple_for(statement, stores)
                case ir.For():
                    with self._counting(statement):
                        self._block(statement.body)
                case ir.CallFunction(function):
                    self._call(function)
                case ir.CallIndexed(index, functions):
                    self._switch(index, functions)
                case ir.CallPython(number):
                    status = a.let(f"call i64 {self._pointer(PYTHON)}(ptr %m, i64 {number})")
                    with a.when(a.let(f"icmp ne i64 {status}, {CALLBACK_OK}")):
                        self._exit(ir.CALLBACK_FAILED)
                case ir.Prefetch(array, index, count):
                    a.prefetch(self._pointer(array), self._index(index), count)
                case ir.Exit(status):
                    self._exit(status)
                case ir.Passive(inner):
                    outer, self._cold = self._cold, True
                    self._block(inner)
                    self._cold = outer

    def _exit(self, status: Integer) -> None:
        self._exits.add(self._function)
        self._a.leave("i64", status)

    def _call(self, function: str) -> None:
        a = self._a
        inlined = function in self._module.inlined and not self._cold
        inline = "alwaysinline" if inlined else "noinline"
        status = a.let(f"call i64 @{self._symbol(function)}(ptr %m, ptr %c) {inline}")
        if function in self._exits:
            with a.when(a.let(f"icmp ne i64 {status}, 0")):
                self._exit(status)

    def _switch(self, index: Index, functions: list[str]) -> None:
        a = self._a
        after, *labels = (a.fresh() for _ in range(len(functions) + 1))
        cases = " ".join(f"i64 {number}, label %{label}" for number, label in enumerate(labels))
        a.do(f"switch i64 {self._index(index)}, label %{after} [{cases}]")
        for label, function in zip(labels, functions, strict=True):
            a.do(f"{label}:")
            self._call(function)
            a.do(f"br label %{after}")
        a.do(f"{after}:")

    def _size(self, stores: list[tuple[int, int]]) -> int:
        graph = self._graph
        needed = graph.needed(ir.roots_of(graph, stores)) if self._module.lanes > 1 else ()
        return sum(MIN_LOOPED if graph.nodes[index][0] in SLOW else 1 for index in needed)

    def _vectors(self, size: float) -> Iterator[None]:
        """Go through the lanes a vector at a time. All at once, they would not fit in registers."""
        a, lanes = self._a, self._module.lanes
        if lanes == a.lanes or size < MIN_LOOPED:
            for self._lane in range(0, lanes, a.lanes):
                yield
        else:
            with a.count(lanes // a.lanes) as vector:
                self._lane = a.offset(0, vector, a.lanes)
                self._lane_memory = a.address("%m", self._lane, "double")
                yield

    @contextmanager
    def _counting(self, loop: ir.For) -> Iterator[None]:
        stop, start = self._index(loop.stop), self._index(loop.start)
        with self._a.count(stop, start, loop.parallel) as counter:
            self._locals[loop.counter] = counter
            yield
        del self._locals[loop.counter]

    def _simple_for(self, loop: ir.For, stores: list[tuple[int, int]]) -> None:
        a, graph = self._a, self._graph
        if not loop.carries:
            # Load the invariants first: LLVM cannot prove them so, and would not vectorise.
            places = {place for place, _ in stores}
            leaves = graph.needed(ir.roots_of(graph, stores))
            fixed = [n for n in leaves if graph.nodes[n][0] == "load" and n not in places]
            self._loaded = dict(zip(fixed, self._values(fixed), strict=True))
        (place, value), *others = stores
        operation, *operands = graph.nodes[value]
        accumulates = operation == "multiply_add" and operands[2] == place
        if others or not accumulates or graph.nodes[place][0] != "load":
            with self._counting(loop):
                self._assign(stores)
        else:
            # A sum of products is kept in a register, and may be reassociated to use vectors.
            total = a.variable(a.real, a.load(self._address(place)))
            with self._counting(loop):
                product = a.arithmetic("fmul contract", *self._values(operands[:2]))
                a.store(a.arithmetic("fadd reassoc contract", a.load(total), product), total)
            a.store(a.load(total), self._address(place))
        self._loaded = {}

    def _holds(self, condition: ir.Condition) -> str:
        a = self._a
        if isinstance(condition, Index):
            return a.let(f"icmp sgt i64 {self._index(condition)}, 0")
        if isinstance(condition, ir.Multiple):
            rest = a.let(f"urem i64 {self._index(condition.index)}, {condition.period}")
            return a.let(f"icmp eq i64 {rest}, 0")
        bits = [a.truth(self._values([condition])[0]) for _ in self._vectors(0)]
        return a.any(functools.reduce(lambda x, y: a.let(f"or {a.bit} {x}, {y}"), bits))

    def _counter(self, name: str) -> str:
        return self._a.address("%c", self.counters.setdefault(name, len(self.counters)), "i64")

    def _pointer(self, array: str) -> str:
        return "%m" if array == ir.MEMORY else self._a.load(self._counter(array), "ptr")

    def _integer_at(self, source: str | ir.IntegerItem) -> str:
        if isinstance(source, str):
            return self._counter(source)
        assert isinstance(source.array, str)
        return self._a.address(self._pointer(source.array), self._index(source.index), "i64")

    def _index(self, index: Index) -> Integer:
        a = self._a
        total: Integer = index.offset
        for source, multiple in index.terms:
            if isinstance(source, ir.IntegerItem) and not isinstance(source.array, str):
                table = a.data(np.array(source.array, dtype=np.int32).tobytes())
                entry = a.load(a.address(table, self._index(source.index), "i32"), "i32")
                value = a.let(f"sext i32 {entry} to i64")
            elif source in self._locals:
                value = self._locals[source]
            else:
                value = a.load(self._integer_at(source), "i64")
            total = a.offset(total, value, multiple)
        return total

    def _address(self, place: int) -> str:
        kind, *rest = self._graph.nodes[place]
        array, index = (ir.MEMORY, rest[0]) if kind == "load" else (rest[0], self._index(rest[1]))
        if array == ir.MEMORY and isinstance(self._lane, str):
            # One instruction for each slot, as LLVM's time grows with their number.
            offset = self._a.offset(0, index, self._module.lanes)
            return self._a.address(self._lane_memory, offset, "double")
        place_in_lanes = self._a.offset(self._lane, index, self._module.lanes)
        return self._a.address(self._pointer(array), place_in_lanes, "double")

    def _memory(self, first: int, length: int = 0, stride: int = 1) -> StridedArray:
        start = self._address(self._graph.node("load", first))
        return StridedArray(start, length, stride * self._module.lanes)

    def _assign(self, stores: list[tuple[int, int]]) -> None:
        a, graph = self._a, self._graph
        values = self._values(ir.roots_of(graph, stores))
        addresses = iter(values[len(stores) :])
        for (place, _), value in zip(stores, values, strict=False):
            if graph.nodes[place][0] == "at":
                a.write(self._memory(0), next(addresses), value)
            else:
                a.store(value, self._address(place))

    def _values(self, roots: list[int]) -> list[str]:
        graph = self._graph
        values: dict[int, Any] = dict(self._loaded)

        def value(index: int) -> Any:
            # Leaves are loaded where they are first used, which keeps registers free.
            if index not in values:
                values[index] = self._leaf(index)
            return values[index]

        for index in graph.needed(roots):
            if operands := graph.operands(index):
                values[index] = self._operation(index, [value(operand) for operand in operands])
        return [value(root) for root in roots]

    def _leaf(self, index: int) -> str | StridedArray:
        a, graph = self._a, self._graph
        kind, *rest = graph.nodes[index]
        if kind == "constant":
            return a.number(graph.constants[index])
        if kind == "count":
            return a.splat(a.let(f"sitofp i64 {self._index(rest[0])} to double"))
        if kind == "span":
            return self._memory(*rest)
        if kind == "table":
            return StridedArray(
                a.data(graph.tables[rest[0]].tobytes()), graph.length(index), shared=True
            )
        if kind == "item" and isinstance(rest[0], int):
            table = a.data(graph.tables[rest[0]].tobytes())
            return a.splat(a.load(a.address(table, self._index(rest[1]), "double"), "double"))
        return a.load(self._address(index))

    def _operation(self, index: int, operands: list[Any]) -> str | StridedArray:
        a, operation = self._a, self._graph.nodes[index][0]
        if operation == "dot":
            return a.dot(operands)
        if operation == "at":
            return a.read(self._memory(0), *operands)
        if operation == "jump":
            return a.read(StridedArray(self._pointer(ir.JUMPS), 0, shared=True), *operands)
        if operation == "array":
            items = a.variable(f"[{len(operands)} x {a.real}]")
            for place, item in enumerate(operands):
                a.store(item, a.address(items, place))
            return StridedArray(items, len(operands), a.lanes)
        if operation.startswith("search"):
            if index not in self._hints:
                self._hints[index] = self._module.reserve("hint", 1)
            hint = self._memory(self._hints[index]).address
            operands[0] = dataclasses.replace(operands[0], hint=hint)
        return TABLE[operation].llvm(a, *operands)
