"""Exact derivatives of a graph, as more nodes in it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from loopwright.compose.tracing.graph import Graph
from loopwright.compose.tracing.operations import TABLE, Picks
from loopwright.compose.tracing.terms import Algebra, Term


def differentiate(graph: Graph, roots: list[int], slots: int) -> list[list[int]]:
    """For each root, the nodes of its derivatives by the first `slots` loads."""
    zero = graph.constant(0.0)
    rows = tangents(graph, roots, range(slots))
    return [[row.get(slot, zero) for slot in range(slots)] for row in rows]


def tangents(graph: Graph, roots: list[int], slots: Iterable[int]) -> list[dict[int, int]]:
    """Forward mode: for each root, its derivatives by those of these slots that reach it."""
    f, wanted = Algebra(graph), set(slots)
    found: dict[int, dict[int, Any]] = {}
    for index in graph.needed(roots):
        operation, *rest = graph.nodes[index]
        operands = graph.operands(index)
        inner = [found[operand] for operand in operands]
        tangent: dict[int, Any] = {}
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
    seeds: Iterable[tuple[int, Term]],
    active: Callable[[int], bool],
    steady: Callable[[int], bool],
) -> tuple[dict[int, Term], list[tuple[Term, Term]]]:
    """Reverse mode: the slopes of a sum of seeded nodes.

    Parameters
    ----------
    graph : Graph
        Where the nodes are, and where the slopes are added.
    seeds : iterable of (node, Term)
        The weight of each node in the sum.
    active : callable
        Whether the slope by a leaf is wanted.
    steady : callable
        Whether a node is known to be finite. Any other may be NaN in a branch that is not taken.

    Returns
    -------
    by_leaf : dict
        The slope by each active leaf that has one.
    by_address : list of (slot, slope)
        The slopes by slots whose number is computed.
    """
    f, seeds = Algebra(graph), list(seeds)
    order = graph.needed(node for node, _ in seeds)
    live: set[int] = set()
    for index in order:
        operands = graph.operands(index)
        if graph.nodes[index][0] == "at" or not operands:
            if active(index):
                live.add(index)
        elif not live.isdisjoint(operands):
            live.add(index)
    sums: dict[int, Term] = {}

    def add(node: int, term: Any) -> None:
        if node in live and term is not None:
            sums[node] = sums[node] + term if node in sums else f.term(term)

    for node, weight in seeds:
        add(node, weight)
    by_leaf, by_address = {}, []
    for index in reversed(order):
        if (weight := sums.pop(index, None)) is None:
            continue
        operation, operands = graph.nodes[index][0], graph.operands(index)
        if operation == "at":
            by_address.append((Term(graph, operands[0]), weight))
        elif not operands:
            by_leaf[index] = weight
        elif operation == "gather":
            array, position = operands[0], _position(f, operands)
            if array in live and graph.nodes[array][0] == "span":
                _, start, _, stride = graph.nodes[array]
                by_address.append((position * stride + start, weight))
            for place, item in enumerate(graph.operands(array)):
                add(item, f.where(position.equals(place), weight, 0.0) if item in live else None)
        else:
            for operand, partial in zip(operands, _partials(f, index), strict=True):
                if operand in live:
                    wild = type(partial) is Term and not steady(partial.node)
                    add(operand, _chained(f, weight, partial, wild))
    return by_leaf, by_address


def _partials(f: Algebra, index: int) -> tuple[Any, ...]:
    graph = f.graph
    operation = graph.nodes[index][0]
    operands = [Term(graph, operand) for operand in graph.operands(index)]
    if operation == "dot":
        return tuple(operands[i ^ 1] for i in range(len(operands)))
    if operation in ("at", "jump"):
        return (0.0,)
    return TABLE[operation].slope(f, Term(graph, index), *operands)


def _chained(f: Algebra, weight: Any, partial: Any, zero_wins: bool) -> Any:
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
    f: Algebra, operands: tuple[int, ...], found: Mapping[int, dict[int, Any]], wanted: set[int]
) -> dict[int, Any]:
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
