"""Arithmetic on signals. A scalar combines with each element of a vector."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, field
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed, numbered, required_arguments, specialized
from loopwright.compose import Block, DiagramError, Input, Output, Signal, SignalType
from loopwright.compose.support.units import convert, unit_mismatch


class SameUnit(Block):
    """A block whose operands share a unit. `y` takes the type of the one that states the most."""

    model: int = field(init=False, default=0, repr=False)

    def _operands(self) -> list[str]:
        raise NotImplementedError

    def declare(self) -> dict[str, Any]:
        names = self._operands()
        ports = {name: Input(like=names[0] if index else None) for index, name in enumerate(names)}
        return ports | super().declare() | {"y": Output(like=names[self.model])}

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        names = self._operands()
        stated = [(bool(inputs[name].unit), bool(inputs[name].labels)) for name in names]
        model = stated.index(max(stated))
        # The diagram compares each operand with the first, which may have no unit.
        if inputs[names[0]].unit is None:
            wanted = inputs[names[model]].unit
            for name in names:
                if remedy := unit_mismatch(inputs[name].unit, wanted):
                    raise DiagramError(
                        f"{name} is in {inputs[name].unit} and {names[model]} is in {wanted}: "
                        f"the units differ.\n{remedy}"
                    )
        return self if model == self.model else specialized(self, model=model)


def _check_symbols(block: Block, name: str, symbols: str) -> None:
    text = getattr(block, name)
    if not isinstance(text, str) or not text or text.strip(symbols):
        checks.refuse(
            block,
            f"{name} takes one {' or '.join(symbols)} for each input, such as {symbols!r}, "
            f"not {text!r}.",
        )


class Sum(SameUnit):
    """Adds or subtracts its inputs, with one of `signs` for each.

    y = ± u1 ± u2 ± ...
    """

    signs: str = "++"

    def __post_init__(self) -> None:
        _check_symbols(self, "signs", "+-")

    def _operands(self) -> list[str]:
        return numbered("u", len(self.signs))

    def output(self, *u: Signal) -> Signal:
        signs = self.signs
        if signs == "+-":  # an error signal: too common to loop for
            return u[0] - u[1]
        total = u[0] if signs[0] == "+" else -u[0]
        for i in range(1, len(u)):
            total = total + u[i] if signs[i] == "+" else total - u[i]
        return total


class Gain(Typed):
    """Multiplies by a number, by a vector element by element, or by a matrix.

        y = gain · u

    A gain may change the unit, so `y` has none unless `unit` is given. A number or a vector
    keeps the labels of a vector `u`.
    """

    gain: Numbers

    u = Input()

    def __post_init__(self) -> None:
        checks.numbers(self, "gain")
        if np.ndim(self.gain) > 2:
            checks.refuse(self, "gain must be a number, a vector or a matrix.")

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        wire = inputs["u"]
        same_elements = np.ndim(self.gain) < 2 and np.shape(self.gain) in ((), wire.shape)
        if self.labels is None and wire.labels and wire.shape and same_elements:
            return specialized(self, labels=wire.labels)
        return self

    def output(self, u: Signal) -> Signal:
        if getattr(self.gain, "ndim", 0) < 2:
            return self.gain * u
        if type(u) is np.ndarray and u.ndim == 1:
            return self.gain.dot(u)  # half the overhead of @
        return self.gain @ np.atleast_1d(u)


class Product(Typed):
    """Multiplies (`*`) or divides (`/`) by each input, element by element.

    y = u1 · u2 / u3   for the operations "**/"
    """

    operations: str = "**"

    def __post_init__(self) -> None:
        _check_symbols(self, "operations", "*/")

    def declare(self) -> dict[str, Any]:
        return dict.fromkeys(numbered("u", len(self.operations)), Input()) | super().declare()

    def output(self, *u: Signal) -> Signal:
        result: Signal = 1.0
        for operation, factor in zip(self.operations, u, strict=True):
            result = result * factor if operation == "*" else result / factor
        return result


class _Extremum(SameUnit):
    inputs: int = 2

    def __post_init__(self) -> None:
        checks.count(self, "inputs")

    def _operands(self) -> list[str]:
        return numbered("u", self.inputs)


class Min(_Extremum):
    """The least of its inputs, element by element. With one input, its least element.

    y = min(u1, u2, ...)
    """

    def output(self, *u: Signal) -> Signal:
        return functools.reduce(np.minimum, u if len(u) > 1 else np.ravel(u[0]))


class Max(_Extremum):
    """The greatest of its inputs, element by element. With one input, its greatest element.

    y = max(u1, u2, ...)
    """

    def output(self, *u: Signal) -> Signal:
        return functools.reduce(np.maximum, u if len(u) > 1 else np.ravel(u[0]))


class Function(Typed):
    """Any pure function, with one input for each argument that it needs, or `inputs` of them.

        y = fn(u)   or   y = fn(u1, u2, ...)

    Plain NumPy is compiled. Other code is called back from the compiled loop.
    """

    fn: Callable[..., Any]
    _: KW_ONLY
    inputs: int | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        required_arguments(self, "fn")
        checks.period(self, optional=True)
        if self.inputs is not None:
            checks.count(self, "inputs", least=0)

    def declare(self) -> dict[str, Any]:
        count = len(required_arguments(self, "fn")) or 1 if self.inputs is None else self.inputs
        return dict.fromkeys(numbered("u", count), Input()) | super().declare()

    def output(self, *u: Signal) -> Signal:
        return self.fn(*u)


class Convert(Block):
    """Converts from the unit `source` to the unit `target`, as pint reads them.

        y = scale · u + shift

    Beside a unit of angle, a hertz is one turn a second: 1 Hz is 2π rad/s, or 60 rpm.
    """

    source: str
    target: str
    scale: float = field(init=False, repr=False)
    shift: float = field(init=False, repr=False)

    def __post_init__(self) -> None:
        try:
            zero, one, two = convert(np.arange(3.0), self.source, self.target)
        except Exception as error:  # pint's parser raises many kinds
            checks.refuse(self, f"{self.source!r} does not convert to {self.target!r}: {error}")
        if not np.isclose(two - one, one - zero, rtol=1e-6, atol=0):
            checks.refuse(self, f"{self.source} to {self.target} is not linear. Use a Function.")
        checks.store(self, scale=one - zero, shift=zero)

    def declare(self) -> dict[str, Any]:
        return {"u": Input(unit=self.source), "y": Output(unit=self.target, like="u")}

    def output(self, u: Signal) -> Signal:
        return self.scale * u + self.shift
