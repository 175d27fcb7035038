"""The PID controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, field
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed, is_first_sample, limited, specialized
from loopwright.compose import Block, Input, SampledState, Signal, SignalType, State


class PID(Typed):
    """A PID controller on the inputs r = `reference` and m = `measurement`, element by element.

    v = kp · (b · r − m) + integral + kd · s / (tf · s + 1) · (c · r − m)
    y = min(max(v, lower), upper)
    integral' = ki · (r − m)

    With `on_error=True` its one input `u` is the error r − m.

    Against windup, the integral stops while it would push `v` further past a limit. With a
    `tracking_time`, its rate gains (y − v) / tracking_time instead. `anti_windup=False` does
    neither.

    `tf` defaults to a tenth of kd / kp. In continuous time, the filter starts as if c · r − m had
    always been `filter0`. With a `period`, the integral uses forward and the derivative backward
    differences, `tf` may be 0, and the first sample has no derivative.
    """

    kp: Numbers
    ki: Numbers = 0.0
    kd: Numbers = 0.0
    _: KW_ONLY
    tf: Numbers = None
    b: Numbers = 1.0
    c: Numbers = 1.0
    lower: Numbers = None
    upper: Numbers = None
    anti_windup: bool = True
    tracking_time: Numbers = None
    integral0: Numbers = 0.0
    filter0: Numbers = 0.0
    on_error: bool = False
    period: float | None = None
    lag: Numbers = field(init=False, repr=False)
    shape: tuple[int, ...] = field(init=False, repr=False)
    states: tuple[str, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        optional = [name for name in ("tf", "tracking_time") if getattr(self, name) is not None]
        names = ["kp", "ki", "kd", "b", "c", "integral0", "filter0", *optional]
        checks.numbers(self, *names)
        checks.flags(self, "anti_windup", "on_error")
        checks.limits(self)
        checks.period(self, optional=True)
        for name in optional:
            checks.positive(self, name, or_zero=name == "tf" and self.period is not None)
        if self.on_error and (np.any(self.b != 1) or np.any(self.c != 1)):
            checks.refuse(self, "the weights b and c need the reference. Leave out on_error.")
        shapes = [np.shape(getattr(self, name)) for name in (*names, "lower", "upper")]
        # A term that is not used has no state, which would be a spare pole when linearized.
        used = {"integral": np.any(self.ki) or np.any(self.integral0), "filtered": np.any(self.kd)}
        checks.store(
            self,
            lag=self._default_lag() if self.tf is None else self.tf,
            shape=np.broadcast_shapes(*shapes),
            states=tuple(name for name in used if used[name]),
        )

    def _default_lag(self) -> Numbers:
        if np.any((self.kd != 0) & (self.kp == 0)):
            checks.refuse(self, "with kp = 0, give the derivative filter's time constant tf.")
        return np.where(self.kd == 0, 1.0, abs(self.kd / np.where(self.kp, self.kp, 1.0)) / 10)

    def _inputs(self) -> tuple[str, ...]:
        return ("u",) if self.on_error else ("reference", "measurement")

    def declare(self) -> dict[str, Any]:
        *others, last = self._inputs()
        ports: dict[str, Any] = {name: Input(like=last) for name in others} | {last: Input()}
        kind = State if self.period is None else SampledState
        starts = {"integral": self.integral0, "filtered": self.filter0}
        for name in self.states:
            ports[name] = kind(starts[name] + np.zeros(self.shape))
        return ports | super().declare()

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        shapes = [kind.shape for kind in inputs.values()]
        return specialized(self, shape=np.broadcast_shapes(self.shape, *shapes))

    def reads(self, method: str) -> tuple[str, ...]:
        return (*self._inputs(), *self.states, *(() if self.period is None else ("t", "t_mid")))

    def output(self, *values: Signal) -> Signal:
        return self._law(values)[0]

    def derivative(self, *values: Signal) -> Signal:
        changes = self._law(values)[1]
        return tuple(changes) if len(changes) > 1 else changes[0]

    update = derivative

    def _law(self, values: tuple[Signal, ...]) -> tuple[Signal, list[Signal]]:
        """The output, and each state's rate or next value."""
        given = dict(zip(self.reads("output"), values, strict=True))
        r, m = (values[0], 0.0) if self.on_error else values[:2]
        wanted = self.kp * (self.b * r - m) + given.get("integral", 0.0)
        rates = {}
        if "filtered" in given:
            signal = self.c * r - m
            if self.period is not None:
                first = is_first_sample(given["t"], given["t_mid"])
                given["filtered"] = np.where(first, signal, given["filtered"])
            rates["filtered"] = (signal - given["filtered"]) / (self.lag + (self.period or 0.0))
            wanted = wanted + self.kd * rates["filtered"]
        y = limited(wanted, self.lower, self.upper)
        rates["integral"] = self.ki * (r - m)
        if self.anti_windup and self.tracking_time is not None:
            rates["integral"] = rates["integral"] + (y - wanted) / self.tracking_time
        elif self.anti_windup and (self.lower is not None or self.upper is not None):
            rates["integral"] = without_windup(rates["integral"], wanted - y)
        if self.period is None:
            return y, [rates[name] + np.zeros(np.shape(given[name])) for name in self.states]
        return y, [given[name] + self.period * rates[name] for name in self.states]


def without_windup(rate: Signal, excess: Signal) -> Signal:
    """An integral's rate, or 0 where it would add to the excess over a limit."""
    return np.where(rate * excess > 0, 0.0, rate)
