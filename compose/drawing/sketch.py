"""What a picture shows: boxes with ports, and wires, each marked as forward or feedback."""

from __future__ import annotations

import html
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from loopwright.compose.core.block import Block
from loopwright.compose.core.names import name_of, split_element
from loopwright.compose.core.ports import Delayed, Input, Output, Resource, SignalType, State
from loopwright.compose.core.protocol import type_name
from loopwright.compose.drawing.captions import caption, outline
from loopwright.compose.errors import DiagramError, suggest

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram

SIGNS = str.maketrans("-*/", "−×÷")
# A circle is entered from the left, above and below. A sum of more inputs is a rectangle.
MAX_ROUND_INPUTS = 3


@dataclass(eq=False)
class Box:
    """A block, a subsystem, an exposed port or a picked element.

    `shape` is "block", "sum", "gain", "subsystem", "input", "output", "element", or "edge" for a
    port on an outline. `notes` gives the size and unit of outputs. An opened subsystem has its
    own boxes and wires `inside`.
    """

    name: str
    shape: str
    inputs: list[str]
    outputs: list[str]
    lines: list[str] = field(default_factory=list)
    kind: str = ""
    has_dynamics: bool = False
    is_controller: bool = False
    notes: dict[str, str] = field(default_factory=dict)
    signs: dict[str, str] = field(default_factory=dict)
    inside: tuple[list[Box], list[Wire]] | None = None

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


def sketch(
    diagram: Diagram, opened: bool | str | Sequence[str] = False
) -> tuple[list[Box], list[Wire]]:
    """A diagram, with all, none or the named subsystems opened. One with faults has no units."""
    try:
        types = diagram.signals()
    except DiagramError:
        types = {}
    return _level(diagram, "", types, _chooser(diagram, opened))


def _chooser(diagram: Diagram, opened: bool | str | Sequence[str]) -> Callable[[str], bool]:
    if isinstance(opened, bool):
        return lambda path: opened
    paths = [name_of(p) for p in (opened if isinstance(opened, list | tuple | set) else [opened])]
    known = _subsystems(diagram, "")
    for path in paths:
        if path not in known:
            raise DiagramError(f"opened: there is no subsystem {path!r}. {suggest(path, known)}")
    return lambda path: any(f"{wanted}.".startswith(f"{path}.") for wanted in paths)


def _subsystems(diagram: Diagram, prefix: str) -> list[str]:
    parts = {prefix + n: b for n, b in diagram.blocks.items() if not isinstance(b, Block)}
    return [*parts, *(p for path, part in parts.items() for p in _subsystems(part, f"{path}."))]


def _level(
    diagram: Diagram, prefix: str, types: Mapping[str, SignalType], is_open: Callable[[str], bool]
) -> tuple[list[Box], list[Wire]]:
    blocks = {name: _box(name, block) for name, block in diagram.blocks.items()}
    boxes = list(blocks.values())
    ends = [(_end(a, blocks), _end(b, blocks)) for a, b in diagram.wires]
    for name, targets in diagram.inputs.items():
        boxes.append(port := Box(name, "edge" if prefix else "input", [], [""], kind="input"))
        port.notes[""] = _note(types.get(targets[0])) if targets and not prefix else ""
        ends += [((port, ""), _end(target, blocks)) for target in targets]
    for name, source in diagram.outputs.items():
        boxes.append(port := Box(name, "edge" if prefix else "output", [""], [], kind="output"))
        ends.append((_end(source, blocks), (port, "")))
    wires = [Wire(*start, *end) for start, end in ends if start and end]
    _show_elements(boxes, wires)
    wired = defaultdict(set)
    for wire in wires:
        wired[wire.target].add(wire.input)
        wired[wire.source].add(wire.output)
    for name, box in blocks.items():
        path, part = prefix + name, diagram.blocks[name]
        if isinstance(part, Block):
            _tidy(box, part, wired[box])
        # A wire that reaches past the exposed ports would have no place on the outline.
        elif is_open(path) and (box.inputs, box.outputs) == ([*part.inputs], [*part.outputs]):
            box.inside = _level(part, f"{path}.", types, is_open)
        noted = [port for port in box.outputs if port in wired[box]] or box.outputs
        box.notes = {port: _note(types.get(f"{path}.{port}")) for port in noted}
    _mark_feedback(boxes, wires)
    # Feedback comes up from below, so it crosses nothing on its way to the lowest ports.
    for wire in wires:
        if wire.feedback:
            wire.target.inputs.sort(key=wire.input.__eq__)
    return boxes, wires


def _box(name: str, block: Block | Diagram) -> Box:
    if not isinstance(block, Block):
        dynamic = any(_box(*part).has_dynamics for part in block.blocks.items())
        ports = list(block.inputs), list(block.outputs)
        return Box(name, "subsystem", *ports, ["subsystem"], "subsystem", dynamic)
    declared = block.declare()
    inputs = [port for port, kind in declared.items() if isinstance(kind, Input)]
    return Box(
        name,
        "block",
        inputs,
        [port for port, kind in declared.items() if isinstance(kind, Output)],
        caption(block),
        type_name(block),
        any(isinstance(kind, State | Delayed | Resource) for kind in declared.values()),
        block._lw_controller,
        signs=dict(zip(inputs, block._lw_signs().translate(SIGNS), strict=False)),
    )


def _show_elements(boxes: list[Box], wires: list[Wire]) -> None:
    """Give each picked element a box, and each box the ports that its wires name."""
    picks: dict[tuple[Box, str], Box] = {}
    for wire in list(wires):
        port, element = split_element(wire.output, wire.source.outputs.__contains__)
        if element is not None:
            if (key := (wire.source, wire.output)) not in picks:
                picks[key] = Box(f"[{element}]", "element", [""], [""])
                wires.append(Wire(wire.source, port, picks[key], ""))
            wire.source, wire.output = picks[key], ""
        elif port not in wire.source.outputs:
            wire.source.outputs.append(port)
        if wire.input not in wire.target.inputs:
            wire.target.inputs.append(wire.input)
    boxes += picks.values()


def _tidy(box: Box, block: Block, wired: Collection[str]) -> None:
    """Drop each input that is wired by its elements, and choose the shape."""
    box.inputs = [
        port
        for port in box.inputs
        if port in wired or not any(other.startswith(f"{port}[") for other in wired)
    ]
    if box.outputs == ["y"]:
        if outline(block) == "gain" and box.inputs == ["u"]:
            box.shape = "gain"
        if outline(block) == "sum" and box.inputs == [*box.signs][:MAX_ROUND_INPUTS]:
            box.shape = "sum"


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
    """Cut each loop where an engineer would: at the block that compares, or reads the plant."""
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

        def rank(box: Box, inside: Any = inside) -> tuple[Any, ...]:
            entered = len(inside[box]) < len(graph.pred[box])
            controls = box.is_controller or "measurement" in box.inputs or "u" in box.outputs
            return (
                not (entered and ("reference" in box.inputs or "−" in box.signs.values())),
                box.shape == "element" or (box.has_dynamics and not controls),
                not controls,
                not entered,
                not any(other.has_dynamics for other in inside[box]),
                position[box],
            )

        first = min(loop, key=rank)
        cut |= {(source, first) for source in inside[first]}
        loops += nx.strongly_connected_components(graph.subgraph(loop - {first}))
    for wire in wires:
        wire.feedback = (wire.source, wire.target) in cut
