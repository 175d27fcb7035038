"""Showing that a node stays in a range: by intervals, by cancelling terms, and then by z3."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from loopwright.compose.errors import import_extra
from loopwright.compose.tracing.graph import intervals
from loopwright.compose.tracing.graph.intervals import Interval
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.verify.proof.expressions import (
    RELATIONS,
    Facts,
    Unprovable,
    chosen,
    enclose,
    exact,
    expanded_range,
    leaves,
)

TRUE = Interval(1.0, 1.0)
# One question to z3 may take this share of the whole time.
QUERY_SHARE = 0.15
# z3 gets only the range of a longer table, as each entry is a case to split on.
MAX_TABLE = 64
# And only the range of a higher power.
MAX_EXPONENT = 8
# Bisection evaluates at most this many nodes.
MAX_BISECTION_WORK = 20_000
ODD_BELOW_IDENTITY = ("tanh", "arctan", "arcsinh")


class OutOfTime(Unprovable):
    def __init__(self) -> None:
        super().__init__("the time ran out")


class RangeSolver:
    """Its answers are one-sided: False means only that nothing was shown."""

    def __init__(self, graph: Graph, seconds: float) -> None:
        self._z3 = import_extra("z3", "prove")
        self._graph, self._deadline = graph, time.monotonic() + seconds
        self._query_seconds = QUERY_SHARE * seconds
        self._leaves = functools.cache(lambda node: leaves(graph, [node]))
        self.quick = self.gave_up = False

    def holds(self, condition: int, facts: Facts, quick: bool = False) -> bool:
        """Whether a node that is 0 or 1 is 1 wherever the facts hold."""
        operation, *operands = self._graph.nodes[condition]
        if operation in ("less", "less_equal"):
            gap = self._graph.node("subtract", *operands[::-1])
            least = math.ulp(0.0) if operation == "less" else 0.0
            if self.shows(gap, Interval(least, math.inf), facts, quick=True):
                return True
        return self.shows(condition, TRUE, facts, quick)

    def shows(self, node: int, wanted: Interval, facts: Facts, quick: bool = False) -> bool:
        """Whether a node is in the `wanted` range wherever the facts hold. `quick` skips z3."""
        if time.monotonic() > self._deadline:
            raise OutOfTime
        graph = self._graph
        ranges = enclose(graph, [node], facts)
        if ranges is None or _inside(ranges[node], wanted):
            return True
        if _inside(expanded_range(graph, node, ranges), wanted):
            return True
        if quick or self.quick:
            return False
        variables = {n for n in self._leaves(node) if exact(ranges[n]) is None}
        related = [n for n in facts if graph.operands(n) and self._leaves(n) & variables]
        ranges = enclose(graph, [node, *related], facts)
        if ranges is None:
            return True
        # Most claims need only the ranges of minima, maxima and quotients, which is far easier.
        for coarse in (True, False):
            encoding = _Encoding(self._z3, graph, ranges, facts, coarse)
            if self._refutes(encoding.counterclaim(node, wanted, related), final=not coarse):
                return True
            if not encoding.approximate:
                return False
        return self._bisect(node, wanted, facts, {n: ranges[n] for n in variables})

    def _refutes(self, formulas: list[Any], final: bool) -> bool:
        z3 = self._z3
        seconds = min(self._query_seconds / (1 if final else 3), self._deadline - time.monotonic())
        steps = "simplify", "propagate-values", "solve-eqs", "elim-term-ite", "qfnra-nlsat"
        solver = z3.Then(*steps).solver()
        solver.set("timeout", max(1, int(1000 * seconds)))
        solver.add(*formulas)
        answer = solver.check()
        if answer == z3.unknown and "interrupted" in solver.reason_unknown():
            raise KeyboardInterrupt
        self.gave_up |= final and answer == z3.unknown
        return bool(answer == z3.unsat)

    def _bisect(self, node: int, wanted: Interval, facts: Facts, box: dict[int, Interval]) -> bool:
        """Split the variables' ranges, for the functions that z3 does not know."""
        widths = {n: high - low for n, (low, high) in box.items() if high - low < math.inf}
        boxes, cost = [box], len(self._graph.needed([node]))
        for _ in range(MAX_BISECTION_WORK // cost if widths else 0):
            part = boxes.pop()
            ranges = enclose(self._graph, [node], {**facts, **part})
            if ranges is not None and not _inside(ranges[node], wanted):
                if ranges[node].high < wanted.low or ranges[node].low > wanted.high:
                    return False
                widest = max(widths, key=lambda n: (part[n].high - part[n].low) / widths[n])
                low, high = part[widest]
                middle = low + (high - low) / 2
                boxes += [part | {widest: Interval(*e)} for e in ((low, middle), (middle, high))]
            if not boxes:
                return True
        return False


class _Encoding:
    """Nodes as z3's terms. What is not encoded is a variable that keeps the node's range."""

    def __init__(
        self, z3: Any, graph: Graph, ranges: Mapping[int, Any], facts: Facts, coarse: bool
    ) -> None:
        self._z3, self._graph, self._ranges, self._facts = z3, graph, ranges, facts
        self._coarse, self.approximate = coarse, False
        self._terms: dict[int, Any] = {}
        self._known: list[Any] = []

    def counterclaim(self, node: int, wanted: Interval, related: list[int]) -> list[Any]:
        """Formulas that can all hold if the node can be out of the wanted range."""
        z3, roots = self._z3, [node, *related]
        needed = set(roots)
        for index in reversed(self._graph.needed(roots)):
            if index in needed:
                needed.update(self._operands(index))
        for index in sorted(needed):
            term = self._terms[index] = self._encode(index)
            if index in self._facts and self._graph.operands(index):
                self._known += self._within(term, self._facts[index])
        return [*self._known, z3.Not(z3.And(self._within(self._terms[node], wanted)))]

    def _operands(self, index: int) -> tuple[int, ...]:
        graph, ranges = self._graph, self._ranges
        operation, operands = graph.nodes[index][0], graph.operands(index)
        if index not in self._facts and exact(ranges[index]) is not None:
            return ()
        if (operand := chosen(graph, index, ranges)) is not None:
            return (operand,)
        if operation == "array":
            return operands if len(operands) <= MAX_TABLE else ()
        plain = operation in ("add", "subtract", "multiply", "negative", *RELATIONS)
        plain |= operation == "divide" and exact(ranges[operands[1]]) is not None
        return operands if plain or not self._coarse or self._is_logic(index) else ()

    def _is_logic(self, index: int) -> bool:
        operation = self._graph.nodes[index][0]
        if operation in ("minimum", "maximum"):
            return all(map(self._is_logic, self._graph.operands(index)))
        return operation in RELATIONS

    def _encode(self, index: int) -> Any:
        graph, found = self._graph, self._ranges[index]
        operation, operands = graph.nodes[index][0], self._operands(index)
        terms = [self._terms[operand] for operand in operands]
        if operation == "array":
            return terms
        if not operands and (number := exact(found)) is not None:
            return self._number(number)
        if operands and chosen(graph, index, self._ranges) is not None:
            return terms[0]
        term = self._exactly(operation, terms, operands) if terms else None
        if term is None:
            term = self._z3.Real(f"v{index}")
            self._known += self._within(term, found)
            self._known += self._lemmas(operation, term, terms[0]) if terms else []
            self.approximate |= operation != "load"
        return term

    def _exactly(self, operation: str, terms: list[Any], operands: tuple[int, ...]) -> Any:
        z3, a, b = self._z3, terms[0], terms[-1]
        one, zero = self._number(1), self._number(0)
        if operation == "power":
            exponent = exact(self._ranges[operands[1]])
            if (
                exponent is None
                or exponent.denominator > 1
                or not 0 < abs(exponent) <= MAX_EXPONENT
            ):
                return None
            product = z3.Product([a] * abs(int(exponent)))
            return product if exponent > 0 else 1 / product
        if operation == "gather" and a:
            picks = reversed(list(enumerate(a[:-1], 1)))
            return functools.reduce(lambda rest, p: z3.If(b < p[0], p[1], rest), picks, a[-1])
        if operation in ("search", "search_below") and a:
            items = self._ranges[operands[0]]
            if all(x.high <= y.low for x, y in itertools.pairwise(items)):
                passed = [x <= b if operation == "search" else x < b for x in a]
                return z3.Sum([z3.If(each, one, zero) for each in passed])
        rules = {
            "add": lambda: a + b,
            "subtract": lambda: a - b,
            "multiply": lambda: a * b,
            "divide": lambda: a / b,
            "negative": lambda: -a,
            "absolute": lambda: z3.If(a < 0, -a, a),
            "minimum": lambda: z3.If(a < b, a, b),
            "maximum": lambda: z3.If(a < b, b, a),
            "sign": lambda: z3.If(a > 0, one, z3.If(a < 0, -one, zero)),
            "less": lambda: z3.If(a < b, one, zero),
            "less_equal": lambda: z3.If(a <= b, one, zero),
            "equal": lambda: z3.If(a == b, one, zero),
            "where": lambda: z3.If(a == 0, b, terms[1]),
        }
        return rules[operation]() if operation in rules else None

    def _lemmas(self, operation: str, y: Any, a: Any) -> list[Any]:
        """What is true of y = f(a), for the functions that z3 lacks."""
        z3 = self._z3
        if operation in ODD_BELOW_IDENTITY:
            return [z3.If(a > 0, z3.And(y > 0, y < a), z3.If(a < 0, z3.And(y < 0, y > a), y == 0))]
        rules = {
            "sqrt": lambda: z3.Implies(a >= 0, y * y == a),
            "cbrt": lambda: y * y * y == a,
            "sin": lambda: y * y <= a * a,
            "cos": lambda: 2 * y >= 2 - a * a,
            "exp": lambda: z3.And(y > 0, y >= 1 + a, y * (1 - a) <= 1),
            "log": lambda: z3.Implies(a > 0, z3.And(y <= a - 1, a * y >= a - 1)),
            "floor": lambda: z3.And(y <= a, y > a - 1),
            "ceil": lambda: z3.And(y >= a, y < a + 1),
            "rint": lambda: z3.And(2 * (y - a) <= 1, 2 * (a - y) <= 1),
        }
        return [rules[operation]()] if operation in rules else []

    def _within(self, term: Any, found: Interval) -> list[Any]:
        low, high = (self._number(end) if math.isfinite(end) else None for end in found)
        return [*([] if low is None else [term >= low]), *([] if high is None else [term <= high])]

    def _number(self, value: float | Fraction) -> Any:
        return self._z3.RealVal(str(Fraction(value)))


def _inside(found: Interval, wanted: Interval) -> bool:
    return intervals.meet(found, wanted) == found
