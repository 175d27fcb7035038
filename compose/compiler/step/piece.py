"""One step of the solver between events as IR, which can be taken again to any time inside it."""

from __future__ import annotations

from collections.abc import Callable

from loopwright.compose.compiler.step.crossings import Crossings
from loopwright.compose.compiler.step.frame import Frame
from loopwright.compose.runtime.events import HEAD_START, SWITCH
from loopwright.compose.tracing.graph.derivatives import is_affine
from loopwright.compose.tracing.graph.terms import Term


def _has_affine_rates(frame: Frame) -> bool:
    """Whether the rates are known to be affine in the states and the time, and so smooth."""
    b, kernels = frame.b, frame.kernels
    if not kernels.can_fuse_rates():
        return False
    slots = {b.slot_of(term) for term in (*kernels.x, frame.stages.t)}
    return is_affine(b.graph, [rate.node for rate in kernels.rates_at(kernels.x)], slots)


class Piece:
    """The lanes that are `flowing` go from `now` toward the sub-step's `limit`, and others stay.

    At its start it has the states `first`, their `first_rates` and the crossings `before`. Their
    `sides` are 1 if they are `armed`, -1 if they are watched from below, and else 0. It aims at
    `goal`, and goes by Euler's method if it is `straight`. It is `unsolved` if the implicit solver
    found no step, and a shorter one may be tried.
    """

    def __init__(self, frame: Frame, crossings: Crossings) -> None:
        self._frame, self._b, self._crossings = frame, frame.b, crossings
        b, count, states = frame.b, len(crossings.table), len(frame.kernels.x)
        self.before, self.sides = b.vector("before", count), b.vector("sides", count)
        self.armed = [side > 0 for side in self.sides]
        self.first, self.first_rates = b.vector("first", states), b.vector("first_rates", states)
        self.limit, self.goal = b.variable("limit"), b.variable("goal")
        self.flowing, self.straight = b.variable("flowing"), b.variable("straight")
        self._target = b.variable("target")
        tableau = frame.stages.tableau
        # Whether a stage after the first may meet a jump of the rates.
        self.may_straddle = len(tableau.a) > 1 and not _has_affine_rates(frame)
        self._implicit = self.may_straddle and tableau.implicit and not frame.control
        self.unsolved = b.variable("unsolved") if self._implicit else b.f.term(0.0)

    def take(self, reach: Term, may_retry: Term) -> None:
        """Take the step, with its error checked. It is no longer than `reach`."""
        b, f, frame, stages = self._b, self._b.f, self._frame, self._frame.stages
        starts = zip(self.before, self._crossings.touching, strict=True)
        sides = [
            ((before > 0) & ~kind) - ((before < 0) & (~kind | kind.equals(SWITCH)))
            for before, kind in starts
        ]
        goal = f.where(self.flowing, f.minimum(self.limit, stages.now + reach), stages.now)
        b.set(
            ([self.goal, stages.stop], goal),
            (self.sides, [f.where(self.flowing, side, 0.0) for side in sides]),
            (stages.t, stages.now),
        )
        frame.kernels.find_rates()
        if frame.control and self.may_straddle:
            self._leave_zero()
        b.set((self.first, frame.kernels.x), (self.first_rates, frame.kernels.rates))

        def rescue() -> None:
            b.set((self.unsolved, may_retry & b.any(self.armed) & ~b.finite(frame.kernels.x)))
            with b.where(self.unsolved):
                b.set((frame.kernels.x, self.first), (stages.stop, stages.now))

        self._advance(lambda: frame.advance(rescue=rescue if self._implicit else None))

    def probe(self, time: Term) -> None:
        """The states and the crossings at a time in the step, which becomes `stop`."""
        b, frame = self._b, self._frame

        def write() -> None:
            b.set((frame.kernels.x, self.first), (frame.kernels.rates, self.first_rates))
            self._advance(frame.stages.advance)
            self._crossings.find(strict=False)

        with b.all_lanes():
            b.set((frame.stages.stop, time))
            b.call(b.define("probe", write))

    def _leave_zero(self) -> None:
        """Take the first rates from the side to which the states at exactly 0 are going."""
        b, kernels = self._b, self._frame.kernels
        pairs = zip(kernels.x, kernels.rates, strict=True)
        nudges = [b.f.where(self.flowing & ~y, HEAD_START * rate, 0.0) for y, rate in pairs]
        with b.where(b.any(abs(nudge) > 0 for nudge in nudges)):
            b.set((kernels.x, [*map(Term.__add__, kernels.x, nudges)]))
            kernels.find_rates()

    def _advance(self, solver: Callable[[], None]) -> None:
        b, f, stages, x = self._b, self._b.f, self._frame.stages, self._frame.kernels.x
        if not self.may_straddle:
            solver()
            return
        with b.where(self.straight):
            b.set((self._target, stages.stop), (stages.stop, stages.now))
        solver()
        with b.where(self.straight):
            h, starts = self._target - stages.now, zip(self.first, self.first_rates, strict=True)
            line = [f.multiply_add(h, rate, y) for y, rate in starts]
            b.set((x, line), ([stages.stop, stages.t], self._target))
