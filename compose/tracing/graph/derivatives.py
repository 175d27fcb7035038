"""Exact derivatives of a graph, as more nodes in it."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Container, Iterable, Mapping, Sequence

from loopwright.compose.tracing.graph.nodes import COMPARISONS, LONG_DOT, Graph
from loopwright.compose.tracing.graph.operations import TABLE, Picks
from loopwright.compose.tracing.graph.terms import Algebra, Real, Term

# An operation's derivative by one operand.
Partial = Term | float | Picks


def differentiate(graph: Graph, roots: list[int], slots: int) -> list[list[int]]:
    """For each root, the nodes of its derivatives by the first `slots` loads."""
    zero = graph.constant(0.0)
    rows = tangents(graph, roots, range(slots))
    return [[row.get(slot, zero) for slot in range(slots)] for row in rows]


def tangents(graph: Graph, roots: list[int], slots: Iterable[int]) -> list[dict[int, int]]:
    """Forward mode: for each root, its derivatives by those of these slots that reach it."""
    f, wanted = Algebra(graph), set(slots)
    found: dict[int, dict[int, Real]] = {}
    for index in graph.needed(roots):
        operation, *rest = graph.nodes[index]
        operands = graph.operands(index)
        inner = [found[operand] for operand in operands]
        tangent: dict[int, Real] = {}
        if operation == "load" and rest[0] in wanted:
            tangent[rest[0]] = 1.0
        elif operation == "gather":
            tangent = _gathered(f, operands, found, wanted)
        elif operation != "array" and any(inner):
            for partial, by_slot in zip(_partials(f, index), inner, strict=True):
                for slot, value in by_slot.items():
                    term = _chained(f, value, partial, operation in ("sqrt", "power", "hypot"))
                    if term is not None:
                        tangent[slot] = tangent[slot] + term if slot in tangent else term
        found[index] = tangent
    return [{slot: f.node(value) for slot, value in found[root].items()} for root in roots]


def cotangents(
    graph: Graph,
    seeds: Sequence[tuple[int, Term]],
    active: Callable[[int], bool],
    finite: Callable[[int], bool],
) -> tuple[dict[int, Term], list[tuple[Term, Term]]]:
    """Reverse mode: the gradient of a sum of nodes, each with its weight in `seeds`.

    `active(node)` says whether a node's adjoint is wanted, and `finite(node)` whether the node is
    known to be finite. A partial derivative that is not finite counts as 0, since it most often
    lies in a branch that is not taken, where 0 · NaN would spoil the sum.

    Gives the adjoint of each active load, and (slot, adjoint) for each read of a computed slot.
    """
    f = Algebra(graph)
    terms: dict[int, list[tuple[Term, Real]]] = {}

    def add(node: int, weight: Term, partial: Partial = 1.0) -> None:
        if isinstance(partial, Picks):
            weight, partial = f.where(partial.condition, weight, 0.0), 1.0
        elif type(partial) is Term and not finite(partial.node):
            partial = f.where(abs(partial) < math.inf, partial, 0.0)
        if type(partial) is Term or partial:
            terms.setdefault(node, []).append((weight, partial))

    for node, weight in seeds:
        if active(node):
            add(node, weight)
    by_leaf, by_address = {}, []
    for index in _users_first(graph, graph.needed(node for node, _ in seeds)):
        if index not in terms:
            continue
        weight = _sum_of_products(f, terms.pop(index))
        operation, operands = graph.nodes[index][0], graph.operands(index)
        if operation == "at":
            by_address.append((Term(graph, operands[0]), weight))
        elif not operands:
            by_leaf[index] = weight
        elif operation == "gather":
            array, position = operands[0], _position(f, operands)
            if graph.nodes[array][0] == "span":
                _, start, _, stride = graph.nodes[array]
                by_address.append((position * stride + start, weight))
            for place, item in enumerate(graph.operands(array)):
                if active(item):
                    add(item, weight, Picks(position.equals(place)))
        else:
            for operand, partial in zip(operands, _partials(f, index), strict=True):
                if active(operand):
                    add(operand, weight, partial)
    return by_leaf, by_address


def _users_first(graph: Graph, nodes: list[int]) -> list[int]:
    """Users before their operands, but otherwise in order, so that loops run forwards."""
    depths = dict.fromkeys(nodes, 0)
    for index in reversed(nodes):
        for operand in graph.operands(index):
            depths[operand] = max(depths[operand], depths[index] + 1)
    return sorted(nodes, key=depths.__getitem__)


def differentiable_operands(graph: Graph, index: int) -> Sequence[int]:
    """The operands by which a node's derivative is not always zero."""
    operation, operands = graph.nodes[index][0], graph.operands(index)
    if operation not in TABLE:
        return operands if operation in ("dot", "array") else ()
    return [*itertools.compress(operands, _nonzero_partials(operation, len(operands)))]


@functools.cache
def _nonzero_partials(operation: str, count: int) -> tuple[bool, ...]:
    f = Algebra(Graph())
    partials = TABLE[operation].partials(f, *map(f.load, range(count + 1)))
    return tuple(not isinstance(partial, float) or partial != 0 for partial in partials)


def is_affine(
    graph: Graph, roots: list[int], slots: Container[int], piecewise: bool = False
) -> bool:
    """Whether these nodes are affine in the slots, or if `piecewise`, between any switches."""
    varying: set[int] = set()
    for index in graph.needed(roots):
        operation, varies = graph.nodes[index][0], [n in varying for n in graph.operands(index)]
        if any(slot in slots for slot in graph.slots_of(index)):
            varying.add(index)
        if not any(varies) or (piecewise and operation in (*COMPARISONS, "sign")):
            continue
        varying.add(index)
        match operation:
            case "add" | "subtract" | "negative":
                keeps = True
            case "multiply" | "multiply_add" | "dot":
                keeps = not any(map(operator.and_, varies[::2], varies[1::2]))
            case "divide":
                keeps = not varies[1]
            case "where":
                keeps = piecewise or not varies[0]
            case _:
                keeps = piecewise and operation in ("minimum", "maximum", "absolute")
        if not keeps:
            return False
    return True


def _sum_of_products(f: Algebra, pairs: list[tuple[Term, Real]]) -> Term:
    if len(pairs) >= LONG_DOT:
        pairs.sort(key=lambda pair: f.node(pair[1]))
        return Term(f.graph, f.graph.node("dot", *(f.node(x) for pair in pairs for x in pair)))
    total: Term | None = None
    for weight, partial in pairs:
        if type(partial) is not Term and partial == -1:
            total = -weight if total is None else total - weight
        else:
            total = weight * partial if total is None else total + weight * partial
    assert total is not None
    return total


def _partials(f: Algebra, index: int) -> tuple[Partial, ...]:
    graph = f.graph
    operation = graph.nodes[index][0]
    operands = [Term(graph, operand) for operand in graph.operands(index)]
    if operation == "dot":
        return tuple(operands[i ^ 1] for i in range(len(operands)))
    if operation in ("at", "jump"):
        return (0.0,)
    return TABLE[operation].partials(f, Term(graph, index), *operands)


def _chained(f: Algebra, weight: Real, partial: Partial, zero_wins: bool) -> Real | None:
    """`weight` times `partial`, or `None` for no term. If `zero_wins`, 0 · NaN is 0."""
    if isinstance(partial, Picks):
        return f.where(partial.condition, weight, 0.0)
    if type(partial) is not Term:
        return None if partial == 0 else -weight if partial == -1 else weight * partial
    if zero_wins and type(weight) is Term:
        return f.where(weight, weight * partial, 0.0)
    return weight * partial


def _position(f: Algebra, operands: tuple[int, ...]) -> Term:
    """The element that a gather takes."""
    index, last = Term(f.graph, operands[1]), f.graph.length(operands[0]) - 1
    return f.where(index > 0, f.floor(f.minimum(index, last)), 0.0)


def _gathered(
    f: Algebra, operands: tuple[int, ...], found: Mapping[int, dict[int, Real]], wanted: set[int]
) -> dict[int, Real]:
    graph, array = f.graph, operands[0]
    if graph.nodes[array][0] == "span":
        slots = graph.slots_of(array)
        if not any(slot in slots for slot in wanted):
            return {}
        position = _position(f, operands)
        return {slot: position.equals(i) for i, slot in enumerate(slots) if slot in wanted}
    items = [found[item] for item in graph.operands(array)]
    columns = {
        slot: graph.array([f.node(item.get(slot, 0.0)) for item in items])
        for slot in dict.fromkeys(slot for item in items for slot in item)
    }
    return {s: Term(graph, graph.apply("gather", a, operands[1])) for s, a in columns.items()}
