"""The small functions that exported code may need. Each is written once for each type."""

from __future__ import annotations

import re
from string import Template

from loopwright.compose.tracing.graph.operations import TABLE

_SEARCH = """/* How many of the sorted entries are %s x. */
static $real $name(const $real *entries, long stride, long count, $real x)
{
    long low = 0, high = count;
    while (low < high) {
        const long middle = low + (high - low) / 2;
        if (entries[middle * stride] %s x) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return ($real) low;
}"""
_HELPERS = {
    "search": _SEARCH % ("at most", "<="),
    "search_below": _SEARCH % ("under", "<"),
    "clamped": """/* An index in range, whatever x is. */
static long $name($real x, long count)
{
    return x >= ($real) (count - 1) ? count - 1 : x > 0 ? (long) x : 0;
}""",
    "inner": """/* A sum of products. */
static $real $name(const $real *a, long a_stride, const $real *b, long b_stride, long count)
{
    $real sum = 0;
    for (long i = 0; i < count; i++) {
        sum += a[i * a_stride] * b[i * b_stride];
    }
    return sum;
}""",
}
# The operations whose C form has an operand twice. As functions, they evaluate it once.
REPEATING = frozenset(
    name for name, operation in TABLE.items() if re.search(r"(\{\d\}).*\1", operation.c)
)
# The names that the helpers take, and those of libm that the code may call.
NAMES = frozenset(name + suffix for name in (*_HELPERS, *REPEATING) for suffix in ("", "f"))
LIBM = frozenset(
    name + suffix
    for operation in TABLE.values()
    for name in re.findall(r"(\w+)\{f\}\(", operation.c)
    for suffix in ("", "f")
)


def helper(name: str, single: bool) -> str:
    real, suffix = ("float", "f") if single else ("double", "")
    if name in _HELPERS:
        return Template(_HELPERS[name]).substitute(real=real, name=name + suffix)
    form = TABLE[name].c
    operands = "abc"[: len(set(re.findall(r"\{\d\}", form)))]
    arguments = ", ".join(f"{real} {operand}" for operand in operands)
    body = form.format(*operands, f=suffix)[1:-1]
    return f"static {real} {name}{suffix}({arguments})\n{{\n    return {body};\n}}"
