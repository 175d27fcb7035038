"""A model as machine code, and the cache of what has been compiled."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Mapping, Sequence, Set
from typing import TypeVar, cast

from loopwright.compose.compiler.audit import Audit, Budget
from loopwright.compose.compiler.llvm import machine
from loopwright.compose.compiler.llvm.renderer import LLVMRenderer
from loopwright.compose.compiler.lowering import Lowering
from loopwright.compose.compiler.methods import UserTrace
from loopwright.compose.compiler.passes.activity import Activity
from loopwright.compose.compiler.passes.adjoint import Adjoint
from loopwright.compose.compiler.passes.fission import split_at_slow_functions
from loopwright.compose.compiler.passes.hoisting import Steadiness, hoist
from loopwright.compose.compiler.passes.rolling import roll
from loopwright.compose.compiler.step.loop import StepWriter, Variant
from loopwright.compose.core.block import Block
from loopwright.compose.errors import Kind, Message, NotDifferentiable
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.layout import T
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.collector import collector_paused

# The programs that a diagram keeps, one for each solver, set of recorded signals and so on.
MAX_KEPT_PER_DIAGRAM = 16
# Code that changes under so many runs in a row, none of which ends, is called back.
MAX_RETRACES = 8
# A model's programs all add nodes to its one graph.
LOCK = threading.RLock()


class Program:
    """The machine code of a written `StepWriter`. `scratch` counts its slots past the layout."""

    def __init__(self, lowering: Lowering, step: StepWriter) -> None:
        module, b = step.module, step.b
        hoist(module, Steadiness(module), "prepare")
        if module.lanes > 1:
            split_at_slow_functions(module)
        roll(module)
        renderer = LLVMRenderer(module)
        # The entries point into this object's memory, so it must live as long as they do.
        self._code = machine.machine_code(renderer.text, (*module.entries,), machine.OPTIMISATION)
        self.entries = self._code.entries
        self.counters = renderer.counters
        self.counter_array = ctypes.c_int64 * len(self.counters)
        self.lowering, self.lanes = lowering, module.lanes
        self.scratch = module.size - lowering.layout.size
        # About the operations in a step.
        self.cost = 100 + len(module.graph.nodes)
        # The slots that Python sets, or reads after a failure.
        stages = step.frame.stages
        self.cursor, self.failed = b.slot_of(step.cursor), b.slot_of(step.frame.failed)
        self.now, self.stop = b.slot_of(stages.now), b.slot_of(stages.stop)
        control = step.frame.control
        self.trying = b.slot_of(control.trying) if control else None
        self.start = [*map(b.slot_of, stages.start)]
        self.fired = [*map(b.slot_of, step.events.fired if step.events else ())]


class AdjointProgram(Program):
    """A program that also has the entries `taped` and `reverse`.

    `result` is the slot of the recorded value, `step_size` about the tape of one step, and `offset`
    how far before a slot its adjoint is. `switching` lists the blocks whose rates jump on the way.
    """

    def __init__(self, lowering: Lowering, step: StepWriter, slots: Mapping[str, Set[int]]) -> None:
        b, module = step.b, step.module
        result = b.variable("result")
        with b.collecting() as last:
            b.set((result, step.row[0]))
        module.functions["run"] += last
        activity = Activity(module, "run", result.node)
        for name, own in slots.items():
            paths = [path for node in activity.blockers(own) if (path := lowering.block_of(node))]
            if paths:
                raise NotDifferentiable(
                    f"{name} reaches the cost only through {', '.join(dict.fromkeys(paths))}, "
                    "where a comparison, a sign or a rounding is flat. So the derivative is zero "
                    "or undefined by construction. Use a smooth form there, or let `tune` search."
                )
        every = set().union(*slots.values())
        found = dict.fromkeys(map(lowering.block_of, activity.switches(every)))
        self.switching = [path for path in found if path in lowering.layout.in_rates]
        active = activity.active(every)
        adjoint = Adjoint(b, activity, active, Steadiness(module))
        self.step_size, self.offset = adjoint.size, adjoint.offset
        self.result = b.slot_of(result)
        super().__init__(lowering, step)


SomeProgram = TypeVar("SomeProgram", bound=Program)


def _engine_reason(lowering: Lowering, changed: Sequence[str]) -> Message:
    """What was traced and what was not, for `Result.engine_reason`."""
    callbacks = dict(lowering.reasons)
    frozen = [path for path in lowering.methods.frozen if path not in callbacks]
    recompiles = f"; new parameters for {', '.join(frozen)} compile again" if frozen else ""
    if retraced := [path for path in changed if path not in callbacks]:
        recompiles += f"; {', '.join(retraced)} had changed since its trace, and was traced again"
    if not callbacks:
        return Message(f"every block was traced{recompiles}", Kind.COMPILED)
    called = "; ".join(f"{path} ({why})" for path, why in callbacks.items())
    text = f"called back in Python: {called}{recompiles}"
    return Message(text, Kind.CALLED_BACK, callbacks=callbacks)


class Compilation:
    """A traced model, and its programs. It has a `budget` for checks if it has user code.

    It may take the place of an `earlier` one. `retraces` counts those that changed code has
    refuted since a run last passed its checks.
    """

    def __init__(self, config: RunConfig, earlier: Compilation | None = None) -> None:
        changed = earlier._changed if earlier else []
        self.retraces: int = earlier.retraces + 1 if earlier and changed else 0
        layout = config.cache.layout
        lowering = Lowering(layout, config.blocks)
        if readers := lowering.readers_of_python():
            lowering = Lowering(layout, config.blocks, readers)
        lowering.keep_events()
        self.lowering = lowering
        self._programs: dict[object, Program] = {}
        self.reason = _engine_reason(lowering, changed)
        traces, graph = lowering.methods.user_traces, lowering.graph
        self._audit = Audit(graph, [t for t in traces if t.bound not in lowering.at_events])
        self._resets = {t.bound: Audit(graph, [t]) for t in traces if t.bound in lowering.at_events}
        self.budget = Budget(self._audit.cost) if traces else None
        self.is_opaque = any(trace.is_opaque for trace in traces)
        self.is_refuted = False
        self._changed: list[str] = []

    @staticmethod
    def of(config: RunConfig, thorough: bool = True) -> Compilation:
        """That of the model's code as it is now. Right after a run, it need not be `thorough`."""
        cache = config.cache
        with LOCK:
            found = cache.compilation
            if found is None or not found.holds(config.blocks, thorough):
                found = cache.compilation = Compilation(config, found)
        return found

    def holds(
        self, blocks: Mapping[str, Block], thorough: bool = True, quick: bool = False
    ) -> bool:
        """Whether no check has failed, and tracing again would give the same."""
        with LOCK:
            return not self.is_refuted and self.lowering.methods.still_holds(
                blocks, thorough, quick
            )

    def check(self, memory: Array, blocks: Mapping[str, Block]) -> list[str]:
        """Compare the traces with their methods, at a run's present point and its latest events.

        Gives the blocks that differ. The next compilation traces them again or calls them back.
        """
        failed = self._audit.failures(memory, blocks)
        for bound, audit in self._resets.items():
            flag, read = self.lowering.at_events[bound]
            if memory[flag]:
                memory[flag], then = 0.0, memory.copy()
                then[read] = memory[flag + 1 : flag + 1 + len(read)]
                failed += audit.failures(then, blocks)
        if failed or self.lowering.callbacks:
            with LOCK:
                self._refute(failed, memory[T])
        return list(dict.fromkeys(trace.path for trace in failed))

    def _refute(self, failed: list[UserTrace], t: float) -> None:
        """Settle what is to become of these traces, and add those that a call-back has outdated."""
        lowering = self.lowering
        if lowering.callbacks:
            failed += [trace for trace in lowering.methods.user_traces if not trace.holds(False)]
        for trace in failed:
            self.is_refuted, method = True, trace.bound.call.method
            if not trace.has_moved_on():
                why = f"{trace.refutation()}, as at t = {t:g}"
            elif lowering.callbacks or self.retraces >= MAX_RETRACES:
                why = f"what `{method}` reads had changed by t = {t:g}"
            else:
                self._changed = list(dict.fromkeys([*self._changed, trace.path]))
                continue
            lowering.layout.model.findings.refuted.setdefault(trace.path, why)

    def program(self, clock: Clock, recorded: Sequence[str], variant: Variant) -> Program:
        periods = periods_of(clock)

        def build() -> Program:
            step = StepWriter(self.lowering, periods, recorded, variant)
            step.write_run()
            return Program(self.lowering, step)

        return self.kept((tuple(periods.values()), recorded, variant), build)

    def adjoint(
        self,
        clock: Clock,
        recorded: Sequence[str],
        solver: str,
        lanes: int,
        slots: Mapping[str, Set[int]],
    ) -> AdjointProgram:
        """The program for the gradient of one recorded number, by the slots of some parameters."""
        periods = periods_of(clock)
        variant = Variant(solver, lanes, logs=False, differentiable=True)

        def build() -> AdjointProgram:
            step = StepWriter(self.lowering, periods, recorded, variant)
            step.write_run()
            return AdjointProgram(self.lowering, step, slots)

        wanted = frozenset(map(frozenset, slots.values()))
        return self.kept((tuple(periods.values()), recorded, variant, wanted), build)

    def refuse_call_backs(self) -> None:
        if self.lowering.reasons:
            raise NotDifferentiable(
                f"derivatives cannot pass through what is {self.reason}. Write it so that it can "
                "be traced, or let `tune` search."
            )

    def kept(self, key: object, build: Callable[[], SomeProgram]) -> SomeProgram:
        """The program under this key, built if it is not among the last few."""
        with LOCK:
            found = self._programs.pop(key, None)
            if found is None:
                with collector_paused():
                    found = build()
            self._programs[key] = found
            if len(self._programs) > MAX_KEPT_PER_DIAGRAM:
                del self._programs[next(iter(self._programs))]
        return cast(SomeProgram, found)


def periods_of(clock: Clock) -> Mapping[str, int]:
    """In the user's steps, so that one program serves for any `substeps`."""
    return {path: period // clock.substeps for path, period in clock.periods.items()}
