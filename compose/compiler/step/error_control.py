"""A step that meets a local tolerance as IR, by the rules in `runtime/error_control.py`."""

from __future__ import annotations

import math

from loopwright.compose.compiler.builder import IRBuilder
from loopwright.compose.compiler.step.kernels import Kernels
from loopwright.compose.compiler.step.stages import Stages
from loopwright.compose.runtime import error_control as rules
from loopwright.compose.runtime.layout import DT, Layout
from loopwright.compose.tracing.graph.terms import Term


class ErrorControl:
    """Each lane chooses its own steps, and takes none once it has `failed`."""

    def __init__(
        self, b: IRBuilder, layout: Layout, stages: Stages, kernels: Kernels, failed: Term
    ) -> None:
        self._b, self._stages, self._kernels, self._failed = b, stages, kernels, failed
        self._slots, self._peaks = b.slots(layout.control), b.slots(layout.peaks)
        # While this is set, the points at which the rates are asked for are only trials.
        self.trying = b.variable("trying")

    @property
    def exhausted(self) -> Term:
        return self._slots[rules.TRIES] > self._slots[rules.MAX_TRIES]

    def restart_count(self) -> None:
        """At each of the user's instants."""
        self._b.set((self._slots[rules.PARTS], 0.0))

    def advance(self) -> None:
        """As `Stages.advance`, but it may end early, and then moves `stop` there."""
        self._b.call(self._b.define("controlled_step", self._step))

    def _step(self) -> None:
        b, f, stages, slots = self._b, self._b.f, self._stages, self._slots
        x, rates, now = self._kernels.x, self._kernels.rates, stages.now
        goal, growth, shortest = b.vector("attempt", 3)
        first_rates = b.vector("attempt_rates", len(x))
        # The step that was last accepted may have ended on a jump of the rates.
        carried = b.vector("carried", len(stages.sliding))
        b.set(
            (goal, stages.stop),
            (growth, rules.MAX_GROWTH),
            (stages.start, x),
            (first_rates, [*map(Term.__add__, rates, carried)] or rates),
            (self.trying, (stages.stop > now) & ~self._failed),
        )
        self._scale_errors()
        with b.repeat(self.trying):
            resolution = rules.SHORTEST * (now + rules.EARLIEST * f.load(DT))
            b.set(
                (shortest, f.where(slots[rules.SPARE] < 1, rules.COARSE * f.load(DT), resolution))
            )
            parts = f.ceil((goal - now) / f.maximum(slots[rules.PROPOSED], shortest) - 1e-9)
            b.set((stages.stop, f.where(parts > 1, now + (goal - now) / parts, goal)))
            # Lanes that are done take their step again.
            with b.all_lanes():
                b.set((x, stages.start), (rates, first_rates))
                stages.advance()
            self._judge(growth, is_shortest=slots[rules.PROPOSED] <= shortest)
            with b.where(~self.trying):
                b.set((carried, stages.sliding))
        b.set((stages.t, stages.stop))

    def _scale_errors(self) -> None:
        b, f, tolerance = self._b, self._b.f, self._slots[rules.TOLERANCE]
        sizes = [abs(y) for y in self._kernels.x]
        b.set((self._peaks, [*map(f.maximum, self._peaks, sizes)]))
        rounding = rules.ROUNDING * b.fold("maximum", sizes) + 1e-300
        floors = [tolerance * rules.PEAK_SHARE * peak + rounding for peak in self._peaks]
        b.set((self._stages.floors, floors), (self._stages.tolerance, tolerance))

    def _judge(self, growth: Term, is_shortest: Term) -> None:
        """Accept or reject the step just tried, and propose the next."""
        b, f, stages, slots = self._b, self._b.f, self._stages, self._slots
        x, error, taken = self._kernels.x, b.variable("error"), stages.stop - stages.now
        sizes = [f.maximum(abs(old), abs(new)) for old, new in zip(stages.start, x, strict=True)]
        largest, pace = b.fold("maximum", sizes), f.load(DT) / taken
        motions = (abs(new - old) * pace for old, new in zip(stages.start, x, strict=True))
        least = (rules.MOTION_SHARE * f.minimum(motion, largest) for motion in motions)
        limits = stages.allowed([*map(f.maximum, sizes, least)])
        allowed = [limit + rules.ROUNDING * largest for limit in limits]
        worst = b.fold("maximum", map(f.divide, map(abs, stages.errors), allowed))
        b.set((error, f.where(b.finite(x + stages.errors), worst, math.inf)))

        passes = error <= 1
        accepted = passes | is_shortest
        ideal = rules.SAFETY * f.power(error + 1e-30, -1 / stages.tableau.order)
        proposed = taken * f.minimum(f.maximum(ideal, rules.MAX_SHRINK), growth)
        # A step that the grid cut short says little of a longer one.
        kept = f.where(ideal > rules.MAX_GROWTH, slots[rules.PROPOSED], 0.0)
        earned = f.where(pace * rules.CRAWL < 1, rules.EARNED, -rules.EARNED)
        spare = f.maximum(slots[rules.SPARE] + f.where(passes, earned, -1.0), 0.0)
        parts = slots[rules.PARTS] + accepted
        b.set(
            (slots[rules.PROPOSED], f.maximum(proposed, kept)),
            (slots[rules.SPARE], spare + accepted * taken / f.load(DT)),
            (slots[rules.TRIES], slots[rules.TRIES] + 1),
            (slots[rules.FORCED], slots[rules.FORCED] + (~passes & (slots[rules.SPARE] < 1))),
            (slots[rules.PARTS], parts),
            (slots[rules.MOST_PARTS], f.maximum(slots[rules.MOST_PARTS], parts)),
            (growth, 1.0),
            (self.trying, ~accepted),
        )
