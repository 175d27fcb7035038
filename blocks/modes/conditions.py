"""Conditions written as text, such as "level > 2 and elapsed >= 60". They are never run as code.

A condition gives a margin: positive where it is true, negative where it is false, and never zero.
So its negative is a guard that falls through zero exactly when it comes true.
"""

from __future__ import annotations

import ast
import functools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose import DiagramError, Signal

# A model file may hold conditions, so the parser's work is bounded.
MAX_LENGTH = 1000
# Keeps the parser well inside Python's limit of recursion.
MAX_DEPTH = 60
# The margin of a comparison that is exactly on its edge.
EDGE = 1e-100
COMPARISONS = {
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
FUNCTIONS: dict[str, Any] = {
    "abs": np.absolute,
    "sqrt": np.sqrt,
    "min": np.minimum,
    "max": np.maximum,
}
GRAMMAR = "names, numbers, + - * / **, abs, sqrt, min, max, comparisons, and, or and not"

Expression = Callable[[Mapping[str, Signal]], Signal]


def margin(left: Signal, comparison: str, right: Signal) -> Signal:
    """By how much a comparison is true."""
    if comparison == "!=":
        return -margin(left, "==", right)
    gap = left - right if ">" in comparison else right - left
    gap = -abs(gap) if comparison == "==" else gap
    # The gap of 0 is added for its derivative, which times an event that lands on the very edge.
    edge = (EDGE if "=" in comparison else -EDGE) + np.where(gap == 0, gap, 0.0)
    return np.where(left == right, edge, gap)


@dataclass(frozen=True)
class Condition:
    """The `names` that a text reads, and its `margin` as a function of their values."""

    names: tuple[str, ...]
    margin: Expression


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Condition:
    if len(text) > MAX_LENGTH:
        raise DiagramError(f"a condition has at most {MAX_LENGTH} characters.")
    source = " ".join(text.split())
    try:
        if "#" in source:
            raise SyntaxError("#")
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise DiagramError(f"cannot read the condition {text!r}. Use {GRAMMAR}.") from None
    reader = _ConditionParser(source)
    expression = reader.condition(tree, 0)
    return Condition(tuple(dict.fromkeys(reader.names)), expression)


class _ConditionParser:
    def __init__(self, text: str) -> None:
        self._text = text
        self.names: list[str] = []

    def condition(self, node: ast.expr, depth: int) -> Expression:
        self._check(depth)
        if isinstance(node, ast.BoolOp):
            join = np.minimum if isinstance(node.op, ast.And) else np.maximum
            return _joined(join, [self.condition(part, depth + 1) for part in node.values])
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return _applied(operator.neg, [self.condition(node.operand, depth + 1)])
        if isinstance(node, ast.Compare) and all(type(op) in COMPARISONS for op in node.ops):
            sides = [self.number(side, depth + 1) for side in (node.left, *node.comparators)]
            links = zip(sides, node.ops, sides[1:], strict=False)
            return _joined(np.minimum, [_compared(a, COMPARISONS[type(o)], b) for a, o, b in links])
        return _compared(self.number(node, depth + 1), ">", lambda values: 0.0)

    def number(self, node: ast.expr, depth: int) -> Expression:
        self._check(depth)
        if isinstance(node, ast.Name):
            self.names.append(node.id)
            return operator.itemgetter(node.id)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            value = float(node.value) if abs(node.value) < 1e308 else math.inf
            return lambda values: value
        if isinstance(node, ast.UnaryOp | ast.BinOp) and type(node.op) in ARITHMETIC:
            parts = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
            return _applied(ARITHMETIC[type(node.op)], [self.number(p, depth + 1) for p in parts])
        if isinstance(node, ast.Call) and not node.keywords:
            function = FUNCTIONS.get(getattr(node.func, "id", ""))
            if function is not None and len(node.args) == function.nin:
                return _applied(function, [self.number(part, depth + 1) for part in node.args])
        remedy = f"Use {GRAMMAR}."
        if isinstance(node, ast.Attribute | ast.Subscript):
            remedy = "Give it a plain name. That becomes an input, which you wire to it."
        part = ast.get_source_segment(self._text, node)
        raise DiagramError(f"{part!r} cannot stand in the condition {self._text!r}. {remedy}")

    def _check(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise DiagramError(f"a condition is nested at most {MAX_DEPTH} deep.")


def _applied(function: Callable[..., Signal], parts: list[Expression]) -> Expression:
    return lambda values: function(*(part(values) for part in parts))


def _joined(join: Any, parts: list[Expression]) -> Expression:
    return lambda values: functools.reduce(join, (part(values) for part in parts))


def _compared(left: Expression, comparison: str, right: Expression) -> Expression:
    return lambda values: margin(left(values), comparison, right(values))
