"""What can be read off a graph, or done to it, without a solver."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from loopwright.compose.tracing.graph import intervals
from loopwright.compose.tracing.graph.intervals import ANY, Interval
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.graph.operations import forms
from loopwright.compose.tracing.graph.terms import Algebra, Term

# The range in which each of some nodes is known, or assumed, to be.
Facts = Mapping[int, Interval]
# The coefficient of each product of nodes.
Polynomial = dict[tuple[int, ...], Fraction]
# A product is multiplied out only if that gives at most this many terms.
MAX_TERMS = 20_000
INTERVAL_FORMS = forms("interval")
RELATIONS = ("less", "less_equal", "equal")
_TAME = (
    "add subtract multiply negative minimum maximum absolute hypot exp exp2 expm1 sin cos arctan "
    "sinh cosh tanh arcsinh erf erfc array load "
)
_ROUGH = "arctan2 cbrt sign copysign floor ceil trunc rint float32 where gather search search_below"
# Those that are locally Lipschitz wherever they are defined, and those defined for all reals.
LIPSCHITZ = frozenset([*_TAME.split(), "divide", "log", "log2", "log10", "log1p", "tan", "arctanh"])
TOTAL = frozenset([*_TAME.split(), *_ROUGH.split(), *RELATIONS])


class Unprovable(Exception):
    """The reason why there is no proof."""


def substitute(
    graph: Graph, roots: Sequence[int], new: Mapping[int, int], defined: bool = False
) -> list[int]:
    """The roots with some leaves replaced. Arrays and sums of products are written out.

    If they are known to be `defined`, a branch that is NaN is never taken, and is left out.
    """
    nan = graph.constant(math.nan)
    done: dict[int, int] = {}
    for index in graph.needed(roots):
        operation, *rest = graph.nodes[index]
        operands = [done[operand] for operand in graph.operands(index)]
        if operation == "table":
            items = map(graph.constant, graph.tables[rest[0]].tolist())
            done[index] = graph.node("array", *items)
        elif operation == "span":
            loads = [graph.node("load", slot) for slot in graph.slots_of(index)]
            done[index] = graph.node("array", *(new.get(load, load) for load in loads))
        elif operation == "dot":
            products = map(
                functools.partial(graph.apply, "multiply"), operands[::2], operands[1::2]
            )
            done[index] = functools.reduce(functools.partial(graph.apply, "add"), products)
        elif defined and operation == "where" and nan in operands[1:]:
            done[index] = operands[2] if operands[1] == nan else operands[1]
        elif not operands or operands == rest:
            done[index] = new.get(index, index)
        elif operation == "array":
            done[index] = graph.node("array", *operands)
        else:
            done[index] = graph.apply(operation, *operands)
    return [done[root] for root in roots]


def leaves(graph: Graph, roots: Iterable[int]) -> set[int]:
    """The variables that these depend on."""
    return {index for index in graph.needed(roots) if graph.nodes[index][0] == "load"}


def enclose(graph: Graph, roots: Iterable[int], facts: Facts) -> dict[int, Any] | None:
    """The range of each node that these need, or `None` if the facts contradict each other."""
    ranges: dict[int, Any] = {}
    for index in graph.needed(roots):
        operation, operands = graph.nodes[index][0], graph.operands(index)
        if operation == "array":
            ranges[index] = [ranges[operand] for operand in operands]
            continue
        if not operands:
            found = intervals.of(graph.constants.get(index, ANY))
        elif operation == "multiply" and operands[0] == operands[1]:
            found = intervals.power(ranges[operands[0]], 2.0)
        else:
            found = INTERVAL_FORMS[operation](*(ranges[operand] for operand in operands))
        if index in facts:
            found = intervals.meet(found, facts[index])
            if found.low > found.high:
                return None
        ranges[index] = found
    return ranges


def chosen(graph: Graph, index: int, ranges: Mapping[int, Any]) -> int | None:
    """The operand that a selecting operation always gives, within these ranges."""
    operation, operands = graph.nodes[index][0], graph.operands(index)
    if operation == "where":
        least, most = intervals.size(ranges[operands[0]])
        return operands[1] if least > 0 else operands[2] if most == 0 else None
    if operation in ("minimum", "maximum"):
        for small, large in (operands, operands[::-1]):
            if ranges[small].high <= ranges[large].low:
                return small if operation == "minimum" else large
    return operands[0] if operation == "absolute" and ranges[operands[0]].low >= 0 else None


def exact(found: Any) -> Fraction | None:
    """The number in a range that holds just one."""
    single = isinstance(found, Interval) and found.low == found.high and math.isfinite(found.low)
    return Fraction(found.low) if single else None


def expanded_range(graph: Graph, root: int, ranges: Mapping[int, Any]) -> Interval:
    """A node's range once it is multiplied out, so that equal terms cancel."""
    found: dict[int, Polynomial] = {}
    for index in graph.needed([root]):
        found[index] = _polynomial(graph, index, ranges, found)
    total = intervals.of(0.0)
    for factors, coefficient in found[root].items():
        powers = (intervals.power(ranges[n], float(factors.count(n))) for n in set(factors))
        term = functools.reduce(intervals.multiply, powers, intervals.around(coefficient))
        total = intervals.add(total, term)
    return total


def _polynomial(
    graph: Graph, index: int, ranges: Mapping[int, Any], found: Mapping[int, Polynomial]
) -> Polynomial:
    operation, parts = graph.nodes[index][0], [found[n] for n in graph.operands(index)]
    if (number := exact(ranges[index])) is not None:
        return {(): number} if number else {}
    if (operand := chosen(graph, index, ranges)) is not None:
        return found[operand]
    if operation == "negative":
        return {factors: -value for factors, value in parts[0].items()}
    if operation == "divide" and set(parts[1]) == {()}:
        return {factors: value / parts[1][()] for factors, value in parts[0].items()}
    if operation in ("add", "subtract"):
        result, sign = dict(parts[0]), 1 if operation == "add" else -1
        terms = [(factors, sign * value) for factors, value in parts[1].items()]
    elif operation == "multiply" and len(parts[0]) * len(parts[1]) <= MAX_TERMS:
        result, (left, right) = {}, (part.items() for part in parts)
        terms = [(tuple(sorted(f + g)), a * b) for f, a in left for g, b in right]
    else:
        return {(index,): Fraction(1)}
    for factors, value in terms:
        if total := result.pop(factors, 0) + value:
            result[factors] = total
    return result


def is_affine(graph: Graph, root: int, variables: Collection[int]) -> bool:
    """Whether a node is a constant plus a multiple of each of these variables."""
    varying = set()
    for index in graph.needed([root]):
        operation, operands = graph.nodes[index][0], graph.operands(index)
        moving = [operand in varying for operand in operands]
        if index in variables or any(moving):
            varying.add(index)
            scaled = (operation, moving) == ("divide", [True, False])
            scaled |= operation == "multiply" and not all(moving)
            if not scaled and operation not in ("load", "add", "subtract", "negative"):
                return False
    return True


def is_lipschitz(graph: Graph, root: int, variables: Collection[int], facts: Facts) -> bool:
    """Whether a node is locally Lipschitz in these variables, near where the facts hold."""
    varying: set[int] = set()
    for index in graph.needed([root]):
        operation, operands = graph.nodes[index][0], graph.operands(index)
        if index not in variables and varying.isdisjoint(operands):
            continue
        varying.add(index)
        if operation in LIPSCHITZ:
            continue
        if operation in ("where", "gather"):
            if operands[operation == "gather"] in varying:
                return False
        elif operation in ("sqrt", "cbrt", "power"):
            ranges = enclose(graph, operands, facts)
            exponent = exact(ranges[operands[-1]]) if ranges and operation == "power" else None
            whole = exponent is not None and exponent.denominator == 1
            if not (whole or (ranges and ranges[operands[0]].low > 0)):
                return False
        else:
            return False
    return True


class Domains:
    """The conditions under which a node is a finite number, each as a node that is 0 or 1."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._f = graph, Algebra(graph)
        self._found: dict[int, frozenset[int]] = {}

    def of(self, roots: Sequence[int]) -> frozenset[int]:
        for index in self._graph.needed(roots):
            if index not in self._found:
                self._found[index] = self._conditions(index) - {self._graph.constant(1.0)}
        return frozenset().union(*(self._found[root] for root in roots))

    def _conditions(self, index: int) -> frozenset[int]:
        graph, f = self._graph, self._f
        operation, operands = graph.nodes[index][0], graph.operands(index)
        if operation == "constant":
            return frozenset([graph.constant(float(math.isfinite(graph.constants[index])))])
        inner = [self._found[operand] for operand in operands]
        if operation in RELATIONS:
            inner = [self._found[n] for n in operands if not math.isinf(graph.constants.get(n, 0))]
        terms = [Term(graph, operand) for operand in operands]
        if operation == "where":
            # A branch need only be defined where it is taken.
            sides = zip((~terms[0], ~~terms[0]), inner[1:], strict=True)
            guarded = [(idle | Term(graph, n)).node for idle, own in sides for n in own - inner[0]]
            return inner[0].union(guarded)
        return frozenset(term.node for term in _domain(f, operation, terms)).union(*inner)


def _domain(f: Algebra, operation: str, operands: list[Term]) -> list[Term]:
    if operation in TOTAL:
        return []
    a, b = operands[0], operands[-1]
    if operation == "power":
        whole = f.floor(b).equals(b)
        return [(a >= 0) | whole, ~a.equals(0.0) | (b >= 0)]
    rules = {
        **dict.fromkeys(["divide", "fmod"], lambda: ~b.equals(0.0)),
        **dict.fromkeys(["log", "log2", "log10"], lambda: a > 0),
        **dict.fromkeys(["arcsin", "arccos"], lambda: abs(a) <= 1),
        "sqrt": lambda: a >= 0,
        "log1p": lambda: a > -1,
        "arccosh": lambda: a >= 1,
        "arctanh": lambda: abs(a) < 1,
        "tan": lambda: ~f.cos(a).equals(0.0),
    }
    if operation not in rules:
        raise Unprovable(f"the prover does not know the operation {operation}")
    return [rules[operation]()]
