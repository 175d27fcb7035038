"""Signals that depend only on time. The engine splits its steps at their jumps and kinks."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed
from loopwright.compose import Block, Signal
from loopwright.compose.drawing.captions import number

# The times of all edges are listed before a run, which takes 160 MB for this many pulses.
MAX_PULSES = 10_000_000
# The rounding of a carrier, for each period that has passed.
CARRIER_ROUNDING = 1e-15


def share_of_period(frequency: Signal, phase: Signal, t: Signal, t_mid: Signal) -> Signal:
    """How far a wave is through the period that the present sub-step lies in."""
    start = phase / math.tau
    share = frequency * t + start - np.floor(frequency * t_mid + start)
    # A level that only rounding parts from an instant is passed, so every period has equal rows.
    return share + CARRIER_ROUNDING * (1 + frequency * t)


def wraps(block: Block, frequency: Numbers, phase: Numbers, t_end: float) -> Iterable[float]:
    """The times at which each element of a wave starts a period."""
    waves = [*np.broadcast(frequency, np.mod(phase / math.tau, 1.0))]
    if sum(rate * t_end for rate, _ in waves) > MAX_PULSES:
        checks.refuse(block, f"the run has over {MAX_PULSES:,} periods. Use a lower frequency.")
    return np.concatenate([(np.arange(rate * t_end // 1 + 3) - at) / rate for rate, at in waves])


def hertz(frequency: Numbers) -> str:
    return f"{number(frequency)} Hz"


class Constant(Typed):
    """A value that never changes.

    y = value

    Parameters
    ----------
    value : float or array
        The output.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    value: Numbers

    def __post_init__(self) -> None:
        checks.numbers(self, "value")

    def output(self) -> Signal:
        return self.value

    def caption(self) -> str:
        return number(self.value)


class Clock(Typed):
    """The time.

    y = t

    Parameters
    ----------
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    def output(self, t: Signal) -> Signal:
        return t


class Step(Typed):
    """A jump from one value to another.

    y = before   for t < time
    y = after    for t ≥ time

    Parameters
    ----------
    time : float or array
        When it jumps.
    before, after : float or array
        The two values.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.

    Examples
    --------
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> step = d.add("step", Step(1.0, after=5.0))
    >>> simulate(d, 2.0, 1.0)[step.y]
    array([0., 5., 5.])
    """

    time: Numbers
    before: Numbers = 0.0
    after: Numbers = 1.0

    def __post_init__(self) -> None:
        checks.numbers(self, "time", "before", "after")

    def output(self, t_mid: Signal) -> Signal:
        return np.where(t_mid >= self.time, self.after, self.before)

    def jumps(self, t_end: float) -> Iterable[float]:
        return np.ravel(self.time)

    def caption(self) -> list[str]:
        jump = f"{number(self.before)} → {number(self.after)} at {number(self.time)} s"
        return [type(self).__name__, jump]


class Ramp(Typed):
    """A steady rise.

    y = offset + slope · max(t − start, 0)

    Parameters
    ----------
    slope : float or array
        The rise in a second.
    start : float or array
        When it begins.
    offset : float or array
        The value until then.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    slope: Numbers = 1.0
    start: Numbers = 0.0
    offset: Numbers = 0.0

    def __post_init__(self) -> None:
        checks.numbers(self, "slope", "start", "offset")

    def output(self, t: Signal) -> Signal:
        return self.offset + self.slope * np.maximum(t - self.start, 0.0)

    def jumps(self, t_end: float) -> Iterable[float]:
        return np.ravel(self.start)


class Sine(Typed):
    """A sine wave, with `frequency` in hertz and `phase` in radians.

    y = offset + amplitude · sin(2π · frequency · t + phase)

    Parameters
    ----------
    amplitude : float or array
        Half its swing.
    frequency : float or array
        In hertz.
    phase : float or array
        In radians.
    offset : float or array
        Its mean.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    amplitude: Numbers = 1.0
    frequency: Numbers = 1.0
    phase: Numbers = 0.0
    offset: Numbers = 0.0

    def __post_init__(self) -> None:
        checks.numbers(self, "amplitude", "frequency", "phase", "offset")

    def output(self, t: Signal) -> Signal:
        return self.offset + self.amplitude * np.sin(math.tau * self.frequency * t + self.phase)


class Sawtooth(Typed):
    """A wave that rises steadily from `offset` by `amplitude`, and then jumps back.

        y = offset + amplitude · frac(frequency · t + phase / 2π)

    By default it goes from 0 to 1, as a carrier for `Compare`. Steps are split at its jumps, so it
    is exact at any `dt`.

    Parameters
    ----------
    amplitude : float or array
        Its whole swing. A negative one makes it fall.
    frequency : float or array
        In hertz.
    phase : float or array
        In radians, as that of a `Sine`.
    offset : float or array
        The value at which each period starts.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.

    Examples
    --------
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> saw = d.add("saw", Sawtooth(frequency=2.0))
    >>> simulate(d, 0.625, 0.125)[saw.y].round(9)
    array([0.  , 0.25, 0.5 , 0.75, 0.  , 0.25])
    """

    amplitude: Numbers = 1.0
    frequency: Numbers = 1.0
    phase: Numbers = 0.0
    offset: Numbers = 0.0

    def __post_init__(self) -> None:
        checks.numbers(self, "amplitude", "frequency", "phase", "offset")
        checks.positive(self, "frequency")

    def output(self, t: Signal, t_mid: Signal) -> Signal:
        # Rounding must not put the start of a period below zero.
        share = np.maximum(share_of_period(self.frequency, self.phase, t, t_mid), 0.0)
        return self.offset + self.amplitude * share

    def jumps(self, t_end: float) -> Iterable[float]:
        return wraps(self, self.frequency, self.phase, t_end)

    def caption(self) -> list[str]:
        return [type(self).__name__, hertz(self.frequency)]


class Chirp(Typed):
    """A sine whose frequency goes from `f0` to `f1` hertz in `duration`, and then stays at `f1`.

    y = amplitude · sin(2π ∫f dt)
    f = f0 + (f1 − f0) · min(t / duration, 1)

    Parameters
    ----------
    f0, f1 : float or array
        The first and the last frequency.
    duration : float or array
        How long the sweep takes.
    amplitude : float or array
        Half its swing.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    f0: Numbers
    f1: Numbers
    duration: Numbers
    amplitude: Numbers = 1.0

    def __post_init__(self) -> None:
        checks.numbers(self, "f0", "f1", "duration", "amplitude")
        checks.positive(self, "duration")

    def output(self, t: Signal) -> Signal:
        swept = np.minimum(t, self.duration)
        mean_frequency = self.f0 + (self.f1 - self.f0) * swept / (2 * self.duration)
        return self.amplitude * np.sin(math.tau * (mean_frequency * swept + self.f1 * (t - swept)))

    def jumps(self, t_end: float) -> Iterable[float]:
        return np.ravel(self.duration)


class Pulse(Typed):
    """A pulse, once or every `repeat`. One that is shorter than a step still has its full effect.

    y = offset + amplitude   for start ≤ t − k · repeat < start + width, k = 0, 1, ...
    y = offset               otherwise

    Parameters
    ----------
    start, width : float
        When the first pulse begins, and how long each lasts.
    amplitude : float or array
        Its height.
    offset : float or array
        The value between pulses.
    repeat : float, optional
        The time from one start to the next.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    start: float
    width: float
    amplitude: Numbers = 1.0
    offset: Numbers = 0.0
    repeat: float | None = None

    def __post_init__(self) -> None:
        checks.scalars(self, "start", "width")
        checks.positive(self, "width", or_zero=True)
        checks.numbers(self, "amplitude", "offset")
        if self.repeat is not None:
            checks.scalars(self, "repeat")
            if self.repeat <= self.width:
                checks.refuse(self, f"repeat must be longer than the width, {self.width:g}.")

    def output(self, t_mid: Signal) -> Signal:
        elapsed = t_mid - self.start
        within = elapsed if self.repeat is None else np.fmod(elapsed, self.repeat)
        return self.offset + np.where((elapsed >= 0) & (within < self.width), self.amplitude, 0.0)

    def jumps(self, t_end: float) -> Iterable[float]:
        if self.repeat is None:
            return self.start, self.start + self.width
        pulses = (t_end - self.start) // self.repeat + 2
        if pulses > MAX_PULSES:
            checks.refuse(self, f"the run has over {MAX_PULSES:,} pulses. Use a longer repeat.")
        starts = self.start + self.repeat * np.arange(pulses)
        return np.concatenate([starts, starts + self.width])
