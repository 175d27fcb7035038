"""Integrators, delays, samplers, and equations given as functions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import (
    Numbers,
    Typed,
    is_first_sample,
    limited,
    named_arguments,
    widened,
)
from loopwright.compose import Block, Delayed, Input, Output, SampledState, Signal, State
from loopwright.compose.drawing.captions import RULE, number
from loopwright.compose.errors import suggest

SIGNALS = ("t", "x", "u")


class Integrator(Typed):
    """The integral of its input. At a limit it stops, and so does not wind up.

    x' = u,   lower ≤ x ≤ upper,   y = x

    Parameters
    ----------
    x0 : float or array
        The initial state.
    lower, upper : float or array, optional
        The limits.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.

    Examples
    --------
    >>> from loopwright.compose import Diagram, simulate
    >>> from loopwright.blocks import Constant
    >>> d = Diagram()
    >>> _, tank = d.series({"flow": Constant(2.0), "tank": Integrator(upper=3.0)})
    >>> simulate(d, 2.0, 1.0)[tank.y]
    array([0., 2., 3.])
    """

    x0: Numbers = 0.0
    lower: Numbers = None
    upper: Numbers = None

    u = Input()

    def __post_init__(self) -> None:
        checks.numbers(self, "x0")
        checks.limits(self)
        if np.any(self._limited(self.x0) != self.x0):
            checks.refuse(self, f"x0 ({self.x0}) is outside the limits. Start between them.")

    def declare(self) -> dict[str, Any]:
        # The state has the shape of u, but an integral does not have its unit.
        start = widened(self.x0, self.lower, self.upper)
        state = State(start, like="u", unit=self.unit or "", labels=self.labels)
        return super().declare() | {"x": state}

    def reads(self, method: str) -> tuple[str, ...]:
        return ("x",) if method == "constrain" else super().reads(method)

    def _limited(self, x: Signal) -> Signal:
        return limited(x, self.lower, self.upper)

    def output(self, x: Signal) -> Signal:
        return self._limited(x)

    def derivative(self, x: Signal, u: Signal) -> Signal:
        # A stage may pass a limit. The output hides that, and `constrain` then cuts it back.
        return u if np.shape(u) == np.shape(x) else u + np.zeros(np.shape(x))

    @property
    def constrain(self) -> Callable[[Signal], Signal] | None:
        return None if self.lower is None and self.upper is None else self._limited

    def caption(self) -> list[str]:
        return ["1", RULE, "s"]


class ResetIntegrator(Integrator):
    """An `Integrator` whose input `trigger` resets it to the input `value`, by default `x0`.

        x' = u,   y = x
        x ← value   when trigger rises to the threshold

    The time is located inside the step. When `trigger` jumps at an instant, that instant's row
    has the state from before the reset.

    Parameters
    ----------
    x0 : float or array
        The initial state.
    lower, upper : float or array, optional
        The limits.
    threshold : float or array
        The level at which `trigger` resets it.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.
    """

    _: KW_ONLY
    threshold: Numbers = 0.5

    trigger = Input()

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.numbers(self, "threshold")

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"value": Input(default=self.x0)}

    def guard(self, trigger: Signal) -> Signal:
        return self.threshold - trigger

    def reset(self, x: Signal, value: Signal, fired: Signal) -> Signal:
        return np.where(fired > 0, self._limited(value), x)


class _FromFunctions(Typed):
    """Calls `f` and `h` with those of `t`, `x`, `u` and `params` that they name."""

    f: Callable[..., Any]
    x0: Numbers
    _: KW_ONLY
    params: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        checks.numbers(self, "x0")
        checks.kind(self, "params", Mapping | None, "a dictionary")
        given = dict(self.params or {})
        names = ["f"] if vars(self)["h"] is None else ["f", "h"]
        required = {name: named_arguments(self, name, (*SIGNALS, *given)) for name in names}
        optional = {name: _defaults(getattr(self, name)) for name in names}
        taken = [key for name in names for key in (*required[name], *optional[name])]
        for key in given:
            if key in SIGNALS or key not in taken:
                free = [key for key in taken if key not in SIGNALS]
                checks.refuse(
                    self, f"no function takes the parameter {key!r}. {suggest(key, free)}"
                )
        for key in taken:
            found = [own[key] for own in optional.values() if key in own]
            if (
                all(type(value) in (int, float, np.float64) for value in found)
                and len({*found}) == 1
            ):
                given.setdefault(key, found[0])
        signals = {n: tuple(key for key in required[n] if key in SIGNALS) for n in names}
        keys = {n: tuple(k for k in (*required[n], *optional[n]) if k in given) for n in names}
        # Tuples of text, so that two blocks with other values have the same structure.
        checks.store(
            self, params=given or None, _signals=(*signals.values(),), _keys=(*keys.values(),)
        )

    def declare(self) -> dict[str, Any]:
        driven = "u" in self.reads("output") + self.reads("derivative")
        return ({"u": Input()} if driven else {}) | super().declare()

    def reads(self, method: str) -> tuple[str, ...]:
        of_f, *of_h = vars(self)["_signals"]
        if method != "output":
            return of_f
        return of_h[0] if of_h else ("x",)

    def output(self, *values: Signal) -> Signal:
        h = vars(self)["h"]
        return values[0] if h is None else self._call(h, 1, values)

    def _call(self, function: Callable[..., Any], which: int, values: tuple[Signal, ...]) -> Signal:
        own = vars(self)
        if not own["_keys"][which]:
            return function(*values)
        signals = dict(zip(own["_signals"][which], values, strict=True))
        return function(**signals, **{key: own["params"][key] for key in own["_keys"][which]})


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """The arguments that a function may be given by name, with their defaults."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:
        return {}
    if isinstance(function, np.ufunc) or any(a.kind is a.POSITIONAL_ONLY for a in arguments):
        return {}
    optional = [a for a in arguments if a.default is not a.empty or a.kind is a.KEYWORD_ONLY]
    return {a.name: a.default for a in optional if a.name not in SIGNALS}


class ODE(_FromFunctions):
    """A differential equation. `f` and `h` take any of `t`, `x` and `u`, by those names.

        x' = f(t, x, u),   y = h(t, x, u), or x if there is no h

    There is feedthrough only if `h` takes `u`, and no input if neither does.

    Parameters
    ----------
    f : callable
        The rate of the state.
    x0 : float or array
        The initial state.
    h : callable, optional
        The output.
    params : mapping, optional
        Values for the functions' other arguments. They, and numeric defaults such as `k=2.0`,
        can be set for a run by name, as in `params={"plant.k": 3.0}`.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.

    Examples
    --------
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> decay = d.add("decay", ODE(lambda x, k=2.0: -k * x, 1.0))
    >>> print(simulate(d, 1.0, 0.01, params={"decay.k": 1.0})[decay.y][-1].round(4))
    0.3679
    """

    h: Callable[..., Any] | None = None

    x = State("x0")

    def derivative(self, *values: Signal) -> Signal:
        return self._call(self.f, 0, values)


class DifferenceEquation(_FromFunctions):
    """A difference equation. `f` and `h` take any of `t`, `x` and `u`, by those names.

    x[k+1] = f(t, x[k], u[k]),   y[k] = h(t, x[k], u[k]), or x[k] if there is no h

    Parameters
    ----------
    f : callable
        The next state.
    x0 : float or array
        The initial state.
    period : float
        The time between ticks, in seconds.
    h : callable, optional
        The output.
    params : mapping, optional
        Values for the functions' other arguments. They, and numeric defaults such as `k=2.0`,
        can be set for a run by name, as in `params={"plant.k": 3.0}`.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.
    """

    period: float
    h: Callable[..., Any] | None = None

    x = SampledState("x0")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.period(self)

    def update(self, *values: Signal) -> Signal:
        return self._call(self.f, 0, values)


class Delay(Block):
    """A transport delay of at least one step. Between instants it interpolates linearly.

    y(t) = u(t − time)   for t ≥ time
    y(t) = history       before

    Parameters
    ----------
    time : float
        The delay, in seconds.
    history : float or array
        The output until the delay has passed.
    """

    time: float
    history: Numbers = 0.0

    u = Input()
    y = Output(like="u")
    past = Delayed("u", "time", "history")

    def __post_init__(self) -> None:
        checks.scalars(self, "time")
        checks.positive(self, "time")
        checks.numbers(self, "history")

    def output(self, past: Signal) -> Signal:
        return past

    def caption(self) -> str:
        return f"exp(−{number(self.time)} s)"


class VariableDelay(Block):
    """A transport delay whose time is the input `time`, from one step up to `longest`.

    y(t) = u(t − time(t)),   or history before t = 0

    Parameters
    ----------
    longest : float
        The most that the input `time` may be, in seconds. A run stops if it is more.
    history : float or array
        The output until the delay has passed.
    """

    longest: float
    history: Numbers = 0.0

    u = Input()
    time = Input((), unit="s")
    y = Output(like="u")
    past = Delayed("u", "time", "history", longest="longest")

    def __post_init__(self) -> None:
        checks.scalars(self, "longest")
        checks.positive(self, "longest")
        checks.numbers(self, "history")

    def output(self, past: Signal) -> Signal:
        return past


class _Sampler(Block):
    period: float

    u = Input()
    y = Output(like="u")

    def __post_init__(self) -> None:
        checks.period(self)


class ZeroOrderHold(_Sampler):
    """Samples its input and holds it.

    y(t) = u(k · period)   for k · period ≤ t < (k + 1) · period

    Parameters
    ----------
    period : float
        The time between ticks, in seconds.
    """

    def output(self, u: Signal) -> Signal:
        return u


class UnitDelay(_Sampler):
    """The sample before.

    y[k] = u[k−1],   y[0] = x0

    Parameters
    ----------
    period : float
        The time between ticks, in seconds.
    x0 : float or array
        The first output.
    """

    x0: Numbers = 0.0

    x = SampledState("x0", like="u")

    def __post_init__(self) -> None:
        checks.period(self)
        checks.numbers(self, "x0")

    def output(self, x: Signal) -> Signal:
        return x

    def update(self, x: Signal, u: Signal) -> Signal:
        return u + np.zeros(np.shape(x))

    def caption(self) -> list[str]:
        return ["1", RULE, "z"]


class Derivative(Typed):
    """A backward difference, with no kick at the start.

    y[k] = (u[k] − u[k−1]) / period,   y[0] = 0

    Parameters
    ----------
    period : float
        The time between ticks, in seconds.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.
    """

    period: float

    u = Input()
    previous = SampledState(0.0, like="u")

    def __post_init__(self) -> None:
        checks.period(self)

    def output(self, t: Signal, t_mid: Signal, previous: Signal, u: Signal) -> Signal:
        return np.where(is_first_sample(t, t_mid), 0.0, (u - previous) / self.period)

    def update(self, u: Signal) -> Signal:
        return u
