"""One step from instant to instant, split at jumps and at events."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from loopwright.compose.interpreter.evaluator import Interpreter
from loopwright.compose.runtime import solvers
from loopwright.compose.runtime.faults import BlockFault, not_finite
from loopwright.compose.runtime.solvers import Rates, Vector

# As shares of a step: how closely an event is located, how soon after it its guard is armed
# again, and how close two events must be for the block to count as resting on its guard.
EVENT_TOLERANCE = 1e-12
REARM = 1e-6
RESTING = 1e-3
MAX_EVENTS_IN_A_STEP = 10_000


class Stepper:
    """Integrates with the interpreter, or with compiled rates if they are given."""

    def __init__(
        self,
        interpreter: Interpreter,
        solver: str,
        dt: float,
        events: list[tuple[float, str]],
        jump_after: Callable[[float], float],
        rates: Rates | None = None,
    ) -> None:
        self._interpreter = interpreter
        self._layout = layout = interpreter.layout
        self._solver = solver
        self._dt = dt
        self._events = events
        self._jump_after = jump_after
        self._compiled_rates = rates
        self._guard_owners = [
            path
            for path, shape in layout.model.guard_shapes.items()
            for _ in range(int(np.prod(shape)))
        ]
        self._last_fired = np.full(len(self._guard_owners), -np.inf)
        self._resting: list[slice] = []

    def integrate(self, start: float, end: float, jump: float, settled: bool = False) -> None:
        """Go from `start` to `end`, given the first `jump` after `start`.

        If `settled`, the interpreter holds the outputs at `start`.
        """
        interpreter = self._interpreter
        while True:
            x = interpreter.memory[self._layout.x].copy()
            stop = min(jump, end)
            middle = 0.5 * (start + stop)
            if self._guard_owners:
                x = self._step_with_events(start, stop, middle, x)
            elif x.size:
                slope = interpreter.settled_rates() if settled else None
                x = self._step(start, stop, middle, x, slope)
            interpreter.keep(stop, middle, x)
            if stop == end:
                return interpreter.finish_step(end, middle)
            start, jump, settled = stop, self._jump_after(stop), False

    def _step(
        self, start: float, stop: float, middle: float, x: Vector, slope: Vector | None = None
    ) -> Vector:
        if not x.size or stop <= start:
            return x
        rates = self._compiled_rates or self._interpreter.rates()
        if self._resting:
            rates = partial(self._while_resting, rates)
        try:
            after = solvers.step(self._solver, rates, start, middle, x, stop - start, slope)
        except solvers.NotConvergedError as error:
            path, _, name = self._state_at(error.args[0]).rpartition(".")
            reason = f"the implicit solver did not converge on {name}. Use a smaller dt"
            raise BlockFault(path, reason) from None
        if not (math.isfinite(after.dot(after)) or np.isfinite(after).all()):
            # Again, checking each call, to find the first block that goes wrong.
            rates = partial(self._while_resting, self._interpreter.find_fault)
            solvers.step(self._solver, rates, start, middle, x, stop - start, None)
            index = int(np.argmin(np.isfinite(after)))
            path, _, name = self._state_at(index).rpartition(".")
            raise BlockFault(path, not_finite("the step gave", name, after[index]))
        return after

    def _while_resting(self, rates: Rates, t: float, t_mid: float, x: Vector) -> Vector:
        slope = rates(t, t_mid, x)
        for where in self._resting:
            slope[where] = 0.0
        return slope

    def _state_at(self, index: int) -> str:
        slot = self._layout.x.start + index
        return next(n for n in self._layout.equations.states if slot < self._layout.where(n).stop)

    def _step_with_events(self, start: float, stop: float, middle: float, x: Vector) -> Vector:
        interpreter = self._interpreter
        previous = interpreter.memory[self._layout.guards]
        self._resting = []
        ignored = np.zeros(previous.size, dtype=bool)
        for _ in range(MAX_EVENTS_IN_A_STEP):
            before = interpreter.guards(start, middle, x)
            fired = (previous > 0) & (before <= 0) & ~ignored
            previous[:] = before
            if not fired.any():
                after = self._step(start, stop, middle, x)
                guards = interpreter.guards(stop, middle, after)
                crossing = (before > 0) & (guards <= 0) & ~ignored
                if not crossing.any():
                    previous[:] = guards
                    self._last_fired[ignored] = stop
                    return after
                start, short, x = self._locate(start, stop, middle, x, crossing)
                previous[:] = interpreter.guards(start, middle, x)
                fired = (before > 0) & (previous <= 0) & ~ignored
                if (start - self._last_fired[fired] < RESTING * self._dt).any():
                    # Events pile up, as when a ball comes to rest: hold it short of the guard.
                    x = interpreter.reset(start, middle, short, fired)
                    if (interpreter.guards(start, middle, x)[fired] <= 0).any():
                        x = short  # on the guard itself, it could never fire again
                    ignored |= fired
                    self._resting += [w for p in self._owners(fired) for w in self._states_of(p)]
                    continue
            self._last_fired[fired] = start
            self._events += [(start, path) for path in self._owners(fired)]
            interpreter.keep(start, middle, x)
            x = interpreter.reset(start, middle, interpreter.memory[self._layout.x].copy(), fired)
            rearmed = min(start + REARM * self._dt, stop)
            start, x = rearmed, self._step(start, rearmed, middle, x)
        raise BlockFault(
            self._owners(fired)[0],
            f"over {MAX_EVENTS_IN_A_STEP} events in one step. Add hysteresis, or use a smaller dt",
        )

    def _locate(
        self, start: float, stop: float, middle: float, x: Vector, crossing: np.ndarray
    ) -> tuple[float, Vector, Vector]:
        """The time of the first crossing, and the states just short of it and just past it."""

        def probe(t: float) -> tuple[float, float, Vector]:
            state = self._step(start, t, middle, x)
            return t, float(self._interpreter.guards(t, middle, state)[crossing].min()), state

        low, high = probe(start), probe(stop)
        tolerance = max(EVENT_TOLERANCE * self._dt, 8 * np.spacing(stop))
        bisect = False
        while (width := high[0] - low[0]) > tolerance:
            secant = width * low[1] / (low[1] - high[1])
            offset = width / 2 if bisect or not np.isfinite(secant) else secant
            trial = probe(low[0] + min(max(offset, tolerance / 2), width - tolerance / 2))
            low, high = (trial, high) if trial[1] > 0 else (low, trial)
            bisect = not bisect and high[0] - low[0] > width / 2
        return high[0], low[2], high[2]

    def _owners(self, fired: np.ndarray) -> list[str]:
        return list(dict.fromkeys(self._guard_owners[i] for i in np.flatnonzero(fired)))

    def _states_of(self, path: str) -> list[slice]:
        first = self._layout.x.start
        places = [self._layout.where(f"{path}.{n}") for n in self._layout.model.nodes[path].states]
        return [slice(place.start - first, place.stop - first) for place in places]
