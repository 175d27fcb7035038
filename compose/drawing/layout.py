"""A sketch laid out, with each opened subsystem as a picture within the picture."""

from __future__ import annotations

from dataclasses import dataclass

from loopwright.compose.drawing.placement import Placement, place
from loopwright.compose.drawing.routing import Point, Stroke, note_width, route
from loopwright.compose.drawing.shapes import TITLE, Footprint, footprint_of, title_width
from loopwright.compose.drawing.sketch import Box, Wire

# The margin round a picture, in pixels.
PADDING = 12


@dataclass(frozen=True)
class Picture:
    """Boxes and wires at their places, within these edges."""

    places: list[Placement]
    strokes: list[Stroke]
    branches: list[Point]
    left: float
    top: float
    width: float
    height: float


def lay_out(boxes: list[Box], wires: list[Wire]) -> Picture:
    shapes = {box: _opened(box) if box.inside else footprint_of(box) for box in boxes}
    columns = place(shapes, wires)
    strokes, branches = route(columns, wires)
    places = [item for column in columns for item in column if item.box]
    corners = [point for stroke in strokes for point in stroke.points]
    for item in places:
        right = item.x + item.width + note_width(item)
        corners += [(item.x, item.y), (right, item.y + item.height)]
    xs, ys = zip(*corners or [(0, 0)], strict=True)
    left, top = min(xs) - PADDING, min(ys) - PADDING
    size = max(xs) + PADDING - left, max(ys) + PADDING - top
    return Picture(places, strokes, branches, left, top, *size)


def _opened(box: Box) -> Footprint:
    assert box.inside is not None
    picture = lay_out(*box.inside)
    inputs, outputs = (
        {
            item.box.name: TITLE + item.y + item.height / 2 - picture.top
            for item in picture.places
            if item.box and item.box.shape == "edge" and item.box.kind == kind
        }
        for kind in ("input", "output")
    )
    width = max(picture.width, title_width(box.name))
    return Footprint(width, TITLE + picture.height, inputs, outputs, picture)
