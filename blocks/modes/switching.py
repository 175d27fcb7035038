"""Outputs that switch at located events: a sign, and pulse-width modulation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed, common_shape, specialized
from loopwright.blocks.basic.sources import hertz, share_of_period, wraps
from loopwright.blocks.modes.conditions import margin
from loopwright.blocks.modes.logic import UNDECIDED, is_instant, latch_guard
from loopwright.compose import Block, Input, Output, SampledState, Signal, SignalType


class Sign(Block):
    """The sign of its input, element by element.

        y = 1 if u > 0,   −1 if u < 0,   0 if u = 0

    A change is located inside the step, as that of a `Compare` is, and a loop through it may
    chatter in the same way. A wave needs more than two steps in a period, or changes may be missed.
    For dry friction that sticks, use `Friction`.

    Parameters
    ----------
    period : float, optional
        Makes it look at `u` only at its ticks.

    Examples
    --------
    >>> from loopwright.blocks import Integrator, Ramp
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> _ = d.series({"u": Ramp(offset=-0.25), "sign": Sign(), "area": Integrator()})
    >>> simulate(d, 1.0, 0.5)["area.y"].round(6) + 0
    array([0. , 0. , 0.5])
    """

    _: KW_ONLY
    period: float | None = None

    event_labels: ClassVar[Any] = None
    polls = True

    def __post_init__(self) -> None:
        checks.period(self, optional=True)

    def declare(self) -> dict[str, Any]:
        ports: dict[str, Any] = {"u": Input()}
        if self.period is None:
            ports["latch"] = SampledState(0.0, like="u", unit="")
        return ports | {"y": Output(bounds=(-1.0, 1.0))}

    def reads(self, method: str) -> tuple[str, ...]:
        own = {"output": ("t", "t_mid", "dt", "latch"), "guard": ("latch",)}.get(method, ())
        return ("u", *(own if self.period is None else ()))

    def update(self, u: Signal) -> Signal:
        return np.sign(u)

    def output(self, u: Signal, *values: Signal) -> Signal:
        if self.period is not None:
            return self.update(u)
        t, t_mid, dt, latch = values
        return np.where(is_instant(t, t_mid, dt) | (latch == 0), self.update(u), latch)

    @property
    def guard(self) -> Callable[..., Signal] | None:
        return self._until_change if self.period is None else None

    @property
    def reset(self) -> Callable[..., Signal] | None:
        return self.update if self.period is None else None

    def _until_change(self, u: Signal, latch: Signal) -> Signal:
        return np.where(latch == 0, np.where(u == 0, 1.0, -1.0), latch * u)

    def caption(self) -> str:
        return "sign"


class PWM(Typed):
    """Pulse-width modulation. Its input `u` is the duty, the share of each period that is on.

        y = offset + amplitude   while u > frac(frequency · t + phase / 2π)
        y = offset               otherwise

    So each period starts on. A duty of 0 or less is always off, and one of 1 or more always on.
    The edges are jumps and events, so they are exact even with many periods in a step. Only a pulse
    or a gap under a millionth of `dt` may be stretched to that length.
    The duty is followed as it varies. To read it once a period, put a `ZeroOrderHold` before it.

    Parameters
    ----------
    frequency : float or array
        In hertz.
    amplitude : float or array
        The height of a pulse.
    offset : float or array
        The value between pulses.
    phase : float or array
        In radians, as that of a `Sine`.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.

    Examples
    --------
    >>> from loopwright.blocks import Constant, Integrator
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> _ = d.series({"duty": Constant(0.3), "pwm": PWM(50.0, 10.0), "area": Integrator()})
    >>> simulate(d, 2.0, 1.0)["area.y"].round(9)
    array([0., 3., 6.])
    """

    frequency: Numbers = 1.0
    amplitude: Numbers = 1.0
    offset: Numbers = 0.0
    phase: Numbers = 0.0
    shape: tuple[int, ...] = field(init=False, repr=False)

    event_labels: ClassVar[Any] = None
    polls = True

    u = Input()

    def __post_init__(self) -> None:
        checks.numbers(self, "frequency", "amplitude", "offset", "phase")
        checks.positive(self, "frequency")
        checks.store(self, shape=common_shape(self.frequency, self.phase))

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"latch": SampledState(np.full(self.shape, UNDECIDED))}

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        return specialized(self, shape=np.broadcast_shapes(self.shape, inputs["u"].shape))

    def _margin(self, u: Signal, t: Signal, t_mid: Signal) -> Signal:
        carrier = share_of_period(self.frequency, self.phase, t, t_mid)
        # Beyond its limits the margin still follows the duty, as its rate is what shows chatter.
        return np.where(u >= 1, u, np.where(u <= 0, u - 1, margin(u, ">", carrier)))

    def update(self, u: Signal, t: Signal, t_mid: Signal) -> Signal:
        return np.where(self._margin(u, t, t_mid) > 0, 1.0, 0.0)

    reset = update

    def output(self, u: Signal, t: Signal, t_mid: Signal, dt: Signal, latch: Signal) -> Signal:
        is_fresh = is_instant(t, t_mid, dt) | (latch == UNDECIDED)
        return self.offset + self.amplitude * np.where(is_fresh, self.update(u, t, t_mid), latch)

    def guard(self, u: Signal, t: Signal, t_mid: Signal, latch: Signal) -> Signal:
        return latch_guard(latch, self._margin(u, t, t_mid))

    def jumps(self, t_end: float) -> Iterable[float]:
        return wraps(self, self.frequency, self.phase, t_end)

    def caption(self) -> list[str]:
        return [type(self).__name__, hertz(self.frequency)]
