"""One step from instant to instant, split at jumps and at events."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from loopwright.compose.interpreter import solvers
from loopwright.compose.interpreter.evaluator import Interpreter
from loopwright.compose.interpreter.events import Events
from loopwright.compose.runtime.faults import BlockFault, not_finite
from loopwright.compose.runtime.newton import NotConvergedError
from loopwright.compose.runtime.tableaux import TABLEAUX, Vector


class Stepper:
    """Integrates with the interpreter. `log` gets the time and the crossing of each event."""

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
        self._events = Events(interpreter, self.flow, dt, log) if layout.crossings else None

    def integrate(self, start: float, end: float, jump: float, settled: bool = False) -> float:
        """Go from `start` to `end`, given the first `jump` after `start`. Gives the last middle.

        If `settled`, the interpreter holds the outputs at `start`.
        """
        interpreter = self._interpreter
        while True:
            x = interpreter.memory[self._layout.x].copy()
            stop = min(jump, end)
            middle = 0.5 * (start + stop)
            if self._events:
                x = self._events.integrate(start, stop, middle, x)
            elif x.size:
                slope = interpreter.settled_rates() if settled else None
                x = self.flow(start, stop, middle, x, slope)
            interpreter.memory[self._layout.x] = interpreter.constrained(stop, middle, x)
            if stop == end:
                return middle
            start, jump, settled = stop, self._jump_after(stop), False

    def flow(
        self, start: float, stop: float, middle: float, x: Vector, slope: Vector | None = None
    ) -> Vector:
        """The state at `stop`, with no regard to events."""
        if not x.size or stop <= start:
            return x
        rates, h = self._interpreter.rates(), stop - start
        try:
            after = solvers.step(self._solver, rates, start, middle, x, h, slope)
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

    def watch(self, step: int, start: float, stop: float, weight: int) -> None:
        """Compare the sub-step with two half steps, as `runtime/watch.py` says."""
        memory, middle = self._interpreter.memory, 0.5 * (start + stop)
        x, rates = memory[self._layout.x].copy(), self._interpreter.rates()

        def stepped(t: float, x: Vector, h: float) -> Vector:
            try:
                return solvers.step(self._solver, rates, t, middle, x, h, None)
            except (NotConvergedError, BlockFault):
                return x * np.nan

        whole = stepped(start, x, stop - start)
        halves = stepped(middle, stepped(start, x, middle - start), stop - middle)
        bound, worst, when, low, high = memory[self._layout.watch].reshape(5, -1)
        gap = abs(whole - halves)
        bound += weight * gap
        when[gap > worst] = step
        np.fmax(worst, gap, out=worst)
        np.fmin(low, np.fmin(x, halves), out=low)
        np.fmax(high, np.fmax(x, halves), out=high)
