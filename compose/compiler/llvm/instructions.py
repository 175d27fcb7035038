"""The instructions that the table of operations is written in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from loopwright.compose.compiler.llvm.assembly import Assembly, Integer
from loopwright.compose.compiler.llvm.elementary import VECTOR_FUNCTIONS
from loopwright.compose.compiler.llvm.search import search_function

# The functions of libm that LLVM turns into instructions.
INTRINSICS = ("fabs", "copysign", "sqrt", "floor", "ceil", "trunc", "rint")
# Up to this length, comparing with every entry beats a search.
MAX_COUNTED = 8


@dataclass(frozen=True)
class StridedArray:
    """Entries `stride` doubles apart from `address`. If `shared`, all lanes have the same ones.

    `hint` is the address at which a search remembers its last answer.
    """

    address: str
    length: int
    stride: int = 1
    shared: bool = False
    hint: str = ""


class Instructions(Assembly):
    """A comparison gives the real 0 or 1. Its bit is remembered, so logic stays on bits."""

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self._bits: dict[str, str] = {}

    def truth(self, x: str) -> str:
        return self._bits.get(x) or self.compare("une", x, self.number(0))

    def _indicator(self, bit: str) -> str:
        self._bits[value := self.select(bit, self.number(1), self.number(0))] = bit
        return value

    def arithmetic(self, instruction: str, a: str, b: str) -> str:
        if instruction == "fmul" and a in self._bits and b in self._bits:
            return self._indicator(self.let(f"and {self.bit} {self._bits[a]}, {self._bits[b]}"))
        return super().arithmetic(instruction, a, b)

    def relation(self, relation: str, a: str, b: str) -> str:
        return self._indicator(self.compare(relation, a, b))

    def negative(self, x: str) -> str:
        return self.let(f"fneg {self.real} {x}")

    def where(self, condition: str, a: str, b: str) -> str:
        return self.select(self.truth(condition), a, b)

    def extreme(self, relation: str, a: str, b: str) -> str:
        if a in self._bits and b in self._bits:
            logic = "and" if relation == "olt" else "or"
            return self._indicator(self.let(f"{logic} {self.bit} {self._bits[a]}, {self._bits[b]}"))
        x, y = (a, b) if a.startswith("%") else (b, a)
        chosen = self.select(self.compare(relation, y, x), y, x)
        # As in NumPy, a NaN on either side wins.
        return self.select(self.compare("uno", y, y), y, chosen)

    def sign(self, x: str) -> str:
        unit = self.intrinsic("copysign", self.number(1), x)
        return self.select(self.compare("one", x, self.number(0)), unit, self.intrinsic("fabs", x))

    def float32(self, x: str) -> str:
        narrow = self.let(f"fptrunc {self.real} {x} to {self.wide('float')}")
        return self.let(f"fpext {self.wide('float')} {narrow} to {self.real}")

    def call(self, name: str, *operands: str) -> str:
        """A function of libm, by its name there."""
        if name in INTRINSICS:
            return self.intrinsic(name, *operands)
        # The C library's scalar functions are as fast as these, except for its tanh.
        if name in VECTOR_FUNCTIONS and (self.lanes > 1 or name == "tanh"):
            return VECTOR_FUNCTIONS[name](self, *operands)
        return self.library(name, *operands)

    def dot(self, factors: Sequence[str]) -> str:
        """Four running sums, so that the additions overlap."""
        sums: list[str] = []
        for index, pair in enumerate(zip(factors[::2], factors[1::2], strict=True)):
            if index < 4:
                sums.append(self.arithmetic("fmul", *pair))
            else:
                sums[index % 4] = self.intrinsic("fmuladd", *pair, sums[index % 4])
        while len(sums) > 1:
            sums.append(self.arithmetic("fadd", sums.pop(0), sums.pop(0)))
        return sums[0]

    def gather(self, array: StridedArray, index: str) -> str:
        zero, last = self.number(0), self.number(array.length - 1)
        index = self.select(self.compare("ogt", index, zero), index, zero)
        return self.read(array, self.select(self.compare("olt", index, last), index, last))

    def read(self, array: StridedArray, index: str) -> str:
        """The entry at an index that is in range."""
        result = self.variable(self.real)
        first, same = self._agreement(index)
        with self.when(same):
            self.store(self._entry_at(array, first), result)
        if self.lanes > 1:
            with self.when(self.let(f"xor i1 {same}, true")):
                with self.by_lane(index) as (lane, (own,), found):
                    found.append(self.load(self._in_lane(array, self._whole(own), lane), "double"))
                self.store(found[0], result)
        return self.load(result)

    def write(self, array: StridedArray, index: str, value: str) -> None:
        first, same = self._agreement(index)
        with self.when(same):
            self.store(value, self._in_lane(array, first, 0))
        if self.lanes > 1:
            with self.when(self.let(f"xor i1 {same}, true")), self.by_lane(index, value) as each:
                lane, (own, item), _ = each
                self.store(item, self._in_lane(array, self._whole(own), lane), "double")

    def search(self, relation: str, array: StridedArray, x: str) -> str:
        """How many entries stand in this relation to `x`. All do if it is NaN, as in NumPy."""
        relation = "u" + relation[1:]
        if array.length <= MAX_COUNTED:
            counts = [
                self.relation(relation, self._entry_at(array, i), x) for i in range(array.length)
            ]
            while len(counts) > 1:
                counts.append(self.arithmetic("fadd", counts.pop(0), counts.pop(0)))
            return counts[0]
        name = search_function(self, relation)
        with self.by_lane(x) as (lane, (own,), found):
            start, hint = self._in_lane(array, 0, lane), self.address(array.hint, lane, "i64")
            entries = f"ptr {start}, i64 {array.stride}, i64 {array.length}"
            count = self.let(f"call i64 {name}({entries}, double {own}, ptr {hint})")
            found.append(self.let(f"sitofp i64 {count} to double"))
        return found[0]

    def _whole(self, x: str) -> str:
        return self.let(f"fptosi double {x} to i64")

    def _agreement(self, index: str) -> tuple[str, str]:
        """The first lane's index, and whether all lanes have it, as they do if it follows time."""
        if self.lanes == 1:
            return self._whole(index), "true"
        first = self.let(f"extractelement {self.real} {index}, i32 0")
        differ = self.any(self.compare("une", index, self.splat(first)))
        return self._whole(first), self.let(f"xor i1 {differ}, true")

    def _entry_at(self, array: StridedArray, index: Integer) -> str:
        address = self._in_lane(array, index, 0)
        return self.splat(self.load(address, "double")) if array.shared else self.load(address)

    def _in_lane(self, array: StridedArray, index: Integer, lane: Integer) -> str:
        place = self.offset(0 if array.shared else lane, index, array.stride)
        return self.address(array.address, place, "double")
