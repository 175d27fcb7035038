"""A run's watch on its own error as IR, by the rules in `runtime/watch.py`."""

from __future__ import annotations

from collections.abc import Callable

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder, Terms
from loopwright.compose.compiler.ir import Index
from loopwright.compose.compiler.step.kernels import STEP
from loopwright.compose.compiler.step.stages import Stages
from loopwright.compose.runtime.layout import Layout
from loopwright.compose.runtime.watch import (
    ALARM,
    ALARM_FLOOR,
    CUT,
    FREE_ALARMS,
    SIZE_FLOOR,
    STEPS_FOR_AN_ALARM,
    alarm_signs,
)

# The next place in the list of steps to check.
NEXT_CHECK = Index.of("next_check")


class Watch:
    """Writes the check that follows a solver's step."""

    def __init__(self, b: IRBuilder, layout: Layout, stages: Stages, x: Terms) -> None:
        self._b, self._stages, self._x = b, stages, x
        self._kept, self._weights = b.slots(layout.watch), b.slots(layout.weights)
        self._sum, self._change, self._alarms = b.slots(layout.alarm)
        self._alarmed, self._counts = b.variable("odd"), b.variable("counts")

    def after_a_step(self, require_finite: Callable[[], None]) -> None:
        """Check the step from `start` if that is due. Step doubling estimates its error."""
        b, alarmed, counts = self._b, self._alarmed, self._counts
        total = b.dot(zip(self._weights, self._x, strict=True))
        change = total - self._sum
        next_checked = Index.of(ir.IntegerItem(ir.CHECKS, NEXT_CHECK))
        with b.passive(), b.all_lanes():
            b.set(
                (self._sum, total),
                (self._change, change),
                (alarmed, ~(abs(change - self._change) <= ALARM)),
            )
            # A state that is not finite always sets off the alarm, so no other step needs the test.
            with b.when(alarmed):
                require_finite()
            with b.when(STEP + 1 - next_checked):
                b.set_counter("next_check", NEXT_CHECK + 1)
                b.set((counts, b.count(next_checked - STEP)), (alarmed, 0.0))
                b.call(b.define("watch", self._check))
            allowed = FREE_ALARMS + b.count(STEP) * (1 / STEPS_FOR_AN_ALARM)
            rings = alarmed & (self._alarms < allowed)
            with b.when(alarmed), b.when(rings):
                b.set((counts, rings), (self._alarms, self._alarms + rings))
                b.call(b.define("watch", self._check))

    def _check(self) -> None:
        b, f, stages, x = self._b, self._b.f, self._stages, self._x
        first, whole, errors = (b.vector(name, len(x)) for name in ("checked", "whole", "gaps"))
        now, stop, step, floor = b.vector("checked_times", 4)
        b.set((first, stages.start), (whole, x), (now, stages.now), (stop, stages.stop))
        b.set((x, first), (step, b.count(STEP)))
        middle = now + (stop - now) * CUT
        for start, end in ((now, middle), (middle, stop)):
            b.set((stages.now, start), (stages.stop, end))
            stages.begin()
            stages.advance()
        n = len(x)
        bound, worst, when, low, high = (self._kept[i * n : (i + 1) * n] for i in range(5))
        pairs = zip(whole, x, strict=True)
        b.set((errors, [f.where(self._counts, abs(a - y), 0.0) for a, y in pairs]))
        b.set((bound, [s + self._counts * e for s, e in zip(bound, errors, strict=True)]))
        b.set(
            (when, [f.where(e > w, step, k) for e, w, k in zip(errors, worst, when, strict=True)])
        )
        b.set((worst, [f.where(e > w, e, w) for e, w in zip(errors, worst, strict=True)]))
        for values in (first, x):
            b.set((low, [f.where(y < s, y, s) for s, y in zip(low, values, strict=True)]))
            b.set((high, [f.where(y > s, y, s) for s, y in zip(high, values, strict=True)]))
        b.set((x, whole), (stages.start, first), (stages.now, now))
        spans = errors  # the same slots, which are free again
        b.set((spans, [top - bottom for top, bottom in zip(high, low, strict=True)]))
        b.set((floor, ALARM_FLOOR / len(x) * b.total(spans) + 1e-100))
        ranges = [span + floor + SIZE_FLOOR * abs(y) for span, y in zip(spans, x, strict=True)]
        b.set((self._weights, [*map(f.divide, alarm_signs(len(x)).tolist(), ranges)]))
        total, before = (b.dot(zip(self._weights, values, strict=True)) for values in (x, first))
        b.set((self._sum, total), (self._change, total - before))
