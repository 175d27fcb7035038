"""A diagram in Graphviz's DOT language."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING

from loopwright.compose.drawing.captions import RULE
from loopwright.compose.drawing.sketch import Box, Wire, as_text, sketch
from loopwright.compose.drawing.svg import FEEDBACK

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram

SHAPES = {"sum": "circle", "gain": "triangle, orientation=-90"}


def to_dot(diagram: Diagram, opened: bool | str | Sequence[str] = False) -> str:
    """The diagram as Graphviz source, with a cell for each port and a cluster for each outline."""
    lines = [
        "rankdir=LR",
        'node [shape=plain, fontname="Helvetica", fontsize=11]',
        'edge [fontname="Helvetica", fontsize=10]',
        *_level(*sketch(diagram, opened), {}),
    ]
    return "digraph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"


def _level(boxes: list[Box], wires: list[Wire], ids: dict[Box, str]) -> Iterator[str]:
    for box in boxes:
        ids[box] = name = f"b{len(ids)}"
        if box.inside:
            inside = "; ".join(_level(*box.inside, ids))
            yield f"subgraph cluster_{name} {{ label=<{_text(box.name)}>; style=dashed; {inside} }}"
        elif box.shape in SHAPES:
            label = _text(box.lines[0]) if box.shape == "gain" else "Σ"
            yield f"{name} [shape={SHAPES[box.shape]}, label=<{label}>, xlabel=<{_text(box.name)}>]"
        else:
            yield f"{name} [label=<{_table(box)}>]"
    for wire in wires:
        start, end = (
            _end(wire.source, wire.output, True, ids),
            _end(wire.target, wire.input, False, ids),
        )
        note = wire.source.notes.get(wire.output)
        options = [f"label=<{_text(note)}>"] if note else []
        if wire.target.shape == "sum":
            options.append(f"headlabel=<{wire.target.signs[wire.input]}>")
        if wire.feedback:
            options += ["constraint=false", f'color="{FEEDBACK}"']
        yield f"{start} -> {end} [{', '.join(options)}]"


def _end(box: Box, port: str, output: bool, ids: dict[Box, str]) -> str:
    if box.inside:
        return next(ids[b] for b in box.inside[0] if b.shape == "edge" and b.name == port)
    if box.shape in SHAPES:
        return ids[box]
    cell = f"o{box.outputs.index(port)}:e" if output else f"i{box.inputs.index(port)}:w"
    return f"{ids[box]}:{cell}"


def _text(name: str) -> str:
    # Graphviz expands sequences such as \N even in HTML labels.
    return as_text(name).replace("\\", "\\\\")


def _table(box: Box) -> str:
    lines = ["―" * 6 if line == RULE else _text(line) for line in box.lines]
    rows = [f'<td colspan="2">{text}</td>' for text in (f"<b>{_text(box.name)}</b>", *lines)]
    rows += [
        f'<td port="i{row}" align="left">{_text(left)}</td>'
        f'<td port="o{row}" align="right">{_text(right)}</td>'
        for row, (left, right) in enumerate(zip_longest(box.input_texts, box.outputs, fillvalue=""))
    ]
    cells = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table border="1" cellborder="0" cellspacing="0" style="rounded">{cells}</table>'
