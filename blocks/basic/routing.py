"""Joining, splitting and choosing signals. Units and labels follow their elements."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import field
from numbers import Integral
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed, numbered, specialized
from loopwright.blocks.basic.arithmetic import SameUnit
from loopwright.compose import Block, DiagramError, Input, Output, Signal, SignalType, setting
from loopwright.compose.errors import suggest


class Mux(Typed):
    """Joins its inputs into one vector. It keeps their labels, and a unit that they all share.

    y = (u1, u2, ...)

    Parameters
    ----------
    inputs : int
        How many inputs it has.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    inputs: int = 2

    def __post_init__(self) -> None:
        checks.count(self, "inputs")

    def declare(self) -> dict[str, Any]:
        return dict.fromkeys(numbered("u", self.inputs), Input()) | super().declare()

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        units = {kind.unit for kind in inputs.values()}
        labels = [label for kind in inputs.values() for label in kind.labels or ()]
        size = sum(math.prod(kind.shape) for kind in inputs.values())
        return specialized(
            self,
            unit=self.unit or (units.pop() if len(units) == 1 else None),
            labels=self.labels or (tuple(labels) if len(set(labels)) == size else None),
        )

    def output(self, *u: Signal) -> Signal:
        return np.concatenate([np.ravel(part) for part in u])


class _Picker(Block):
    """Gives each output the elements of `u` that `_choose` lists for it."""

    picks: Any = field(init=False, default=None, repr=False, metadata={"setting": True})
    wire: Any = field(init=False, default=SignalType(), repr=False, metadata={"setting": True})

    def _count(self) -> int:
        return 1

    def _choose(self, wire: SignalType) -> list[Any]:
        raise NotImplementedError

    def declare(self) -> dict[str, Any]:
        ports: dict[str, Any] = {"u": Input()}
        for index, name in enumerate(numbered("y", self._count())):
            labels = self.wire.labels and [self.wire.labels[i] for i in np.ravel(self.picks[index])]
            ports[name] = Output(unit=self.wire.unit, labels=labels)
        return ports

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        return specialized(self, wire=inputs["u"], picks=self._choose(inputs["u"]))

    def output(self, u: Signal) -> Signal:
        # Until the type of the wire is known, each output is taken to be a scalar.
        parts = tuple(np.ravel(u)[pick] for pick in self.picks or [0] * self._count())
        return parts if len(parts) > 1 else parts[0]


class Demux(_Picker):
    """Splits a vector into `sizes` scalars, or into parts of the listed sizes.

    (y1, y2, ...) = u

    Parameters
    ----------
    sizes : int or list of int
        The number of scalars, or the size of each part.
    """

    sizes: int | Sequence[int] = 2

    def __post_init__(self) -> None:
        if np.ndim(self.sizes) == 0:
            checks.count(self, "sizes")
        elif not self._count() or not all(
            isinstance(n, Integral) and int(n) > 0 for n in self._sizes()
        ):
            checks.refuse(self, f"sizes must be positive whole numbers, not {self.sizes!r}.")

    def _sizes(self) -> list[Any]:
        sizes: Any = self.sizes
        return list(sizes) if np.ndim(sizes) else [1] * sizes

    def _count(self) -> int:
        return len(self._sizes())

    def _choose(self, wire: SignalType) -> list[Any]:
        edges = [0, *itertools.accumulate(self._sizes())]
        if edges[-1] != math.prod(wire.shape):
            raise DiagramError(f"it splits {edges[-1]} values, but u is {wire}. Change its sizes.")
        return [a if b == a + 1 else list(range(a, b)) for a, b in itertools.pairwise(edges)]


class Select(_Picker):
    """Picks elements by label or by index from 0. One gives a scalar, and a list gives a vector.

    y = u[elements]

    Parameters
    ----------
    elements : str, int or a list of them
        What it picks. A wire can pick one element itself, as `plant.y["speed"]`.
    """

    elements: str | int | Sequence[str | int] = setting()

    def __post_init__(self) -> None:
        wanted = self._wanted()
        if not wanted or not all(isinstance(item, str | Integral) for item in wanted):
            checks.refuse(self, f"elements takes labels or whole numbers, not {self.elements!r}.")

    def _wanted(self) -> list[Any]:
        elements: Any = self.elements
        return list(elements) if np.ndim(elements) else [elements]

    def _choose(self, wire: SignalType) -> list[Any]:
        indices = [_index(item, wire) for item in self._wanted()]
        return [indices] if np.ndim(self.elements) else indices


def _index(element: str | int, wire: SignalType) -> int:
    if not isinstance(element, str):
        if not -math.prod(wire.shape) <= element < math.prod(wire.shape):
            raise DiagramError(f"u is {wire}, so it has no element {element}. Count from 0.")
        return int(element)
    if wire.labels is None:
        raise DiagramError(f"u has no labels, so {element!r} is unknown. Select by index.")
    if element not in wire.labels:
        raise DiagramError(f"u has no element {element!r}. {suggest(element, wire.labels)}")
    return wire.labels.index(element)


class Switch(SameUnit):
    """Chooses by its input `condition`. A `Compare` before that locates the change in time.

    y = u1   if condition > threshold
    y = u2   otherwise

    Parameters
    ----------
    threshold : float or array
        The level above which `condition` chooses `u1`.
    """

    threshold: Numbers = 0.5

    condition = Input()

    def __post_init__(self) -> None:
        checks.numbers(self, "threshold")

    def _operands(self) -> list[str]:
        return ["u1", "u2"]

    def output(self, u1: Signal, u2: Signal, condition: Signal) -> Signal:
        return np.where(condition > self.threshold, u1, u2)
