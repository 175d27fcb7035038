"""Putting boxes in columns, at heights that keep wires straight."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from statistics import median_low

from loopwright.compose.drawing.shapes import Footprint
from loopwright.compose.drawing.sketch import Box, Wire

# The least gap between the boxes of a column, in pixels.
SPACING = 16
# Passes of the median heuristic over the columns, each to the right and back.
SWEEPS = 3

Net = tuple[Box, str]
"""An output, with all the wires that leave it."""


@dataclass(eq=False)
class Placement:
    """The room that a box takes in a column. With no box, a wire passes through."""

    box: Box | None
    column: int
    shape: Footprint = field(default_factory=Footprint)
    x: float = 0
    y: float = 0
    before: list[Link] = field(default_factory=list)
    after: list[Link] = field(default_factory=list)
    fed_back: set[str] = field(default_factory=set)
    is_lowest: bool = False

    @property
    def width(self) -> float:
        return self.shape.width

    @property
    def height(self) -> float:
        return self.shape.height

    def offset(self, port: str, *, output: bool) -> float:
        """How far below the top a port is."""
        return (self.shape.outputs if output else self.shape.inputs).get(port, 0)

    def is_fed_back(self, port: str) -> bool:
        return port in self.fed_back

    def is_entered_from_below(self, port: str) -> bool:
        """Whether feedback can rise straight into this input of a sum."""
        box = self.box
        last = box is not None and box.shape == "sum" and box.inputs[1:][-1:] == [port]
        return last and self.is_lowest and port in self.fed_back


@dataclass(eq=False)
class Link:
    """The part of a forward wire between two neighbouring columns."""

    net: Net
    left: Placement
    right: Placement
    left_offset: float
    right_offset: float

    @property
    def rise(self) -> float:
        return self.left.y + self.left_offset - self.right.y - self.right_offset


def place(shapes: dict[Box, Footprint], wires: list[Wire]) -> list[list[Placement]]:
    forward = [wire for wire in wires if not wire.feedback]
    places = {
        box: Placement(box, at, shapes[box]) for box, at in _columns([*shapes], forward).items()
    }
    for wire in wires:
        if wire.feedback:
            places[wire.target].fed_back.add(wire.input)
    passing: dict[tuple[Net, int], Placement] = {}
    for wire in forward:
        net, left, target = (wire.source, wire.output), places[wire.source], places[wire.target]
        for index in range(left.column + 1, target.column + 1):
            if index == target.column:
                right = target
            elif (net, index) in passing:
                left = passing[net, index]
                continue
            else:
                right = passing[net, index] = Placement(None, index)
            offsets = left.offset(wire.output, output=True), right.offset(wire.input, output=False)
            left.after.append(link := Link(net, left, right, *offsets))
            right.before.append(link)
            left = right
    by_column = defaultdict(list)
    for item in [*places.values(), *passing.values()]:
        by_column[item.column].append(item)
    columns = [by_column[index] for index in sorted(by_column)]
    for _ in range(SWEEPS):
        for column in columns:
            _stack(column, {item: [link.rise for link in item.before] for item in column})
        for column in columns[::-1]:
            _stack(column, {item: [-link.rise for link in item.after] for item in column})
    for column in columns:
        column[-1].is_lowest = True
    return columns


def _columns(boxes: list[Box], forward: list[Wire]) -> dict[Box, int]:
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(boxes)
    graph.add_edges_from((wire.source, wire.target) for wire in forward)
    column = dict.fromkeys(boxes, 0)
    order = list(nx.topological_sort(graph))
    for box in order:
        column[box] = max((column[source] + 1 for source in graph.pred[box]), default=0)
    # A source stands next to its reader, not at the far left.
    for box in reversed(order):
        column[box] = min((column[target] - 1 for target in graph.succ[box]), default=column[box])
    # The ports of an outline have its first and last columns to themselves.
    inner = [column[box] for box in boxes if box.shape != "edge"] or [0]
    for box in boxes:
        if box.shape == "edge":
            column[box] = min(inner) - 1 if box.outputs else max(inner) + 1
    used = {at: index for index, at in enumerate(sorted(set(column.values())))}
    return {box: used[at] for box, at in column.items()}


def _stack(column: list[Placement], pulls: dict[Placement, list[float]]) -> None:
    """Move each place to where its wires pull it, then down until none overlap."""

    def middle(item: Placement) -> float:
        return item.y + item.height / 2 + sum(pulls[item]) / max(1, len(pulls[item]))

    column.sort(key=middle)
    floor = -float("inf")
    for item in column:
        item.y = max(floor, item.y + median_low(pulls[item] or [0]))
        floor = item.y + item.height + SPACING
