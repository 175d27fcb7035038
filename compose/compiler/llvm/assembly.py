"""Writing LLVM assembly for one run, or for several side by side in vector lanes."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import contextmanager

# A constant, or the name of an i64 register.
Integer = int | str
# The doubles in a line of the cache.
CACHE_LINE = 8


class Assembly:
    """Builds the text of a module. Nothing that a user wrote, not even a name, goes into it."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.real, self.integer, self.bit = map(self.wide, ("double", "i64", "i1"))
        self._header: dict[str, None] = {}
        self._lines: list[str] = []
        self._entry = 0
        self._count = 0
        self._group = ""
        self._data: dict[bytes, str] = {}
        self._coefficients: dict[str, int] = {}

    def wide(self, kind: str) -> str:
        return kind if self.lanes == 1 else f"<{self.lanes} x {kind}>"

    def text(self) -> str:
        # On an unaligned stack, spilled vectors straddle cache lines, and now and then a page.
        in_lanes = 'alignstack=64 "stackrealign" "min-legal-vector-width"="512"'
        # The loops of a single run are aligned to four doubles. Wider vectors would split lines.
        alone = '"prefer-vector-width"="256"'
        attributes = f"attributes #0 = {{ nounwind {in_lanes if self.lanes > 1 else alone} }}"
        header = list(self._header)
        if items := [f"double {bits}" for bits in self._coefficients]:
            header.append(f"@coefficients = global [{len(items)} x double] [{', '.join(items)}]")
        return "\n".join([*header, *self._lines, attributes])

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        self._count += 1
        self._lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def declare(self, text: str) -> None:
        self._header[text] = None

    def data(self, data: bytes) -> str:
        """The name of a constant array."""
        if data not in self._data:
            self._data[data] = name = f"@{self.fresh()}"
            escaped = "\\" + data.hex("\\")
            self.declare(f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 8')
        return self._data[data]

    @contextmanager
    def function(self, signature: str, attributes: str = "") -> Iterator[None]:
        self.do(f"define {signature} {attributes} #0 {{\nentry:")
        self._entry = len(self._lines) - 1
        yield
        self.do("}")

    def variable(self, kind: str, initial: Integer | None = None) -> str:
        name = f"%{self.fresh()}"
        self._lines[self._entry] += f"\n{name} = alloca {kind}"
        if initial is not None:
            self.store(initial, name, kind)
        return name

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        inside, after = self.fresh(), self.fresh()
        self.do(f"br i1 {condition}, label %{inside}, label %{after}\n{inside}:")
        yield
        self.do(f"br label %{after}\n{after}:")

    @contextmanager
    def forever(self, metadata: str = "") -> Iterator[str]:
        """A loop. It gives the label for `break_unless`."""
        top, after = self.fresh(), self.fresh()
        self.do(f"br label %{top}\n{top}:")
        yield after
        self.do(f"br label %{top}{metadata}\n{after}:")

    def break_unless(self, condition: str, label: str) -> None:
        onward = self.fresh()
        self.do(f"br i1 {condition}, label %{onward}, label %{label}\n{onward}:")

    def leave(self, kind: str, value: Integer) -> None:
        self.do(f"ret {kind} {value}\n{self.fresh()}:")

    @contextmanager
    def count(self, stop: Integer, start: Integer = 0, parallel: bool = False) -> Iterator[str]:
        """A counted loop. If `parallel`, LLVM may take it that its turns share no memory."""
        counter, metadata = self.variable("i64", start), ""
        if parallel:
            loop, group = f"!{self._count}0", f"!{self._count}1"
            accesses = f'!{{!"llvm.loop.parallel_accesses", {group}}}'
            self.declare(f"{loop} = distinct !{{{loop}, {accesses}}}")
            self.declare(f"{group} = distinct !{{}}")
            metadata = f", !llvm.loop {loop}"
        with self.forever(metadata) as after:
            index = self.load(counter, "i64")
            self.break_unless(self.let(f"icmp slt i64 {index}, {stop}"), after)
            outer = self._group
            self._group = f", !llvm.access.group {group}" if parallel else ""
            yield index
            self._group = outer
            self.store(self.offset(index, 1), counter, "i64")

    def offset(self, base: Integer, index: Integer, stride: Integer = 1) -> Integer:
        if isinstance(base, int) and isinstance(index, int) and isinstance(stride, int):
            return base + index * stride
        if isinstance(index, int) and isinstance(stride, int):
            index, stride = index * stride, 1
        scaled = index if stride == 1 else self.let(f"mul nsw i64 {index}, {stride}")
        return scaled if base == 0 else self.let(f"add nsw i64 {base}, {scaled}")

    def address(self, array: str, index: Integer, kind: str | None = None) -> str:
        return self.let(f"getelementptr inbounds {kind or self.real}, ptr {array}, i64 {index}")

    def load(self, address: str, kind: str | None = None) -> str:
        alignment = 4 if kind == "i32" else 8
        return self.let(f"load {kind or self.real}, ptr {address}, align {alignment}{self._group}")

    def store(self, value: Integer, address: str, kind: str | None = None) -> None:
        self.do(f"store {kind or self.real} {value}, ptr {address}, align 8{self._group}")

    def prefetch(self, array: str, first: Integer, count: int) -> None:
        """Fetch doubles into the cache, to be written. They may lie past the array's end."""
        self.declare("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        with self.count(-(-count // CACHE_LINE)) as line:
            place = self.offset(first, line, CACHE_LINE)
            address = self.let(f"getelementptr double, ptr {array}, i64 {place}")
            self.do(f"call void @llvm.prefetch.p0(ptr {address}, i32 1, i32 3, i32 1)")

    def fence(self) -> None:
        """Keep no loaded value past here, as it would only be spilled. This is no instruction."""
        self.do('fence syncscope("singlethread") seq_cst')

    def number(self, value: float) -> str:
        return _hexadecimal(value) if self.lanes == 1 else f"splat (double {_hexadecimal(value)})"

    def coefficient(self, value: float) -> str:
        """A number from a table in memory. LLVM would copy a series' constants to the stack."""
        place = self._coefficients.setdefault(_hexadecimal(value), len(self._coefficients))
        return self.splat(self.load(self.address("@coefficients", place, "double"), "double"))

    def integer_constant(self, value: int) -> str:
        return str(value) if self.lanes == 1 else f"splat (i64 {value})"

    def splat(self, value: str) -> str:
        """A scalar in every lane."""
        if self.lanes == 1:
            return value
        first = self.let(f"insertelement {self.real} poison, double {value}, i32 0")
        mask = f"<{self.lanes} x i32> zeroinitializer"
        return self.let(f"shufflevector {self.real} {first}, {self.real} poison, {mask}")

    def any(self, bits: str) -> str:
        if self.lanes == 1:
            return bits
        mask = self.let(f"bitcast {self.bit} {bits} to i{self.lanes}")
        return self.let(f"icmp ne i{self.lanes} {mask}, 0")

    def arithmetic(self, instruction: str, a: str, b: str) -> str:
        return self.let(f"{instruction} {self.real} {a}, {b}")

    def compare(self, relation: str, a: str, b: str) -> str:
        return self.let(f"fcmp {relation} {self.real} {a}, {b}")

    def select(self, condition: str, a: str, b: str) -> str:
        return self.let(f"select {self.bit} {condition}, {self.real} {a}, {self.real} {b}")

    def intrinsic(self, name: str, *operands: str) -> str:
        full = f"@llvm.{name}.{'' if self.lanes == 1 else f'v{self.lanes}'}f64"
        self.declare(f"declare {self.real} {full}({', '.join([self.real] * len(operands))})")
        typed = ", ".join(f"{self.real} {x}" for x in operands)
        return self.let(f"call {self.real} {full}({typed})")

    def library(self, name: str, *operands: str) -> str:
        """A function of the C library, lane by lane."""
        arguments = ", ".join(["double"] * len(operands))
        self.declare(f"declare double @{name}({arguments}) memory(none) nounwind willreturn")
        with self.by_lane(*operands) as (_, scalars, results):
            typed = ", ".join(f"double {x}" for x in scalars)
            results.append(self.let(f"call double @{name}({typed})"))
        return results[0]

    @contextmanager
    def by_lane(self, *operands: str) -> Iterator[tuple[Integer, list[str], list[str]]]:
        """A loop over the lanes. Gives the lane, the operands' scalars in it, and a list.

        If the body puts its scalar result in that list, the list holds their vector afterwards.
        """
        results: list[str] = []
        if self.lanes == 1:
            yield 0, list(operands), results
            return
        result = self.variable(self.real)
        kept = [self.variable(self.real, operand) for operand in operands]
        with self.count(self.lanes) as lane:
            scalars = [self.load(self.address(k, lane, "double"), "double") for k in kept]
            yield lane, scalars, results
            if results:
                self.store(results[0], self.address(result, lane, "double"), "double")
        results[:] = [self.load(result)] if results else []


def _hexadecimal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex().upper()
