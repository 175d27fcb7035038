"""The blocks that stand behind a wire to or from one element of a port, or from a state."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.names import position_of, split_element
from loopwright.compose.core.parameters import setting
from loopwright.compose.core.ports import Input, Output, Signal, SignalType, as_shape
from loopwright.compose.errors import DiagramError

# Bounds the length of a vector that a wire to "u[999999999]" would make.
MAX_JOINED = 1_000_000


class PickElement(Block):
    """One element of `signal`, with its unit."""

    _lw_inserted = True

    signal: str
    element: str
    position: int = 0
    unit: str | None = None

    def declare(self) -> dict[str, Any]:
        return {"u": Input(), "y": Output((), unit=self.unit)}

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        position = position_of(self.element, self.signal, inputs["u"])
        return PickElement(self.signal, self.element, position, inputs["u"].unit)

    def output(self, u: Signal) -> Signal:
        return np.ravel(u)[self.position]


class JoinElements(Block):
    """The value of the input `signal`, put together from a wire for each of `elements`."""

    _lw_inserted = True

    signal: str
    elements: tuple[str, ...]
    port: Any = setting()
    positions: tuple[int, ...] = ()
    unit: str | None = None

    def declare(self) -> dict[str, Any]:
        scalar = Input((), unit=self.port.unit or self.unit)
        inputs = {f"u{index}": scalar for index in range(len(self.elements))}
        return inputs | {"y": Output(self._shape(), unit=scalar.unit)}

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        kind = SignalType(self._shape(), None, self.port.labels and tuple(self.port.labels))
        positions = [position_of(element, self.signal, kind) for element in self.elements]
        names = kind.labels or range(math.prod(kind.shape))
        for position, name in enumerate(names):
            if positions.count(position) > 1:
                raise DiagramError(f"{self.signal}[{name}] has two wires. Keep one.")
            if position not in positions and self.port.default is None:
                raise DiagramError(f"{self.signal}[{name}] is not connected. Wire an output to it.")
        units = {wire.unit for wire in inputs.values()}
        special = copy.copy(self)
        vars(special).update(
            positions=tuple(positions), unit=units.pop() if len(units) == 1 else None
        )
        return special

    def output(self, *u: Signal) -> Signal:
        shape = self._shape()
        rest = 0.0 if self.port.default is None else self.port.default
        values = list(np.ravel(rest + np.zeros(shape)))
        for position, value in zip(self.positions, u, strict=False):
            values[position] = value
        return np.reshape(np.stack(values), shape)

    def _shape(self) -> tuple[int, ...]:
        port = self.port
        if port.shape is not None:
            return as_shape(port.shape)
        if port.labels is not None:
            return (len(port.labels),)
        if np.ndim(port.default):
            return np.shape(port.default)
        numbers = [int(text) + 1 for text in self.elements if text.isdecimal() and len(text) < 10]
        return (min(max([len(self.elements), *numbers]), MAX_JOINED),)


class StateTap(Block):
    """Makes an output of another block's state. Only the wire into it may start at a state.

    As an output, the value is taken before the updates of its instant, like a recorded row.
    """

    _lw_inserted = True

    u = Input()
    y = Output(like="u")

    def output(self, u: Signal) -> Signal:
        return u


class ElementWiring:
    """Adds those blocks, and their wires, to a flat diagram whose wires name elements."""

    def __init__(self, blocks: dict[str, Any], wires: list[tuple[str, str]]) -> None:
        self._blocks, self._wires = blocks, wires

    def source(self, name: str) -> str:
        """The whole output that stands for this output or element."""
        signal, element = split_element(name, lambda port: self._port(port, Output) is not None)
        if element is None:
            return name
        if name not in self._blocks:
            self._blocks[name] = PickElement(signal, element)
            self._wires.append((signal, f"{name}.u"))
        return f"{name}.y"

    def target(self, name: str) -> str:
        """The whole input that stands for this input or element."""
        signal, element = split_element(name, lambda port: self._port(port, Input) is not None)
        if element is None:
            return name
        path = f"{signal}[:]"
        if path not in self._blocks:
            self._wires.append((f"{path}.y", signal))
        earlier = getattr(self._blocks.get(path), "elements", ())
        self._blocks[path] = JoinElements(signal, (*earlier, element), self._port(signal, Input))
        return f"{path}.u{len(earlier)}"

    def _port(self, name: str, kind: type) -> Any:
        path, _, local = name.rpartition(".")
        port = self._blocks[path].declare().get(local) if path in self._blocks else None
        return port if isinstance(port, kind) else None
