"""A step that meets a local tolerance as IR, by the rules in `runtime/error_control.py`."""

from __future__ import annotations

import math

from loopwright.compose.compiler.builder import IRBuilder, Terms
from loopwright.compose.compiler.step.kernels import Kernels
from loopwright.compose.compiler.step.stages import Stages
from loopwright.compose.runtime import error_control as rules
from loopwright.compose.runtime.layout import DT, Layout
from loopwright.compose.runtime.watch import alarm_signs
from loopwright.compose.tracing.graph.terms import Term


class ErrorControl:
    """Each lane chooses its own steps, and takes none once it has `failed`."""

    def __init__(
        self, b: IRBuilder, layout: Layout, stages: Stages, kernels: Kernels, failed: Term
    ) -> None:
        self._b, self._stages, self._kernels, self._failed = b, stages, kernels, failed
        self._slots = b.slots(layout.control)
        self._is_constrained = bool(layout.equations.of("constrain"))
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
            (self.trying, 1.0),
        )
        inherited = self._inherited_rounding()
        b.set((self.trying, (stages.stop > now) & ~self._failed))
        with b.repeat(self.trying):
            resolution = rules.SHORTEST * (now + rules.EARLIEST * f.load(DT))
            b.set(
                (shortest, f.where(slots[rules.SPARE] < 1, rules.COARSE * f.load(DT), resolution))
            )
            parts = f.ceil((goal - now) / f.maximum(slots[rules.PROPOSED], shortest) - 1e-9)
            b.set((stages.stop, f.where(parts > 1, now + (goal - now) / parts, goal)))
            most = rules.ROUNDING * b.fold("maximum", map(abs, stages.start))
            floors = [
                f.minimum((stages.stop - now) * rate, most) + rules.TINY for rate in inherited
            ]
            b.set((stages.floors, floors), (stages.tolerance, slots[rules.TOLERANCE]))
            # Lanes that are done take their step again.
            with b.all_lanes():
                b.set((x, stages.start), (rates, first_rates))
                stages.advance()
                if self._is_constrained:
                    self._add_held_back(first_rates)
            self._judge(growth, is_shortest=slots[rules.PROPOSED] <= shortest)
            with b.where(~self.trying):
                b.set((carried, stages.sliding))
        b.set((stages.t, stages.stop))

    def _inherited_rounding(self) -> Terms:
        """How far the rounding of the states moves each rate. The states stay as they are."""
        b, kernels, start = self._b, self._kernels, self._stages.start
        x, nudges = kernels.x, 1 + rules.NUDGE * alarm_signs(len(kernels.x))
        inherited = b.vector("inherited", len(x))
        b.set((inherited, kernels.rates), (x, [*map(Term.__mul__, start, nudges.tolist())]))
        kernels.find_rates()
        changes = [abs(new - old) for new, old in zip(kernels.rates, inherited, strict=True)]
        scaled = [
            b.f.where(d < math.inf, d * (rules.INHERITED / rules.NUDGE), 0.0) for d in changes
        ]
        b.set((inherited, scaled), (x, start))
        return inherited

    def _add_held_back(self, first_rates: Terms) -> None:
        """Add to the errors what `constrain` would have held back before a rate turned round."""
        b, f, stages, kernels = self._b, self._b.f, self._stages, self._kernels
        x, h, end = kernels.x, stages.stop - stages.now, b.vector("attempt_end", len(kernels.x))
        kernels.find_rates()
        ways = [
            f.where(first * last < 0, h * first * first / (2 * abs(first - last)), 0.0)
            for first, last in zip(first_rates, kernels.rates, strict=True)
        ]
        turned = b.vector("turned", len(x))
        tangent = [y + h * rate for y, rate in zip(stages.start, first_rates, strict=True)]
        b.set((turned, ways), (end, x), (x, tangent))
        for state, held in zip(*kernels.constrained(), strict=True):
            index = b.slot_of(state) - b.slot_of(x[0])
            way, error = f.minimum(abs(held - state), turned[index]), stages.errors[index]
            b.set((error, abs(error) + f.where(way < math.inf, way, 0.0)))
        b.set((x, end))

    def _judge(self, growth: Term, is_shortest: Term) -> None:
        """Accept or reject the step just tried, and propose the next."""
        b, f, stages, slots = self._b, self._b.f, self._stages, self._slots
        x, error, taken = self._kernels.x, b.variable("error"), stages.stop - stages.now
        sizes = [f.maximum(abs(old), abs(new)) for old, new in zip(stages.start, x, strict=True)]
        largest, pace = b.fold("maximum", sizes), f.load(DT) / taken
        motions = (
            f.where((f.sign(old) * f.sign(new) >= 0), (abs(new) - abs(old)) * pace, 0.0)
            for old, new in zip(stages.start, x, strict=True)
        )
        least = (rules.MOTION_SHARE * f.minimum(motion, largest) for motion in motions)
        allowed = stages.allowed([*map(f.maximum, sizes, least)])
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
