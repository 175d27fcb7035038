"""Putting sources that a search can shape in the place of a diagram's inputs."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.names import split_element
from loopwright.compose.core.ports import SignalType
from loopwright.compose.diagram import Diagram, model_of, unused_name, with_source
from loopwright.compose.errors import DiagramError, suggest
from loopwright.compose.model.flat import Model, exposed_inputs
from loopwright.compose.support.arrays import Array
from loopwright.compose.verify.cases.ranges import Pieces, Range, range_of
from loopwright.compose.verify.cases.waveform import HeldNoise, Staircase, Waveform

# The latest driven copy of each model, and what drives it. A diagram keeps its compiled code, so
# a search with another seed or specification need not trace and compile it again.
_LATEST: WeakKeyDictionary[Model, tuple[object, Diagram]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Driven:
    """The block `source` that drives an input within its range, in `pieces` or else freely."""

    source: str
    low: Array
    high: Array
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
    """A copy with a source at each exposed input or input port, or in each source's place.

    Equal calls may share the copy, so it must not be changed.
    """
    if not inputs:
        return diagram, {}
    copy, driven = diagram, {}
    for name, given in inputs.items():
        copy, driven[name] = _drive(copy, name, given, t_end, grid)
    ranges = [(name, x.low.tobytes(), x.high.tobytes(), x.pieces) for name, x in driven.items()]
    model, key = model_of(diagram), (ranges, t_end, grid)
    latest = _LATEST.get(model)
    if latest is None or latest[0] != key:
        latest = _LATEST[model] = key, copy
    return latest[1], driven


def without_idle_noise(diagram: Diagram, driven: Mapping[str, Driven]) -> Diagram:
    """A copy with no noise for the waveforms that use none, so that it runs at any step."""
    copy = diagram.copy()
    for source in (each.source for each in driven.values()):
        block = copy.blocks[source]
        if isinstance(block, Waveform) and block.grid is not None and not np.any(block.noise):
            noise = next(start for start, end in copy.wires if end == f"{source}.w")
            copy.remove(noise.removesuffix(".y"))
    return copy


def _drive(
    diagram: Diagram, name: str, given: Range | Pieces | None, t_end: float, grid: float | None
) -> tuple[Diagram, Driven]:
    own, needed = _types_at(diagram, name)
    pieces = None
    if isinstance(given, Pieces):
        pieces, given = int(given.count), (given.low, given.high)
    low, high = range_of(needed, given, name)
    labels = own.labels if own.shape == needed.shape else None
    block: Block
    if pieces is None:
        block = Waveform(low, high, grid=grid, unit=own.unit, labels=labels)
    else:
        values = np.broadcast_to(np.clip(0.0, low, high), (pieces, *needed.shape))
        block = Staircase(values, float(t_end), own.unit, labels)
    called = "input_" + re.sub(r"\W", "_", name.rstrip("]"))
    copy, source = with_source(diagram, name, block, called)
    if pieces is None and grid is not None:
        noise = copy.add(unused_name(copy, f"{source}_noise"), HeldNoise(needed.shape, grid))
        copy.connect(noise.y, f"{source}.w")
    return copy, Driven(source, low, high, pieces, needed)


def _types_at(diagram: Diagram, name: str) -> tuple[SignalType, SignalType]:
    """The type of what is replaced, and the type that says most about the values it may take."""
    types = diagram.signals()
    if name in diagram.blocks:
        wires = [wire for wire in diagram.wires if wire[0].partition(".")[0] == name]
        output = split_element(wires[0][0], types.__contains__)[0] if wires else f"{name}.y"
        own = types.get(output)
        # A wire from one element says nothing of the whole.
        ends = [end for start, end in wires if start == output]
    else:
        own, ends = None, list(diagram.inputs.get(name, [name]))
    behind = dict(exposed_inputs(diagram))
    ports = [port for end in ends for port in behind.get(end, [end])]
    kinds = [types[port] for port in ports if port in types]
    if own is not None:
        kinds.append(own)
    # One element of a port is a number with no bounds.
    kinds += [SignalType() for port in ports if port.partition("[")[0] in types]
    if not kinds:
        known = [*diagram.inputs, *diagram.blocks, *(end for _, end in diagram.wires)]
        raise DiagramError(f"inputs: nothing is driven by {name!r}. {suggest(name, known)}")
    needed = next((kind for kind in kinds if kind.bounds), kinds[0])
    return own or needed, needed
