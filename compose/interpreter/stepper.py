"""One step from instant to instant, split at jumps and at events."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from loopwright.compose.interpreter import solvers
from loopwright.compose.interpreter.error_control import ErrorControl
from loopwright.compose.interpreter.evaluator import Interpreter
from loopwright.compose.interpreter.events import EventStepper
from loopwright.compose.runtime.faults import BlockFault, OutOfStepsError, not_finite
from loopwright.compose.runtime.newton import NotConvergedError
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.runtime.watch import (
    ALARM,
    ALARM_FLOOR,
    CUT,
    FREE_ALARMS,
    SIZE_FLOOR,
    STEPS_FOR_AN_ALARM,
    alarm_signs,
)
from loopwright.compose.support.arrays import Array


class Stepper:
    """Integrates with the interpreter. `log` gets the time and the crossing of each event.

    The caller sets `step`. To have that step's error checked, it also sets `counts` to the number
    of steps that the check stands for.
    """

    def __init__(
        self,
        interpreter: Interpreter,
        solver: str,
        dt: float,
        log: list[tuple[float, int]],
        jump_after: Callable[[float], float],
    ) -> None:
        self._interpreter = interpreter
        self._layout = layout = interpreter.layout
        self._solver, self.implicit = solver, TABLEAUX[solver].implicit
        self._jump_after = jump_after
        self.control = ErrorControl(interpreter, solver, dt) if TABLEAUX[solver].embedded else None
        flows = self.flow, self.checked_flow
        self._events = (
            EventStepper(interpreter, solver, *flows, dt, log) if layout.crossings else None
        )
        self._alarm = interpreter.memory[layout.alarm]
        self._weights = interpreter.memory[layout.weights]
        self.step = self.counts = 0

    def integrate(self, start: float, end: float, jump: float, settled: bool = False) -> float:
        """Go from `start` to `end`, given the first `jump` after `start`. Gives the last middle.

        If `settled`, the interpreter holds the outputs at `start`.
        """
        interpreter, middle = self._interpreter, 0.5 * (start + min(jump, end))
        while True:
            x = interpreter.memory[self._layout.x].copy()
            stop = min(jump, end)
            if self._events:
                stop, x = self._events.integrate(start, stop, end, middle, x)
            elif x.size:
                rate = interpreter.settled_rates() if settled else None
                stop, x = self.checked_flow(start, stop, middle, x, rate)
            interpreter.memory[self._layout.x] = interpreter.constrained(stop, middle, x)
            if stop == end:
                return middle
            start, settled = stop, False
            if stop == jump:
                jump = self._jump_after(stop)
                middle = 0.5 * (start + min(jump, end))

    def flow(
        self, start: float, stop: float, middle: float, x: Array, rate: Array | None = None
    ) -> Array:
        """The state at `stop`, with no regard to events. `rate` is that at `x`, if it is known."""
        if not x.size or stop <= start:
            return x
        rates, h = self._interpreter.rates(), stop - start
        try:
            after = solvers.step(self._solver, rates, start, middle, x, h, rate)
        except NotConvergedError as error:
            self._interpreter.find_fault(start, middle, x)
            raise self.not_converged(error.args[0]) from None
        if not (math.isfinite(after.dot(after)) or np.isfinite(after).all()):
            # Again, checking each call, to find the first block that goes wrong.
            solvers.step(self._solver, self._interpreter.find_fault, start, middle, x, h, None)
            index = int(np.argmin(np.isfinite(after)))
            path, _, name = self._layout.state_at(index).rpartition(".")
            raise BlockFault(path, not_finite("the step gave", name, after[index]))
        return after

    def not_converged(self, index: int) -> BlockFault:
        path, _, name = self._layout.state_at(index).rpartition(".")
        return BlockFault(path, f"the implicit solver did not converge on {name}. Use a smaller dt")

    def checked_flow(
        self, start: float, stop: float, middle: float, x: Array, rate: Array | None = None
    ) -> tuple[float, Array]:
        """The time and the state after a step toward `stop`, with its error checked."""
        if not self.control:
            return stop, self._watched_flow(start, stop, middle, x, rate)
        if not x.size or stop <= start:
            return stop, x
        stop, after = self.control.step(start, stop, middle, x)
        if self.control.exhausted:
            raise OutOfStepsError
        # Taking a failed step again raises its fault.
        return stop, self.flow(start, stop, middle, x) if after is None else after

    def _watched_flow(
        self, start: float, stop: float, middle: float, x: Array, rate: Array | None
    ) -> Array:
        """`flow`, checked as `runtime/watch.py` says."""
        after = self.flow(start, stop, middle, x, rate)
        if x.size:
            alarm, total = self._alarm, self._weights.dot(after)
            last_total, last_change, alarms = alarm.tolist()
            alarm[0], alarm[1] = total, total - last_total
            alarmed = not abs(total - last_total - last_change) <= ALARM
            allowed = FREE_ALARMS + self.step / STEPS_FOR_AN_ALARM
            if not self.counts and alarmed and alarms < allowed:
                self.counts, alarm[2] = 1, alarms + 1
            if self.counts:
                self._check(start, stop, middle, x, after)
        return after

    def _check(self, start: float, stop: float, middle: float, x: Array, whole: Array) -> None:
        """Step doubling: estimate the error of `whole` from two shorter steps."""
        rates, halves, halfway = self._interpreter.rates(), x, start + (stop - start) * CUT
        try:
            for t, h in ((start, halfway - start), (halfway, stop - halfway)):
                halves = solvers.step(self._solver, rates, t, middle, halves, h, None)
        except (NotConvergedError, BlockFault):
            halves = x * np.nan
        bound, worst, when, low, high = self._interpreter.memory[self._layout.watch].reshape(5, -1)
        error_estimate = abs(whole - halves)
        bound += self.counts * error_estimate
        when[error_estimate > worst] = self.step
        np.fmax(worst, error_estimate, out=worst)
        np.fmin(low, np.fmin(x, halves), out=low)
        np.fmax(high, np.fmax(x, halves), out=high)
        floor = ALARM_FLOOR * (high - low).mean() + SIZE_FLOOR * abs(whole) + 1e-100
        self._weights[:] = alarm_signs(x.size) / (high - low + floor)
        self._alarm[:2] = self._weights.dot(whole), self._weights.dot(whole - x)
        self.counts = 0
