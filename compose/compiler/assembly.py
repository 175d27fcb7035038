"""Writing LLVM assembly for one run, or for several side by side in vector lanes."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import contextmanager

Index = int | str


class IRBuilder:
    """Builds the text of a module. Nothing that a user wrote, not even a name, goes into it."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.real, self.integer, self.bit = (
            kind if lanes == 1 else f"<{lanes} x {kind}>" for kind in ("double", "i64", "i1")
        )
        self._header: dict[str, None] = {}
        self._lines: list[str] = []
        self._entry = 0
        self._count = 0

    def text(self) -> str:
        # On an unaligned stack, spilled vectors straddle cache lines, and now and then a page.
        aligned = 'alignstack=64 "stackrealign"' if self.lanes > 1 else ""
        attributes = f'attributes #0 = {{ nounwind {aligned} "min-legal-vector-width"="512" }}'
        return "\n".join([*self._header, *self._lines, attributes])

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = f"%{self.fresh()}"
        self._lines.append(f"{name} = {instruction}")
        return name

    @contextmanager
    def function(self, signature: str, attributes: str = "") -> Iterator[None]:
        self.do(f"define {signature} {attributes} #0 {{\nentry:")
        self._entry = len(self._lines) - 1
        yield
        self.do("}")

    def variable(self, kind: str, initial: Index) -> str:
        name = f"%{self.fresh()}"
        self._lines[self._entry] += f"\n{name} = alloca {kind}"
        self.do(f"store {kind} {initial}, ptr {name}")
        return name

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        inside, after = self.fresh(), self.fresh()
        self.do(f"br i1 {condition}, label %{inside}, label %{after}\n{inside}:")
        yield
        self.do(f"br label %{after}\n{after}:")

    @contextmanager
    def forever(self) -> Iterator[str]:
        """A loop. It gives the label to `break_if` for."""
        top, after = self.fresh(), self.fresh()
        self.do(f"br label %{top}\n{top}:")
        yield after
        self.do(f"br label %{top}\n{after}:")

    def break_if(self, condition: str, label: str) -> None:
        onward = self.fresh()
        self.do(f"br i1 {condition}, label %{label}, label %{onward}\n{onward}:")

    @contextmanager
    def count(self, stop: Index, start: Index = 0) -> Iterator[str]:
        counter = self.variable("i64", start)
        with self.forever() as after:
            index = self.let(f"load i64, ptr {counter}")
            self.break_if(self.let(f"icmp sge i64 {index}, {stop}"), after)
            yield index
            self.do(f"store i64 {self.offset(index, 1)}, ptr {counter}")

    def each(self, count: int, unrolled: int = 12) -> Iterator[Index]:
        """Each index below `count`: in turn if there are few, or else once, inside a loop."""
        if count <= unrolled:
            yield from range(count)
        else:
            with self.count(count) as index:
                yield index

    def offset(self, base: Index, index: Index, stride: Index = 1) -> Index:
        if isinstance(base, int) and isinstance(index, int) and isinstance(stride, int):
            return base + index * stride
        scaled = index if stride == 1 else self.let(f"mul nsw i64 {index}, {stride}")
        return self.let(f"add nsw i64 {base}, {scaled}")

    def load(self, slot: Index, array: str = "%m", kind: str | None = None) -> str:
        kind = kind or self.real
        address = self.let(f"getelementptr inbounds {kind}, ptr {array}, i64 {slot}")
        return self.let(f"load {kind}, ptr {address}, align {4 if kind == 'i32' else 8}")

    def store(self, slot: Index, value: Index, array: str = "%m", kind: str | None = None) -> None:
        kind = kind or self.real
        address = self.let(f"getelementptr inbounds {kind}, ptr {array}, i64 {slot}")
        self.do(f"store {kind} {value}, ptr {address}, align 8")

    def table(self, numbers: list[int]) -> str:
        name = f"@{self.fresh()}"
        data = "".join(f"\\{byte:02X}" for byte in struct.pack(f"={len(numbers)}i", *numbers))
        self.declare(f'{name} = private constant [{4 * len(numbers)} x i8] c"{data}", align 4')
        return name

    def declare(self, line: str) -> None:
        self._header[line] = None

    def number(self, value: float) -> str:
        return scalar(value) if self.lanes == 1 else f"splat (double {scalar(value)})"

    def whole(self, value: int) -> str:
        return str(value) if self.lanes == 1 else f"splat (i64 {value})"

    def splat(self, value: str) -> str:
        """A scalar in every lane."""
        if self.lanes == 1:
            return value
        first = self.let(f"insertelement {self.real} poison, double {value}, i32 0")
        mask = f"<{self.lanes} x i32> zeroinitializer"
        return self.let(f"shufflevector {self.real} {first}, {self.real} poison, {mask}")

    def arithmetic(self, instruction: str, a: str, b: str) -> str:
        return self.let(f"{instruction} {self.real} {a}, {b}")

    def compare(self, relation: str, a: str, b: str) -> str:
        return self.let(f"fcmp {relation} {self.real} {a}, {b}")

    def select(self, condition: str, a: str, b: str) -> str:
        return self.let(f"select {self.bit} {condition}, {self.real} {a}, {self.real} {b}")

    def intrinsic(self, name: str, *operands: str) -> str:
        full = f"@llvm.{name}.{'' if self.lanes == 1 else f'v{self.lanes}'}f64"
        self.declare(f"declare {self.real} {full}({', '.join([self.real] * len(operands))})")
        return self.let(
            f"call {self.real} {full}({', '.join(f'{self.real} {x}' for x in operands)})"
        )

    def library(self, name: str, *operands: str) -> str:
        """A function of the C library, lane by lane."""
        self.declare(
            f"declare double @{name}({', '.join(['double'] * len(operands))}) memory(none)"
        )
        if self.lanes == 1:
            return self.let(f"call double @{name}({', '.join(f'double {x}' for x in operands)})")
        result = self.variable(self.real, "zeroinitializer")
        kept = [self.variable(self.real, operand) for operand in operands]
        with self.count(self.lanes) as lane:
            items = ", ".join(f"double {self.load(lane, array, 'double')}" for array in kept)
            self.store(lane, self.let(f"call double @{name}({items})"), result, "double")
        return self.load(0, result)


def scalar(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex().upper()
