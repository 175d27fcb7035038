"""One run in progress, on either engine."""

from __future__ import annotations

import threading
import time
import warnings
from collections import ChainMap
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from loopwright.compose.core.parameters import same_structure
from loopwright.compose.errors import (
    DiagramError,
    Kind,
    Message,
    SimulationError,
    TraceRefutedError,
)
from loopwright.compose.interpreter.evaluator import Interpreter, Schedule
from loopwright.compose.interpreter.stepper import Stepper
from loopwright.compose.model.effects import StateWatch
from loopwright.compose.model.equations import BoundCall
from loopwright.compose.results.origin import Origin
from loopwright.compose.results.result import Result
from loopwright.compose.runtime import error_control
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig, Timetable
from loopwright.compose.runtime.faults import BlockFault, OutOfStepsError
from loopwright.compose.runtime.layout import Layout
from loopwright.compose.runtime.noise import Mark, NoiseStreams, stream_key
from loopwright.compose.runtime.recording import Recording
from loopwright.compose.runtime.targets import doubt_about_start, only_starts
from loopwright.compose.runtime.watch import NEVER
from loopwright.compose.simulation.checking import TraceChecks
from loopwright.compose.simulation.effort import Effort
from loopwright.compose.support.arrays import Array

if TYPE_CHECKING:
    from loopwright.compose.compiler.execution import Execution
    from loopwright.compose.compiler.program import Compilation

# Machine code returns to Python about this often, in seconds, so that Ctrl-C is seen.
STRETCH_SECONDS = 0.05
# The steps of a small model's first stretch, before its speed is known.
FIRST_STRETCH = 4096
# The random values drawn for one stretch, which bounds their memory.
MAX_NOISE_VALUES = 2**19
PYTHON_ASKED = Message('engine="python" was asked for', Kind.INTERPRETED)


class Checkpoint(NamedTuple):
    """All that steps change in a run with no resources."""

    step: int
    recorded: int
    memory: Array
    noise: Mark
    events: int


class Run:
    """`step` is the next to take, and `stopped` the block that ended the run early, if any did.

    `clock` is already cut into the parts of `effort`. A run that is a `replay` records no rows. One
    in fixed steps `watches` its error if it has rates, and asking for them again changes nothing.
    A compiled one has a `compilation`, and `checks` if that has traces of the user's code.
    """

    compilation: Compilation

    def __init__(
        self,
        config: RunConfig,
        clock: Clock,
        recording: Recording,
        effort: Effort,
        engine: str,
        seed: int,
        replay: bool = False,
    ) -> None:
        self.config, self.clock, self.recording = config, clock, recording
        self.solver, self.seed = effort.solver, int(seed)
        self.layout = layout = config.cache.layout
        self.step, self.failed = 0, False
        self.stopped: str | None = None
        self.cancelled: threading.Event | None = None
        self.reason = PYTHON_ASKED
        self.checks: TraceChecks | None = None
        self._blocks: ChainMap[str, Any] = ChainMap({}, config.blocks)  # type: ignore[arg-type]
        self._resources: dict[str, Any] = {}
        self._previewed: dict[BoundCall, list[Any]] = {}
        self._recorded = -1
        self._log: list[tuple[float, int]] = []
        self._execution: Execution | None = None
        if engine == "python":
            self.memory = config.memory(clock, 0)
        else:
            self._compile(thorough=not replay)
            if self.compilation.budget and not replay:
                self.checks = TraceChecks(self, self._blocks)
        untraced = [config.model.nodes[path] for path in config.model.find_effects()]
        impure = [node.path for node in untraced if node.effect]
        self.state_watch = StateWatch(untraced, self._blocks) if untraced and not replay else None
        effort.write(self.memory, layout, clock)
        is_fixed = bool(layout.equations.states) and not effort.tolerance
        self.watches = is_fixed and layout.in_rates.isdisjoint([*impure, *config.cache.resourceful])
        if not self.watches:
            self.memory[layout.alarm][2] = np.inf
        self._set_timetable(config)
        self._noise = NoiseStreams(layout, clock, self.seed)
        self._table = None if replay else np.empty((recording.rows, recording.width))
        self._cleanup = ExitStack()
        if config.cache.resourceful:
            self._start_resources()

    @property
    def t(self) -> float:
        return float(self.clock.time(min(self.step, self.clock.steps)))

    @property
    def finished(self) -> bool:
        return self.failed or self.step > self.clock.steps or self.stopped is not None

    def advance(self, stop: int, states: Array | None = None) -> None:
        """Take the steps before `stop`. Compiled, it can keep the `states` at the user's steps.

        From the first step, it may raise `TraceRefutedError`, and must then be made anew.
        """
        model, is_first = self.config.model, self.step == 0
        try:
            if self.checks and self.step < stop and self.stopped is None:
                self.checks.advance(self, stop)
            else:
                self.take(stop, states)
        except TraceRefutedError:
            self.close()
            raise
        except SimulationError as error:
            is_misfit = error.block and isinstance(error.__cause__, DiagramError)
            if is_misfit and model.reconsider(str(error.block)) and is_first:
                raise TraceRefutedError(error.block) from None
            raise
        finally:
            # Between the calls of a stepped run, the caller may change things too.
            if self.state_watch and is_first and stop > self.clock.steps:
                self.state_watch.note_changes()

    def take(self, stop: int, states: Array | None = None) -> None:
        """`advance`, with no checks on the way."""
        longest = max(1, MAX_NOISE_VALUES // self._noise.width) if self._noise.width else 2**40
        stretch = FIRST_STRETCH // (1 + self.layout.size // 1000) + 1
        first, substeps = self.step, self.clock.substeps
        try:
            with np.errstate(all="ignore"):
                while self.step < stop and self.stopped is None:
                    if self.cancelled and self.cancelled.is_set():
                        break
                    began = time.perf_counter()
                    end = min(stop, self.step + min(stretch, longest))
                    noise = self._noise.rows(self.step, end)
                    if self._execution:
                        kept = -(-(self.step - first) // substeps)
                        self._run_compiled(end, noise, None if states is None else states[kept:])
                    else:
                        self._run_python(end, noise)
                    rate = STRETCH_SECONDS / (time.perf_counter() - began + 1e-6)
                    stretch = max(1, int(min(stretch, longest) * min(rate, 64)))
        except BlockFault as fault:
            self.failed = True
            self.close()
            raise self._error(*fault.args) from fault.__cause__
        except OutOfStepsError:
            self.failed = True
            self.close()
            text = Message(f"the run took too many steps by t = {self.t:g}.", Kind.OUT_OF_STEPS)
            raise SimulationError(text, None, self.t) from None

    @property
    def step_cost(self) -> int:
        """About the operations in a compiled step."""
        return self._execution.program.cost if self._execution else 0

    def checkpoint(self) -> Checkpoint:
        memory, noise = self.memory.copy(), self._noise.mark()
        return Checkpoint(self.step, self._recorded, memory, noise, len(self._log))

    def restore(self, saved: Checkpoint) -> None:
        self.step, self._recorded, self.memory[:] = saved.step, saved.recorded, saved.memory
        self.stopped = None
        self._noise.go_back(saved.noise)
        del self._log[saved.events :]

    def recompile(self) -> None:
        """Go on from this instant with the machine code of the user's code as it is now."""
        assert self._execution is not None
        layout, old, log = self.layout, self.memory, self._log
        buffers = old[layout.size + self._execution.program.scratch :]
        self._compile()
        new, start = self.memory, layout.size + self._execution.program.scratch
        new[: layout.size], new[start:] = old[: layout.size], buffers
        for name in layout.delays:
            layout.read(new, f"{name}:buffer")[0] += len(new) - len(old)
        self._log += log
        for name in ("interpreter", "_stepper"):
            vars(self).pop(name, None)

    def set(self, params: Mapping[str, Any]) -> None:
        before, layout = self.config, self.layout
        touched = RunConfig(before.model, params)
        earlier = {n: v for n, v in before.params.items() if n not in touched.params}
        config = RunConfig(before.model, {**earlier, **touched.params})
        fixed = self._execution.program.lowering.methods.frozen if self._execution else ()
        if (
            config.model is not before.model
            or any(path in fixed for path in touched.changed)
            or not same_structure([*config.delays()], [*before.delays()], tunable=False)
        ):
            raise DiagramError(
                f"{', '.join(params)} cannot change during a run, as the diagram's structure "
                "depends on it. Pass it in params= instead."
            )
        for name in touched.params:
            if (path := touched.owner_of(name)) in touched.changed:
                _refuse_start(before, path, name)
        # An input with no wire and no value of its own follows its default, which a field may give.
        defaults = {
            name: value
            for path, block in touched.changed.items()
            if path in config.cache.with_free_inputs
            for name, value in layout.equations.initial_of(path, block).items()
            if name in layout.free_inputs and name not in config.values
        }
        config.values = defaults | touched.values
        memory = self.memory[: layout.size].copy()
        config.write(memory, initial=False)
        if any(path in config.cache.jumping for path in touched.changed):
            self._set_timetable(config)
        self.memory[: layout.size], self.config = memory, config
        if touched.changed:
            self._blocks.update(config.changed)
            self.interpreter.blocks_changed()
        # What `read` previewed is out of date. A resource cannot take its tick again.
        stale = {*touched.changed, *(name.rpartition(".")[0] for name in touched.values)}
        for bound in list(self._previewed):
            if bound.call.path in stale and not config.model.nodes[bound.call.path].resources:
                del self._previewed[bound]

    def read(self, name: str) -> Any:
        source = self.config.model.source(name)
        step = min(self.step, self.clock.steps)
        pending = step == self.step and self.stopped is None
        if self._noise.width and not self.failed and pending:
            self.memory[self.layout.noise] = self._noise.rows(step, step)[0]
        self.interpreter.load()
        try:
            with np.errstate(all="ignore"):
                due = step if pending else None
                values = self.interpreter.settle(self.t, self._middle(step), due, preview=True)
        except BlockFault as fault:
            raise self._error(*fault.args) from fault.__cause__
        return values[source].copy()

    def result(self) -> Result:
        """The rows recorded so far."""
        recording, table = self.recording, self._table
        complete = self._recorded == self.clock.steps
        rows = recording.rows if complete else self._recorded // recording.every + 1
        times = recording.times(rows)
        most_parts = self.memory[self.layout.control.start + error_control.MOST_PARTS]
        if table is None:
            times, table = times[:0], np.empty((0, recording.width))
        elif self.stopped is not None and not complete and self._recorded % recording.every:
            times = np.append(times, self.t)
        return Result(
            times,
            recording.signals(table[: len(times)]),
            recording.types,
            engine="compiled" if self._execution else "python",
            engine_reason=self.reason,
            seed=self.seed,
            events=listed_events(self.layout, self._log),
            substeps=max(self.clock.substeps, int(most_parts)),
            stopped=self.stopped,
            origin=Origin(self.config.model, self.config.blocks),
        )

    def rows(self) -> Array:
        """The whole table, with NaN in the rows that the run has not reached."""
        assert self._table is not None
        self._table[len(self.result().t) :] = np.nan
        return self._table

    def close(self) -> None:
        self._cleanup.close()

    @cached_property
    def interpreter(self) -> Interpreter:
        schedule = Schedule.of(self.config.cache)
        return Interpreter(
            self.layout,
            schedule,
            self.memory,
            self._blocks,
            self.clock,
            self._resources,
            self._previewed,
        )

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self.interpreter, self.solver, self.clock.dt, self._log, self._jump_after)

    def _compile(self, thorough: bool = True) -> None:
        from loopwright.compose.compiler.execution import Execution, PythonSide
        from loopwright.compose.compiler.program import Compilation
        from loopwright.compose.compiler.step.loop import Variant

        self.compilation = compilation = Compilation.of(self.config, thorough)
        program = compilation.program(self.clock, self.recording.key, Variant(self.solver))
        self.reason = compilation.reason
        self.memory = self.config.memory(self.clock, program.scratch)
        python = PythonSide(self._blocks, self._resources, self._previewed)
        self._execution = Execution(program, self.memory, self.clock, python)
        self._log = self._execution.logs[0]

    def _set_timetable(self, config: RunConfig) -> None:
        timetable = config.timetable(self.clock)
        self.timetable = (
            timetable if self.watches else Timetable(timetable.jumps, np.array([NEVER]))
        )

    def _start_resources(self) -> None:
        with ExitStack() as started:
            for path in self.config.cache.resourceful:
                seed = int(stream_key(self.seed, path).generate_state(1)[0] >> 1)
                block: Any = self._blocks[path]
                try:
                    resource = started.enter_context(block.start(seed))
                except ImportError:
                    raise
                except Exception as error:
                    raise self._error(path, f"it could not start: {error}") from error
                names = self.config.model.nodes[path].resources
                self._resources |= {f"{path}.{name}": resource for name in names}
            self._cleanup = started.pop_all()

    def _error(self, path: str, reason: str) -> SimulationError:
        message = f"{path} stopped the run at t = {self.t:g}: {reason.rstrip('.')}."
        return SimulationError(message, path, self.t, self.result())

    def _middle(self, step: int) -> float:
        """The middle of the first sub-step after an instant."""
        start = self.clock.time(step)
        return 0.5 * (start + min(self._jump_after(start), self.clock.time(step + 1)))

    def _jump_after(self, t: float) -> float:
        jumps = self.timetable.jumps
        return float(jumps[jumps.searchsorted(t, side="right")])

    def _record(self, step: int) -> None:
        if self._table is not None:
            values, row = self.interpreter.values, self._table[-(-step // self.recording.every)]
            for source, where in self.recording.sources.items():
                value = values[source]
                row[where] = value if value.ndim < 2 else value.ravel()

    def _run_python(self, end: int, noise: Array) -> None:
        interpreter, every, clock = self.interpreter, self.recording.every, self.clock
        first, stepper, jump = self.step, self._stepper, -np.inf
        stop, checks = clock.time(first), self.timetable.checks
        check = int(checks.searchsorted(first))
        methods, delays = self.layout.equations.methods, self.layout.delays
        requires, remembers = "require" in methods, "update" in methods or delays
        interpreter.load()
        for step in range(first, end):
            start, stop = stop, clock.time(step + 1)
            if jump <= start:
                jump = self._jump_after(start)
            if noise.size:
                self.memory[self.layout.noise] = noise[step - first]
                interpreter.load()
            interpreter.settle(start, 0.5 * (start + min(jump, stop)), step)
            interpreter.check_outputs()
            if step % every == 0 or step == clock.steps:
                self._record(step)
            self._recorded = step
            if requires and self._stops():
                return
            if step < clock.steps:
                settled = not (remembers and interpreter.update(step))
                stepper.step = step
                if stepper.control and step % clock.substeps == 0:
                    stepper.control.restart_count()
                if step == checks[check]:
                    check += 1
                    stepper.counts = checks[check] - step
                middle = stepper.integrate(start, stop, jump, settled)
                if delays:
                    interpreter.finish_step(step, stop, middle)
            self.step = step + 1

    def _stops(self) -> bool:
        """Check the requirements at a settled instant. One that ends the run gets a last row."""
        self.stopped = self.interpreter.check_requirements(self.step)
        if self.stopped is not None:
            self._record(self.step)
        return self.stopped is not None

    def _run_compiled(self, end: int, noise: Array, states: Array | None) -> None:
        from loopwright.compose.compiler.step.frame import Status
        from loopwright.compose.simulation.explanation import explain

        execution, every = self._execution, self.recording.every
        assert execution is not None
        cursor = self.step and self.timetable.jumps.searchsorted(self.t, side="right")
        self.memory[execution.program.cursor] = cursor
        rows = None if self._table is None else self._table[-(-self.step // every) :]
        status = execution.run(range(self.step, end), self.timetable, noise, rows, every, states)
        self.step = execution.get("step")
        unrecorded = execution.get("settled") <= self.step
        self._recorded = self.step - unrecorded
        if status == Status.DONE:
            return
        if self.checks and isinstance(execution.raised, BlockFault | None):
            self._check_failure(status == Status.STEP)
        if execution.raised is not None:
            raise execution.raised
        if status == Status.OUT_OF_STEPS:
            raise OutOfStepsError
        self.interpreter.load()
        if status in (Status.OUTPUT, Status.REQUIRE):
            self.interpreter.settle(self.t, self._middle(self.step), None)
            self.interpreter.check_outputs()
            if self._stops():
                return
        raise explain(status, execution, self.interpreter, self._stepper, self.step)

    def _check_failure(self, within_step: bool) -> None:
        """A false trace may be what stopped the machine code."""
        assert self.checks and self._execution
        x, failed = self.layout.x, self.memory[self.layout.x].copy()
        if within_step:
            self.memory[x] = self.memory[self._execution.program.start]
        self.checks.check(self)
        self.memory[x] = failed


def _refuse_start(config: RunConfig, path: str, name: str) -> None:
    """Setting a field that only starts a state would do nothing, once the run has begun."""
    if config.cache.target(name).field and only_starts(config.model, name):
        node = config.model.nodes[path]
        states = ", ".join(f"{path}.{state}" for state in node.states | node.sampled)
        raise DiagramError(f"{name} is only where a run starts. Set the state: {states}.")
    if doubt := doubt_about_start(config.model, name):
        warnings.warn(f"{doubt}. If so, this has no effect. Set the state instead.", stacklevel=4)


def listed_events(layout: Layout, log: list[tuple[float, int]]) -> list[tuple[float, str]]:
    """Each event as its time and its label, once however many elements fired."""
    labels = [crossing.label for crossing in layout.crossings]
    found = dict.fromkeys([(time, labels[index]) for time, index in log])
    return [(time, label) for time, label in found if label is not None]
