"""Putting sources that a search can shape in the place of a diagram's inputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.core.ports import SignalType
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DiagramError, suggest
from loopwright.compose.verify.ranges import Pieces, Range, range_of
from loopwright.compose.verify.waveform import HeldNoise, Staircase, Waveform


@dataclass(frozen=True, eq=False)
class Driven:
    """The block `source` that drives an input within its range, in `pieces` or else freely."""

    source: str
    low: Any
    high: Any
    pieces: int | None
    kind: SignalType

    @property
    def given(self) -> Range | Pieces:
        """The value of `inputs=` that stands for it."""
        edges = self.low, self.high
        return edges if self.pieces is None else Pieces(*edges, self.pieces)


def drive(
    diagram: Diagram, inputs: Mapping[str, Range | Pieces | None], t_end: float, grid: float | None
) -> tuple[Diagram, dict[str, Driven]]:
    """A copy with a source at each exposed input or input port, or in each source's place."""
    driven = {}
    for name, given in inputs.items():
        diagram, driven[name] = _drive(diagram, name, given, t_end, grid)
    return diagram, driven


def without_idle_noise(diagram: Diagram, driven: Mapping[str, Driven]) -> Diagram:
    """A copy with no noise for the waveforms that use none, so that it runs at any step."""
    copy = diagram.copy()
    for source in (each.source for each in driven.values()):
        block = copy.blocks[source]
        if isinstance(block, Waveform) and block.grid is not None and not np.any(block.noise):
            noise = next(start for start, end in copy.wires if end == f"{source}.w")
            copy.disconnect(f"{source}.w")
            del copy._blocks[noise.removesuffix(".y")]
    return copy


def _drive(
    diagram: Diagram, name: str, given: Range | Pieces | None, t_end: float, grid: float | None
) -> tuple[Diagram, Driven]:
    types, copy = diagram.signals(), diagram.copy()
    if name in diagram.blocks:
        wires = [wire for wire in diagram.wires if wire[0].partition(".")[0] == name]
        if len(used := dict.fromkeys(start for start, _ in wires)) > 1:
            raise DiagramError(
                f"inputs: {name} gives {' and '.join(used)}. Name the input ports to drive instead."
            )
        targets = [end for _, end in wires]
    else:
        targets = list(diagram.inputs.get(name, [name]))
    probe = copy.copy()
    probe._inputs = {"probe": tuple(targets)}
    ends = [end for end in probe.flattened().inputs["probe"] if end in types]
    if not ends:
        known = [*diagram.inputs, *diagram.blocks, *(end for _, end in diagram.wires)]
        raise DiagramError(f"inputs: nothing is driven by {name!r}. {suggest(name, known)}")
    # A port that takes any value says less than the others.
    kind = next((types[end] for end in ends if types[end].bounds), types[ends[0]])
    pieces = int(given.count) if isinstance(given, Pieces) else None
    low, high = range_of(
        kind, (given.low, given.high) if isinstance(given, Pieces) else given, name
    )
    source = name if name in diagram.blocks else _unused(copy, f"input_{name.replace('.', '_')}")
    own = types.get(f"{name}.y", kind)
    labels = own.labels if own.shape == kind.shape else None
    copy._inputs.pop(name, None)
    copy._wires = [wire for wire in copy._wires if wire[1] not in targets]
    copy._wires += [(f"{source}.y", end) for end in targets]
    if pieces is not None:
        values = np.broadcast_to(np.clip(0.0, low, high), (pieces, *kind.shape))
        copy._blocks[source] = Staircase(values, float(t_end), own.unit, labels)
    else:
        copy._blocks[source] = Waveform(low, high, grid=grid, unit=own.unit, labels=labels)
        if grid is not None:
            noise = copy.add(_unused(copy, f"{source}_noise"), HeldNoise(kind.shape, grid))
            copy.connect(noise.y, f"{source}.w")
    return copy, Driven(source, low, high, pieces, kind)


def _unused(diagram: Diagram, name: str) -> str:
    while name in diagram.blocks:
        name += "_"
    return name
