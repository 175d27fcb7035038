"""What a picture shows: boxes with ports, and wires, each marked as forward or feedback."""

from __future__ import annotations

import html
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from loopwright.compose.core.block import Block
from loopwright.compose.core.ports import Input, Output, SignalType, State
from loopwright.compose.errors import DiagramError

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram

SIGNS = str.maketrans("-*/", "−×÷")


@dataclass(eq=False)
class Box:
    """A block, a subsystem or an exposed port. `notes` gives the size and unit of outputs."""

    name: str
    kind: str
    inputs: list[str]
    outputs: list[str]
    has_dynamics: bool = False
    notes: dict[str, str] = field(default_factory=dict)
    signs: dict[str, str] = field(default_factory=dict)

    @property
    def input_texts(self) -> list[str]:
        """Each input with its sign, as their order in a picture is not the block's own."""
        return [f"{self.signs.get(port, '')} {port}".strip() for port in self.inputs]


@dataclass(eq=False)
class Wire:
    source: Box
    output: str
    target: Box
    input: str
    feedback: bool = False


def as_text(name: str) -> str:
    """A name as XML text, without the characters that XML cannot hold."""
    return html.escape(re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", name))


def sketch(diagram: Diagram) -> tuple[list[Box], list[Wire]]:
    """The top level of a diagram. One with faults is drawn too, without units."""
    try:
        types = diagram.signals()
    except DiagramError:
        types = {}
    blocks = {name: _box(name, block) for name, block in diagram.blocks.items()}
    boxes = list(blocks.values())
    ends = [(_end(a, blocks), _end(b, blocks)) for a, b in diagram.wires]
    for name, targets in diagram.inputs.items():
        boxes.append(port := Box(name, "input", [], [""]))
        port.notes[""] = _note(types.get(targets[0])) if targets else ""
        ends += [((port, ""), _end(target, blocks)) for target in targets]
    for name, source in diagram.outputs.items():
        boxes.append(port := Box(name, "output", [""], []))
        ends.append((_end(source, blocks), (port, "")))
    wires = [Wire(*start, *end) for start, end in ends if start and end]
    for wire in wires:
        if wire.output not in wire.source.outputs:
            wire.source.outputs.append(wire.output)
        if wire.input not in wire.target.inputs:
            wire.target.inputs.append(wire.input)
    for name, box in blocks.items():
        box.notes = {port: _note(types.get(f"{name}.{port}")) for port in box.outputs}
    _mark_feedback(boxes, wires)
    # Feedback comes up from below, so it crosses nothing on its way to the lowest ports.
    for wire in wires:
        if wire.feedback:
            wire.target.inputs.sort(key=wire.input.__eq__)
    return boxes, wires


def _box(name: str, block: Block | Diagram) -> Box:
    if not isinstance(block, Block):
        dynamic = any(_box(*part).has_dynamics for part in block.blocks.items())
        return Box(name, "subsystem", list(block.inputs), list(block.outputs), dynamic)
    declared = block.declare()
    inputs = [port for port, kind in declared.items() if isinstance(kind, Input)]
    signs = getattr(block, "signs", None), getattr(block, "operations", None)
    shown = next((text for text in signs if isinstance(text, str)), "").translate(SIGNS)
    return Box(
        name,
        type(block).__name__,
        inputs,
        [port for port, kind in declared.items() if isinstance(kind, Output)],
        any(isinstance(kind, State) for kind in declared.values())
        or callable(getattr(block, "start", None)),
        signs=dict(zip(inputs, shown, strict=False)),
    )


def _end(port: str, blocks: Mapping[str, Box]) -> tuple[Box, str] | None:
    name = port
    while name := name.rpartition(".")[0]:
        if name in blocks:
            return blocks[name], port[len(name) + 1 :]
    return None


def _note(kind: SignalType | None) -> str:
    if kind is None:
        return ""
    size = f"[{'×'.join(map(str, kind.shape))}]" if kind.shape else ""
    return f"{size} {kind.unit or ''}".strip()


def _mark_feedback(boxes: list[Box], wires: list[Wire]) -> None:
    """Cut each loop where an engineer would: between the plant and the block that reads it."""
    import networkx as nx

    graph = nx.DiGraph((wire.source, wire.target) for wire in wires)
    position = {box: index for index, box in enumerate(boxes)}
    cut = set(nx.selfloop_edges(graph))
    graph.remove_edges_from(cut)
    loops = list(nx.strongly_connected_components(graph))
    while loops:
        loop = loops.pop()
        if len(loop) == 1:
            continue
        inside = {box: [other for other in graph.pred[box] if other in loop] for box in loop}
        first = min(
            loop,
            key=lambda box: (
                box.has_dynamics,
                len(inside[box]) == len(graph.pred[box]),
                not any(other.has_dynamics for other in inside[box]),
                position[box],
            ),
        )
        cut |= {(source, first) for source in inside[first]}
        loops += nx.strongly_connected_components(graph.subgraph(loop - {first}))
    for wire in wires:
        wire.feedback = (wire.source, wire.target) in cut
