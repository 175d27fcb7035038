"""A sub-step with events, by the rules in `runtime/events.py`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from loopwright.compose.interpreter.evaluator import Interpreter
from loopwright.compose.runtime.events import (
    AT_ZERO,
    EVENT_TOLERANCE,
    FLOOR,
    FREE,
    GONE,
    MAX_EVENTS_IN_A_STEP,
    MAX_PASSES,
    PILED,
    PILING,
    RATTLE,
    REACH,
    REARM,
    REBOUND,
    STARTING,
    SWITCH,
    too_many_events,
)
from loopwright.compose.runtime.faults import BlockFault
from loopwright.compose.support.arrays import Array, Mask

# Gives the state at the stop, from the start, the stop, the middle of the sub-step and the state.
Flow = Callable[[float, float, float, Array], Array]
# The same with its error checked. It may end before the stop, so it also gives the time.
CheckedFlow = Callable[[float, float, float, Array], tuple[float, Array]]


class EventStepper:
    """`log` gets each event's time and crossing."""

    def __init__(
        self,
        interpreter: Interpreter,
        flow: Flow,
        checked: CheckedFlow,
        dt: float,
        log: list[tuple[float, int]],
    ) -> None:
        self._interpreter, self._flow, self._dt, self._log = interpreter, flow, dt, log
        self._checked = checked
        layout, memory = interpreter.layout, interpreter.memory
        self._crossings = crossings = layout.crossings
        self._elements = np.array([c.element for c in crossings])
        self._signs = np.array([c.sign for c in crossings])
        self._twins = np.array([-1 if c.twin is None else c.twin for c in crossings])
        self._may_touch = np.array([c.may_touch for c in crossings])
        rows = memory[layout.events].reshape(4, -1)
        self._previous, self._touching, self._last, self._sinking = rows
        self._chatter, self._z = memory[layout.chatter], memory[layout.z]
        self._middle = 0.0

    def integrate(self, now: float, stop: float, middle: float, x: Array) -> tuple[float, Array]:
        """The time that is reached, at most `stop`, and the state there."""
        previous, touching, self._middle = self._previous, self._touching, middle
        for _ in range(MAX_EVENTS_IN_A_STEP):
            current = before = self._guards(now, x)
            starting = touching == STARTING
            touching[starting] = FLOOR * ((before <= 0) & (before > AT_ZERO))[starting]
            touching[(before > 0) & (before > previous) & (touching != PILING)] = FREE
            np.minimum(touching, FLOOR, out=touching)
            resting = self._twins[(touching == FLOOR) & (self._twins >= 0)]
            before[resting] = previous[resting] = 0.0
            fired = (previous > 0) & (before <= 0) & (touching == FREE)
            fired |= self._struck(now, x)
            fall, moved = np.zeros(before.size), np.zeros(x.size)
            if not fired.any():
                start, first = now, x
                stop, x = self._checked(start, stop, middle, first)
                now = stop
                current = self._guards(now, x)
                armed = (before > 0) & (touching == FREE)
                if (crossing := armed & (current <= 0)).any():
                    fall = np.where(crossing, before - current, 0) / (stop - start)
                    moved = abs(x - first)
                    now, x = self._locate(start, stop, first, crossing)
                    current = self._guards(now, x)
                fired = armed & (current <= 0)
                risen = current > np.maximum(before, 0)
                x, current = self._hold(now, x, current)
                touching[risen & (current > 0)] = FREE
                pushed = armed & ~fired & (current <= 0)
                fall[pushed], self._last[pushed] = (before - current)[pushed] / self._dt, now
                fired |= pushed
            previous[:] = current
            if not fired.any():
                return stop, x
            x = self._fire(now, x, self._only_first(fired), fall, moved)
            rearmed = min(now + REARM * self._dt, stop)
            now, x = rearmed, self._flow(now, rearmed, middle, x)
        raise BlockFault(self._crossings[np.argmax(fired)].path, too_many_events())

    def _guards(self, t: float, x: Array, strict: bool = True) -> Array:
        return self._interpreter.guards(t, self._middle, x, strict)[self._elements] * self._signs

    def _reset(self, t: float, x: Array, fired: Mask) -> tuple[Array, Array]:
        return self._interpreter.reset(t, self._middle, x, self._elements[fired])

    def _guard_rates(self, t: float, x: Array) -> tuple[Array, Array]:
        """The rates of the crossings and of the states."""
        reach = REACH * self._dt
        rates = self._interpreter.rates()(t, self._middle, x) if x.size else x
        ahead, behind = (self._guards(t + h, x + h * rates, strict=False) for h in (reach, -reach))
        return (ahead - behind) / (2 * reach), rates

    def _locate(self, start: float, stop: float, x: Array, crossing: Mask) -> tuple[float, Array]:
        """The time of the first crossing and the state just past it, by regula falsi.

        A step that does not halve the bracket is followed by a bisection.
        """

        def probe(t: float) -> tuple[float, float, Array]:
            state = self._flow(start, t, self._middle, x)
            return t, float(self._guards(t, state)[crossing].min()), state

        low, high = probe(start), probe(stop)
        tolerance = max(EVENT_TOLERANCE * self._dt, 2e-15 * stop)
        bisect = False
        while (width := high[0] - low[0]) > tolerance:
            secant = width * low[1] / (low[1] - high[1])
            offset = width / 2 if bisect or not np.isfinite(secant) else secant
            trial = probe(low[0] + min(max(offset, tolerance / 2), width - tolerance / 2))
            low, high = (trial, high) if trial[1] > 0 else (low, trial)
            bisect = not bisect and high[0] - low[0] > width / 2
        return high[0], high[2]

    def _struck(self, now: float, x: Array) -> Mask:
        """Fire the resting contacts that get a new impact, if their reset makes them rebound."""
        if (struck := self._touching == FLOOR).any():
            struck &= self._guard_rates(now, x)[0] < -2 * self._sinking
        if struck.any():
            struck &= self._guard_rates(now, self._reset(now, x, struck)[0])[0] > 0
            self._touching[struck], self._last[struck] = FREE, now
        return struck

    def _only_first(self, fired: Mask) -> Mask:
        """Of a block with exclusive events, fire only the first. The others stay armed."""
        taken = set()
        for index in np.flatnonzero(fired):
            if (crossing := self._crossings[index]).exclusive and crossing.path in taken:
                fired[index], self._previous[index] = False, 1.0
            taken.add(crossing.path)
        return fired

    def _fire(self, now: float, x: Array, fired: Mask, fall: Array, moved: Array) -> Array:
        """Apply the resets. `fall` is each crossing's speed, and `moved` each state's change."""
        previous, z = self._previous, self._z
        self._log += [(now, index) for index in np.flatnonzero(fired).tolist()]
        old = self._interpreter.constrained(now, self._middle, x)
        if (unlocated := fired & self._may_touch & (fall == 0)).any():
            # One that fires just after another event was not located, so its rate gives its fall.
            rates = self._guard_rates(now, old)[0]
            flowed = (previous > PILED * self._dt * rates) | (self._last == now) & (rates < 0)
            fall = np.where(unlocated & flowed, -rates, fall)
        x, sampled = self._reset(now, old, fired)
        # A change within rounding, or within the error of the event's time, is none.
        moves = (abs(x - old) > 1e-9 * abs(old) + REARM * moved).any()
        idle = not moves and (sampled == z).all()
        z[:] = sampled
        self._interpreter.load()
        after = self._guards(now, x)
        slack = np.where(fall > 0, REARM * self._dt * fall - 2 * previous, 0.0)
        if (near := fired & self._may_touch & (abs(after) <= slack)).any():
            whole, rates = self._guard_rates(now, x)
            own = np.zeros(x.size)
            for index in np.flatnonzero(near):
                own[self._interpreter.layout.states_of(self._crossings[index].path)] = 1.0
            reach = REACH * self._dt
            ahead, behind = (self._guards(now, x + h * own * rates, False) for h in (reach, -reach))
            # Its own block's share counts only if the reset has changed continuous states.
            stalled = (whole >= -GONE * fall) | moves & (ahead - behind >= -2 * reach * GONE * fall)
            kind = np.where(stalled | idle, FLOOR, SWITCH)
            self._touching[near] = np.where(now - self._last < PILED * self._dt, PILING, kind)[near]
        rattling = np.where(now - self._last < PILED * self._dt, RATTLE * self._sinking, 0.0)
        self._last[fired], self._sinking[fired] = now, np.maximum(REBOUND * fall, rattling)[fired]
        previous[fired] = np.maximum(previous, after)[fired]
        for index in np.flatnonzero(fired):
            if (twin := self._crossings[index].twin) is not None:
                previous[twin] = 0.0
        return x

    def _hold(self, now: float, x: Array, current: Array) -> tuple[Array, Array]:
        """Correct each touching crossing that has sunk. Gives the state and the crossings."""
        depth = 0.0
        for _ in range(MAX_PASSES):
            sunk = (self._touching > 0) & (current < depth)
            depth = depth or GONE * current[sunk].min(initial=0.0)
            held = False
            for index in np.flatnonzero(sunk).tolist():
                x, stopped = self._contact(now, x, index, current[index])
                current, held = self._guards(now, x), held or stopped
            if not held:
                break
        return x, current

    def _contact(self, now: float, x: Array, index: int, depth: float) -> tuple[Array, bool]:
        """Try the reset of one sunk crossing. Gives the state, and whether it stopped a fall."""
        z, floor = self._z, self._touching[index] == FLOOR
        falls, rates = self._guard_rates(now, x)
        if not (fall := falls[index]) < 0:
            self._last[index] = now
            return x, False
        self._sinking[index] = max(-fall, self._sinking[index] / 2)
        bounced, sampled = self._reset(now, x, np.arange(len(falls)) == index)
        rises, new_rates = self._guard_rates(now, bounced)
        if floor and rises[index] >= GONE * fall:
            self._last[index] = now
            share = min(1.0, fall / (fall - rises[index]))
            x = x + share * (bounced - x)
            push = share * REACH * self._dt * (new_rates - rates)
            here, there = (self._guards(now, point, strict=False)[index] for point in (x, x + push))
            return x + push * (here / (here - there) if here < min(there, 0) else 0.0), True
        kept, z[:] = z.copy(), sampled
        self._interpreter.load()
        lifted = self._guards(now, bounced)[index]
        if lifted > -GONE * depth:
            self._touching[index] = FREE
            self._log.append((now, index))
            if not self._chatter[0] and (kept != z).any():
                self._chatter[:] = index + 1, now
        elif not (floor and lifted >= GONE * depth):
            z[:] = kept
            self._interpreter.load()
            if now - self._last[index] >= self._dt / 2:
                self._touching[index] = FREE
            return x, False
        self._last[index] = now
        return bounced, False
