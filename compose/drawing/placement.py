"""Putting boxes in columns, at heights that keep wires straight."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from statistics import median_low

from loopwright.compose.drawing.sketch import Box, Wire

PORT_PITCH = 20
HEADER = 36
SPACING = 20
SWEEPS = 3

Net = tuple[Box, str]
"""An output, with all the wires that leave it."""


@dataclass(eq=False)
class Place:
    """The room that a box takes in a column. With no box, a wire passes through."""

    box: Box | None
    column: int
    x: float = 0
    y: float = 0
    before: list[Link] = field(default_factory=list)
    after: list[Link] = field(default_factory=list)

    @property
    def width(self) -> float:
        if self.box is None:
            return 0
        box = self.box
        ports = sum(
            max(map(text_width, side), default=0) for side in (box.input_texts, box.outputs)
        )
        return max(56, 1.25 * text_width(box.name) + 20, text_width(box.kind) + 20, ports + 28)

    @property
    def height(self) -> float:
        if self.box is None:
            return 0
        return HEADER + PORT_PITCH * max(len(self.box.inputs), len(self.box.outputs))

    def offset(self, port: str, *, output: bool) -> float:
        """How far below the top a port is."""
        if self.box is None:
            return 0
        if not port:
            return self.height / 2
        ports = self.box.outputs if output else self.box.inputs
        return HEADER + PORT_PITCH * (ports.index(port) + 0.5)


@dataclass(eq=False)
class Link:
    """The part of a forward wire between two neighbouring columns."""

    net: Net
    left: Place
    right: Place
    left_offset: float
    right_offset: float

    @property
    def rise(self) -> float:
        return self.left.y + self.left_offset - self.right.y - self.right_offset


def text_width(text: str) -> int:
    """A generous width at 11 px, as the font is the viewer's."""
    return sum(12 if c > "\u2e7f" else 9 if c.isupper() or c in "mw" else 7 for c in text)


def place(boxes: list[Box], wires: list[Wire]) -> list[list[Place]]:
    forward = [wire for wire in wires if not wire.feedback]
    places = {box: Place(box, column) for box, column in _columns(boxes, forward).items()}
    passing: dict[tuple[Net, int], Place] = {}
    for wire in forward:
        net, left, target = (wire.source, wire.output), places[wire.source], places[wire.target]
        for index in range(left.column + 1, target.column + 1):
            if index == target.column:
                right = target
            elif (net, index) in passing:
                left = passing[net, index]
                continue
            else:
                right = passing[net, index] = Place(None, index)
            offsets = left.offset(wire.output, output=True), right.offset(wire.input, output=False)
            left.after.append(link := Link(net, left, right, *offsets))
            right.before.append(link)
            left = right
    by_column = defaultdict(list)
    for item in [*places.values(), *passing.values()]:
        by_column[item.column].append(item)
    columns = [by_column[index] for index in range(len(by_column))]
    for _ in range(SWEEPS):
        for column in columns:
            _stack(column, {item: [link.rise for link in item.before] for item in column})
        for column in columns[::-1]:
            _stack(column, {item: [-link.rise for link in item.after] for item in column})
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
    return column


def _stack(column: list[Place], pulls: dict[Place, list[float]]) -> None:
    """Move each place to where its wires pull it, then down until none overlap."""

    def middle(item: Place) -> float:
        return item.y + item.height / 2 + sum(pulls[item]) / max(1, len(pulls[item]))

    column.sort(key=middle)
    floor = -float("inf")
    for item in column:
        item.y = max(floor, item.y + median_low(pulls[item] or [0]))
        floor = item.y + item.height + SPACING
