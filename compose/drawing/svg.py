"""A diagram as SVG."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from loopwright.compose.drawing import shapes
from loopwright.compose.drawing.captions import RULE
from loopwright.compose.drawing.layout import Picture, lay_out
from loopwright.compose.drawing.placement import Placement
from loopwright.compose.drawing.shapes import LINE, RADIUS, TITLE, text_width
from loopwright.compose.drawing.sketch import Box, as_text, sketch

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram

INK = "#1c2430"
# The names of ports, and the sizes and units on wires.
FAINT = "#5d6878"
FEEDBACK = "#c2410c"
BODY = f'fill="#eef4fb" stroke="{INK}" stroke-width="1.2"'
CLOSED = f'fill="#f1ecfa" stroke="{INK}" stroke-width="2.4"'
OUTLINE = 'fill="#7c5cbf" fill-opacity="0.05" stroke="#7c5cbf" stroke-dasharray="6 4"'
# The length of an arrowhead, in pixels.
ARROW = 9


def to_svg(diagram: Diagram, opened: bool | str | Sequence[str] = False) -> str:
    """A picture of the diagram, left to right, with feedback wires in colour beneath it."""
    picture = lay_out(*sketch(diagram, opened))
    extent = f'width="{picture.width:g}" height="{picture.height:g}"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" {extent} role="img" '
            f'viewBox="0 0 {picture.width:g} {picture.height:g}" aria-label="Block diagram" '
            f'font-family="Helvetica, Arial, sans-serif" font-size="11" fill="{INK}">',
            f'<rect {extent} fill="#fff"/>',
            *_picture(picture, 0, 0, picture.width),
            "</svg>\n",
        ]
    )


def _picture(picture: Picture, left: float, top: float, width: float) -> Iterator[str]:
    dx, dy = left - picture.left, top - picture.top
    for stroke in picture.strokes:
        (x0, y0), (x1, y1) = stroke.points
        yield _wire(x0 + dx, y0 + dy, x1 + dx, y1 + dy, stroke.feedback, stroke.arrow)
    for x, y in picture.branches:
        yield f'<circle cx="{x + dx:g}" cy="{y + dy:g}" r="3"/>'
    for item in picture.places:
        assert item.box is not None
        box, x, y = item.box, item.x + dx, item.y + dy
        if box.shape == "edge":
            ends = (left, x + item.width) if box.outputs else (x, left + width)
            yield _wire(ends[0], y + 10, ends[1], y + 10, item.is_fed_back(""))
            yield _text(box.name, x + 3, y + 5, "start")
            continue
        draw = _outline if box.inside else DRAWERS.get(box.shape, _rectangle)
        kind = f"<title>{as_text(box.kind)}</title>" if box.kind else ""
        yield f'<g class="block">{kind}{"".join(draw(item, box, x, y))}</g>'
        for port, note in box.notes.items():
            above = y + item.offset(port, output=True) - 5
            yield _text(note, x + item.width + 5, above, "start", f'fill="{FAINT}"')


def _wire(x0: float, y0: float, x1: float, y1: float, feedback: bool, arrow: bool = False) -> str:
    colour, kind = (FEEDBACK, "feedback") if feedback else (INK, "forward")
    back = f"-{ARROW} -4v8" if y0 == y1 else f"-4 {ARROW if y1 < y0 else -ARROW}h8"
    head = f'<path d="M{x1:g} {y1:g}l{back}z" fill="{colour}"/>' if arrow else ""
    return (
        f'<line class="{kind}" x1="{x0:g}" y1="{y0:g}" x2="{x1:g}" y2="{y1:g}" '
        f'stroke="{colour}" stroke-width="1.4" stroke-linecap="round"/>{head}'
    )


def _rectangle(item: Placement, box: Box, x: float, y: float) -> Iterator[str]:
    yield _name(box, x + item.width / 2, y + TITLE - 5)
    yield _body(item, x, y, CLOSED if box.shape == "subsystem" else BODY)
    lefts, rights = shapes.port_texts(box)
    left, right = (max(map(text_width, texts), default=0) for texts in (lefts, rights))
    middle = x + (left + item.width - right) / 2
    line = y + (TITLE + item.height - shapes.caption_height(box)) / 2
    for index, text in enumerate(box.lines):
        if text == RULE:
            half = max(map(text_width, box.lines[: index + 2 : 2])) * 0.45 + 3
            yield f'<path d="M{middle - half:g} {line + 2.5:g}h{2 * half:g}" stroke="{INK}"/>'
        else:
            yield _text(text, middle, line + 11, "middle", 'font-size="12"')
        line += 4 if text == RULE else LINE
    faint = f'fill="{FAINT}"'
    for port, text in zip(box.inputs, lefts, strict=True):
        yield _text(text, x + 5, y + item.offset(port, output=False) + 4, "start", faint)
    for port, text in zip(box.outputs, rights, strict=True):
        yield _text(text, x + item.width - 5, y + item.offset(port, output=True) + 4, "end", faint)


def _triangle(item: Placement, box: Box, x: float, y: float) -> Iterator[str]:
    middle = y + item.offset("y", output=True)
    yield _name(box, x + item.width / 2, y + TITLE - 3)
    corners = f"{x:g},{y + TITLE:g} {x + item.width:g},{middle:g} {x:g},{y + item.height:g}"
    yield f'<polygon points="{corners}" {BODY}/>'
    yield _text(box.lines[0], x + 5, middle + 4, "start", 'font-size="12"')


def _circle(item: Placement, box: Box, x: float, y: float) -> Iterator[str]:
    cx, cy = x + item.width / 2, y + item.offset("y", output=True)
    above = len(box.inputs) > 2
    yield _name(box, cx + 7 if above else cx, cy - RADIUS - 5, "start" if above else "middle")
    yield f'<circle cx="{cx:g}" cy="{cy:g}" r="{RADIUS}" {BODY}/>'
    yield _wire(cx + RADIUS, cy, x + item.width, cy, False)
    for port in box.inputs:
        level, feedback = y + item.offset(port, output=False), item.is_fed_back(port)
        side = (level > cy) - (level < cy)
        if not side:
            yield _wire(x, cy, cx - RADIUS, cy, feedback, arrow=True)
        else:
            if not item.is_entered_from_below(port):
                yield _wire(x, level, cx, level, feedback)
            yield _wire(cx, level, cx, cy + side * RADIUS, feedback, arrow=True)
        at = (cx - 11, cy + side * (RADIUS + 10) + 5) if side else (cx - RADIUS - 9, cy - 7)
        yield _text(box.signs[port], *at, "middle", 'font-size="14"')


def _pill(item: Placement, box: Box, x: float, y: float) -> Iterator[str]:
    yield (
        f'<rect x="{x:g}" y="{y:g}" width="{item.width:g}" height="{item.height:g}" '
        f'rx="{2 if box.shape == "element" else 10}" fill="#fff" stroke="{INK}"/>'
    )
    yield _text(box.name, x + item.width / 2, y + 14, "middle")


def _outline(item: Placement, box: Box, x: float, y: float) -> Iterator[str]:
    yield _name(box, x, y + TITLE - 5, "start")
    yield _body(item, x, y, f'class="outline" {OUTLINE}')
    yield from _picture(item.shape.picture, x, y + TITLE, item.width)


DRAWERS = {"sum": _circle, "gain": _triangle, "input": _pill, "output": _pill, "element": _pill}


def _body(item: Placement, x: float, y: float, style: str) -> str:
    size = f'width="{item.width:g}" height="{item.height - TITLE:g}"'
    return f'<rect x="{x:g}" y="{y + TITLE:g}" {size} rx="3" {style}/>'


def _name(box: Box, x: float, y: float, anchor: str = "middle") -> str:
    return _text(box.name, x, y, anchor, 'font-size="12" font-weight="bold"')


def _text(text: str, x: float, y: float, anchor: str, style: str = "") -> str:
    if not text:
        return ""
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}" {style}>{as_text(text)}</text>'
