"""The instructions for each operation of a graph."""

from __future__ import annotations

from collections.abc import Sequence

from loopwright.compose.compiler.assembly import IRBuilder
from loopwright.compose.compiler.elementary import VECTOR_FUNCTIONS

ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
RELATIONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
INTRINSICS = {"absolute": "fabs"} | {n: n for n in ("sqrt", "floor", "ceil", "trunc", "rint")}


def emit(a: IRBuilder, operation: str, operands: Sequence[str]) -> str:
    x = operands[0]
    if operation == "copy":
        return x
    if operation in ARITHMETIC:
        return a.arithmetic(ARITHMETIC[operation], *operands)
    if operation in RELATIONS:
        return a.select(a.compare(RELATIONS[operation], *operands), a.number(1), a.number(0))
    if operation in INTRINSICS:
        return a.intrinsic(INTRINSICS[operation], x)
    if operation == "negative":
        return a.let(f"fneg {a.real} {x}")
    if operation == "where":
        return a.select(a.compare("une", x, a.number(0)), *operands[1:])
    if operation in ("minimum", "maximum"):
        x, y = operands if operands[0].startswith("%") else operands[::-1]
        chosen = a.select(a.compare("olt" if operation == "minimum" else "ogt", y, x), y, x)
        # As in NumPy, a NaN on either side wins.
        return a.select(a.compare("uno", y, y), y, chosen)
    if operation == "sign":
        return a.select(
            a.compare("one", x, a.number(0)), a.intrinsic("copysign", a.number(1), x), x
        )
    if operation == "at":
        return a.load(a.let(f"fptosi double {x} to i64"))
    if operation == "dot":
        return _dot(a, operands)
    # The C library's scalar functions are as fast as these, except for its tanh.
    if operation in VECTOR_FUNCTIONS and (a.lanes > 1 or operation == "tanh"):
        return VECTOR_FUNCTIONS[operation](a, x)
    return a.library("pow" if operation == "power" else operation.replace("arc", "a"), *operands)


def _dot(a: IRBuilder, factors: Sequence[str]) -> str:
    """Four running sums, so that the additions overlap."""
    sums: list[str] = []
    for index, pair in enumerate(zip(factors[::2], factors[1::2], strict=True)):
        if index < 4:
            sums.append(a.arithmetic("fmul", *pair))
        else:
            sums[index % 4] = a.intrinsic("fmuladd", *pair, sums[index % 4])
    while len(sums) > 1:
        sums.append(a.arithmetic("fadd", sums.pop(0), sums.pop(0)))
    return sums[0]
