"""The common nonlinearities of actuators and sensors. Each acts element by element."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed, bounds_of, limited, widened
from loopwright.compose import Block, Input, Output, SampledState, Signal, State


class _Shaping(Block):
    u = Input()
    y = Output(like="u")


class Saturation(_Shaping):
    """Keeps its input within limits. Either may be `None`.

    y = min(max(u, lower), upper)

    Parameters
    ----------
    lower, upper : float or array or None
        The limits.

    Examples
    --------
    >>> from loopwright.blocks import Clock
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> _, limit = d.series({"t": Clock(), "limit": Saturation(None, 1.5)})
    >>> simulate(d, 2.0, 1.0)[limit.y]
    array([0. , 1. , 1.5])
    """

    lower: Numbers
    upper: Numbers

    def __post_init__(self) -> None:
        checks.limits(self)

    def declare(self) -> dict[str, Any]:
        y = Output(like="u", bounds=bounds_of(self.lower, self.upper))
        return super().declare() | {"y": y}

    def output(self, u: Signal) -> Signal:
        return limited(u, self.lower, self.upper)


class DeadZone(_Shaping):
    """Zero inside a band, and the distance past its edge outside.

    y = u − min(max(u, lower), upper)

    Parameters
    ----------
    lower, upper : float or array or None
        The edges of the band.
    """

    lower: Numbers
    upper: Numbers

    def __post_init__(self) -> None:
        checks.limits(self)

    def output(self, u: Signal) -> Signal:
        return u - limited(u, self.lower, self.upper)


class Quantizer(_Shaping):
    """Rounds to the nearest multiple of `step`. A tie goes to the even multiple.

    y = step · round(u / step)

    Parameters
    ----------
    step : float or array
        The distance between levels.
    """

    step: Numbers

    def __post_init__(self) -> None:
        checks.positive(self, "step")

    def output(self, u: Signal) -> Signal:
        return self.step * np.rint(u / self.step)


class Backlash(_Shaping):
    """Play of total `width`: the output stays where it is until the input pushes it.

    y = min(max(x, u − width / 2), u + width / 2),   x = y at the last instant

    Parameters
    ----------
    width : float or array
        The play.
    x0 : float or array
        The output at the start, if the input allows it.
    """

    width: Numbers
    x0: Numbers = 0.0

    polls = True

    def __post_init__(self) -> None:
        checks.numbers(self, "width", "x0")
        checks.positive(self, "width", or_zero=True)

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"x": SampledState(widened(self.x0, self.width), like="u")}

    def output(self, x: Signal, u: Signal) -> Signal:
        return limited(x, u - self.width / 2, u + self.width / 2)

    update = output


class RateLimit(_Shaping):
    """Follows its input from `x0`, as fast as the rates allow. `falling` defaults to `rising`.

        −falling ≤ y' ≤ rising,   y = u whenever it can be

    With a `period` the block is sampled, and each tick, the first too, moves by at most
    rate · period.

    Parameters
    ----------
    rising, falling : float or array
        The fastest rates up and down, each 0 or more.
    x0 : float or array
        The output at the start.
    period : float, optional
        Makes it sampled.
    """

    rising: Numbers
    falling: Numbers = None
    x0: Numbers = 0.0
    _: KW_ONLY
    period: float | None = None

    _lw_time_stamps = ("since",)

    def __post_init__(self) -> None:
        rates = ["rising"] if self.falling is None else ["rising", "falling"]
        checks.numbers(self, *rates, "x0")
        checks.positive(self, *rates, or_zero=True)
        checks.period(self, optional=True)

    def declare(self) -> dict[str, Any]:
        start = widened(self.x0, self.rising, self.falling)
        if self.period is not None:
            return super().declare() | {"x": SampledState(start, like="u")}
        # These are set as each step ends, before the input can jump, so no ramp starts early.
        return super().declare() | {"x": State(start, like="u"), "since": State(0.0)}

    def reads(self, method: str) -> tuple[str, ...]:
        if method == "derivative":
            return ("x",)
        return ("x", "u", "t", "since") if self.period is None else ("x", "u", "dt")

    def output(self, x: Signal, u: Signal, t: Signal, since: Signal = 0.0) -> Signal:
        lowest = x - (self.rising if self.falling is None else self.falling) * (t - since)
        highest = x + self.rising * (t - since)
        return np.where(u > highest, highest, np.where(u < lowest, lowest, u))

    update = output

    def derivative(self, x: Signal) -> Signal:
        return np.zeros(np.shape(x)), 0.0

    def constrain(self, x: Signal, u: Signal, t: Signal, since: Signal) -> Signal:
        return self.output(x, u, t, since), t


class Relay(Typed):
    """A switch with hysteresis.

        y = on    from when u rises to upper
        y = off   from when u falls to lower

    Each switch is an event, located inside the step, and there is no feedthrough. So when `u`
    jumps at an instant, or starts past a threshold, that instant's row has the value from before
    the switch. With a `period`, the relay instead reads `u` and switches at its ticks.

    Parameters
    ----------
    lower, upper : float or array
        The thresholds.
    off, on : float or array
        The two outputs.
    starts_on : bool
        Its position at the start.
    period : float, optional
        Makes it sampled.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    lower: Numbers
    upper: Numbers
    off: Numbers = 0.0
    on: Numbers = 1.0
    _: KW_ONLY
    starts_on: bool = False
    period: float | None = None

    polls = True
    _lw_controller = True

    u = Input()

    def __post_init__(self) -> None:
        checks.numbers(self, "lower", "upper", "off", "on")
        checks.flags(self, "starts_on")
        checks.period(self, optional=True)
        if np.any(self.lower >= self.upper):
            checks.refuse(self, "lower must be below upper. With no hysteresis, use a Switch.")

    def declare(self) -> dict[str, Any]:
        start = widened(float(self.starts_on), self.lower, self.upper)
        state = SampledState(start, like="u", unit="")
        return super().declare() | {"is_on": state}

    def reads(self, method: str) -> tuple[str, ...]:
        return ("is_on",) if method == "output" and self.period is None else ("is_on", "u")

    def output(self, is_on: Signal, u: Signal = None) -> Signal:
        return np.where((is_on if u is None else self.update(is_on, u)) > 0, self.on, self.off)

    def update(self, is_on: Signal, u: Signal) -> Signal:
        return np.where(u >= self.upper, 1.0, np.where(u <= self.lower, 0.0, is_on))

    @property
    def guard(self) -> Callable[..., Signal] | None:
        return self._margin if self.period is None else None

    @property
    def reset(self) -> Callable[..., Signal] | None:
        return self.update if self.period is None else None

    def _margin(self, is_on: Signal, u: Signal) -> Signal:
        return np.where(is_on > 0, u - self.lower, self.upper - u)
