"""The time of the first event in a piece as IR, by the rules in `runtime/events.py`."""

from __future__ import annotations

import math

from loopwright.compose.compiler.builder import Terms
from loopwright.compose.compiler.step.crossings import Crossings
from loopwright.compose.compiler.step.frame import Frame
from loopwright.compose.compiler.step.kernels import STEP
from loopwright.compose.compiler.step.piece import Piece
from loopwright.compose.runtime.events import EVENT_TOLERANCE, REACH, REARM, instant_width
from loopwright.compose.runtime.layout import DENOMINATOR, NUMERATOR
from loopwright.compose.tracing.graph.terms import Term

# The step, as a share of `dt`, of the central differences that differentiate an event's time.
TIME_DIFFERENCE = 1e-4
# After this many iterations of the Illinois method, every other one is a bisection.
MAX_SECANTS = 8


class Locator:
    """`locate` moves the time and the states to the first event, and marks who `crossed` there.

    It also gives each crossing's mean speed of `fall`, whether it `jumped` through zero, and how
    far each state `moved` in the piece. `instant` is the sub-step's end if that is one, or else ∞.
    """

    def __init__(self, frame: Frame, crossings: Crossings, piece: Piece) -> None:
        self._frame, self._b, self._crossings, self._piece = frame, frame.b, crossings, piece
        b, count, states = frame.b, len(crossings.table), len(frame.kernels.x)
        self.crossed, self.jumped = b.vector("crossed", count), b.vector("jumped", count)
        self.fall, self.moved = b.vector("fall", count), b.vector("moved", states)
        self.instant = b.variable("instant")
        self._soon = b.vector("soon", count)
        self._locating, self._time = b.variable("locating"), b.variable("event_time")
        # What the shift of an event's time adds to the states and the time. Its value is always 0.
        self._shifts = b.vector("shifts", states + 1) if frame.differentiable else []

    def find_instant(self) -> None:
        b, f, stop = self._b, self._b.f, self._frame.stages.stop
        end = b.count(STEP + 1) * f.load(NUMERATOR) / f.load(DENOMINATOR)
        with b.passive():
            is_instant = stop > end - instant_width(end, self._frame.dt)
            b.set((self.instant, f.where(is_instant, stop, math.inf)))

    def locate(self) -> None:
        b, piece, stages = self._b, self._piece, self._frame.stages
        values, width = self._crossings.values, instant_width(stages.stop, self._frame.dt)
        h, closes = stages.stop - stages.now, piece.flowing & (stages.stop >= self.instant)
        soon = [
            closes & armed & (value * h < 2 * width * (before - value)) & float(crossing.may_hurry)
            for crossing, armed, before, value in zip(
                self._crossings.table, piece.armed, piece.before, values, strict=True
            )
        ]
        b.set(
            (self.crossed, self._through()),
            (self._soon, soon),
            (self.fall + self.moved + self.jumped, 0.0),
        )
        b.set((self._locating, b.any(self.crossed + self._soon)))
        with b.when(self._locating):
            b.call(b.define("locate", self._locate))

    def shift_to_event(self) -> None:
        """Give the states and the time the derivatives that they have at the event."""
        if self._shifts:
            b, stages = self._b, self._frame.stages
            pairs = zip([*self._frame.kernels.x, stages.now], self._shifts, strict=True)
            b.set(*((place, place + shift) for place, shift in pairs), (self._shifts, 0.0))
            b.set((stages.t, stages.now))

    def _through(self) -> Terms:
        ends = zip(self._piece.armed, self._crossings.values, strict=True)
        return [self._piece.flowing & armed & (value <= 0) for armed, value in ends]

    def _lowest(self, values: Terms) -> Term:
        """The least value among the crossings that went through zero. Its root is the event."""
        return self._b.fold("minimum", self._b.select(self.crossed, values, math.inf))

    def _locate(self) -> None:
        b, f, frame, piece = self._b, self._b.f, self._frame, self._piece
        stages, values, time = frame.stages, self._crossings.values, self._time
        drops, stop = b.vector("drops", len(values)), b.variable("piece_end")
        travels, reach = b.vector("travels", len(values)), REACH * frame.dt
        b.set((stop, stages.stop))
        with b.passive():
            ends = zip(self.crossed, piece.before, values, strict=True)
            # A piece may be a sliver, so what counts as a small change is set by the step too.
            each = zip(frame.kernels.x, piece.first, piece.first_rates, strict=True)
            moves = [f.maximum(abs(new - old), reach * abs(rate)) for new, old, rate in each]
            b.set(
                (drops, [f.where(crossed, before - after, 0.0) for crossed, before, after in ends]),
                (self.moved, [f.where(self._locating, move, 0.0) for move in moves]),
            )
            b.set((self.fall, [f.where(drop, drop / (stop - stages.now), 0.0) for drop in drops]))
            self._find_root()
            table = zip(self._crossings.table, self.crossed, strict=True)
            waits = b.any(crossed for crossing, crossed in table if crossing.waits)
            with b.where(waits & (time > self.instant - instant_width(time, frame.dt))):
                b.set(([time, piece.limit], self.instant))
            self._hurry()
            self._look_back(reach)
            spans = [abs(behind - v) for behind, v in zip(values, piece.before, strict=True)]
            b.set((travels, [f.where(s > d, s, d) for s, d in zip(spans, drops, strict=True)]))
        # Other lanes repeat their whole step.
        event = f.where(self._locating, time, stop)
        if frame.differentiable:
            self._probe_differentiably(event)
        else:
            piece.probe(event)
        b.set(
            (self.crossed, [a | soon for a, soon in zip(self._through(), self._soon, strict=True)])
        )
        depths = zip(drops, values, travels, strict=True)
        b.set((self.jumped, [(drop > 0) & (-value > REARM * far) for drop, value, far in depths]))

    def _look_back(self, h: Term) -> None:
        """Find the crossings a time `h` before the piece, along its first rates."""
        piece, stages = self._piece, self._frame.stages
        point = [y - h * rate for y, rate in zip(piece.first, piece.first_rates, strict=True)]
        self._b.set((self._frame.kernels.x, point), (stages.t, stages.now - h))
        self._crossings.find(strict=False)

    def _find_root(self) -> None:
        """The Illinois method, with bisection when the bracket does not close."""
        b, f, frame, values = self._b, self._b.f, self._frame, self._crossings.values
        stages, high = frame.stages, self._time
        low, above, below, trial, side, turn, tolerance = b.vector("bracket", 7)
        b.set(
            (low, stages.now),
            ([high, trial], stages.stop),
            (above, self._lowest(self._piece.before)),
            (below, self._lowest(values)),
            ([side, turn], 0.0),
            (tolerance, f.maximum(EVENT_TOLERANCE * frame.dt, 2e-15 * stages.stop)),
        )
        with b.repeat(b.any(self.crossed) & (high - low > tolerance)):
            width = high - low
            secant = width * above / (above - below)
            halve = ~(abs(secant) < math.inf) | (turn > MAX_SECANTS) & (f.fmod(turn, 2) > 0)
            offset = f.maximum(f.where(halve, width / 2, secant), tolerance / 2)
            b.set((trial, low + f.minimum(offset, width - tolerance / 2)))
            self._piece.probe(trial)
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

    def _hurry(self) -> None:
        """Keep in `_soon` the crossings that are brought forward to the instant."""
        b, frame, crossings, soon = self._b, self._frame, self._crossings, self._soon
        x, z, values, time = frame.kernels.x, frame.kernels.z, crossings.values, self._time
        b.set((soon, [is_soon & (time >= self.instant) for is_soon in soon]))
        with b.where(b.any(soon)):
            here, kept_z = b.vector("here", len(values)), b.vector("kept_z", len(z))
            self._piece.probe(time + instant_width(time, frame.dt))
            b.set((soon, [is_soon & (v <= 0) for is_soon, v in zip(soon, values, strict=True)]))
            self._piece.probe(time)
            b.set((soon, [is_soon & (v > 0) for is_soon, v in zip(soon, values, strict=True)]))
            with b.where(b.any(soon)):
                new_x, new_z = crossings.reset(soon)
                b.set((here, values), (kept_z, z), (x + z, new_x + new_z))
                crossings.find(strict=False)
                lifts = zip(soon, values, here, strict=True)
                b.set(
                    (soon, [is_soon & (new > 2 * old) for is_soon, new, old in lifts]), (z, kept_z)
                )
                b.set((self.crossed, [a | s for a, s in zip(self.crossed, soon, strict=True)]))

    def _probe_differentiably(self, time: Term) -> None:
        """Probe at the event, and keep the derivatives of the shift of its time.

        By the implicit function theorem, dt = -dg / (dg/dt) for the crossing g. The shift is zero
        in value, but has that derivative. It is added when the event fires, which may be after
        the next row.
        """
        b, f, frame, values = self._b, self._b.f, self._frame, self._crossings.values
        x, h, probe = frame.kernels.x, TIME_DIFFERENCE * frame.dt, self._piece.probe
        rates, (fall, fixed) = b.vector("flow_rates", len(x)), b.vector("lead", 2)
        with b.passive():
            probe(time + h)
            b.set((rates, x), (fall, self._lowest(values)))
            probe(time - h)
            ends = zip([*rates, fall], [*x, self._lowest(values)], strict=True)
            b.set(([*rates, fall], [(late - early) / (2 * h) for late, early in ends]))
        probe(time)
        with b.passive():
            b.set((fixed, self._lowest(values)))
        moves = self._locating & (fall < 0) & (abs(fixed) < math.inf)
        shift = f.where(moves, (fixed - self._lowest(values)) / fall, 0.0)
        shifts = [*(rate * shift for rate in rates), shift]
        b.set((self._shifts, b.select([moves] * len(shifts), shifts, self._shifts)))
