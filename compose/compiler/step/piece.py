"""One step of the solver between events as IR, which can be taken again to any time inside it."""

from __future__ import annotations

from collections.abc import Callable

from loopwright.compose.compiler.step.crossings import Crossings
from loopwright.compose.compiler.step.frame import Frame
from loopwright.compose.tracing.graph.terms import Term


class Piece:
    """The lanes that are `flowing` go from `now` toward the sub-step's `limit`, and others stay.

    At its start it has the states `first`, their `first_rates` and the crossings `before`, of which
    some are `armed`. It aims at `goal`, and goes by Euler's method if it is `straight`. It is
    `unsolved` if the implicit solver found no step, and a shorter one may be tried.
    """

    def __init__(self, frame: Frame, crossings: Crossings) -> None:
        self._frame, self._b, self._crossings = frame, frame.b, crossings
        b, count, states = frame.b, len(crossings.table), len(frame.kernels.x)
        self.before, self.armed = b.vector("before", count), b.vector("armed", count)
        self.first, self.first_rates = b.vector("first", states), b.vector("first_rates", states)
        self.limit, self.goal = b.variable("limit"), b.variable("goal")
        self.flowing, self.straight = b.variable("flowing"), b.variable("straight")
        self._target = b.variable("target")
        tableau = frame.stages.tableau
        self._implicit = bool(states) and tableau.implicit and not frame.control
        self.unsolved = b.variable("unsolved") if self._implicit else b.f.term(0.0)
        # Whether some stage takes the rates from a point that is not the start.
        self.may_straddle = bool(states) and (tableau.implicit or len(tableau.a) > 1)

    def take(self, reach: Term, may_retry: Term) -> None:
        """Take the step, with its error checked. It is no longer than `reach`."""
        b, f, frame, stages = self._b, self._b.f, self._frame, self._frame.stages
        starts = zip(self.before, self._crossings.touching, strict=True)
        goal = f.where(self.flowing, f.minimum(self.limit, stages.now + reach), stages.now)
        b.set(
            ([self.goal, stages.stop], goal),
            (self.armed, [self.flowing & (before > 0) & ~kind for before, kind in starts]),
            (stages.t, stages.now),
        )
        frame.kernels.find_rates()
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
