"""A diagram in Graphviz's DOT language."""

from __future__ import annotations

from itertools import zip_longest
from typing import TYPE_CHECKING

from loopwright.compose.drawing.sketch import Box, as_text, sketch
from loopwright.compose.drawing.svg import FEEDBACK

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram


def to_dot(diagram: Diagram) -> str:
    """The diagram as Graphviz source, with a cell for each port."""
    boxes, wires = sketch(diagram)
    ids = {box: f"b{index}" for index, box in enumerate(boxes)}
    lines = [
        "rankdir=LR",
        'node [shape=plain, fontname="Helvetica", fontsize=11]',
        'edge [fontname="Helvetica", fontsize=10]',
        *(f"{ids[box]} [label=<{_table(box)}>]" for box in boxes),
    ]
    for wire in wires:
        start = f"{ids[wire.source]}:o{wire.source.outputs.index(wire.output)}:e"
        end = f"{ids[wire.target]}:i{wire.target.inputs.index(wire.input)}:w"
        note = wire.source.notes.get(wire.output)
        options = [f"label=<{_text(note)}>"] if note else []
        if wire.feedback:
            options += ["constraint=false", f'color="{FEEDBACK}"']
        lines.append(f"{start} -> {end} [{', '.join(options)}]")
    return "digraph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"


def _text(name: str) -> str:
    # Graphviz expands sequences such as \N even in HTML labels.
    return as_text(name).replace("\\", "\\\\")


def _table(box: Box) -> str:
    headings = f"<b>{_text(box.name)}</b>", _text(box.kind)
    rows = [f'<td colspan="2">{text}</td>' for text in headings]
    rows += [
        f'<td port="i{row}" align="left">{_text(left)}</td>'
        f'<td port="o{row}" align="right">{_text(right)}</td>'
        for row, (left, right) in enumerate(zip_longest(box.input_texts, box.outputs, fillvalue=""))
    ]
    cells = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table border="1" cellborder="0" cellspacing="0" style="rounded">{cells}</table>'
