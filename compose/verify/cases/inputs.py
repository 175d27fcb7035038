"""Putting sources that a search can shape in the place of a diagram's inputs."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.core.ports import SignalType
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DiagramError, suggest
from loopwright.compose.model.flat import exposed_inputs
from loopwright.compose.verify.cases.ranges import Pieces, Range, range_of
from loopwright.compose.verify.cases.waveform import HeldNoise, Staircase, Waveform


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
        source, (own, wires) = name, _wires_from(diagram, name)
        copy._wires = [w for w in copy._wires if name not in (end.partition(".")[0] for end in w)]
    else:
        source, own = _unused(copy, "input_" + re.sub(r"\W", "_", name.rstrip("]"))), None
        wires = [("", end) for end in copy._inputs.pop(name, [name])]
        ends = [end for _, end in wires]
        copy._wires = [w for w in copy._wires if {w[1], w[1].partition("[")[0]}.isdisjoint(ends)]
    copy._wires += [(f"{source}.y{element}", end) for element, end in wires]
    driven = dict(exposed_inputs(diagram))
    ports = [port for element, end in wires if not element for port in driven.get(end, [end])]
    kinds = [types[port] for port in ports if port in types] + ([own] if own else [])
    kinds += [SignalType() for port in ports if port.partition("[")[0] in types]
    if not kinds:
        known = [*diagram.inputs, *diagram.blocks, *(end for _, end in diagram.wires)]
        raise DiagramError(f"inputs: nothing is driven by {name!r}. {suggest(name, known)}")
    # A port that takes any value says less than the others.
    kind = next((kind for kind in kinds if kind.bounds), kinds[0])
    own, pieces = own or kind, None
    if isinstance(given, Pieces):
        pieces = int(given.count)
        given = given.low, given.high
    low, high = range_of(kind, given, name)
    labels = own.labels if own.shape == kind.shape else None
    if pieces is not None:
        values = np.broadcast_to(np.clip(0.0, low, high), (pieces, *kind.shape))
        copy._blocks[source] = Staircase(values, float(t_end), own.unit, labels)
    else:
        copy._blocks[source] = Waveform(low, high, grid=grid, unit=own.unit, labels=labels)
        if grid is not None:
            noise = _unused(copy, f"{source}_noise")
            copy._blocks[noise] = HeldNoise(kind.shape, grid)
            copy._wires.append((f"{noise}.y", f"{source}.w"))
    return copy, Driven(source, low, high, pieces, kind)


def _wires_from(diagram: Diagram, name: str) -> tuple[SignalType | None, list[tuple[str, str]]]:
    """The type of a source's output and, for each of its wires, the "[element]" and the end."""
    starts = [(s.partition("["), end) for s, end in diagram.wires if s.partition(".")[0] == name]
    used = list(dict.fromkeys(port for (port, _, _), _ in starts)) or [f"{name}.y"]
    if len(used) > 1:
        raise DiagramError(
            f"inputs: {name} gives {' and '.join(used)}. Name the input ports to drive instead."
        )
    return diagram.signals().get(used[0]), [("".join(rest), end) for (_, *rest), end in starts]


def _unused(diagram: Diagram, name: str) -> str:
    while name in diagram.blocks:
        name += "_"
    return name
