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
    def __init__(self, b: IRBuilder, layout: Layout, stages: Stages, x: Terms) -> None:
        self._b, self._stages, self._x = b, stages, x
        self._kept, self._weights = b.slots(layout.watch), b.slots(layout.weights)
        self._sum, self._change, self._rung = b.slots(layout.alarm)
        self._odd, self._counts = b.variable("odd"), b.variable("counts")

    def after_a_step(self, require_finite: Callable[[], None]) -> None:
        """Check the step from `start` if that is due. A state that is not finite rings too."""
        b, odd, counts = self._b, self._odd, self._counts
        total = b.dot(zip(self._weights, self._x, strict=True))
        change = total - self._sum
        with b.passive(), b.all_lanes():
            b.set(
                (self._sum, total),
                (self._change, change),
                (odd, ~(abs(change - self._change) <= ALARM)),
            )
            with b.when(odd):
                require_finite()
            with b.when(STEP + 1 - ir.IntegerItem(ir.CHECKS, NEXT_CHECK)):
                b.set_counter("next_check", NEXT_CHECK + 1)
                b.set(
                    (counts, b.count(Index.of(ir.IntegerItem(ir.CHECKS, NEXT_CHECK)) - STEP)),
                    (odd, 0.0),
                )
                b.call(b.define("watch", self._check))
            rings = odd & (self._rung < FREE_ALARMS + b.count(STEP) * (1 / STEPS_FOR_AN_ALARM))
            with b.when(odd), b.when(rings):
                b.set((counts, rings), (self._rung, self._rung + rings))
                b.call(b.define("watch", self._check))

    def _check(self) -> None:
        b, f, stages, x = self._b, self._b.f, self._stages, self._x
        first, whole, gaps = (b.vector(name, len(x)) for name in ("checked", "whole", "gaps"))
        now, stop, step, floor = b.vector("checked_times", 4)
        b.set((first, stages.start), (whole, x), (now, stages.now), (stop, stages.stop))
        b.set((x, first), (step, b.count(STEP)))
        middle = now + (stop - now) * CUT
        for start, end in ((now, middle), (middle, stop)):
            b.set((stages.now, start), (stages.stop, end))
            stages.begin()
            stages.advance()
        bound, worst, when, low, high = (
            self._kept[i * len(x) : (i + 1) * len(x)] for i in range(5)
        )
        b.set(
            (gaps, [f.where(self._counts, abs(a - y), 0.0) for a, y in zip(whole, x, strict=True)])
        )
        b.set((bound, [s + self._counts * gap for s, gap in zip(bound, gaps, strict=True)]))
        b.set((when, [f.where(g > w, step, k) for g, w, k in zip(gaps, worst, when, strict=True)]))
        b.set((worst, [f.where(gap > w, gap, w) for gap, w in zip(gaps, worst, strict=True)]))
        for values in (first, x):
            b.set((low, [f.where(y < s, y, s) for s, y in zip(low, values, strict=True)]))
            b.set((high, [f.where(y > s, y, s) for s, y in zip(high, values, strict=True)]))
        b.set((x, whole), (stages.start, first), (stages.now, now))
        b.set((gaps, [top - bottom for top, bottom in zip(high, low, strict=True)]))
        b.set((floor, ALARM_FLOOR / len(x) * b.total(gaps) + 1e-100))
        ranges = [span + floor + SIZE_FLOOR * abs(y) for span, y in zip(gaps, x, strict=True)]
        b.set((self._weights, [*map(f.divide, alarm_signs(len(x)).tolist(), ranges)]))
        total, before = (b.dot(zip(self._weights, values, strict=True)) for values in (x, first))
        b.set((self._sum, total), (self._change, total - before))
