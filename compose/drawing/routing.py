"""Running wires at right angles: along tracks between the columns, and lanes below them."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter

from loopwright.compose.drawing.placement import Net, Placement
from loopwright.compose.drawing.shapes import text_width
from loopwright.compose.drawing.sketch import Wire

# In pixels, as are the next three: between vertical wires in one gap.
TRACK_PITCH = 12
# Between feedback wires beneath the boxes.
LANE_PITCH = 18
# Kept free for an arrowhead before each column.
ARROW_ROOM = 10
# How far a column moves down to part two wires that would overlap.
NUDGE = 5

Point = tuple[float, float]


@dataclass(eq=False)
class Stroke:
    """A piece of a net's wiring. One with `arrow` ends at an input."""

    net: Net
    points: list[Point]
    feedback: bool = False
    arrow: bool = False


@dataclass(eq=False)
class _Track:
    """A net's vertical run in one gap, with the ends that it joins as (place, offset)."""

    net: Net
    start: tuple[Placement, float] | None = None
    ends: list[tuple[Placement, float]] = field(default_factory=list)
    returns: bool = False
    x: float = 0

    def heights(self) -> list[float]:
        return [item.y + offset for item, offset in self.ends]


def route(columns: list[list[Placement]], wires: list[Wire]) -> tuple[list[Stroke], list[Point]]:
    """Give each place its x, and return the strokes and the points where they branch."""
    places = {item.box: item for column in columns for item in column if item.box}
    # Gap i lies to the left of column i.
    gaps: list[dict[Net, _Track]] = [{} for _ in range(len(columns) + 1)]
    for link in (link for column in columns for item in column for link in item.after):
        track = gaps[link.right.column].setdefault(link.net, _Track(link.net))
        track.start = link.left, link.left_offset
        track.ends.append((link.right, link.right_offset))
    returning: dict[Net, list[_Track]] = defaultdict(list)
    rising: dict[Placement, _Track] = {}
    for wire in (wire for wire in wires if wire.feedback):
        net, source, target = (wire.source, wire.output), places[wire.source], places[wire.target]
        down = gaps[source.column + 1].setdefault(net, _Track(net))
        down.start = source, source.offset(wire.output, output=True)
        if target.is_entered_from_below(wire.input) and target not in rising:
            up = rising[target] = _Track(net)
        else:
            up = gaps[target.column].setdefault(net, _Track(net))
            up.ends.append((target, target.offset(wire.input, output=False)))
        down.returns = up.returns = True
        returning[net] += [track for track in (down, up) if track not in returning[net]]
    _spread(columns, gaps)
    for item, track in rising.items():
        track.x = item.x + item.width / 2

    strokes: list[Stroke] = []
    branches: list[Point] = []
    lanes = _lanes(columns, returning)
    for net, tracks in returning.items():
        xs = sorted(track.x for track in tracks)
        strokes.append(Stroke(net, [(xs[0], lanes[net]), (xs[-1], lanes[net])], feedback=True))
        branches += [(x, lanes[net]) for x in xs[1:-1]]
    for item, track in rising.items():
        ends = [(track.x, lanes[track.net]), (track.x, item.y + item.height)]
        strokes.append(Stroke(track.net, ends, feedback=True))
    for track in (track for gap in gaps for track in gap.values()):
        drawn, joints = _strokes(track, lanes[track.net] if track.returns else None)
        strokes += drawn
        branches += [
            (track.x, y)
            for y in sorted(set(joints))
            if joints.count(y) + (y > min(joints)) + (y < max(joints)) > 2
        ]
    return strokes, branches


def _spread(columns: list[list[Placement]], gaps: list[dict[Net, _Track]]) -> None:
    x = 0.0
    for gap, column in zip(gaps, [*columns, []], strict=True):
        for track in _ordered(list(gap.values()), column):
            track.x = x = x + TRACK_PITCH
        x += TRACK_PITCH + ARROW_ROOM
        for item in column:
            item.x = x
        x += max((item.width + note_width(item) for item in column), default=0)


def note_width(item: Placement) -> float:
    return max(map(text_width, item.box.notes.values()), default=0) if item.box else 0


def _ordered(tracks: list[_Track], column: list[Placement]) -> list[_Track]:
    """Order the tracks of a gap so that two nets never share a horizontal line."""
    tracks.sort(key=_fewest_crossings)
    while True:
        leaving = {t.start[0].y + t.start[1]: t for t in tracks if t.start}
        earlier = {
            track: [leaving[y] for y in track.heights() if leaving.get(y, track) is not track]
            for track in tracks
        }
        try:
            return list(TopologicalSorter(earlier).static_order())
        except CycleError:
            # Two wires swap heights. Moving one side a little parts them.
            for item in column:
                item.y += NUDGE


def _fewest_crossings(track: _Track) -> tuple[int, float]:
    if track.start is None:
        return 2, min(track.heights())
    y = track.start[0].y + track.start[1]
    falls = track.returns or max(track.heights()) > y
    return (0, -y) if falls else (1, y)


def _lanes(columns: list[list[Placement]], returning: dict[Net, list[_Track]]) -> dict[Net, float]:
    """A height for each feedback net, below all that it passes. Short loops lie inside."""
    spans = {net: (min(t.x for t in ts), max(t.x for t in ts)) for net, ts in returning.items()}
    # A lane also clears the columns beside its ends, whose wires share those gaps.
    taken = [
        (
            columns[max(index - 1, 0)][0].x if index else 0,
            columns[index + 1][0].x if index + 1 < len(columns) else float("inf"),
            max(item.y + item.height for item in column),
        )
        for index, column in enumerate(columns)
    ]
    lanes = {}
    for net, (left, right) in sorted(spans.items(), key=lambda span: span[1][1] - span[1][0]):
        lanes[net] = LANE_PITCH + max(y for a, b, y in taken if a <= right and left <= b)
        taken.append((left, right, lanes[net]))
    return lanes


def _strokes(track: _Track, lane: float | None) -> tuple[list[Stroke], list[float]]:
    """The strokes of a track, and the heights at which others join its vertical run."""
    net, x, joints = track.net, track.x, track.heights()
    feedback = track.start is None
    strokes = [
        Stroke(net, [(x, y), (item.x, y)], feedback, arrow=_takes_arrow(item))
        for (item, _), y in zip(track.ends, joints, strict=True)
    ]
    if track.start:
        item, offset = track.start
        joints.append(y := item.y + offset)
        strokes.append(Stroke(net, [(item.x + item.width, y), (x, y)], not track.ends))
    strokes.append(Stroke(net, [(x, min(joints)), (x, max(joints))], feedback))
    if lane is not None:
        strokes.append(Stroke(net, [(x, max(joints)), (x, lane)], feedback=True))
        joints.append(lane)
    return strokes, joints


def _takes_arrow(item: Placement) -> bool:
    """A wire goes on into a sum or an outline, and its arrow is drawn where it ends."""
    return item.box is not None and item.box.shape not in ("sum", "edge") and not item.box.inside
