"""A sub-step with events as IR, by the rules in `runtime/events.py`."""

from __future__ import annotations

import math

from loopwright.compose.compiler.builder import Terms
from loopwright.compose.compiler.step.contacts import Contacts
from loopwright.compose.compiler.step.crossings import Crossings
from loopwright.compose.compiler.step.frame import Frame, Status
from loopwright.compose.runtime.events import (
    AT_ZERO,
    EVENT_TOLERANCE,
    FLOOR,
    FREE,
    GONE,
    MAX_EVENTS_IN_A_STEP,
    PILED,
    PILING,
    RATTLE,
    REARM,
    REBOUND,
    STARTING,
    SWITCH,
)
from loopwright.compose.tracing.graph.terms import Term

# The step, as a share of `dt`, of the central differences that differentiate an event's time.
TIME_DIFFERENCE = 1e-4
# After this many iterations of the Illinois method, every other one is a bisection.
MAX_SECANTS = 8


class EventWriter:
    """Writes a sub-step as pieces, each of which ends at an event or at the sub-step's end."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._b = frame, frame.b
        self._crossings = Crossings(frame)
        self._contacts = Contacts(frame, self._crossings)
        b, count, states = frame.b, len(self._crossings.table), len(frame.kernels.x)
        # For each crossing: its value at the start of the piece, whether it went through zero,
        # its mean speed of falling if so, and whether it fires now.
        self._before = b.vector("before", count)
        self._crossed = b.vector("crossed", count)
        self._fall = b.vector("fall", count)
        self.fired = b.vector("firing", count)
        # The states and their rates at the start of the piece, and how far each state moved in it.
        self._first = b.vector("first", states)
        self._first_rates = b.vector("first_rates", states)
        self._moved = b.vector("moved", states)
        self._limit, self._busy, self._fires, self._count, self._locating = b.vector("piece", 5)

    def integrate(self, wanted: Term) -> None:
        """Go from `now` to `stop` in the lanes that are `wanted`. It may move `stop` nearer."""
        b, frame, stages = self._b, self._frame, self._frame.stages
        b.set((self._limit, stages.stop), (self._count, 0.0), (self._busy, wanted & ~frame.failed))
        with b.repeat(self._busy):
            self._read_crossings()
            self._flow()
            b.set((self._crossings.previous, self._crossings.values))
            with b.when(self._fires):
                b.call(b.define("fire", self._fire))
            b.set((self._count, self._count + 1))
            frame.fail(self._fires & (self._count >= MAX_EVENTS_IN_A_STEP), Status.EVENTS)
            b.set((self._busy, self._fires & ~frame.failed))
        b.set(([stages.now, stages.stop, stages.t], self._limit))

    def _read_crossings(self) -> None:
        """Read the crossings at `now`, and mark those that went through zero with no flow."""
        b, f, crossings = self._b, self._b.f, self._crossings
        b.set((self._frame.stages.t, self._frame.stages.now))
        crossings.find()
        touching, fired = [], []
        each = zip(crossings.values, crossings.previous, crossings.touching, strict=True)
        for value, previous, kind in each:
            kind = f.where(kind.equals(STARTING), FLOOR * ((value <= 0) & (value > AT_ZERO)), kind)
            rose = (value > 0) & (value > previous) & (kind < PILING)
            touching.append(kind := f.where(rose, FREE, f.minimum(kind, FLOOR)))
            fired.append((previous > 0) & (value <= 0) & ~kind)
        before = list(crossings.values)
        for index, crossing in enumerate(crossings.table):
            if crossing.twin is not None:
                rests = touching[crossing.twin].equals(FLOOR)
                before[index] = f.where(rests, 0.0, before[index])
                fired[index] &= ~rests
        b.set((crossings.touching, touching), (self.fired, fired), (self._before, before))
        self._contacts.find_struck(self.fired)
        with b.all_lanes():
            b.set((self._fires, self._busy & b.any(self.fired)))

    def _flow(self) -> None:
        """Unless something fires already, go to the limit or to the first crossing."""
        b, f, crossings, frame = self._b, self._b.f, self._crossings, self._frame
        stages, x = frame.stages, frame.kernels.x
        flowing = b.variable("flowing")
        with b.all_lanes():
            b.set((flowing, self._busy & ~self._fires))
            b.set(
                (stages.stop, f.where(flowing, self._limit, stages.now)),
                (self._fall + self._moved, 0.0),
            )
            stages.begin()
            b.set((self._first, x), (self._first_rates, frame.kernels.rates))
            frame.advance()
            if frame.control:
                b.set((self._limit, f.where(flowing, stages.stop, self._limit)))
        crossings.find()
        starts = zip(self._before, crossings.touching, strict=True)
        armed = [(before > 0) & ~kind for before, kind in starts]
        ends = zip(armed, crossings.values, strict=True)
        through = [flowing & is_armed & (value <= 0) for is_armed, value in ends]
        with b.all_lanes():
            b.set((self._crossed, through))
            b.set((self._locating, b.any(self._crossed)))
            with b.when(self._locating):
                b.call(b.define("locate", self._locate))
            with b.where(flowing):
                pairs = zip(crossings.values, self._before, strict=True)
                risen = b.vector("risen", len(armed))
                b.set(
                    (stages.now, stages.t),
                    (self.fired, through),
                    (risen, [value > f.maximum(before, 0.0) for value, before in pairs]),
                    (self._crossed, armed),
                )
            self._contacts.hold(flowing)
            with b.where(flowing):
                self._after_contacts(risen, armed=self._crossed)
                b.set((self._fires, b.any(self.fired)))

    def _after_contacts(self, risen: Terms, armed: Terms) -> None:
        """Free the crossings that have risen, and fire those that a contact pushed through."""
        f, crossings, now = self._b.f, self._crossings, self._frame.stages.now
        stores = []
        for i, value in enumerate(crossings.values):
            pushed = armed[i] & ~self.fired[i] & (value <= 0)
            fall = (self._before[i] - value) / self._frame.dt
            kind = crossings.touching[i]
            stores += [
                (kind, f.where(risen[i] & (value > 0), FREE, kind)),
                (self.fired[i], self.fired[i] | pushed),
                (self._fall[i], f.where(pushed, fall, self._fall[i])),
                (crossings.last[i], f.where(pushed, now, crossings.last[i])),
            ]
        self._b.set(*stores)

    def _lowest(self, values: Terms) -> Term:
        """The least value among the crossings that went through zero. Its root is the event."""
        return self._b.fold("minimum", self._b.select(self._crossed, values, math.inf))

    def _probe(self, time: Term) -> None:
        """The states and crossings at a time in the step. Other lanes repeat their whole step."""
        b, frame = self._b, self._frame
        stop = b.f.where(self._locating, time, frame.stages.stop)
        b.set(
            (frame.kernels.x, self._first),
            (frame.kernels.rates, self._first_rates),
            (frame.stages.stop, stop),
        )
        frame.stages.advance()
        self._crossings.find(strict=False)

    def _locate(self) -> None:
        """The Illinois method, with bisection when the bracket does not close."""
        b, f, frame, values = self._b, self._b.f, self._frame, self._crossings.values
        stages, x = frame.stages, frame.kernels.x
        low, high, above, below, trial, side, turn, tolerance = b.vector("bracket", 8)
        with b.passive():
            h = stages.stop - stages.now
            falls = zip(self._crossed, self._before, values, strict=True)
            moves = zip(x, self._first, strict=True)
            b.set(
                (self._fall, [f.where(c, (before - after) / h, 0.0) for c, before, after in falls]),
                (self._moved, [f.where(self._locating, abs(new - old), 0.0) for new, old in moves]),
                (low, stages.now),
                ([high, trial], stages.stop),
                (above, self._lowest(self._before)),
                (below, self._lowest(values)),
                ([side, turn], 0.0),
                (tolerance, f.maximum(EVENT_TOLERANCE * frame.dt, 2e-15 * stages.stop)),
            )
            with b.repeat(self._locating & (high - low > tolerance)):
                width = high - low
                secant = width * above / (above - below)
                halve = ~(abs(secant) < math.inf) | (turn > MAX_SECANTS) & (f.fmod(turn, 2) > 0)
                offset = f.maximum(f.where(halve, width / 2, secant), tolerance / 2)
                b.set((trial, low + f.minimum(offset, width - tolerance / 2)))
                with b.all_lanes():
                    self._probe(trial)
                lowest = self._lowest(values)
                short = lowest > 0
                b.set(
                    (low, f.where(short, trial, low)),
                    (high, f.where(short, high, trial)),
                    (above, f.where(short, lowest, f.where(side < 0, above / 2, above))),
                    (below, f.where(short, f.where(side > 0, below / 2, below), lowest)),
                    (side, f.where(short, 1.0, -1.0)),
                    (turn, turn + 1),
                )
        if frame.differentiable:
            self._probe_differentiably(high)
        else:
            self._probe(high)

    def _probe_differentiably(self, time: Term) -> None:
        """`_probe` at the event, with derivatives that include the shift of its time.

        By the implicit function theorem, dt = -dg / (dg/dt) for the crossing g. The shift that is
        added is zero in value, but has that derivative.
        """
        b, f, frame, values = self._b, self._b.f, self._frame, self._crossings.values
        x, h = frame.kernels.x, TIME_DIFFERENCE * frame.dt
        rates, (fall, fixed) = b.vector("flow_rates", len(x)), b.vector("lead", 2)
        with b.passive():
            self._probe(time + h)
            b.set((rates, x), (fall, self._lowest(values)))
            self._probe(time - h)
            ends = zip([*rates, fall], [*x, self._lowest(values)], strict=True)
            b.set(([*rates, fall], [(late - early) / (2 * h) for late, early in ends]))
        self._probe(time)
        with b.passive():
            b.set((fixed, self._lowest(values)))
        moves = self._locating & (fall < 0) & (abs(fixed) < math.inf)
        shift = f.where(moves, (fixed - self._lowest(values)) / fall, 0.0)
        moved = [f.where(moves, y + rate * shift, y) for y, rate in zip(x, rates, strict=True)]
        b.set((x, moved), (frame.stages.t, frame.stages.t + shift))

    def _fire(self) -> None:
        """Apply the resets, and take a short step on, after which the crossings are read again."""
        b, f, frame, crossings = self._b, self._b.f, self._frame, self._crossings
        stages, x, z = frame.stages, frame.kernels.x, frame.kernels.z
        previous, fired, (idle, moves) = crossings.previous, self.fired, b.vector("effect", 2)
        with b.where(self._fires):
            self._only_first()
            crossings.log(fired)
            frame.constrain()
            self._find_falls()
            new_x, new_z = crossings.reset(fired)
            changes = zip(new_x, x, self._moved, strict=True)
            # A change within rounding, or within the error of the event's time, is none.
            changed = [abs(new - old) > 1e-9 * abs(old) + REARM * by for new, old, by in changes]
            switches = b.any(~new.equals(old) for new, old in zip(new_z, z, strict=True))
            b.set(
                (moves, b.any(changed)),
                (idle, ~(b.any(changed) | switches)),
                (x + z, new_x + new_z),
            )
            crossings.find()
            self._touch(idle, moves)
            each = zip(fired, previous, crossings.values, strict=True)
            raised = [f.where(fires, f.maximum(old, new), old) for fires, old, new in each]
            for index, crossing in enumerate(crossings.table):
                if crossing.twin is not None:
                    raised[index] = f.where(fired[crossing.twin], 0.0, raised[index])
            last = b.select(fired, stages.now, crossings.last)
            with b.passive():
                b.set((crossings.sinking, [*map(self._sinking_after, range(len(fired)))]))
            b.set((previous, raised), (crossings.last, last))
        rearmed = f.minimum(stages.now + REARM * frame.dt, self._limit)
        b.set((stages.stop, f.where(self._fires, rearmed, stages.now)))
        stages.begin()
        frame.advance(checked=False)
        b.set((stages.now, stages.stop))

    def _sinking_after(self, index: int) -> Term:
        f, crossings, old = self._b.f, self._crossings, self._crossings.sinking[index]
        piled = self._frame.stages.now - crossings.last[index] < PILED * self._frame.dt
        new = f.maximum(REBOUND * self._fall[index], f.where(piled, RATTLE * old, 0.0))
        return f.where(self.fired[index], new, old)

    def _find_falls(self) -> None:
        """Set `_fall` from its rate for a crossing that fires just after another, unlocated."""
        b, crossings, fall = self._b, self._crossings, self._fall
        touchable = [index for index, crossing in enumerate(crossings.table) if crossing.may_touch]
        unlocated = {i: self.fired[i] & ~fall[i] for i in touchable}
        with b.where(b.any(unlocated.values())):
            rates, reach = crossings.rates(), PILED * self._frame.dt
            now = self._frame.stages.now
            struck = {i: crossings.last[i].equals(now) & (rates[i] < 0) for i in touchable}
            flowed = {
                i: unlocated[i] & ((crossings.previous[i] > reach * rates[i]) | struck[i])
                for i in touchable
            }
            b.set(*((fall[i], b.f.where(flowed[i], -rates[i], fall[i])) for i in touchable))

    def _only_first(self) -> None:
        """Of a block with exclusive events, fire only the first. The others stay armed."""
        b, crossings = self._b, self._crossings
        taken: dict[str, Term] = {}
        stores = []
        each = zip(crossings.table, self.fired, crossings.previous, strict=True)
        for crossing, fired, previous in each:
            if crossing.exclusive and (earlier := taken.get(crossing.path)) is not None:
                stores += [
                    (fired, fired & ~earlier),
                    (previous, b.f.where(fired & earlier, 1.0, previous)),
                ]
                fired = fired | earlier
            taken[crossing.path] = fired
        b.set(*stores)

    def _touch(self, idle: Term, moves: Term) -> None:
        """Mark the crossings that their reset left at zero."""
        b, f, frame, crossings = self._b, self._b.f, self._frame, self._crossings
        touchable = [index for index, crossing in enumerate(crossings.table) if crossing.may_touch]
        near = b.vector("near", len(touchable))
        falls = [(self._fall[i], crossings.previous[i]) for i in touchable]
        slack = [f.where(fall > 0, REARM * frame.dt * fall - 2 * past, 0.0) for fall, past in falls]
        pairs = zip(touchable, slack, strict=True)
        b.set((near, [self.fired[i] & (abs(crossings.values[i]) <= most) for i, most in pairs]))
        with b.where(b.any(near)):
            rates = crossings.rates()
            own = crossings.own_rates(dict(zip(touchable, near, strict=True)))
            stores = []
            for i, is_near in zip(touchable, near, strict=True):
                slow, old = -GONE * self._fall[i], crossings.touching[i]
                # Its own block's share counts only if the reset has changed continuous states.
                kind = f.where((rates[i] >= slow) | moves & (own[i] >= slow) | idle, FLOOR, SWITCH)
                piled = frame.stages.now - crossings.last[i] < PILED * frame.dt
                stores.append((old, f.where(is_near, f.where(piled, PILING, kind), old)))
            b.set(*stores)
