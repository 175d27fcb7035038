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

# As a share of a step: the reach of the differences that give an event's time its slopes.
SLOPE_REACH = 1e-4


class EventWriter:
    def __init__(self, frame: Frame) -> None:
        self._frame, self._b = frame, frame.b
        b, states = frame.b, len(frame.kernels.x)
        self._crossings = crossings = Crossings(frame)
        self._contacts = Contacts(frame, crossings)
        self._before, self._crossed, self._fall, self.fired = (
            b.vector(name, len(crossings.values))
            for name in ("before", "crossed", "fall", "firing")
        )
        self._first, self._first_rates, self._moved = (
            b.vector(n, states) for n in ("first", "first_rates", "moved")
        )
        self._limit, self._busy, self._fires, self._count, self._locating = b.vector("piece", 5)

    def integrate(self, wanted: Term) -> None:
        """Go from `now` to `stop` in the lanes where that is `wanted`."""
        b, frame, stages = self._b, self._frame, self._frame.stages
        b.set((self._limit, stages.stop), (self._count, 0.0), (self._busy, wanted & ~frame.failed))
        with b.repeat(self._busy):
            self._look()
            self._flow()
            b.set((self._crossings.previous, self._crossings.values))
            with b.when(self._fires):
                b.call(b.define("fire", self._fire))
            b.set((self._count, self._count + 1))
            frame.fail(self._fires & (self._count >= MAX_EVENTS_IN_A_STEP), Status.EVENTS)
            b.set((self._busy, self._fires & ~frame.failed))
        b.set(([stages.now, stages.stop, stages.t], self._limit))

    def _look(self) -> None:
        """Read the crossings at `now`, and mark those that went through zero with no flow."""
        b, f, crossings = self._b, self._b.f, self._crossings
        b.set((self._frame.stages.t, self._frame.stages.now))
        crossings.find()
        touching, fired = [], []
        for value, previous, kind in zip(
            crossings.values, crossings.previous, crossings.touching, strict=True
        ):
            kind = f.where(kind.equals(STARTING), FLOOR * ((value <= 0) & (value > AT_ZERO)), kind)
            rose = (value > 0) & (value > previous) & (kind < PILING)
            touching.append(kind := f.where(rose, FREE, f.minimum(kind, FLOOR)))
            fired.append((previous > 0) & (value <= 0) & ~kind)
        before = list(crossings.values)
        for index, crossing in enumerate(crossings.table):
            if crossing.twin is not None:
                rests = touching[crossing.twin].equals(FLOOR)
                before[index], fired[index] = (
                    f.where(rests, 0.0, before[index]),
                    fired[index] & ~rests,
                )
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
        crossings.find()
        armed = [
            (b4 > 0) & ~kind for b4, kind in zip(self._before, crossings.touching, strict=True)
        ]
        through = [
            flowing & a & (value <= 0) for a, value in zip(armed, crossings.values, strict=True)
        ]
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
        f, crossings, now = self._b.f, self._crossings, self._frame.stages.now
        stores = []
        for i, value in enumerate(crossings.values):
            pushed = armed[i] & ~self.fired[i] & (value <= 0)
            fall = (self._before[i] - value) / self._frame.dt
            stores += [
                (
                    crossings.touching[i],
                    f.where(risen[i] & (value > 0), FREE, crossings.touching[i]),
                ),
                (self.fired[i], self.fired[i] | pushed),
                (self._fall[i], f.where(pushed, fall, self._fall[i])),
                (crossings.last[i], f.where(pushed, now, crossings.last[i])),
            ]
        self._b.set(*stores)

    def _lead(self, values: Terms) -> Term:
        f = self._b.f
        return self._b.fold(
            "minimum", [f.where(c, v, math.inf) for c, v in zip(self._crossed, values, strict=True)]
        )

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
            b.set(
                (
                    self._fall,
                    [f.where(crossed, (b4 - value) / h, 0.0) for crossed, b4, value in falls],
                ),
                (
                    self._moved,
                    [
                        f.where(self._locating, abs(new - old), 0.0)
                        for new, old in zip(x, self._first, strict=True)
                    ],
                ),
                (low, stages.now),
                ([high, trial], stages.stop),
                (above, self._lead(self._before)),
                (below, self._lead(values)),
                ([side, turn], 0.0),
                (tolerance, f.maximum(EVENT_TOLERANCE * frame.dt, 2e-15 * stages.stop)),
            )
            with b.repeat(self._locating & (high - low > tolerance)):
                width = high - low
                secant = width * above / (above - below)
                halve = ~(abs(secant) < math.inf) | (turn > 8) & (f.fmod(turn, 2) > 0)
                offset = f.minimum(
                    f.maximum(f.where(halve, width / 2, secant), tolerance / 2),
                    width - tolerance / 2,
                )
                b.set((trial, low + offset))
                with b.all_lanes():
                    self._probe(trial)
                lead = self._lead(values)
                short = lead > 0
                b.set(
                    (low, f.where(short, trial, low)),
                    (high, f.where(short, high, trial)),
                    (above, f.where(short, lead, f.where(side < 0, above / 2, above))),
                    (below, f.where(short, f.where(side > 0, below / 2, below), lead)),
                    (side, f.where(short, 1.0, -1.0)),
                    (turn, turn + 1),
                )
        if frame.slopes:
            self._probe_with_slopes(high)
        else:
            self._probe(high)

    def _probe_with_slopes(self, time: Term) -> None:
        """The time of the crossing moves as its value does, over its rate."""
        b, f, frame, values = self._b, self._b.f, self._frame, self._crossings.values
        x, reach = frame.kernels.x, SLOPE_REACH * frame.dt
        rates, (fall, fixed) = b.vector("flow_rates", len(x)), b.vector("lead", 2)
        with b.passive():
            self._probe(time + reach)
            b.set((rates, x), (fall, self._lead(values)))
            self._probe(time - reach)
            ends = zip([*rates, fall], [*x, self._lead(values)], strict=True)
            b.set(([*rates, fall], [(late - early) / (2 * reach) for late, early in ends]))
        self._probe(time)
        with b.passive():
            b.set((fixed, self._lead(values)))
        moves = self._locating & (fall < 0) & (abs(fixed) < math.inf)
        shift = f.where(moves, (fixed - self._lead(values)) / fall, 0.0)
        moved = [f.where(moves, y + rate * shift, y) for y, rate in zip(x, rates, strict=True)]
        b.set((x, moved), (frame.stages.t, frame.stages.t + shift))

    def _fire(self) -> None:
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
            changed = [
                abs(new - old) > 1e-9 * abs(old) + REARM * moved for new, old, moved in changes
            ]
            switches = b.any(~new.equals(old) for new, old in zip(new_z, z, strict=True))
            b.set(
                (moves, b.any(changed)),
                (idle, ~(b.any(changed) | switches)),
                (x + z, new_x + new_z),
            )
            crossings.find()
            self._touch(idle, moves)
            raised = [
                f.where(c, f.maximum(p, v), p)
                for c, p, v in zip(fired, previous, crossings.values, strict=True)
            ]
            for index, crossing in enumerate(crossings.table):
                if crossing.twin is not None:
                    raised[index] = f.where(fired[crossing.twin], 0.0, raised[index])
            last = [
                f.where(c, stages.now, time) for c, time in zip(fired, crossings.last, strict=True)
            ]
            with b.passive():
                b.set((crossings.sinking, [*map(self._sinking_after, range(len(fired)))]))
            b.set((previous, raised), (crossings.last, last))
        rearmed = f.minimum(stages.now + REARM * frame.dt, self._limit)
        b.set((stages.stop, f.where(self._fires, rearmed, stages.now)))
        stages.begin()
        frame.advance(watched=False)
        b.set((stages.now, stages.stop))

    def _sinking_after(self, index: int) -> Term:
        f, crossings, old = self._b.f, self._crossings, self._crossings.sinking[index]
        piled = self._frame.stages.now - crossings.last[index] < PILED * self._frame.dt
        new = f.maximum(REBOUND * self._fall[index], f.where(piled, RATTLE * old, 0.0))
        return f.where(self.fired[index], new, old)

    def _find_falls(self) -> None:
        """A crossing that is only just through zero has flowed there, right after another event."""
        b, crossings, fall = self._b, self._crossings, self._fall
        able = [index for index, crossing in enumerate(crossings.table) if crossing.may_touch]
        unlocated = {i: self.fired[i] & ~fall[i] for i in able}
        with b.where(b.any(unlocated.values())):
            rates, reach = crossings.rates(), PILED * self._frame.dt
            struck = {
                i: crossings.last[i].equals(self._frame.stages.now) & (rates[i] < 0) for i in able
            }
            flowed = {
                i: unlocated[i] & ((crossings.previous[i] > reach * rates[i]) | struck[i])
                for i in able
            }
            b.set(*((fall[i], b.f.where(flowed[i], -rates[i], fall[i])) for i in able))

    def _only_first(self) -> None:
        b, crossings = self._b, self._crossings
        taken: dict[str, Term] = {}
        stores = []
        for crossing, fired, previous in zip(
            crossings.table, self.fired, crossings.previous, strict=True
        ):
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
        able = [index for index, crossing in enumerate(crossings.table) if crossing.may_touch]
        near = b.vector("near", len(able))
        slack = [
            f.where(
                self._fall[i] > 0, REARM * frame.dt * self._fall[i] - 2 * crossings.previous[i], 0.0
            )
            for i in able
        ]
        b.set(
            (
                near,
                [
                    self.fired[i] & (abs(crossings.values[i]) <= s)
                    for i, s in zip(able, slack, strict=True)
                ],
            )
        )
        with b.where(b.any(near)):
            rates = crossings.rates()
            own = crossings.own_rates(dict(zip(able, near, strict=True)))
            for_each = []
            for i, is_near in zip(able, near, strict=True):
                slow = -GONE * self._fall[i]
                # Its own block's share counts only if the reset has changed continuous states.
                kind = f.where((rates[i] >= slow) | moves & (own[i] >= slow) | idle, FLOOR, SWITCH)
                kind = f.where(
                    frame.stages.now - crossings.last[i] < PILED * frame.dt, PILING, kind
                )
                for_each.append(
                    (crossings.touching[i], f.where(is_near, kind, crossings.touching[i]))
                )
            b.set(*for_each)
