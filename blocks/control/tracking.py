"""The parts of a tracking loop around its feedback: reference, feedforward, limits, integral."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, bounds_of, limited
from loopwright.compose import (
    Block,
    Input,
    Output,
    SampledState,
    Signal,
    State,
    setting,
)

# Tikhonov damping of the pseudo-inverse, small enough to leave ten digits of a full-rank answer.
RELATIVE_DAMPING = 1e-12


class CommandGenerator(Block):
    """A reference `y` that starts at `x0`, and its `rate`.

    y' = theta(y),   rate = y'

    Parameters
    ----------
    theta : callable
        The reference's rate, as a function of the reference.
    x0 : float or array
        Where it starts.
    unit : str, optional
        The unit of `y`.
    """

    theta: Callable[[Signal], Signal]
    x0: Numbers
    _: KW_ONLY
    unit: str | None = None

    def __post_init__(self) -> None:
        checks.functions(self, "theta")
        checks.numbers(self, "x0")

    def declare(self) -> dict[str, Any]:
        return {"y": Output(like="x"), "rate": Output(), "x": State("x0", unit=self.unit)}

    def output(self, x: Signal) -> tuple[Signal, Signal]:
        return x, self.theta(x)

    def derivative(self, x: Signal) -> Signal:
        return self.theta(x)


def steady_input(drift: Signal, gain: Signal, rate: Signal, fallback: Signal = 0.0) -> Signal:
    """The u that brings drift + gain u nearest to `rate`; of several, that nearest `fallback`."""
    inputs = gain.shape[1]
    start = fallback * np.ones(inputs)
    normal = gain.T @ gain
    damping = RELATIVE_DAMPING * np.sum(gain * gain) + 1e-100
    missing = rate - drift - gain @ start
    return start + np.linalg.solve(normal + damping * np.eye(inputs), gain.T @ missing)


class Feedforward(Block):
    """The input `y` that keeps x' = drift(x) + gain(x) u + load on a `reference` with its `rate`.

        y = gain(reference)⁺ (rate − drift(reference) − load)

    It inverts gain(reference), or takes the pseudo-inverse. An input that has no effect there
    takes the value `fallback`. `rate` and `load` may stay unconnected.

    Parameters
    ----------
    drift, gain : callable
        The model's two terms, as functions of the state.
    fallback : float or array
        The value of an input that has no effect.
    period : float, optional
        Makes it sampled.
    """

    drift: Callable[[Signal], Signal]
    gain: Callable[[Signal], Signal]
    _: KW_ONLY
    fallback: Numbers = 0.0
    period: float | None = None

    reference = Input()
    rate = Input(default=0.0)
    load = Input(default=0.0)
    y = Output()

    def __post_init__(self) -> None:
        checks.functions(self, "drift", "gain")
        checks.numbers(self, "fallback")
        checks.period(self, optional=True)

    def output(self, reference: Signal, rate: Signal, load: Signal) -> Signal:
        gain = np.asanyarray(self.gain(reference))
        drift = np.reshape(self.drift(reference) + load, -1)
        u = steady_input(drift, gain.reshape(drift.size, -1), rate, self.fallback)
        return u if gain.ndim == 2 else u[0]


class LimitedSum(Block):
    """The sum of its three inputs, within limits. `feedback` and `trim` may stay unconnected.

        y = min(max(feedforward + feedback + trim, lower), upper)

    `applied` is the part of `y` beyond the feedforward, which is what a learner must see.
    `excess` is what the limits cut off, for anti-windup.

    Parameters
    ----------
    lower, upper : float or array, optional
        The limits, which `y` declares as its bounds.
    period : float, optional
        Makes it sampled.
    """

    lower: Numbers = None
    upper: Numbers = None
    _: KW_ONLY
    period: float | None = None

    feedforward = Input()
    feedback = Input(default=0.0)
    trim = Input(default=0.0)
    y = Output(like="feedforward")
    applied = Output()
    excess = Output()

    def __post_init__(self) -> None:
        checks.limits(self)
        checks.period(self, optional=True)

    def declare(self) -> dict[str, Any]:
        y = Output(like="feedforward", bounds=bounds_of(self.lower, self.upper))
        return super().declare() | {"y": y}

    def output(self, feedforward: Signal, feedback: Signal, trim: Signal) -> tuple[Signal, ...]:
        wanted = feedforward + feedback + trim
        y = limited(wanted, self.lower, self.upper)
        return y, y - feedforward, wanted - y


class IntegralAction(Block):
    """The sampled integral of the error `e`. `gain` is a number, or has a row for each output.

        y[k+1] = y[k] + period · gain e[k]

    Wire `excess` from a `LimitedSum`: an element stops growing while that would only push
    further into a limit.

    Parameters
    ----------
    gain : float or matrix
        From the error to the rate of `y`.
    period : float
        The time between ticks.
    """

    gain: Numbers
    period: float = setting()

    e = Input()
    excess = Input(default=0.0)
    y = Output()

    def __post_init__(self) -> None:
        checks.numbers(self, "gain")
        checks.period(self)
        if np.ndim(self.gain) not in (0, 2):
            checks.refuse(self, "gain must be a number, or a matrix with a row for each output.")

    def declare(self) -> dict[str, Any]:
        matrix = np.ndim(self.gain) == 2
        total = (
            SampledState(np.zeros(len(self.gain))) if matrix else SampledState(like="e", unit="")
        )
        return super().declare() | {"total": total}

    def output(self, total: Signal) -> Signal:
        return total

    def update(self, total: Signal, e: Signal, excess: Signal, dt: float) -> Signal:
        step = dt * (self.gain @ e if np.ndim(self.gain) == 2 else self.gain * e)
        return total + np.where(step * excess > 0, 0.0, step)
