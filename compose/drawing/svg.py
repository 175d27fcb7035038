"""A diagram as SVG."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from loopwright.compose.drawing.placement import Place, place, text_width
from loopwright.compose.drawing.routing import Stroke, route
from loopwright.compose.drawing.sketch import Box, as_text, sketch

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram

INK, FAINT, FEEDBACK = "#1c2430", "#5d6878", "#c2410c"
FILLS = {"subsystem": "#f1ecfa", "input": "#fff", "output": "#fff"}
MARGIN = 12


def to_svg(diagram: Diagram) -> str:
    """A picture of the diagram, left to right, with feedback wires in colour beneath it."""
    boxes, wires = sketch(diagram)
    columns = place(boxes, wires)
    strokes, branches = route(columns, wires)
    places = [(item, item.box) for column in columns for item in column if item.box]
    corners = [point for stroke in strokes for point in stroke.points]
    for item, box in places:
        notes = max(map(text_width, box.notes.values()), default=0)
        corners += [(item.x, item.y), (item.x + item.width + notes, item.y + item.height)]
    xs, ys = zip(*corners or [(0, 0)], strict=True)
    left, top = min(xs) - MARGIN, min(ys) - MARGIN
    size = max(xs) + MARGIN - left, max(ys) + MARGIN - top
    extent = f'width="{size[0]:g}" height="{size[1]:g}"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" {extent} role="img" '
            f'viewBox="{left:g} {top:g} {size[0]:g} {size[1]:g}" aria-label="Block diagram" '
            f'font-family="Helvetica, Arial, sans-serif" font-size="11" fill="{INK}">',
            f'<rect x="{left:g}" y="{top:g}" {extent} fill="#fff"/>',
            *map(_wire, strokes),
            *(f'<circle cx="{x:g}" cy="{y:g}" r="3"/>' for x, y in branches),
            *(f'<g class="block">{"".join(_block(item, box))}</g>' for item, box in places),
            "</svg>\n",
        ]
    )


def _wire(stroke: Stroke) -> str:
    (x0, y0), (x1, y1) = stroke.points
    colour, kind = (FEEDBACK, "feedback") if stroke.feedback else (INK, "forward")
    head = f'<path d="M{x1:g} {y1:g}l-9 -4v8z" fill="{colour}"/>' if stroke.arrow else ""
    return (
        f'<line class="{kind}" x1="{x0:g}" y1="{y0:g}" x2="{x1:g}" y2="{y1:g}" '
        f'stroke="{colour}" stroke-width="1.4" stroke-linecap="round"/>{head}'
    )


def _block(item: Place, box: Box) -> Iterator[str]:
    exposed = box.kind in ("input", "output")
    yield (
        f'<rect x="{item.x:g}" y="{item.y:g}" width="{item.width:g}" height="{item.height:g}" '
        f'rx="{24 if exposed else 5}" fill="{FILLS.get(box.kind, "#eef4fb")}" stroke="{INK}" '
        f'stroke-width="{2.4 if box.kind == "subsystem" else 1.2}"/>'
    )
    right, middle = item.x + item.width, item.x + item.width / 2
    top = item.y + (26 if exposed else 17)
    yield _text(box.name, middle, top, "middle", 'font-size="13" font-weight="bold"')
    yield _text(box.kind, middle, top + 14, "middle", f'fill="{FAINT}"')
    for port, text in zip(box.inputs, box.input_texts, strict=True):
        yield _text(text, item.x + 6, item.y + item.offset(port, output=False) + 3, "start")
    for port in box.outputs:
        y = item.y + item.offset(port, output=True)
        yield _text(port, right - 6, y + 3, "end")
        yield _text(box.notes.get(port, ""), right + 5, y - 5, "start", f'fill="{FAINT}"')


def _text(text: str, x: float, y: float, anchor: str, style: str = "") -> str:
    if not text:
        return ""
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}" {style}>{as_text(text)}</text>'
