"""Filters that act on each element of a signal. Frequencies are in hertz.

Each starts as if its input had always been `u0`. With a `period`, the analogue filters are sampled
by Tustin's rule, warped to be exact at their own frequency.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, field
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, specialized
from loopwright.blocks.linear.realisation import Ratio
from loopwright.compose import Block, Input, Output, SampledState, Signal, SignalType, State
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.units import difference_of, is_temperature


class _Filter(Block):
    """Its state has a row for each element of the input."""

    _: KW_ONLY
    u0: Numbers = 0.0
    shape: tuple[int, ...] = field(init=False, default=(), repr=False)

    u = Input()
    y = Output(like="u")

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        shape = inputs["u"].shape
        if np.shape(self.u0) not in ((), shape):
            checks.refuse(self, f"u0 has {np.size(self.u0)} values, but u is {inputs['u']}.")
        return specialized(self, shape=shape)

    def _start(self, per_unit: Array) -> Array:
        return np.multiply.outer(self.u0 + np.zeros(self.shape), per_unit)


class _Analogue(_Filter):
    _: KW_ONLY
    period: float | None = None
    A: Numbers = field(init=False, repr=False)
    B: Numbers = field(init=False, repr=False)
    C: Numbers = field(init=False, repr=False)
    D: float = field(init=False, repr=False)
    rest: Numbers = field(init=False, repr=False)
    feedthrough: bool = field(init=False, repr=False)

    def _design(self, name: str, numerator: Numbers, denominator: Numbers) -> None:
        """Move a prototype for 1 rad/s to the frequency in the field `name`."""
        checks.scalars(self, name)
        checks.positive(self, name)
        checks.numbers(self, "u0")
        checks.period(self, optional=True)
        frequency = getattr(self, name)
        (A, B, C, D), _ = Ratio(numerator, denominator).realise()
        rest = np.linalg.solve(-A, B)
        if self.period is None:
            A, B = math.tau * frequency * A, math.tau * frequency * B
        elif frequency * self.period >= 0.5:
            nyquist = 0.5 / self.period
            checks.refuse(self, f"{name} must be below half the sample rate, {nyquist:g} Hz.")
        else:
            half = math.tan(math.pi * frequency * self.period)
            inverse = np.linalg.inv(np.eye(len(A)) - half * A)
            A, B = 2 * inverse - np.eye(len(A)), 2 * half * inverse @ B
            C, D = C @ inverse, D + C @ B / 2
        checks.store(
            self, A=A, B=B[:, 0], C=C[0], D=D.item(), rest=rest[:, 0], feedthrough=bool(D.any())
        )

    def declare(self) -> dict[str, Any]:
        kind = State if self.period is None else SampledState
        return super().declare() | {"x": kind(self._start(self.rest))}

    def reads(self, method: str) -> tuple[str, ...]:
        return ("x", "u") if self.feedthrough or method != "output" else ("x",)

    def output(self, x: Signal, u: Signal = 0.0) -> Signal:
        return x @ self.C + self.D * u

    def derivative(self, x: Signal, u: Signal) -> Signal:
        return x @ self.A.T + np.expand_dims(u, -1) * self.B

    update = derivative


class _Butterworth(_Analogue):
    cutoff: float
    order: int = 1

    def _denominator(self) -> np.ndarray:
        checks.count(self, "order", most=12)
        angles = np.pi * (np.arange(self.order) + 0.5) / self.order
        return np.poly(1j * np.exp(1j * angles)).real


class LowPass(_Butterworth):
    """A Butterworth low-pass filter. Order 1 is a lag with the time constant 1 / (2π · cutoff).

    |H(f)|² = 1 / (1 + (f / cutoff)^(2 · order))

    Parameters
    ----------
    cutoff : float
        The frequency of half power, in hertz.
    order : int
        The number of poles, from 1 to 12.
    u0 : float or array_like
        The input before the start.
    period : float, optional
        Makes the filter sampled.
    """

    def __post_init__(self) -> None:
        self._design("cutoff", [1.0], self._denominator())


class HighPass(_Butterworth):
    """A Butterworth high-pass filter.

    |H(f)|² = 1 / (1 + (cutoff / f)^(2 · order))

    Parameters
    ----------
    cutoff : float
        The frequency of half power, in hertz.
    order : int
        The number of poles, from 1 to 12.
    u0 : float or array_like
        The input before the start.
    period : float, optional
        Makes the filter sampled.
    """

    temperature_unit: str | None = field(init=False, default=None, repr=False)

    def __post_init__(self) -> None:
        denominator = self._denominator()
        self._design("cutoff", np.eye(1, len(denominator)), denominator)

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"y": Output(like="u", unit=self.temperature_unit)}

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        # A temperature without its mean is a difference of temperatures.
        block, unit = super().specialize(inputs), inputs["u"].unit
        if unit and is_temperature(unit):
            return specialized(block, temperature_unit=difference_of(unit))
        return block


class Notch(_Analogue):
    """Removes one frequency. The band that it halves in power is `frequency / quality` wide.

    H(s) = (s² + ω²) / (s² + s · ω / quality + ω²),   ω = 2π · frequency

    Parameters
    ----------
    frequency : float
        The frequency to remove, in hertz.
    quality : float
        The frequency over the width of the notch.
    u0 : float or array_like
        The input before the start.
    period : float, optional
        Makes the filter sampled.
    """

    frequency: float
    quality: float = 1.0

    def __post_init__(self) -> None:
        checks.scalars(self, "quality")
        checks.positive(self, "quality")
        self._design("frequency", [1.0, 0.0, 1.0], [1.0, 1 / self.quality, 1.0])


class MovingAverage(_Filter):
    """The mean of the last `length` samples.

    y[k] = (u[k] + u[k−1] + ... + u[k−length+1]) / length

    Parameters
    ----------
    length : int
        The number of samples, 2 or more.
    period : float
        The time between samples.
    u0 : float or array_like
        The input before the start.
    """

    length: int
    period: float

    def __post_init__(self) -> None:
        checks.count(self, "length", least=2)
        checks.numbers(self, "u0")
        checks.period(self)

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"x": SampledState(self._start(np.ones(self.length - 1)))}

    def output(self, x: Signal, u: Signal) -> Signal:
        return (np.sum(x, axis=-1) + u) / self.length

    def update(self, x: Signal, u: Signal) -> Signal:
        return np.concatenate([np.expand_dims(u, -1), x[..., :-1]], axis=-1)
