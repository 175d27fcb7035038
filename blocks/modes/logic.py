"""Comparisons and logic. True is 1 and false is 0, and an input counts as true above 0."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, numbered, specialized
from loopwright.blocks.modes import conditions
from loopwright.compose import Block, Input, Output, SampledState, Signal, SignalType
from loopwright.compose.drawing.captions import number

UNDECIDED = -1.0
OPERATORS: dict[str, Any] = {
    "and": np.minimum,
    "or": np.maximum,
    "xor": lambda a, b: abs(a - b),
    "nand": np.minimum,
    "nor": np.maximum,
    "not": None,
}


def is_instant(t: Signal, t_mid: Signal, dt: Signal) -> Signal:
    """Whether a step starts here. The steps are counted with rounding, which grows with them."""
    steps = t / dt
    return (t_mid >= t) & (abs(steps - np.rint(steps)) < 1e-9 + 1e-15 * steps)


def latch_guard(latch: Signal, margin: Signal) -> Signal:
    """A guard that fires when a latched truth value does not agree with its `margin`."""
    return np.where(latch == UNDECIDED, -1.0, np.where(latch > 0, margin, -margin))


class Compare(Block):
    """Compares its input with a `threshold` or, if there is none, `u1` with `u2`.

        y = 1 if u > threshold, else 0   for the operator ">"

    It acts element by element. A crossing is located inside the step, so what it switches does
    so at the right time. It has no hysteresis: for that, use a `Relay`.

    Parameters
    ----------
    operator : str
        ">", ">=", "<", "<=", "==" or "!=". The last two are for signals that move in jumps.
    threshold : float or array, optional
        What `u` is compared with.
    period : float, optional
        Makes it compare only at its ticks.

    Examples
    --------
    >>> from loopwright.blocks import Clock, Integrator
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> _ = d.series({"t": Clock(), "late": Compare(">", 0.25), "since": Integrator()})
    >>> simulate(d, 1.0, 0.5)["since.y"].round(9)
    array([0.  , 0.25, 0.75])
    """

    operator: str
    threshold: Numbers = None
    _: KW_ONLY
    period: float | None = None
    shape: tuple[int, ...] = field(init=False, default=(), repr=False)

    event_labels: ClassVar[Any] = None
    polls = True

    def __post_init__(self) -> None:
        checks.choice(self, "operator", conditions.COMPARISONS.values())
        checks.period(self, optional=True)
        if self.threshold is not None:
            checks.numbers(self, "threshold")

    def _operands(self) -> list[str]:
        return numbered("u", 2 if self.threshold is None else 1)

    def declare(self) -> dict[str, Any]:
        first, *others = self._operands()
        ports: dict[str, Any] = {first: Input()} | dict.fromkeys(others, Input(like=first))
        if self.period is None:
            ports["latch"] = SampledState(np.full(self.shape, UNDECIDED))
        return ports | {"y": Output(bounds=(0.0, 1.0))}

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        shapes = np.shape(self.threshold), *(kind.shape for kind in inputs.values())
        return specialized(self, shape=np.broadcast_shapes(*shapes))

    def reads(self, method: str) -> tuple[str, ...]:
        own = {"output": ("t", "t_mid", "dt", "latch"), "guard": ("latch",)}.get(method, ())
        return (*self._operands(), *(own if self.period is None else ()))

    def _margin(self, *values: Signal) -> Signal:
        other = values[1] if self.threshold is None else self.threshold
        return conditions.margin(values[0], self.operator, other)

    def update(self, *values: Signal) -> Signal:
        return np.where(self._margin(*values) > 0, 1.0, 0.0)

    def output(self, *values: Signal) -> Signal:
        if self.period is not None:
            return self.update(*values)
        t, t_mid, dt, latch = values[-4:]
        # Inside a step the answer changes only at an event, so that no stage sees a jump.
        is_fresh = is_instant(t, t_mid, dt) | (latch == UNDECIDED)
        return np.where(is_fresh, self.update(*values), latch)

    @property
    def guard(self) -> Callable[..., Signal] | None:
        return self._until_change if self.period is None else None

    @property
    def reset(self) -> Callable[..., Signal] | None:
        return self.update if self.period is None else None

    def _until_change(self, *values: Signal) -> Signal:
        return latch_guard(values[-1], self._margin(*values))

    def caption(self) -> str:
        return f"{self.operator} {number(self.threshold)}".strip()


class Logic(Block):
    """Combines truth values, element by element. With one input, it combines its elements.

    y = u1 and u2 and ...   for the operator "and"

    Parameters
    ----------
    operator : str
        "and", "or", "xor" (an odd number are true), "nand", "nor" or "not".
    inputs : int, optional
        How many inputs it has. By default 2, and 1 for "not".
    """

    operator: str
    inputs: int | None = None

    def __post_init__(self) -> None:
        checks.choice(self, "operator", OPERATORS)
        if self.inputs is not None:
            checks.count(self, "inputs", most=1 if self.operator == "not" else 10_000)

    def declare(self) -> dict[str, Any]:
        names = numbered("u", self.inputs or (1 if self.operator == "not" else 2))
        return {**dict.fromkeys(names, Input()), "y": Output(bounds=(0.0, 1.0))}

    def output(self, *u: Signal) -> Signal:
        truths: Any = [np.where(value > 0, 1.0, 0.0) for value in u]
        if self.operator == "not":
            return 1.0 - truths[0]
        parts = truths if len(truths) > 1 else np.ravel(truths[0])
        combined = functools.reduce(OPERATORS[self.operator], parts)
        return 1.0 - combined if self.operator in ("nand", "nor") else combined

    def caption(self) -> str:
        return self.operator


class Stop(Block):
    """Ends the run, with no error, at the first instant by which its condition has been true.

    That instant is the last row, and `result.stopped` names the block. If the condition came
    true inside a step, `result.events` has the time.

    Parameters
    ----------
    when : str
        A condition as in `StateMachine`. Each name in it but `t` is a scalar input.
    """

    when: str = "u > 0"

    ends_run: ClassVar[bool] = True
    exclusive_events: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.kind(self, "when", str, 'text, such as "height <= 0"')
        try:
            names = conditions.parse(self.when).names
        except ValueError as error:
            checks.refuse(self, str(error))
        for name in set(names) & {"reached", "dt", "t_mid", "guard", "require", "fired"}:
            checks.refuse(self, f"the name {name!r} is taken. Choose another.")

    def declare(self) -> dict[str, Any]:
        inputs = [name for name in conditions.parse(self.when).names if name != "t"]
        return {**dict.fromkeys(inputs, Input(())), "reached": SampledState(0.0)}

    def reads(self, method: str) -> tuple[str, ...]:
        return () if method == "reset" else ("reached", *conditions.parse(self.when).names)

    def guard(self, reached: Signal, *values: Signal) -> Signal:
        condition = conditions.parse(self.when)
        margin = condition.margin(dict(zip(condition.names, values, strict=True)))
        return np.where(reached > 0, -1.0, -margin)

    def reset(self) -> Signal:
        return 1.0

    def require(self, *values: Signal) -> Signal:
        return self.guard(*values) > 0

    def caption(self) -> list[str]:
        return [type(self).__name__, f"when {self.when}"]
