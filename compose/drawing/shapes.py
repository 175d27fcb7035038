"""The room that each kind of box takes, and where its ports lie."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from loopwright.compose.drawing.captions import RULE
from loopwright.compose.drawing.sketch import Box

# Sizes are in pixels. Between the ports on one side of a box.
PORT_PITCH = 20
# The height of a line of a caption.
LINE = 14
# The height of the name above a box.
TITLE = 18
# Of a sum's circle.
RADIUS = 13
# From the middle of a sum to the wires that enter it from above and below.
ELBOW = 34
# The height of a gain.
TRIANGLE = 44


@dataclass(frozen=True)
class Footprint:
    """A box's size, and how far below its top each port is. `picture` is an opened subsystem's."""

    width: float = 0
    height: float = 0
    inputs: dict[str, float] = field(default_factory=dict)
    outputs: dict[str, float] = field(default_factory=dict)
    picture: Any = None


def text_width(text: str) -> int:
    """A generous width at 11 px, as the font is the viewer's."""
    return sum(12 if c > "\u2e7f" else 9 if c.isupper() or c in "mw" else 7 for c in text)


def title_width(text: str) -> int:
    return round(1.2 * text_width(text))


def port_texts(box: Box) -> tuple[list[str], list[str]]:
    """The names of the ports, but for a lone `u` and a lone `y`, which go without saying."""
    return (
        [""] if box.inputs == ["u"] else box.input_texts,
        [""] if box.outputs == ["y"] else box.outputs,
    )


def caption_height(box: Box) -> int:
    return sum(4 if line == RULE else LINE for line in box.lines)


def footprint_of(box: Box) -> Footprint:
    name = title_width(box.name)
    if box.shape in ("input", "output", "element", "edge"):
        width = text_width(box.name) + (6 if box.shape == "edge" else 20)
        return Footprint(width, 20, dict.fromkeys(box.inputs, 10), dict.fromkeys(box.outputs, 10))
    if box.shape == "gain":
        middle = TITLE + TRIANGLE // 2
        width = max(48, name, round(1.5 * text_width(box.lines[0])) + 16)
        return Footprint(width, TITLE + TRIANGLE, {"u": middle}, {"y": middle})
    if box.shape == "sum":
        above = len(box.inputs) > 2
        middle = ELBOW if above else TITLE + RADIUS
        heights = [middle - ELBOW, middle, middle + ELBOW][0 if above else 1 :]
        width = 2 * max(RADIUS + 16, name + 8 if above else name // 2)
        inputs: Any = dict(zip(box.inputs, heights, strict=False))
        return Footprint(width, max(middle + RADIUS, *inputs.values()), inputs, {"y": middle})
    left, right = (max(map(text_width, texts), default=0) for texts in port_texts(box))
    body = PORT_PITCH * max(len(box.inputs), len(box.outputs))
    body = max(body + 8, caption_height(box) + 14, 36)
    width = max(map(text_width, box.lines)) + 20 + sum(side + 6 for side in (left, right) if side)
    inputs, outputs = (
        {
            port: TITLE + body // 2 + PORT_PITCH * (row - (len(ports) - 1) / 2)
            for row, port in enumerate(ports)
        }
        for ports in (box.inputs, box.outputs)
    )
    return Footprint(max(44, name, width), TITLE + body, inputs, outputs)
