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
from loopwright.compose.drawing.captions import number
from loopwright.compose.support import units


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
                if remedy := units.unit_mismatch(inputs[name].unit, wanted, beside=True):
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

    The inputs share a unit. A temperature less a temperature is a difference, such as
    `delta_degC`, and a difference may be added to a temperature.

    Parameters
    ----------
    signs : str
        One "+" or "-" for each input.

    Examples
    --------
    >>> Sum("+-").output(5.0, 3.0)
    2.0
    """

    signs: str = "++"
    temperature_unit: str | None = field(init=False, default=None, repr=False)

    _lw_outline = "sum"

    def __post_init__(self) -> None:
        _check_symbols(self, "signs", "+-")

    def _operands(self) -> list[str]:
        return numbered("u", len(self.signs))

    def declare(self) -> dict[str, Any]:
        ports = super().declare()
        if self.temperature_unit is not None:
            ports["y"] = Output(like=ports["y"].like, unit=self.temperature_unit)
        return ports

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        block = super().specialize(inputs)
        unit = units.unit_of_sum(self.signs, (inputs[name].unit for name in self._operands()))
        return block if unit is None else specialized(block, temperature_unit=unit)

    def output(self, *u: Signal) -> Signal:
        signs = self.signs
        if signs == "+-":  # an error signal: too common to loop for
            return u[0] - u[1]
        total = u[0] if signs[0] == "+" else -u[0]
        for i in range(1, len(u)):
            total = total + u[i] if signs[i] == "+" else total - u[i]
        return total

    def _lw_signs(self) -> str:
        return self.signs


class Gain(Typed):
    """Multiplies by a number, by a vector element by element, or by a matrix.

        y = gain · u

    A gain may change the unit, so `y` has none unless `unit` is given. A number or a vector
    keeps the labels of a vector `u`.

    Parameters
    ----------
    gain : float or array_like
        A number, a vector or a matrix.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.

    Examples
    --------
    >>> Gain([[1, 2], [3, 4]]).output(np.array([1.0, 1.0]))
    array([3., 7.])
    """

    gain: Numbers

    _lw_outline = "gain"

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

    def caption(self) -> str:
        return number(self.gain)


class Product(Typed):
    """Multiplies (`*`) or divides (`/`) by each input, element by element.

    y = u1 · u2 / u3   for the operations "**/"

    Parameters
    ----------
    operations : str
        One "*" or "/" for each input.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.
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

    def _lw_signs(self) -> str:
        return self.operations


class _Extremum(SameUnit):
    inputs: int = 2

    def __post_init__(self) -> None:
        checks.count(self, "inputs")

    def _operands(self) -> list[str]:
        return numbered("u", self.inputs)


class Min(_Extremum):
    """The least of its inputs, element by element. With one input, its least element.

    y = min(u1, u2, ...)

    Parameters
    ----------
    inputs : int
        The number of inputs.
    """

    def output(self, *u: Signal) -> Signal:
        return functools.reduce(np.minimum, u if len(u) > 1 else np.ravel(u[0]))


class Max(_Extremum):
    """The greatest of its inputs, element by element. With one input, its greatest element.

    y = max(u1, u2, ...)

    Parameters
    ----------
    inputs : int
        The number of inputs.
    """

    def output(self, *u: Signal) -> Signal:
        return functools.reduce(np.maximum, u if len(u) > 1 else np.ravel(u[0]))


class Function(Typed):
    """Any pure function, with one input for each argument that it needs, or `inputs` of them.

        y = fn(u)   or   y = fn(u1, u2, ...)

    Plain NumPy is compiled. Other code is called back from the compiled loop.

    Parameters
    ----------
    fn : callable
        The function. It gets each input as a number or an array.
    inputs : int, optional
        The number of inputs, for a function whose signature does not tell.
    period : float, optional
        Makes the block sampled.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.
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
    """Converts from the unit `source` to the unit `target`, in pint's or Modelica's spelling.

        y = scale · u + shift

    Beside a unit of angle, a hertz is one turn a second: 1 Hz/V is 2π rad/s/V. Beside a plain
    rate, turns are counted: 60 rpm is 1/s. A difference of temperatures is not shifted, whether
    one of the units says so (`delta_degC`) or a `Sum` made it.

    Parameters
    ----------
    source : str
        The unit of `u`.
    target : str
        The unit of `y`.

    Examples
    --------
    >>> round(Convert("m3/s", "L/min").output(0.001), 9)
    60.0
    >>> Convert("degC", "K").output(20.0), Convert("delta_degC", "K").output(20.0)
    (293.15, 20.0)
    """

    source: str
    target: str
    scale: float = field(init=False, repr=False)
    shift: float = field(init=False, repr=False)
    difference: bool = field(init=False, default=False, repr=False)
    unit_doubt: str | None = field(init=False, default=None, repr=False)

    def __post_init__(self) -> None:
        try:
            scale, shift = units.conversion(self.source, self.target)
        except units.NotLinearError as error:
            checks.refuse(self, f"{error}. Use a Function.")
        except Exception as error:  # pint's parser raises many kinds
            checks.refuse(self, f"{self.source!r} does not convert to {self.target!r}: {error}")
        difference = units.is_difference(self.source) or units.is_difference(self.target)
        checks.store(self, scale=scale, shift=shift, difference=difference)

    def declare(self) -> dict[str, Any]:
        # A temperature's port takes the unit of its wire, which tells if it is a difference.
        source = None if units.is_temperature(self.source) else self.source
        target = units.difference_of(self.target) if self.difference else self.target
        return {"u": Input(unit=source), "y": Output(unit=target, like="u")}

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        wire = inputs["u"].unit
        if not wire or not units.is_temperature(self.source):
            return self
        if remedy := units.unit_mismatch(wire, self.source, beside=True):
            raise DiagramError(f"u is in {wire}, not {self.source}: the units differ.\n{remedy}")
        if not self.shift:
            return specialized(self, difference=self.difference or units.is_difference(wire))
        source, target = map(units.difference_of, (self.source, self.target))
        stated = f'Convert("{source}", "{target}")'
        if units.is_difference(wire):
            doubt = (
                f"its input is a difference of temperatures, so it adds no offset. {stated} says "
                "so. If one term of a Sum before it is the difference, give that a delta_ unit."
            )
            return specialized(self, shift=0.0, difference=True, unit_doubt=doubt)
        if isinstance(wire, units.MaybeDifference):
            doubt = (
                "it converts its input as a temperature, but a Sum may have made that a "
                f"difference. If so, use {stated}. If not, give the Sum's other terms delta_ units."
            )
            return specialized(self, unit_doubt=doubt)
        return self

    def output(self, u: Signal) -> Signal:
        return self.scale * u + self.shift

    def _lw_doubt(self) -> str | None:
        return self.unit_doubt

    def caption(self) -> str:
        return f"{self.source} → {self.target}"
