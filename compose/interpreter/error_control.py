"""A step that meets a local tolerance, by the rules in `runtime/error_control.py`."""

from __future__ import annotations

import math

import numpy as np

from loopwright.compose.interpreter import solvers
from loopwright.compose.interpreter.evaluator import Interpreter
from loopwright.compose.runtime import error_control as rules
from loopwright.compose.runtime.faults import BlockFault
from loopwright.compose.runtime.newton import NotConvergedError
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.runtime.watch import alarm_signs
from loopwright.compose.support.arrays import Array


class ErrorControl:
    """Chooses the steps of the pair `solver`, in a run whose engine has the step `dt`."""

    def __init__(self, interpreter: Interpreter, solver: str, dt: float) -> None:
        self._interpreter, self._solver, self._dt = interpreter, solver, dt
        self._slots = interpreter.memory[interpreter.layout.control]
        # The rates with which the last step ended, less the model's own there.
        self._sliding: Array | float = 0.0

    def restart_count(self) -> None:
        """At each of the user's instants."""
        self._slots[rules.PARTS] = 0

    def step(self, now: float, goal: float, middle: float, x: Array) -> tuple[float, Array | None]:
        """Where a step toward `goal` ends, and the state there, unless even the shortest fails."""
        slots, growth = self._slots, rules.MAX_GROWTH
        while True:
            rationed = slots[rules.SPARE] < 1
            resolution = rules.SHORTEST * (now + rules.EARLIEST * self._dt)
            shortest = rules.COARSE * self._dt if rationed else resolution
            parts = math.ceil((goal - now) / max(slots[rules.PROPOSED], shortest) - 1e-9)
            stop = now + (goal - now) / parts if parts > 1 else goal
            after, error, last_rate = self._attempt(now, stop, middle, x)
            passes = error <= 1
            accepted = passes or slots[rules.PROPOSED] <= shortest
            ideal = rules.SAFETY * (error + 1e-30) ** (-1 / TABLEAUX[self._solver].order)
            proposed = (stop - now) * min(max(ideal, rules.MAX_SHRINK), growth)
            # A step that the grid cut short says little of a longer one.
            kept = slots[rules.PROPOSED] if ideal > rules.MAX_GROWTH else 0.0
            slots[rules.PROPOSED] = max(proposed, kept)
            slots[rules.TRIES] += 1
            slots[rules.FORCED] += rationed and not passes
            earned = rules.EARNED if stop - now > rules.CRAWL * self._dt else -rules.EARNED
            slots[rules.SPARE] = max(slots[rules.SPARE] + (earned if passes else -1), 0)
            if accepted:
                slots[rules.SPARE] += (stop - now) / self._dt
                slots[rules.PARTS] += 1
                slots[rules.MOST_PARTS] = max(slots[rules.MOST_PARTS], slots[rules.PARTS])
                if after is not None and TABLEAUX[self._solver].implicit:
                    self._sliding = last_rate - self._interpreter.rates()(stop, middle, after)
                return stop, after
            growth = 1.0

    @property
    def exhausted(self) -> bool:
        return bool(self._slots[rules.TRIES] > self._slots[rules.MAX_TRIES])

    def _attempt(
        self, now: float, stop: float, middle: float, x: Array
    ) -> tuple[Array | None, float, Array | float]:
        """The state after a step, its worst error over what is allowed, and its last rate."""
        rates, h = self._interpreter.rates(), stop - now
        try:
            first = rates(now, middle, x)
            inherited = self._inherited_rounding(now, middle, x, first)
            first = first + self._sliding
            after, errors, last = solvers.pair_step(self._solver, rates, now, middle, x, h, first)
            errors = abs(errors) + self._held_back(stop, middle, x + h * first, h, first, after)
        except (NotConvergedError, BlockFault):  # a trial point may lie outside a block's domain
            return None, math.inf, 0.0
        if not np.isfinite(after).all():
            return None, math.inf, 0.0
        sizes = np.maximum(abs(x), abs(after))
        motions = np.where(np.sign(x) * np.sign(after) >= 0, abs(after) - abs(x), 0.0)
        least = rules.MOTION_SHARE * np.minimum(motions * self._dt / h, sizes.max())
        floors = np.minimum(h * inherited, rules.ROUNDING * abs(x).max()) + rules.TINY
        allowed = self._slots[rules.TOLERANCE] * np.maximum(sizes, least) + floors
        return after, float(np.nan_to_num(errors / allowed, nan=math.inf).max()), last

    def _inherited_rounding(self, t: float, middle: float, x: Array, rates: Array) -> Array | float:
        """How far the rounding of the states moves each rate."""
        try:
            nudged = self._interpreter.rates()(
                t, middle, x * (1 + rules.NUDGE * alarm_signs(x.size))
            )
        except BlockFault:
            return 0.0
        return np.nan_to_num(abs(nudged - rates), posinf=0.0) * (rules.INHERITED / rules.NUDGE)

    def _held_back(
        self, stop: float, middle: float, tangent: Array, h: float, first: Array, after: Array
    ) -> Array | float:
        """What `constrain` would have held back of each state before its rate turned round."""
        interpreter = self._interpreter
        if not interpreter.equations.of("constrain"):
            return 0.0
        last = interpreter.rates()(stop, middle, after)
        turned = np.where(first * last < 0, h * first**2 / (2 * abs(first - last)), 0.0)
        return np.minimum(abs(interpreter.constrained(stop, middle, tangent) - tangent), turned)
