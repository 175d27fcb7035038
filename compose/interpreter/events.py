"""A sub-step with events, by the rules in `runtime/events.py`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loopwright.compose.interpreter.evaluator import Interpreter
from loopwright.compose.interpreter.lookout import Flow, Lookout, Piece
from loopwright.compose.runtime.events import (
    AT_ZERO,
    DUE,
    EVENT_TOLERANCE,
    FLOOR,
    FREE,
    GONE,
    MAX_CUTS,
    MAX_EVENTS_IN_A_STEP,
    MAX_PASSES,
    PILED,
    PILING,
    RATTLE,
    REACH,
    REARM,
    REBOUND,
    SLIDING,
    SLIVER,
    STARTING,
    SWITCH,
    instant_width,
    is_bent,
    too_many_events,
)
from loopwright.compose.runtime.faults import BlockFault
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.support.arrays import Array, Mask

# A `Flow` with its error checked, which is also given the first rate. It may end before the stop,
# so it gives the time too.
CheckedFlow = Callable[[float, float, float, Array, Array], tuple[float, Array]]


class Impact(NamedTuple):
    """Each crossing's speed of falling, each state's change in the piece, and who `jumped`."""

    fall: Array
    moved: Array
    jumped: Mask


class EventStepper:
    """`log` gets each event's time and crossing."""

    def __init__(
        self,
        interpreter: Interpreter,
        solver: str,
        flow: Flow,
        checked: CheckedFlow,
        dt: float,
        log: list[tuple[float, int]],
    ) -> None:
        self._interpreter, self._flow, self._dt, self._log = interpreter, flow, dt, log
        self._checked = checked
        self._retries = TABLEAUX[solver].implicit and not TABLEAUX[solver].embedded
        self._lookout = Lookout(solver, self._rates, self._guards, dt)
        layout, memory = interpreter.layout, interpreter.memory
        self._crossings = crossings = layout.crossings
        self._elements = np.array([c.element for c in crossings])
        self._signs = np.array([c.sign for c in crossings])
        self._twins = np.array([-1 if c.twin is None else c.twin for c in crossings])
        self._may_touch = np.array([c.may_touch for c in crossings])
        self._waits = np.array([c.waits for c in crossings])
        self._may_hurry = np.array([c.may_hurry for c in crossings])
        self._stay_armed = np.array([c.armed_at_start for c in crossings])
        rows = memory[layout.events].reshape(4, -1)
        self._previous, self._touching, self._last, self._sinking = rows
        self._chatter, self._z = memory[layout.chatter], memory[layout.z]
        self._middle = 0.0
        # The longest next piece, and how often one was cut since the last event.
        self._reach, self._cuts = math.inf, 0

    def integrate(
        self, now: float, stop: float, end: float, middle: float, x: Array
    ) -> tuple[float, Array]:
        """The time that is reached, at most `stop`, and the state there. `end` is the instant."""
        self._middle, self._reach, self._cuts = middle, math.inf, 0
        instant = stop if stop > end - instant_width(end, self._dt) else math.inf
        events = 0
        while True:
            before, fired = self._read(now, x, instant)
            impact = Impact(np.zeros(before.size), np.zeros(x.size), np.zeros(before.size, bool))
            piece = None
            if not fired.any():
                piece, stop = self._next_piece(now, stop, x, before)
                stop, now, x, fired = self._finish(piece, stop, instant, impact)
            if now == instant and fired.any():
                due = fired & self._waits & (self._last != now)
                self._touching[due], fired = DUE, fired & ~due
            if not fired.any():
                if piece is None or now < stop:
                    continue
                return stop, x
            x = self._fire(now, x, self._only_first(fired), impact)
            if piece is not None and piece.straight:
                self._find_sliding(now, x, piece, fired)
            if (events := events + 1) >= MAX_EVENTS_IN_A_STEP:
                raise BlockFault(self._crossings[np.argmax(fired)].path, too_many_events())
            if not self._sets_off_another(now, x, instant):
                rearmed = min(now + REARM * self._dt, stop)
                now, x = rearmed, self._flow(now, rearmed, middle, x)
            self._reach, self._cuts = math.inf, 0

    def _read(self, now: float, x: Array, instant: float) -> tuple[Array, Mask]:
        """The crossings at the start of a piece, and those that fire with no flow."""
        previous, touching = self._previous, self._touching
        before, due = self._guards(now, x), False
        if touching.any():
            self._end_sliding(now, x, before)
            starting = touching == STARTING
            touching[starting] = FLOOR * ((before <= 0) & (before > AT_ZERO))[starting]
            due = (touching == DUE) & (now < instant)
            rose = (before > 0) & (before > previous) & (touching > FREE) & (touching != PILING)
            touching[rose | due] = FREE
            np.minimum(touching, FLOOR, out=touching)
            resting = self._twins[(touching == FLOOR) & (self._twins >= 0)]
            before[resting] = previous[resting] = 0.0
            due |= self._struck(now, x)
        fired = (previous > 0) & (before <= 0) & (touching == FREE) | due
        previous[:] = before
        return before, fired

    def _next_piece(self, now: float, stop: float, x: Array, before: Array) -> tuple[Piece, float]:
        """A step that the lookout lets stand, and `stop`, which error control may move nearer."""
        armed, rates = (before > 0) & (self._touching == FREE), self._rates(now, x)
        below = (before < 0) & ((self._touching == FREE) | (self._touching == SWITCH))
        sides, straight, searched = 1.0 * armed - below, False, False
        while True:
            goal = min(stop, now + self._reach)
            flow = None if straight else self._flow
            piece = Piece(flow, self._middle, now, x, rates, before, sides, goal, x, before)
            if straight:
                piece.end = piece.state_at(goal)
            solved = straight or self._take(piece)
            piece.after, length = self._guards(piece.stop, piece.end), piece.stop - now
            if straight:
                break
            tangent = self._lookout.tangent(piece)
            if solved and not piece.any_watched(is_bent, before, tangent, piece.after):
                break
            if not solved or self._lookout.straddles(piece):
                self._cuts += 1
                straight = length <= SLIVER * self._dt or self._cuts > MAX_CUTS
                self._reach = length * (1.0 if straight else self._lookout.cut(piece, tangent))
            elif not searched and (found := self._lookout.search(piece, tangent)) < piece.stop:
                self._reach, searched = found - now, True
            else:
                break
        self._reach *= 2
        return piece, piece.stop if piece.stop < goal else stop

    def _take(self, piece: Piece) -> bool:
        """Take its step. False if the implicit solver fails, and a shorter one may be tried."""
        try:
            piece.stop, piece.end = self._checked(
                piece.start, piece.stop, piece.middle, piece.first, piece.rates
            )
        except BlockFault:
            if self._retries and self._cuts < MAX_CUTS and piece.armed.any():
                return False
            raise
        return True

    def _finish(
        self, piece: Piece, stop: float, instant: float, impact: Impact
    ) -> tuple[float, float, Array, Mask]:
        """Follow a piece to its first event, or its end, and fill in the `impact`.

        Gives the sub-step's stop, the time and the state that are reached, and what fires there.
        """
        before, armed, touching = piece.before, piece.armed, self._touching
        now, x, current, length = piece.stop, piece.end, piece.after, piece.stop - piece.start
        if (crossing := armed & (current <= 0)).any():
            drop = np.where(crossing, before - current, 0)
            impact.fall[:], impact.moved[:] = drop / length, abs(x - piece.first)
            now, x = self._locate(piece, crossing)
            if now > instant - instant_width(now, self._dt) and self._waits[crossing].any():
                stop, now, x = instant, instant, piece.state_at(instant)
            current = self._guards(now, x)
            impact.jumped[:] = crossing & (-current > REARM * drop)
        fired = armed & (current <= 0)
        if now == instant:
            fired |= self._hurried(piece, x, current)
        if touching.any():
            risen = (current > np.maximum(before, 0)) & (touching > FREE)
            x, current = self._hold(now, x, current)
            touching[risen & (current > 0)] = FREE
            pushed = armed & ~fired & (current <= 0)
            impact.fall[pushed], self._last[pushed] = (before - current)[pushed] / self._dt, now
            fired |= pushed
        self._previous[:] = current
        return stop, now, x, fired

    def _hurried(self, piece: Piece, x: Array, current: Array) -> Mask:
        """The crossings that are brought forward to the instant at which a piece ends."""
        now, z = piece.stop, self._z
        width = instant_width(now, self._dt)
        soon = current * (now - piece.start) < 2 * width * (piece.before - current)
        if soon.any():
            soon &= self._may_hurry & piece.armed & (current > 0)
            soon &= self._guards(now + width, piece.state_at(now + width), False) <= 0
        if soon.any():
            kept = z.copy()
            bounced, z[:] = self._reset(now, x, soon)
            self._interpreter.load()
            soon &= self._guards(now, bounced, False) > 2 * current
            z[:] = kept
            self._interpreter.load()
        return soon

    def _sets_off_another(self, now: float, x: Array, instant: float) -> bool:
        """Whether an event has taken another crossing through zero, for good."""
        values = self._guards(now, x)
        through = (self._previous > 0) & (values <= 0) & (self._touching == FREE)
        if not through.any() or now > instant - instant_width(now, self._dt):
            return False
        later = values + 2 * REARM * self._dt * self._guard_rates(now, x)[0]
        return bool((through & (later <= 0)).any())

    def _find_sliding(self, now: float, x: Array, piece: Piece, fired: Mask) -> None:
        """After an event in a sliver, mark the crossings that both sides push back to zero."""
        values, reach = self._guards(now, x), REARM * self._dt
        # One that was already on its way down must still fire.
        slides = fired | fired[self._twins] & (self._twins >= 0)
        slides |= (values > 0) & (values < self._previous / 2)
        sides = []
        for h in (reach, -reach):
            sides.append(self._guards(now + h, x + h * piece.rates, False))
            slides &= sides[-1] * self._guard_rates(now + h, x + h * piece.rates)[0] < 0
        slides &= sides[0] * sides[1] < 0
        self._touching[slides], self._previous[slides] = SLIDING, values[slides]

    def _end_sliding(self, now: float, x: Array, values: Array) -> None:
        """Free the sliding crossings that move away from zero, or have jumped away."""
        if (sliding := self._touching == SLIDING).any():
            rates = self._guard_rates(now, x)[0]
            jumped = abs(values) > abs(self._previous) + self._dt * abs(rates)
            left = sliding & ((values * rates > 0) | jumped)
            self._touching[left], self._previous[left] = FREE, self._stay_armed[left]

    def _guards(self, t: float, x: Array, strict: bool = True) -> Array:
        return self._interpreter.guards(t, self._middle, x, strict)[self._elements] * self._signs

    def _rates(self, t: float, x: Array) -> Array:
        return self._interpreter.rates()(t, self._middle, x) if x.size else x

    def _reset(self, t: float, x: Array, fired: Mask) -> tuple[Array, Array]:
        return self._interpreter.reset(t, self._middle, x, self._elements[fired])

    def _guard_rates(self, t: float, x: Array) -> tuple[Array, Array]:
        """The rates of the crossings and of the states."""
        reach = REACH * self._dt
        rates = self._rates(t, x)
        ahead, behind = (self._guards(t + h, x + h * rates, strict=False) for h in (reach, -reach))
        return (ahead - behind) / (2 * reach), rates

    def _locate(self, piece: Piece, crossing: Mask) -> tuple[float, Array]:
        """The time of the first crossing and the state just past it, by regula falsi.

        A step that does not halve the bracket is followed by a bisection.
        """

        def probe(t: float) -> tuple[float, float, Array]:
            state = piece.state_at(t)
            return t, float(self._guards(t, state)[crossing].min()), state

        low, high = probe(piece.start), probe(piece.stop)
        tolerance = max(EVENT_TOLERANCE * self._dt, 2e-15 * piece.stop)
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

    def _fire(self, now: float, x: Array, fired: Mask, impact: Impact) -> Array:
        """Apply the resets."""
        previous, z = self._previous, self._z
        fall, moved, jumped = impact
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
        near = fired & self._may_touch & (abs(after) <= slack)
        near &= ~(jumped & ((after > 0) | (after < previous / 2) & ~moves))
        if near.any():
            whole, rates = self._guard_rates(now, x)
            soon = self._guards(now + REARM * self._dt, x + REARM * self._dt * rates, False)
            own = np.zeros(x.size)
            for index in np.flatnonzero(near):
                own[self._interpreter.layout.states_of(self._crossings[index].path)] = 1.0
            reach = REACH * self._dt
            ahead, behind = (self._guards(now, x + h * own * rates, False) for h in (reach, -reach))
            # A jump of the guard nearby spoils its rate, so the next moment must bear that out.
            stalled = (whole >= -GONE * fall) & ~(soon < after - REARM * self._dt * fall / 2)
            # Its own block's share counts only if the reset has changed continuous states.
            stalled |= moves & (ahead - behind >= -2 * reach * GONE * fall)
            rising = (after > 0) & (soon > after)
            kind = np.where(rising, FREE, np.where(stalled | idle, FLOOR, SWITCH))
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
