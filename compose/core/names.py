"""The names of blocks, ports and elements: `plant`, `plant.y` and `plant.y[speed]`."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import DiagramError, suggest

_NUMBER = re.compile(r"[-+]?[0-9]{1,18}")


class Port(str):
    """A port's name, which is text. Indexing it by a number or a label names one element."""

    __slots__ = ()

    def __getitem__(self, element: Any) -> Any:
        if isinstance(element, slice):
            return SlicedName(str(self)[element])
        return Port(f"{self}[{element_text(element)}]")

    def __reversed__(self) -> Iterator[str]:
        return reversed(str(self))


class SlicedName(str):
    """A slice of a port's name. It is only text, but whoever wires it meant elements."""

    __slots__ = ()


@dataclass(frozen=True)
class Handle:
    """A block's place in a diagram. Each attribute is the name of a port: `plant.y`."""

    _name: str
    _ports: Callable[[], Any] = field(default=tuple, compare=False, repr=False)

    def __getattr__(self, port: str) -> Any:
        if port.startswith("_"):
            raise AttributeError(port)
        return Port(f"{self._name}.{port}")

    def __dir__(self) -> list[str]:
        return list(self._ports())

    def __reduce__(self) -> tuple[Any, ...]:
        return Handle, (self._name,)


def name_of(thing: Any) -> Any:
    """A handle's block name or a port's name as plain text. Anything else is given back."""
    if isinstance(thing, Handle):
        return thing._name
    if isinstance(thing, SlicedName):
        raise DiagramError(
            "a port cannot be sliced. Index it by one number or label, or use Select([...])."
        )
    return str(thing) if isinstance(thing, str) else thing


def port_name(port: str | Handle) -> str:
    """The text of a port or a block, which must be given as text or by its handle."""
    name = name_of(port)
    if not isinstance(name, str):
        raise DiagramError(f"a port is named like 'plant.y', not {port!r}.")
    return name


def element_text(element: Any) -> str:
    """How a label, a position or a (row, column) is written between brackets."""
    if isinstance(element, str):
        return f"'{element}'" if _NUMBER.fullmatch(element) else element
    indices: Any = element if isinstance(element, tuple) else (element,)
    if not indices or not all(isinstance(index, Integral) for index in indices):
        raise DiagramError(
            f"an element is named by a whole number or a label, not {element!r}. "
            "For several, use Select([...])."
        )
    return ",".join(str(int(index)) for index in indices)


def split_element(name: str, exists: Callable[[str], bool]) -> tuple[str, str | None]:
    """A signal that `exists` and the text in its brackets, or else the name and `None`."""
    if isinstance(name, str) and name.endswith("]") and not exists(name):
        name = str(name)
        # Labels and block names may hold brackets too.
        for index, letter in enumerate(name):
            if letter == "[" and exists(name[:index]):
                return name[:index], name[index + 1 : -1]
    return name, None


def position_of(element: str, signal: str, kind: SignalType, *, label_first: bool = False) -> int:
    """Where an element, as it is written between brackets, lies in the flattened signal.

    A number that is also another element's label is refused, unless `label_first`.
    """
    labels, size = kind.labels or (), math.prod(kind.shape)
    if label_first and element in labels:
        return labels.index(element)
    if _NUMBER.fullmatch(element) and -size <= int(element) < size:
        position = int(element) % size
        if element in labels and labels[position] != element:
            raise DiagramError(
                f"{signal}[{element}] could be a label or a position. Write "
                f'"{signal}[\'{element}\']" for the label, or "{signal}[+{position}]".'
            )
        return position
    for label in (element, element.strip("'\" ")):
        if label in labels:
            return labels.index(label)
    parts = [part.strip() for part in element.split(",")]
    if all(map(_NUMBER.fullmatch, parts)):
        pairs = list(zip(map(int, parts), kind.shape, strict=False))
        if len(parts) == len(kind.shape) and all(-n <= index < n for index, n in pairs):
            return int(np.ravel_multi_index([index % n for index, n in pairs], kind.shape))
        raise DiagramError(f"{signal} is {kind}, so it has no element {element}. Count from 0.")
    remedy = suggest(element, labels) if labels else "Its elements have only numbers, from 0."
    raise DiagramError(f"{signal} has no label {element!r}. {remedy}")
