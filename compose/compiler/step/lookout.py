"""What happens to the crossings inside a step as IR, by the rules in `runtime/events.py`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from loopwright.compose.compiler.builder import Terms
from loopwright.compose.compiler.step.crossings import Crossings
from loopwright.compose.compiler.step.frame import Frame
from loopwright.compose.compiler.step.piece import Piece
from loopwright.compose.runtime.events import (
    APPROACH,
    CUT_SPACING,
    FOURTH_DIFFERENCE,
    FREE,
    MAX_CUTS,
    MAX_SPANS,
    MIN_CUT,
    NUDGE,
    RATE_ROUNDING,
    REARM,
    SLIDING,
    SLIVER,
    SMOOTH,
    is_bent,
    is_in_doubt,
)
from loopwright.compose.tracing.graph.terms import Term


class Lookout:
    """Lets a piece stand, or takes it back and says how far the next may reach."""

    def __init__(self, frame: Frame, crossings: Crossings, piece: Piece) -> None:
        self._frame, self._b, self._crossings, self._piece = frame, frame.b, crossings, piece
        b, count = frame.b, len(crossings.table)
        self._x, self._rates, self._t = frame.kernels.x, frame.kernels.rates, frame.stages.t
        self._tangent = b.vector("tangent", count)
        # The end of the piece, while the memory holds other points.
        self._stop, self._end = b.variable("piece_stop"), b.vector("piece_states", len(self._x))
        self._after = b.vector("after", count)
        self._reach, self._cuts, self._searched = map(b.variable, ("reach", "cuts", "searched"))
        self._bent, self._rough, self._again = map(b.variable, ("bent", "rough", "again"))
        # Whether the next piece is straight.
        self._sliver = b.variable("sliver")

    def restart(self) -> None:
        """At the start of a sub-step, and after an event."""
        with self._b.passive():
            flags = [self._cuts, self._searched, self._piece.straight]
            self._b.set((self._reach, math.inf), (flags, 0.0))

    def try_piece(self) -> None:
        """Take a piece, and find the crossings at its end. A lane sent back stops flowing."""
        b, f, piece, stages = self._b, self._b.f, self._piece, self._frame.stages
        piece.take(self._reach, may_retry=self._cuts < MAX_CUTS)
        with b.passive():
            b.set(
                (self._end, self._x), (self._stop, f.where(piece.unsolved, piece.goal, stages.stop))
            )
            length = self._stop - stages.now
            self._extend(stages.now, piece.first, piece.first_rates, piece.before, length)
            b.set((self._x, self._end), (self._t, self._stop))
        self._crossings.find()
        with b.passive():
            bent = self._any_watched(is_bent, piece.before, self._tangent, self._crossings.values)
            b.set(
                (self._bent, bent & ~piece.straight | piece.unsolved),
                ([self._again, self._sliver], 0.0),
            )
            with b.when(self._bent):
                b.call(b.define("look_closer", self._look_closer))
            stands = ~self._again
            b.set(
                (self._reach, self._reach * (1 + stands)),
                (self._searched, self._searched & ~stands),
            )
        with b.where(self._again):
            b.set(
                (self._x, piece.first),
                (self._crossings.values, piece.before),
                ([stages.stop, self._t], stages.now),
                (piece.flowing, 0.0),
            )
        if self._frame.control:
            ended_early = piece.flowing & (stages.stop < piece.goal)
            b.set((piece.limit, f.where(ended_early, stages.stop, piece.limit)))

    def choose_method(self) -> None:
        """After each piece: the next is straight if this one was a sliver that was taken back."""
        with self._b.passive():
            self._b.set((self._piece.straight, self._sliver))

    def find_sliding(self, fired: Terms) -> None:
        """After an event in a sliver, mark the crossings that both sides push back to zero."""
        if not self._piece.may_straddle:
            return
        b, crossings, x, now = self._b, self._crossings, self._x, self._frame.stages.now
        values, count = crossings.values, len(fired)
        slides, ahead = b.vector("slides", count), b.vector("ahead", count)
        with b.passive(), b.where(self._piece.straight):
            # One that was already on its way down must still fire.
            concerned = [
                fired[i]
                | fired[i if crossing.twin is None else crossing.twin]
                | (values[i] > 0) & (values[i] < crossings.previous[i] / 2)
                for i, crossing in enumerate(crossings.table)
            ]
            b.set((slides, concerned), (self._after, values), (self._end, x), (self._stop, now))
            for side in (1, -1):
                h = side * REARM * self._frame.dt
                b.set((ahead, values), (now, self._stop + h))
                self._go(now, self._end, h, self._piece.first_rates)
                crossings.find(strict=False)
                each = zip(slides, values, crossings.rates(), strict=True)
                b.set((slides, [still & (value * rate < 0) for still, value, rate in each]))
            sides = zip(slides, ahead, values, strict=True)
            b.set((slides, [still & (one * other < 0) for still, one, other in sides]))
            b.set(
                (crossings.touching, b.select(slides, SLIDING, crossings.touching)),
                (crossings.previous, b.select(slides, self._after, crossings.previous)),
                (values, self._after),
                (x, self._end),
                ([now, self._t], self._stop),
            )

    def end_sliding(self) -> None:
        """Free the sliding crossings that move away from zero, or have jumped away."""
        if not self._piece.may_straddle:
            return
        b, crossings, dt = self._b, self._crossings, self._frame.dt
        sliding = [kind.equals(SLIDING) for kind in crossings.touching]
        with b.passive(), b.where(b.any(sliding)):
            each = zip(
                sliding, crossings.values, crossings.previous, crossings.rates(), strict=True
            )
            left = [
                slides & ((value * rate > 0) | (abs(value) > abs(previous) + dt * abs(rate)))
                for slides, value, previous, rate in each
            ]
            armed = [float(crossing.armed_at_start) for crossing in crossings.table]
            b.set(
                (crossings.touching, b.select(left, FREE, crossings.touching)),
                (crossings.previous, b.select(left, armed, crossings.previous)),
            )

    def _any_watched(self, test: Callable[..., Term], *values: Terms) -> Term:
        """Whether a test holds for some watched crossing, with its values as seen from its side."""
        each = zip(self._piece.sides, *values, strict=True)
        return self._b.any(abs(side) * test(*(side * v for v in own)) for side, *own in each)

    def _go(self, t: Term, x: Terms, h: Term, rates: Terms) -> None:
        """Put the time `t` and the point `x + h · rates` into the memory."""
        point = [y + h * rate for y, rate in zip(x, rates, strict=True)]
        self._b.set((self._x, point), (self._t, t))

    def _extend(self, t: Term, x: Terms, rates: Terms, values: Terms, length: Term) -> None:
        """Set `_tangent` to where the crossings' tangents at a point are, `length` later."""
        self._go(t + NUDGE * length, x, NUDGE * length, rates)
        self._crossings.find(strict=False)
        pairs = zip(values, self._crossings.values, strict=True)
        self._b.set((self._tangent, [old + (new - old) * (1 / NUDGE) for old, new in pairs]))

    def _look_closer(self) -> None:
        b, stages, values = self._b, self._frame.stages, self._crossings.values
        b.set((self._after, values))
        if self._piece.may_straddle:
            self._find_rough()
            with b.where(self._rough | self._piece.unsolved):
                self._cut()
        in_doubt = self._any_watched(is_in_doubt, self._piece.before, self._tangent, self._after)
        self._search(self._bent & ~self._again & ~self._searched & in_doubt)
        b.set((self._x, self._end), (values, self._after), ([stages.stop, self._t], self._stop))

    def _cut(self) -> None:
        b, f, piece = self._b, self._b.f, self._piece
        each = zip(piece.armed, piece.before, self._tangent, strict=True)
        zeros = [
            f.where(armed & (end <= 0), start / (start - end), 2.0) for armed, start, end in each
        ]
        first, length = b.fold("minimum", zeros), self._stop - self._frame.stages.now
        share = f.where(first <= 1, f.maximum(APPROACH * first, MIN_CUT), 0.5)
        sliver = (length <= SLIVER * self._frame.dt) | (self._cuts >= MAX_CUTS)
        rounded = f.exp(CUT_SPACING * f.floor(f.log(length * share) / CUT_SPACING))
        b.set(
            (self._reach, f.where(sliver, length, rounded)),
            (self._sliver, sliver),
            (self._cuts, self._cuts + 1),
            (self._again, 1.0),
        )

    def _stages(self) -> Iterator[None]:
        """Put each stage after the first into the memory in turn."""
        b, piece, stages, x = self._b, self._piece, self._frame.stages, self._x
        tableau, h, rates = stages.tableau, self._stop - stages.now, [piece.first_rates]
        if tableau.implicit:
            # Its last stage is the end, which may stick on a jump of the rates, just short of it.
            yield
            self._frame.kernels.find_rates()
            reach = REARM * self._frame.dt
            self._go(self._stop + reach, self._end, reach, self._rates)
            yield
            return
        for stage, (share, row) in enumerate(zip(tableau.c[1:], tableau.a[1:], strict=True)):
            if stage:
                self._frame.kernels.find_rates()
                rates.append(b.vector("stage_rates", len(x)))
                b.set((rates[-1], self._rates))
            terms = [(weight, k) for weight, k in zip(row, rates, strict=True) if weight]
            slopes = [b.dot((weight, k[i]) for weight, k in terms) for i in range(len(x))]
            self._go(stages.now + share * h, piece.first, h, slopes)
            yield

    def _find_rough(self) -> None:
        """Whether the rates jump on the way to the first stage that is past an armed crossing."""
        b, piece, x, rates = self._b, self._piece, self._x, self._rates
        past, time = b.variable("past"), b.variable("stage_time")
        point, last, change, fourth = (
            b.vector(name, len(x)) for name in ("stage", "last_rates", "change", "fourth")
        )
        b.set(([past, self._rough], 0.0), (point, x), (time, self._t))
        for _ in self._stages():
            self._crossings.find(strict=False)
            each = zip(piece.armed, self._crossings.values, strict=True)
            with b.where(self._bent & ~past & b.any(armed & (value <= 0) for armed, value in each)):
                b.set((point, x), (time, self._t), (past, 1.0))
        with b.where(past):
            b.set((last, piece.first_rates), (fourth, piece.first_rates), (change, 0.0))
            back = [first - y for first, y in zip(piece.first, point, strict=True)]
            for share, weight in zip((0.75, 0.5, 0.25, 0.0), FOURTH_DIFFERENCE[1:], strict=True):
                self._go(
                    time + share * (self._frame.stages.now - time), point, b.f.term(share), back
                )
                self._frame.kernels.find_rates()
                b.set(
                    (
                        change,
                        [s + abs(r - old) for s, r, old in zip(change, rates, last, strict=True)],
                    ),
                    (fourth, [s + weight * r for s, r in zip(fourth, rates, strict=True)]),
                    (last, rates),
                )
            sizes = zip(piece.first_rates, point, strict=True)
            roundings = (RATE_ROUNDING * (abs(r) + abs(y) / self._frame.dt) for r, y in sizes)
            sums = zip(fourth, change, roundings, strict=True)
            jumps = (abs(d) > SMOOTH * total + rounding for d, total, rounding in sums)
            b.set((self._rough, b.any(jumps)))

    def _search(self, wanted: Term) -> None:
        """Have the piece end with the first span that holds a crossing, if that ends earlier."""
        b, f, piece, now = self._b, self._b.f, self._piece, self._frame.stages.now
        clear, far, doubted, spans, searching = b.vector("search", 5)
        x, rates = b.vector("clear_states", len(self._x)), b.vector("clear_rates", len(self._x))
        values, ends = b.vector("clear_crossings", len(self._after)), self._crossings.values
        b.set(
            (searching, wanted),
            (spans, 0.0),
            ([clear, far, doubted], [now, (now + self._stop) / 2, self._stop]),
            (x + rates + values, piece.first + piece.first_rates + piece.before),
        )
        with b.repeat(searching & (spans < MAX_SPANS)):
            self._extend(clear, x, rates, values, far - clear)
            piece.probe(far)
            self._frame.kernels.find_rates()
            in_doubt = self._any_watched(is_in_doubt, values, self._tangent, ends)
            halves = in_doubt & (far - clear > REARM * self._frame.dt)
            done = ~halves & ((far >= self._stop) | self._any_watched(lambda end: end <= 0, ends))
            with b.where(done & (far < self._stop)):
                b.set((self._reach, far - now), ([self._again, self._searched], 1.0))
            onward = f.where(doubted > far, doubted, self._stop)
            known, reached = [clear, *x, *rates, *values], [far, *self._x, *self._rates, *ends]
            b.set(
                (known, b.select([halves] * len(known), known, reached)),
                (far, f.where(halves, (clear + far) / 2, onward)),
                (doubted, f.where(halves, far, doubted)),
                (searching, ~done),
                (spans, spans + 1),
            )
