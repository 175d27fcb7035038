"""A sub-step with events as IR, by the rules in `runtime/events.py`."""

from __future__ import annotations

from loopwright.compose.compiler.builder import Terms
from loopwright.compose.compiler.step.contacts import Contacts
from loopwright.compose.compiler.step.crossings import Crossings
from loopwright.compose.compiler.step.frame import Frame, Status
from loopwright.compose.compiler.step.location import Locator
from loopwright.compose.compiler.step.lookout import Lookout
from loopwright.compose.compiler.step.piece import Piece
from loopwright.compose.runtime.events import (
    AT_ZERO,
    DUE,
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
    instant_width,
)
from loopwright.compose.tracing.graph.terms import Term


class EventWriter:
    """Writes a sub-step as pieces, each of which ends at an event, a cut or the sub-step's end."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._b = frame, frame.b
        self._crossings = crossings = Crossings(frame)
        self._piece = piece = Piece(frame, crossings)
        self._contacts = Contacts(frame, crossings, may_slide=piece.may_straddle)
        self._lookout = Lookout(frame, crossings, piece)
        self._locator = Locator(frame, crossings, piece)
        self._fall = self._locator.fall
        # Whether each crossing fires now.
        self.fired = frame.b.vector("firing", len(crossings.table))
        self._busy, self._fires, self._count = frame.b.vector("piece", 3)

    def integrate(self, wanted: Term) -> None:
        """Go from `now` to `stop` in the lanes that are `wanted`. It may move `stop` nearer."""
        b, frame, stages, piece = self._b, self._frame, self._frame.stages, self._piece
        b.set((piece.limit, stages.stop), (self._count, 0.0), (self._busy, wanted & ~frame.failed))
        self._locator.find_instant()
        self._lookout.restart()
        with b.repeat(self._busy):
            self._read_crossings()
            self._flow()
            b.set((self._crossings.previous, self._crossings.values))
            with b.when(self._fires):
                self._wait()
                with b.when(self._fires):
                    b.call(b.define("fire", self._fire))
            self._lookout.choose_method()
            b.set((self._count, self._count + self._fires))
            frame.fail(self._count >= MAX_EVENTS_IN_A_STEP, Status.EVENTS)
            goes_on = self._fires | ~piece.flowing | (stages.now < piece.limit)
            b.set((self._busy, goes_on & ~frame.failed))
        b.set(([stages.now, stages.stop, stages.t], piece.limit))

    def _read_crossings(self) -> None:
        """Read the crossings at `now`, and mark those that fire with no flow."""
        b, f, crossings, now = self._b, self._b.f, self._crossings, self._frame.stages.now
        b.set((self._frame.stages.t, now))
        crossings.find()
        self._lookout.end_sliding()
        touching, fired = [], []
        each = zip(crossings.values, crossings.previous, crossings.touching, strict=True)
        for value, previous, kind in each:
            kind = f.where(kind.equals(STARTING), FLOOR * ((value <= 0) & (value > AT_ZERO)), kind)
            due = kind.equals(DUE) & (now < self._locator.instant)
            rose = (value > 0) & (value > previous) & (kind > FREE) & (kind < PILING)
            touching.append(kind := f.where(rose | due, FREE, f.minimum(kind, FLOOR)))
            fired.append((previous > 0) & (value <= 0) & ~kind | due)
        before = list(crossings.values)
        for index, crossing in enumerate(crossings.table):
            if crossing.twin is not None:
                rests = touching[crossing.twin].equals(FLOOR)
                before[index] = f.where(rests, 0.0, before[index])
                fired[index] &= ~rests
        b.set((crossings.touching, touching), (self.fired, fired), (self._piece.before, before))
        self._contacts.find_struck(self.fired)
        with b.all_lanes():
            b.set((self._fires, self._busy & b.any(self.fired)))

    def _flow(self) -> None:
        """Unless something fires already, try a piece, and follow it to its first crossing."""
        b, f, crossings, piece = self._b, self._b.f, self._crossings, self._piece
        stages, flowing = self._frame.stages, piece.flowing
        with b.all_lanes():
            b.set((flowing, self._busy & ~self._fires))
            self._lookout.try_piece()
            self._locator.locate()
            with b.where(flowing):
                each = zip(crossings.values, piece.before, crossings.touching, strict=True)
                rises = [(now > f.maximum(then, 0.0)) & (kind > FREE) for now, then, kind in each]
                risen = b.vector("risen", len(rises))
                b.set((stages.now, stages.t), (self.fired, self._locator.crossed), (risen, rises))
            self._contacts.hold(flowing)
            with b.where(flowing):
                self._after_contacts(risen, piece.armed)
                b.set((self._fires, b.any(self.fired)))

    def _wait(self) -> None:
        """At the end of the step, the crossings that can wait become due instead of firing."""
        b, crossings, now = self._b, self._crossings, self._frame.stages.now
        with b.where(self._fires & (now >= self._locator.instant)):
            each = zip(crossings.table, self.fired, crossings.last, strict=True)
            due = [fired & ~last.equals(now) & float(c.waits) for c, fired, last in each]
            b.set(
                (crossings.touching, b.select(due, DUE, crossings.touching)),
                (self.fired, b.select(due, 0.0, self.fired)),
            )
            b.set((self._fires, b.any(self.fired)))

    def _after_contacts(self, risen: Terms, armed: Terms) -> None:
        """Free the crossings that have risen, and fire those that a contact pushed through."""
        f, crossings, now = self._b.f, self._crossings, self._frame.stages.now
        stores = []
        for i, value in enumerate(crossings.values):
            pushed = armed[i] & ~self.fired[i] & (value <= 0)
            fall = (self._piece.before[i] - value) / self._frame.dt
            kind = crossings.touching[i]
            stores += [
                (kind, f.where(risen[i] & (value > 0), FREE, kind)),
                (self.fired[i], self.fired[i] | pushed),
                (self._fall[i], f.where(pushed, fall, self._fall[i])),
                (crossings.last[i], f.where(pushed, now, crossings.last[i])),
            ]
        self._b.set(*stores)

    def _fire(self) -> None:
        """Apply the resets, and take a short step on, after which the crossings are read again."""
        b, f, frame, crossings = self._b, self._b.f, self._frame, self._crossings
        stages, x, z = frame.stages, frame.kernels.x, frame.kernels.z
        previous, fired, (idle, moves) = crossings.previous, self.fired, b.vector("effect", 2)
        with b.where(self._fires):
            self._locator.shift_to_event()
            self._only_first()
            crossings.log(fired)
            frame.constrain()
            self._find_falls()
            new_x, new_z = crossings.reset(fired)
            changes = zip(new_x, x, self._locator.moved, strict=True)
            # A change within rounding, or within the error of the event's time, is none.
            changed = [abs(new - old) > 1e-9 * abs(old) + REARM * by for new, old, by in changes]
            switches = b.any(~new.equals(old) for new, old in zip(new_z, z, strict=True))
            b.set(
                (moves, b.any(changed)),
                (idle, ~(b.any(changed) | switches)),
                (x + z, new_x + new_z),
            )
            crossings.find()
            near = self._touch(idle, moves)
            each = zip(fired, previous, crossings.values, strict=True)
            raised = [f.where(fires, f.maximum(old, new), old) for fires, old, new in each]
            for index, crossing in enumerate(crossings.table):
                if crossing.twin is not None:
                    raised[index] = f.where(fired[crossing.twin], 0.0, raised[index])
            # A switch that is left well above zero, as when a carrier wraps, is not piling up.
            low = (near.get(i, 0.0) + moves + (v <= 0) > 0 for i, v in enumerate(crossings.values))
            times = [f.where(is_low, stages.now, stages.now - frame.dt) for is_low in low]
            last = b.select(fired, times, crossings.last)
            with b.passive():
                b.set((crossings.sinking, [*map(self._sinking_after, range(len(fired)))]))
            b.set((previous, raised), (crossings.last, last))
            self._lookout.find_sliding(fired)
            self._lookout.restart()
        steps_on = self._fires & ~self._sets_off_another()
        rearmed = f.minimum(stages.now + REARM * frame.dt, self._piece.limit)
        b.set((stages.stop, f.where(steps_on, rearmed, stages.now)))
        stages.begin()
        frame.advance(checked=False)
        b.set((stages.now, stages.stop))

    def _sets_off_another(self) -> Term:
        """Whether the event has taken another crossing through zero, for good."""
        b, crossings, now, dt = self._b, self._crossings, self._frame.stages.now, self._frame.dt
        each = zip(crossings.previous, crossings.values, crossings.touching, strict=True)
        through = [(previous > 0) & (value <= 0) & ~kind for previous, value, kind in each]
        chained = b.variable("chained")
        with b.passive():
            b.set(
                (chained, b.any(through) & (now <= self._locator.instant - instant_width(now, dt)))
            )
            with b.where(self._fires & chained):
                ahead = zip(through, crossings.values, crossings.rates(), strict=True)
                stays = (past & (value + 2 * REARM * dt * rate <= 0) for past, value, rate in ahead)
                b.set((chained, b.any(stays)))
        return chained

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
            for i in touchable:
                speed, sinking = b.f.where(flowed[i], -rates[i], fall[i]), crossings.sinking[i]
                if not crossings.table[i].is_latch:
                    # A floor that comes back to zero, as when it is enabled, goes on as it was.
                    back = -crossings.previous[i] < REARM * self._frame.dt * sinking
                    speed = b.f.where(unlocated[i] & back, b.f.maximum(speed, sinking), speed)
                b.set((fall[i], speed))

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

    def _touch(self, idle: Term, moves: Term) -> dict[int, Term]:
        """Mark the crossings that their reset left at zero, and say which those are."""
        b, f, frame, crossings = self._b, self._b.f, self._frame, self._crossings
        touchable = [index for index, crossing in enumerate(crossings.table) if crossing.may_touch]
        near = b.vector("near", len(touchable))
        falls = [(self._fall[i], crossings.previous[i]) for i in touchable]
        slack = [f.where(fall > 0, REARM * frame.dt * fall - 2 * past, 0.0) for fall, past in falls]
        values, at_zero = crossings.values, []
        for i, most in zip(touchable, slack, strict=True):
            away = (values[i] > 0) | (values[i] < crossings.previous[i] / 2) & ~moves
            clear = self._locator.jumped[i] & away
            at_zero.append(self.fired[i] & (abs(values[i]) <= most) & ~clear)
        b.set((near, at_zero))
        with b.where(b.any(near)):
            rates = crossings.rates()
            own = crossings.own_rates(dict(zip(touchable, near, strict=True)))
            soon = crossings.ahead(REARM * frame.dt)
            stores = []
            for i, is_near in zip(touchable, near, strict=True):
                slow, old = -GONE * self._fall[i], crossings.touching[i]
                # A jump of the guard nearby spoils its rate, so the next moment must bear that out.
                falls_on = soon[i] < values[i] - REARM * frame.dt * self._fall[i] / 2
                stalled = (rates[i] >= slow) & ~falls_on
                # Its own block's share counts only if the reset has changed continuous states.
                kind = f.where(stalled | moves & (own[i] >= slow) | idle, FLOOR, SWITCH)
                rises = soon[i] >= values[i] if crossings.table[i].is_latch else soon[i] > values[i]
                kind = f.where((values[i] > 0) & rises, FREE, kind)
                piled = frame.stages.now - crossings.last[i] < PILED * frame.dt
                stores.append((old, f.where(is_near, f.where(piled, PILING, kind), old)))
            b.set(*stores)
        return dict(zip(touchable, near, strict=True))
