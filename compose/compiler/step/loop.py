"""The time loop, written once against the IR for every back end."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder
from loopwright.compose.compiler.ir import Index
from loopwright.compose.compiler.lowering import Lowering
from loopwright.compose.compiler.step.events import EventWriter
from loopwright.compose.compiler.step.frame import Frame, Status
from loopwright.compose.compiler.step.kernels import PART, STEP, TICK
from loopwright.compose.runtime.layout import DENOMINATOR, NUMERATOR, T_MID
from loopwright.compose.tracing.graph.terms import Term

# The counters that the caller sets, beside those of `kernels`. The step to stop before:
UNTIL = Index.of("until")
# The run's last step.
LAST = Index.of("last")
# The steps between recorded rows.
EVERY = Index.of("every")
# The step of the next row.
ROW_STEP = Index.of("row_step")
# The next place in the array of rows.
NEXT_ROW = Index.of("next_row")
# The next place in the array of noise.
NEXT_NOISE = Index.of("next_noise")
# The next place in the array of states, or -1 if none are kept.
NEXT_STATE = Index.of("next_state")
# The steps that each step of the user's `dt` is cut into.
SUBSTEPS = Index.of("substeps")
# The place of the next row is fetched during the step, or its stores would hold up the solver's.
# Narrower rows do not stall, and wider ones would push the states out of the cache.
PREFETCHED_WIDTHS = range(24, 1000)


class Variant(NamedTuple):
    """What a program is built for.

    It may watch its own error (`watches`), list its events (`logs`), and be `differentiable` in
    reverse mode. Without `jumps`, no step is ever split.
    """

    solver: str
    lanes: int = 1
    watches: bool = True
    logs: bool = True
    differentiable: bool = False
    jumps: bool = True


class StepWriter:
    """Writes `module`. Its function `run` takes the steps from `step` up to `until`.

    `cursor` is the place in the array of jumps of the next one, which the caller sets.
    `row` has the recorded values after `settle`.
    """

    def __init__(
        self,
        lowering: Lowering,
        periods: Mapping[str, int],
        recorded: Iterable[str],
        variant: Variant,
    ) -> None:
        base = lowering.module
        self.module = replace(
            base,
            lanes=variant.lanes,
            functions={},
            regions=[*base.regions],
            entries=[],
            inlined=set(),
        )
        self.b = b = IRBuilder(self.module)
        options = variant.solver, variant.differentiable, variant.logs, variant.watches
        self.frame = frame = Frame(b, lowering, periods, *options)
        self._layout, self._recorded = lowering.layout, recorded
        self._kernels, self._stages = frame.kernels, frame.stages
        self._jumps = variant.jumps

        self.cursor = b.variable("cursor")
        # The time of the next jump, the end of this step, and whether a sub-step remains.
        self._jump, self._end, self._more = map(b.variable, ("jump", "end", "more"))
        self.events = EventWriter(frame) if self._layout.crossings else None
        self._needs_rates = self._stages.tableau.starts_with_rates and not self.events
        self._instant_gives_rates = self._needs_rates and self._kernels.instant_can_give_rates()
        self.row: list[Term] = []

    def write_run(self) -> None:
        b = self.b
        b.define("prepare", self.prepare)
        self.module.entries.append(b.define("run", self._run))

    def _run(self) -> None:
        b, noise = self.b, self.b.slots(self._layout.noise)
        b.call("prepare")
        with b.as_long_as(UNTIL - STEP):
            if noise:
                b.set((noise, [b.item(ir.NOISE, NEXT_NOISE + i) for i in range(len(noise))]))
                b.set_counter("next_noise", NEXT_NOISE + len(noise))
            self.settle()
            self._record()
            b.set_counter("settled", STEP + 1)
            self.require()
            with b.when(LAST - STEP):
                self.update()
                self.integrate()
            self.count_step()

    def count_step(self) -> None:
        b = self.b
        b.set_counter("step", STEP + 1)
        b.set_counter("part", PART + 1)
        with b.when(PART + 1 - SUBSTEPS):
            b.set_counter("part", 0)
            b.set_counter("tick", TICK + 1)

    def prepare(self) -> None:
        """Once, before any steps. What depends only on parameters is later moved here."""
        self.b.set((self._end, self._time(STEP)))
        self._find_jump(passed=False)

    def settle(self) -> None:
        """The outputs at the instant."""
        b, stages = self.b, self._stages
        b.set(([stages.now, stages.t], self._end), (self._end, self._time(STEP + 1)))
        self._choose_stop()
        self.row = self._kernels.instant(self._recorded, self._instant_gives_rates)
        self.frame.fail(~self._kernels.finite, Status.OUTPUT)

    def require(self) -> None:
        if self._layout.equations.of("require"):
            self._kernels.require()
            self.frame.fail(~self._kernels.satisfied, Status.REQUIRE)

    def update(self) -> None:
        self._kernels.keep_delayed(end=False)
        self._kernels.update(lambda condition: self.frame.fail(condition, Status.UPDATE))

    def integrate(self) -> None:
        """To the next instant, in sub-steps from jump to jump."""
        b, stages = self.b, self._stages
        if self._needs_rates and not self._instant_gives_rates:
            stages.begin()
        if self.frame.control:
            with b.when(Index(1) - PART):
                self.frame.control.restart_count()
        if self._jumps:
            self._split()
        else:
            self._substep(b.f.term(1.0))
        self._kernels.keep_delayed(end=True)

    def _substep(self, wanted: Term) -> None:
        if self.events:
            self.events.integrate(wanted)
        else:
            self.frame.advance()
        if self._layout.equations.of("constrain"):
            with self.b.where(wanted):
                self.frame.constrain()

    def _split(self) -> None:
        b, stages, more = self.b, self._stages, self._more
        b.set((more, 1.0))
        with b.as_long_as(more):
            self._substep(more)
            b.set((more, stages.stop < self._end))
            with b.when(more):
                b.set((stages.now, stages.stop))
                at_jump = more
                if self.frame.control:
                    at_jump = more & (stages.now >= self._jump)
                    b.set((stages.stop, b.f.minimum(self._jump, self._end)))
                with b.where(at_jump):
                    self._find_jump(passed=True)
                    self._choose_stop()
                if self._needs_rates:
                    stages.begin()

    def _find_jump(self, passed: bool) -> None:
        """The next jump: at the start, or when one has just been `passed`."""
        cursor = self.cursor + passed
        self.b.set((self.cursor, cursor), (self._jump, self.b.f.jump(cursor)))

    def _time(self, step: Index) -> Term:
        return self.b.count(step) * self.b.f.load(NUMERATOR) / self.b.f.load(DENOMINATOR)

    def _choose_stop(self) -> None:
        b, stages = self.b, self._stages
        stop = b.f.where((self._jump < self._end) if self._jumps else 0.0, self._jump, self._end)
        b.set((stages.stop, stop), (b.f.load(T_MID), (stages.now + stop) * 0.5))

    def _record(self) -> None:
        b = self.b
        with b.when(STEP + 1 - ROW_STEP):
            b.set(([b.item(ir.ROWS, NEXT_ROW + i) for i in range(len(self.row))], self.row))
            b.set_counter("next_row", NEXT_ROW + len(self.row))
            if b.module.lanes == 1 and len(self.row) in PREFETCHED_WIDTHS:
                b.add(ir.Prefetch(ir.ROWS, NEXT_ROW, len(self.row)))
            b.set_counter("row_step", ROW_STEP + EVERY)
            with b.when(ROW_STEP - LAST):
                b.set_counter("row_step", LAST)
        if (self.frame.watch or self.frame.control) and b.module.lanes == 1:
            with b.when(NEXT_STATE + 1), b.when(Index(1) - PART):
                x = self._kernels.x
                b.set(([b.item(ir.STATES, NEXT_STATE + i) for i in range(len(x))], x))
                b.set_counter("next_state", NEXT_STATE + len(x))
