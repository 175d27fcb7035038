"""The PID controller."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, field
from functools import cached_property
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed, is_first_sample, limited, specialized
from loopwright.compose import Block, Input, SampledState, Signal, SignalType, State
from loopwright.compose.drawing.captions import number

GAINS = ("kp", "ki", "kd")


class PID(Typed):
    """A PID controller on the inputs r = `reference` and m = `measurement`, element by element.

    v = kp · (b · r − m) + integral + kd · s / (tf · s + 1) · (c · r − m)
    y = min(max(v, lower), upper)
    integral' = ki · (r − m)

    Against windup, the integral stops while it would push `v` further past a limit.

    Two defaults make a step response differ from that of the ideal kp + ki / s + kd · s:

    - The derivative is filtered, with tf = kd / (10 kp). That is slow if kd / kp is large. On the
      ball and beam 0.21 / s², PID(15, 0, 40) overshoots by 42.5%, and the ideal law by 3.6%. Give a
      `tf` far below the loop's time constants, such as tf=0.001 there, and a `dt` no longer.
    - A sampled PID takes no derivative at its first tick, so a step at t = 0 gives no kick. To have
      the kick, let the step come a period later: Step(time=period).

    Parameters
    ----------
    kp, ki, kd : float or array
        The gains.
    tf : float or array, optional
        The derivative filter's time constant. By default a tenth of kd / kp, which may add
        overshoot.
    b, c : float or array
        The weights of the reference in the proportional and the derivative term.
    lower, upper : float or array, optional
        The limits of `y`.
    anti_windup : bool
        False lets the integral wind up.
    tracking_time : float or array, optional
        Instead of stopping, the integral's rate gains (y − v) / tracking_time. One that is
        shorter than the period acts as the period, which corrects it fully in one tick.
    integral0 : float or array
        The integral at the start.
    filter0 : float or array
        In continuous time, the filter starts as if c · r − m had always been this.
    on_error : bool
        Gives it one input `u`, the error r − m.
    period : float, optional
        Makes it sampled. The integral uses forward and the derivative backward differences, `tf`
        may be 0, and the first sample has no derivative.
    manual : bool
        Adds the inputs `manual` and `manual_value`. While manual > 0, v = manual_value, and the
        integral is whatever makes that so. The return to automatic has no bump.
    tracking : bool
        Adds the input `track`, for what the actuator really gets, as after a selector. It takes
        the place of `y` under `tracking_time`, and does not feed through.
    resettable : bool
        Adds the input `reset`. While it is above 0, the integral is `integral0`.
    gain_inputs : list of str
        Those of "kp", "ki" and "kd" that become inputs, for gain scheduling. One with no wire has
        its field's value. A jump in ki causes no bump.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.

    Examples
    --------
    >>> from loopwright.blocks import Constant, TransferFunction
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> lag = TransferFunction([1], [1, 1])
    >>> _ = d.series({"r": Constant(1.0), "pi": PID(2.0, 2.0, upper=1.5), "lag": lag}, "pi")
    >>> result = simulate(d, 20.0, 0.01)
    >>> print(result["pi.y"].max(), result["lag.y"][-1].round(6))
    1.5 1.0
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
    manual: bool = False
    tracking: bool = False
    resettable: bool = False
    gain_inputs: Sequence[str] = ()
    shape: tuple[int, ...] = field(init=False, repr=False)
    states: tuple[str, ...] = field(init=False, repr=False)

    _lw_controller = True

    def __post_init__(self) -> None:
        optional = [name for name in ("tf", "tracking_time") if getattr(self, name) is not None]
        names = ["kp", "ki", "kd", "b", "c", "integral0", "filter0", *optional]
        checks.numbers(self, *names)
        checks.flags(self, "anti_windup", "on_error", "manual", "tracking", "resettable")
        checks.limits(self)
        checks.period(self, optional=True)
        for name in optional:
            checks.positive(self, name, or_zero=name == "tf" and self.period is not None)
        if self.on_error and (np.any(self.b != 1) or np.any(self.c != 1)):
            checks.refuse(self, "the weights b and c need the reference. Leave out on_error.")
        self._check_modes()
        shapes = [np.shape(getattr(self, name)) for name in (*names, "lower", "upper")]
        # A term that is not used has no state, which would be a spare pole when linearized.
        moved = self.manual or self.tracking or self.resettable or "ki" in self.gain_inputs
        used = {
            "integral": moved or np.any(self.ki) or np.any(self.integral0),
            "filtered": "kd" in self.gain_inputs or np.any(self.kd),
        }
        checks.store(
            self,
            shape=np.broadcast_shapes(*shapes),
            states=tuple(name for name in used if used[name]),
        )

    def _check_modes(self) -> None:
        gains = self.gain_inputs
        gains = (gains,) if isinstance(gains, str) else gains
        if not isinstance(gains, list | tuple) or any(name not in GAINS for name in gains):
            checks.refuse(self, f"gain_inputs takes a list from {GAINS}, not {gains!r}.")
        checks.store(self, gain_inputs=tuple(dict.fromkeys(gains)))
        if "kd" in gains and self.tf is None:
            checks.refuse(self, "with kd as an input, give the derivative filter's tf.")
        if self.tracking and self.tracking_time is None:
            checks.refuse(self, "tracking needs a tracking_time: how fast it follows `track`.")
        if self.tf is None and np.any((self.kd != 0) & (self.kp == 0)):
            checks.refuse(self, "with kp = 0, give the derivative filter's time constant tf.")

    @cached_property
    def _lag(self) -> Numbers:
        """The filter's time constant. It is no field, so in exported code it follows the gains."""
        if self.tf is not None:
            return self.tf
        return np.where(self.kd == 0, 1.0, abs(self.kd / np.where(self.kp, self.kp, 1.0)) / 10)

    def _inputs(self) -> tuple[str, ...]:
        return ("u",) if self.on_error else ("reference", "measurement")

    def _options(self) -> dict[str, Input]:
        """The inputs that the options add."""
        ports = {name: Input(default=getattr(self, name)) for name in self.gain_inputs}
        if self.manual:
            ports |= {"manual": Input(default=0.0), "manual_value": Input(unit=self.unit)}
        if self.tracking:
            ports["track"] = Input(unit=self.unit)
        if self.resettable:
            ports["reset"] = Input(default=0.0)
        return ports

    def declare(self) -> dict[str, Any]:
        *others, last = self._inputs()
        ports: dict[str, Any] = {name: Input(like=last) for name in others} | {last: Input()}
        ports |= self._options()
        kind = State if self.period is None else SampledState
        starts = {"integral": self.integral0, "filtered": self.filter0}
        for name in self.states:
            ports[name] = kind(starts[name] + np.zeros(self.shape))
        return ports | super().declare()

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        shapes = [kind.shape for kind in inputs.values()]
        return specialized(self, shape=np.broadcast_shapes(self.shape, *shapes))

    def reads(self, method: str) -> tuple[str, ...]:
        options = [name for name in self._options() if name != "track" or method != "output"]
        times = () if self.period is None else ("t", "t_mid")
        return (*self._inputs(), *self.states, *times, *options)

    def output(self, *values: Signal) -> Signal:
        return self._law("output", values)[0]

    def derivative(self, *values: Signal) -> Signal:
        _, states, rates = self._law("derivative", values)
        if self.period is None:
            changes = [rates[name] + np.zeros(np.shape(states[name])) for name in self.states]
        else:
            changes = [states[name] + self.period * rates[name] for name in self.states]
        return tuple(changes) if len(changes) > 1 else changes[0]

    update = derivative

    @property
    def constrain(self) -> Callable[..., Signal] | None:
        return (
            self._overridden if self.period is None and (self.manual or self.resettable) else None
        )

    def _overridden(self, *values: Signal) -> Signal:
        states = list(self._law("constrain", values)[1].values())
        return tuple(states) if len(states) > 1 else states[0]

    def _law(
        self, method: str, values: tuple[Signal, ...]
    ) -> tuple[Signal, dict[str, Signal], dict[str, Signal]]:
        """The output, the states as `reset` and `manual` leave them, and their rates."""
        given = dict(zip(self.reads(method), values, strict=True))
        states = {name: given[name] for name in self.states}
        kp, ki, kd = (given.get(name, getattr(self, name)) for name in GAINS)
        r, m = (values[0], 0.0) if self.on_error else values[:2]
        if self.resettable:
            states["integral"] = np.where(given["reset"] > 0, self.integral0, states["integral"])
        wanted = kp * (self.b * r - m) + states.get("integral", 0.0)
        rates = {"integral": ki * (r - m)}
        if "filtered" in states:
            signal = self.c * r - m
            if self.period is not None:
                first = is_first_sample(given["t"], given["t_mid"])
                states["filtered"] = np.where(first, signal, states["filtered"])
            rates["filtered"] = (signal - states["filtered"]) / (self._lag + (self.period or 0.0))
            wanted = wanted + kd * rates["filtered"]
        if self.manual:
            by_hand = limited(given["manual_value"], self.lower, self.upper)
            states["integral"] = states["integral"] + np.where(
                given["manual"] > 0, by_hand - wanted, 0.0
            )
            wanted = np.where(given["manual"] > 0, by_hand, wanted)
        y = limited(wanted, self.lower, self.upper)
        if self.tracking_time is not None and (self.anti_windup or self.tracking):
            # A faster correction would overshoot, and throw y from one limit to the other.
            time = limited(self.tracking_time, self.period, None)
            rates["integral"] = rates["integral"] + (given.get("track", y) - wanted) / time
        elif self.anti_windup and (self.lower is not None or self.upper is not None):
            rates["integral"] = without_windup(rates["integral"], wanted - y)
        for switch in ("reset", "manual"):
            if switch in given:
                rates["integral"] = np.where(given[switch] > 0, 0.0, rates["integral"])
        return y, states, rates

    def caption(self) -> list[str]:
        shown = [name for name in GAINS if name == "kp" or np.any(getattr(self, name))]
        return [type(self).__name__, ", ".join(f"{n} {number(getattr(self, n))}" for n in shown)]

    def _lw_wiring_hint(self, port: str | None) -> str | None:
        if port in self._options():
            return None
        if self.on_error:
            return (
                None if port in ("u", None) else "With on_error=True its one input is the error, u."
            )
        return "To give it an error signal alone, build it with on_error=True."


def without_windup(rate: Signal, excess: Signal) -> Signal:
    """An integral's rate, or 0 where it would add to the excess over a limit."""
    return np.where(rate * excess > 0, 0.0, rate)
