"""A sub-step with events, by the rules in `runtime/events.py`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from loopwright.compose.interpreter.contacts import Contacts
from loopwright.compose.interpreter.crossings import Crossings
from loopwright.compose.interpreter.evaluator import Interpreter
from loopwright.compose.interpreter.lookout import CheckedFlow, Flow, Lookout, Piece
from loopwright.compose.runtime.events import (
    AT_ZERO,
    DUE,
    EVENT_TOLERANCE,
    FLOOR,
    FREE,
    GONE,
    MAX_EVENTS_IN_A_STEP,
    PILED,
    PILING,
    RATTLE,
    REACH,
    REARM,
    REBOUND,
    STARTING,
    SWITCH,
    instant_width,
    too_many_events,
)
from loopwright.compose.runtime.faults import BlockFault
from loopwright.compose.support.arrays import Array, Mask


class Impact(NamedTuple):
    """Each crossing's speed of falling, how far each state `moved`, and who `jumped`."""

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
        self._interpreter, self._flow, self._dt = interpreter, flow, dt
        self._crossings = crossings = Crossings(interpreter, dt, log)
        self._contacts = Contacts(crossings, dt)
        self._lookout = Lookout(crossings, solver, flow, checked, dt)

    def integrate(
        self, now: float, stop: float, end: float, middle: float, x: Array
    ) -> tuple[float, Array]:
        """The time that is reached, at most `stop`, and the state there. `end` is the instant."""
        crossings = self._crossings
        crossings.middle = middle
        self._lookout.restart()
        instant = stop if stop > end - instant_width(end, self._dt) else math.inf
        events = 0
        while True:
            before, fired = self._read(now, x, instant)
            impact = Impact(np.zeros(before.size), np.zeros(x.size), np.zeros(before.size, bool))
            piece = None
            if not fired.any():
                piece, stop = self._lookout.next_piece(now, stop, x, before)
                stop, now, x, fired = self._finish(piece, stop, instant, impact)
            if now == instant and fired.any():
                due = fired & crossings.waits & (crossings.last != now)
                crossings.touching[due], fired = DUE, fired & ~due
            if not fired.any():
                if piece is None or now < stop:
                    continue
                return stop, x
            x = self._fire(now, x, self._only_first(fired), impact)
            if piece is not None and piece.straight:
                self._lookout.find_sliding(now, x, piece, fired)
            if (events := events + 1) >= MAX_EVENTS_IN_A_STEP:
                raise BlockFault(crossings.table[np.argmax(fired)].path, too_many_events())
            if not self._sets_off_another(now, x, instant):
                rearmed = min(now + REARM * self._dt, stop)
                now, x = rearmed, self._flow(now, rearmed, middle, x)
            self._lookout.restart()

    def _read(self, now: float, x: Array, instant: float) -> tuple[Array, Mask]:
        """The crossings at the start of a piece, and those that fire with no flow."""
        crossings = self._crossings
        previous, touching = crossings.previous, crossings.touching
        before, due = crossings.values(now, x), False
        if touching.any():
            self._lookout.end_sliding(now, x, before)
            starting = touching == STARTING
            touching[starting] = FLOOR * ((before <= 0) & (before > AT_ZERO))[starting]
            due = (touching == DUE) & (now < instant)
            rose = (before > 0) & (before > previous) & (touching > FREE) & (touching != PILING)
            touching[rose | due] = FREE
            np.minimum(touching, FLOOR, out=touching)
            resting = crossings.twins[(touching == FLOOR) & (crossings.twins >= 0)]
            before[resting] = previous[resting] = 0.0
            due |= self._contacts.find_struck(now, x)
        fired = (previous > 0) & (before <= 0) & (touching == FREE) | due
        previous[:] = before
        return before, fired

    def _finish(
        self, piece: Piece, stop: float, instant: float, impact: Impact
    ) -> tuple[float, float, Array, Mask]:
        """Follow a piece to its first event, or its end, and fill in the `impact`.

        Gives the sub-step's stop, the time and the state that are reached, and what fires there.
        """
        crossings = self._crossings
        before, armed, touching = piece.before, piece.armed, crossings.touching
        now, x, current, length = piece.stop, piece.end, piece.after, piece.stop - piece.start
        if (crossing := armed & (current <= 0)).any():
            drop = np.where(crossing, before - current, 0)
            # A piece may be a sliver, so what counts as a small change is set by the step too.
            reach = REACH * self._dt
            behind = crossings.values(piece.start - reach, piece.first - reach * piece.rates, False)
            travel = np.fmax(drop, abs(behind - before))
            impact.fall[:] = drop / length
            impact.moved[:] = np.maximum(abs(x - piece.first), reach * abs(piece.rates))
            now, x = self._locate(piece, crossing)
            if now > instant - instant_width(now, self._dt) and crossings.waits[crossing].any():
                stop, now, x = instant, instant, piece.state_at(instant)
            current = crossings.values(now, x)
            impact.jumped[:] = crossing & (-current > REARM * travel)
        fired = armed & (current <= 0)
        if now == instant:
            fired |= self._hurried(piece, x, current)
        if touching.any():
            risen = (current > np.maximum(before, 0)) & (touching > FREE)
            x, current = self._contacts.hold(now, x, current)
            touching[risen & (current > 0)] = FREE
            pushed = armed & ~fired & (current <= 0)
            impact.fall[pushed], crossings.last[pushed] = (before - current)[pushed] / self._dt, now
            fired |= pushed
        crossings.previous[:] = current
        return stop, now, x, fired

    def _locate(self, piece: Piece, crossing: Mask) -> tuple[float, Array]:
        """The time of the first crossing and the state just past it, by regula falsi.

        A step that does not halve the bracket is followed by a bisection.
        """

        def probe(t: float) -> tuple[float, float, Array]:
            state = piece.state_at(t)
            return t, float(self._crossings.values(t, state)[crossing].min()), state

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

    def _hurried(self, piece: Piece, x: Array, current: Array) -> Mask:
        """The crossings that are brought forward to the instant at which a piece ends."""
        crossings = self._crossings
        now = piece.stop
        width = instant_width(now, self._dt)
        soon = current * (now - piece.start) < 2 * width * (piece.before - current)
        if soon.any():
            soon &= crossings.may_hurry & piece.armed & (current > 0)
            soon &= crossings.values(now + width, piece.state_at(now + width), False) <= 0
        if soon.any():
            bounced, sampled = crossings.reset(now, x, soon)
            kept = crossings.swap_sampled(sampled)
            soon &= crossings.values(now, bounced, False) > 2 * current
            crossings.swap_sampled(kept)
        return soon

    def _only_first(self, fired: Mask) -> Mask:
        """Of a block with exclusive events, fire only the first. The others stay armed."""
        taken = set()
        for index in np.flatnonzero(fired):
            if (crossing := self._crossings.table[index]).exclusive and crossing.path in taken:
                fired[index], self._crossings.previous[index] = False, 1.0
            taken.add(crossing.path)
        return fired

    def _fire(self, now: float, x: Array, fired: Mask, impact: Impact) -> Array:
        """Apply the resets."""
        crossings = self._crossings
        previous = crossings.previous
        fall, moved, jumped = impact
        crossings.log += [(now, index) for index in np.flatnonzero(fired).tolist()]
        old = self._interpreter.constrained(now, crossings.middle, x)
        if (unlocated := fired & crossings.may_touch & (fall == 0)).any():
            # One that fires just after another event was not located, so its rate gives its fall.
            rates = crossings.rates(now, old)[0]
            flowed = (previous > PILED * self._dt * rates) | (crossings.last == now) & (rates < 0)
            fall = np.where(unlocated & flowed, -rates, fall)
            # A floor that comes back to zero, as when it is enabled, goes on as it was sinking.
            back = (
                unlocated & ~crossings.is_latch & (-previous < REARM * self._dt * crossings.sinking)
            )
            fall = np.where(back, np.maximum(fall, crossings.sinking), fall)
        x, sampled = crossings.reset(now, old, fired)
        # A change within rounding, or within the error of the event's time, is none.
        moves = (abs(x - old) > 1e-9 * abs(old) + REARM * moved).any()
        kept = crossings.swap_sampled(sampled)
        idle = not moves and (sampled == kept).all()
        after = crossings.values(now, x)
        slack = np.where(fall > 0, REARM * self._dt * fall - 2 * previous, 0.0)
        near = fired & crossings.may_touch & (abs(after) <= slack)
        near &= ~(jumped & ((after > 0) | (after < previous / 2) & ~moves))
        if near.any():
            whole, rates = crossings.rates(now, x)
            soon = crossings.values(now + REARM * self._dt, x + REARM * self._dt * rates, False)
            own = np.zeros(x.size)
            for index in np.flatnonzero(near):
                own[self._interpreter.layout.states_of(crossings.table[index].path)] = 1.0
            reach = REACH * self._dt
            ahead, behind = (
                crossings.values(now, x + h * own * rates, False) for h in (reach, -reach)
            )
            # A jump of the guard nearby spoils its rate, so the next moment must bear that out.
            stalled = (whole >= -GONE * fall) & ~(soon < after - REARM * self._dt * fall / 2)
            # Its own block's share counts only if the reset has changed continuous states.
            stalled |= moves & (ahead - behind >= -2 * reach * GONE * fall)
            rising = (after > 0) & np.where(crossings.is_latch, soon >= after, soon > after)
            kind = np.where(rising, FREE, np.where(stalled | idle, FLOOR, SWITCH))
            crossings.touching[near] = np.where(
                now - crossings.last < PILED * self._dt, PILING, kind
            )[near]
        rattling = np.where(
            now - crossings.last < PILED * self._dt, RATTLE * crossings.sinking, 0.0
        )
        crossings.sinking[fired] = np.maximum(REBOUND * fall, rattling)[fired]
        # A switch that is left well above zero, as when a carrier wraps, is not piling up.
        crossings.last[fired] = np.where(near | moves | (after <= 0), now, now - self._dt)[fired]
        previous[fired] = np.maximum(previous, after)[fired]
        for index in np.flatnonzero(fired):
            if (twin := crossings.table[index].twin) is not None:
                previous[twin] = 0.0
        return x

    def _sets_off_another(self, now: float, x: Array, instant: float) -> bool:
        """Whether an event has taken another crossing through zero, for good."""
        crossings = self._crossings
        values = crossings.values(now, x)
        through = (crossings.previous > 0) & (values <= 0) & (crossings.touching == FREE)
        if not through.any() or now > instant - instant_width(now, self._dt):
            return False
        later = values + 2 * REARM * self._dt * crossings.rates(now, x)[0]
        return bool((through & (later <= 0)).any())
