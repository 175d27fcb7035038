"""Running the members of a batch in this process, in vector lanes where they allow it."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import (
    DiagramError,
    Kind,
    Message,
    SimulationError,
    TraceRefutedError,
)
from loopwright.compose.model.effects import warn_of_calls
from loopwright.compose.results.batch import BatchResult
from loopwright.compose.results.origin import Origin
from loopwright.compose.runtime import error_control
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.simulation.accuracy import (
    add_warnings,
    chatter,
    is_suspect,
    suspect,
    too_long,
)
from loopwright.compose.simulation.checking import LaneChecks, batch_stops
from loopwright.compose.simulation.effort import Attempt, Effort
from loopwright.compose.simulation.lanes import LANES, MIN_FOR_LANES, Lanes
from loopwright.compose.simulation.member_slots import MemberSlots, member_slots
from loopwright.compose.simulation.replay import Replay
from loopwright.compose.simulation.run import PYTHON_ASKED, Run, listed_events
from loopwright.compose.simulation.tolerance import MAX_PARTS, Refinement
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.workers import cores, run_in_threads

# Between stretches of about this many operations, some 20 ms, a cancelled batch stops.
STRETCH_WORK = 40_000_000
# A random value counts as this many of them, which bounds the memory of a stretch's noise.
NOISE_WORK = 10
# The rows of a group of lanes pass through a buffer of this many values, which fits in the cache.
MAX_BUFFERED_VALUES = 2**17
# With more states, the implicit solver's matrix for all lanes no longer fits in the cache.
MAX_IMPLICIT_STATES = 128


@dataclass(frozen=True)
class Job:
    """The arguments of `simulate_batch`, in a form that can be split and sent elsewhere."""

    diagram: Diagram
    settings: RunSettings
    record: Sequence[str] | None
    seeds: Sequence[int]
    # A value for each member, and values that all members have.
    params: Mapping[str, Any]
    shared: Mapping[str, Any] = field(default_factory=dict)
    # The most even parts of a step with which `rtol` is tried.
    max_parts: int = MAX_PARTS

    def part(self, where: slice) -> Job:
        params = {name: values[where] for name, values in self.params.items()}
        return replace(self, seeds=self.seeds[where], params=params)

    def params_of(self, member: int) -> dict[str, Any]:
        return {**self.shared, **{name: values[member] for name, values in self.params.items()}}


@dataclass
class Notes:
    """What is kept of members beside their rows, each by member."""

    failures: dict[int, SimulationError] = field(default_factory=dict)
    events: dict[int, list[tuple[float, str]]] = field(default_factory=dict)
    warnings: dict[int, list[str]] = field(default_factory=dict)
    stopped: dict[int, str] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)
    # Under `rtol`, the most parts that any step took.
    parts: dict[int, int] = field(default_factory=dict)

    def forget(self, member: int) -> None:
        for found in vars(self).values():
            found.pop(member, None)

    def merge(self, other: Notes, start: int) -> None:
        for name, found in vars(other).items():
            getattr(self, name).update((start + member, note) for member, note in found.items())


class Members:
    """The table of a batch, and the work of filling it."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.size = len(job.seeds)
        self._start()

    def _start(self) -> None:
        job = self.job
        self._first = config = self._first_config()
        self._clock, self.recording = config.prepare(job.settings, job.record, self.size)
        self.table = np.empty((self.size, self.recording.rows, self.recording.width))
        self.notes = Notes()
        self.engine, self.reason, self._why_apart = "python", PYTHON_ASKED, ""
        self._cancelled = threading.Event()
        # The runs whose checks are suspect, with those checks.
        self._suspects: dict[int, tuple[Replay, Array]] = {}
        # Under `rtol`, each member's `Layout.control` after its latest run.
        self._controls: dict[int, Array] = {}
        # How the members' memories differ, if no block need be built for each.
        self._slots: MemberSlots | None = None
        self._calls_python, self.vectorised = True, False
        if job.settings.engine != "python":
            from loopwright.compose.compiler.program import Compilation

            self._compilation = Compilation.of(config)
            self.engine, self.reason = "compiled", self._compilation.reason
            self._calls_python = bool(self._compilation.lowering.callbacks)
            large = self._is_too_large(job.settings.solver)
            self.vectorised = not (self._calls_python or large)
            if not self.vectorised:
                why = "the implicit solver's size keeps" if large else "call-backs keep"
                self._why_apart = f"; {why} members apart"

    def run(
        self, threads: int | None, finished: Callable[[int], None] = lambda count: None
    ) -> None:
        """Fill the table. `finished` is told how many more members are done."""
        while True:
            try:
                self._run_groups(threads, finished)
                break
            except TraceRefutedError:
                self._start()
        if self.size > 1 and self._calls_python:
            nodes = self._first.model.nodes.values()
            warn_of_calls(nodes, "each member of a batch finds it as the one before left it")

    def _run_groups(self, threads: int | None, finished: Callable[[int], None]) -> None:
        if self.vectorised and self._first.model is model_of(self.job.diagram):
            frozen = self._compilation.lowering.methods.frozen
            self._slots = member_slots(self._first, self.job.params, self.size, frozen)
        width = LANES if self.vectorised else 1
        groups = [range(i, min(i + width, self.size)) for i in range(0, self.size, width)]
        # Python code gains nothing from threads, and may not be safe in them.
        threads = threads or (1 if self._calls_python else cores())
        run_in_threads(
            self._run_group, groups, threads, self._cancelled, lambda group: finished(len(group))
        )

    def judge(self, members: Iterable[int] | None = None) -> None:
        """Note the accuracy warnings of these members, or of all. This may run them again.

        Only the first that is off gets a remedy, since finding one takes many runs.
        """
        notes, with_remedy = self.notes, True
        for member in sorted(self._suspects if members is None else members):
            failed, suspected = member in notes.failures, self._suspects.get(member)
            if suspected and (texts := too_long(*suspected, failed, with_remedy)):
                notes.warnings[member], with_remedy = notes.warnings.get(member, []) + texts, False
            if failed and member in notes.warnings:
                add_warnings(notes.failures[member], notes.warnings[member])

    def result(self) -> BatchResult:
        recording, notes, model = self.recording, self.notes, self._first.model
        return BatchResult(
            recording.times(recording.rows),
            recording.signals(self.table),
            recording.types,
            engine=self.engine,
            engine_reason=self._full_reason(),
            seeds=self.job.seeds,
            failures=notes.failures,
            events=notes.events,
            warnings=notes.warnings,
            substeps=max(notes.parts.values(), default=self.job.settings.substeps),
            stopped=notes.stopped,
            origin=Origin(model, model.blocks, varied=self.job.params),
        )

    def _full_reason(self) -> str:
        """Why the engine is what it is, also for the members whose own parameters change that."""
        others = {why: member for member, why in sorted(self.notes.reasons.items(), reverse=True)}
        by_member = "".join(f"; for member {m}, {why}" for why, m in others.items())
        return self.reason.reworded(self.reason + self._why_apart + by_member)

    def _first_config(self) -> RunConfig:
        model, errors = model_of(self.job.diagram), []
        for member in range(self.size):
            try:
                config = RunConfig(model, self.job.params_of(member))
                config.write(config.cache.defaults.copy(), initial=True)
                return config
            except DiagramError as error:
                errors.append(error)
        raise errors[0]

    def _run_group(self, group: range) -> None:
        if self.job.settings.rtol is None:
            self._run_with(Effort(self.job.settings.solver), list(group))
        else:
            self._refine(group)

    def _refine(self, group: range) -> None:
        """Run each member until it meets `rtol`. Those that need the same effort run together."""
        job, notes, layout = self.job, self.notes, self._first.cache.layout
        options = job.settings, layout, self.recording, not self._calls_python, job.max_parts
        pending = {member: Refinement(*options) for member in group}
        while pending and not self._cancelled.is_set():
            effort = next(iter(pending.values())).effort
            members = [member for member, each in pending.items() if each.effort == effort]
            self._run_with(effort, members)
            for member in members:
                control = self._controls.pop(member, np.zeros(error_control.SLOTS))
                attempt = Attempt(self.table[member].copy(), control, notes.failures.get(member))
                if not pending[member].ends_with(attempt):
                    notes.forget(member)
                elif (failure := pending.pop(member).failure) is not attempt.failure and failure:
                    notes.failures[member], self.table[member] = failure, np.nan
                else:
                    notes.parts[member] = max(
                        attempt.most_parts, effort.parts * self._clock.substeps
                    )

    def _run_with(self, effort: Effort, members: list[int]) -> None:
        in_lanes = len(members) >= MIN_FOR_LANES and not self._is_too_large(effort.solver)
        for member in self._run_lanes(effort, members) if in_lanes else members:
            self._run_alone(effort, member)

    def _is_too_large(self, solver: str) -> bool:
        x = self._first.cache.layout.x
        return TABLEAUX[solver].implicit and x.stop - x.start > MAX_IMPLICIT_STATES

    def _run_lanes(self, effort: Effort, group: list[int]) -> list[int]:
        """Run a group side by side. Gives the members that must run, or run again, alone."""
        from loopwright.compose.compiler.step.loop import Variant

        job, clock, recording = self.job, self._clock.cut(effort.parts), self.recording
        program = self._compilation.program(clock, recording.key, Variant(effort.solver, LANES))
        cases = [(self._first if self._slots else job.params_of(m), job.seeds[m]) for m in group]
        lanes = Lanes(program, self._first, clock, cases)
        if len(lanes.configs) < MIN_FOR_LANES:
            return group
        if self._slots:
            lanes.memory[self._slots.slots, : len(group)] = self._slots.values[:, group]
        effort.write(lanes.memory, self._first.cache.layout, clock)
        every, width = recording.every * effort.parts, recording.width
        most_rows = min(recording.rows, max(2, MAX_BUFFERED_VALUES // (LANES * max(width, 1))))
        stretch = STRETCH_WORK // (program.cost + NOISE_WORK * LANES * lanes.noise_width)
        stretch = max(1, min(stretch, (most_rows - 1) * every + (most_rows == recording.rows)))
        buffer, row = np.empty((most_rows, width, LANES)), 0
        end = clock.steps + 1
        checks = LaneChecks(
            self._compilation,
            lanes,
            batch_stops(self._compilation, lanes, end, -(-self.size // LANES)),
            lambda lane: RunConfig(self._first.model, job.params_of(group[lane]), checked=False),
        )
        for start, stop in itertools.pairwise(
            sorted({*range(0, end, stretch), *checks.stops, end})
        ):
            if self._cancelled.is_set():
                return []
            lanes.run(range(start, stop), buffer, every)
            checks.at(stop)
            count = (recording.rows if stop > clock.steps else (stop - 1) // every + 1) - row
            found = buffer[:count, :, : len(group)].transpose(2, 0, 1)
            self.table[group, row : row + count] = found
            row += count
        return self._keep_notes(group, lanes)

    def _keep_notes(self, group: list[int], lanes: Lanes) -> list[int]:
        layout, memory = self._first.cache.layout, lanes.memory
        failed = memory[lanes.program.failed].tolist()
        done = [lane for lane in lanes.configs if not failed[lane]]
        doubtful = suspect(memory[layout.watch]) if layout.equations.states else [False] * LANES
        for lane in done:
            if log := lanes.execution.logs[lane]:
                self.notes.events[group[lane]] = listed_events(layout, log)
            self._note_accuracy(group[lane], lanes.configs[lane], memory[:, lane], doubtful[lane])
        return [member for lane, member in enumerate(group) if lane not in done]

    def _note_accuracy(self, member: int, config: RunConfig, memory: Array, doubtful: bool) -> None:
        job, layout = self.job, config.cache.layout
        if memory[layout.chatter.start]:
            self.notes.warnings[member] = chatter(layout, memory)
        if job.settings.rtol is not None:
            self._controls[member] = memory[layout.control].copy()
        elif doubtful:
            if config is self._first:
                config = RunConfig(config.model, job.params_of(member))
            run = *config.prepare(job.settings, job.record), job.settings.solver, job.seeds[member]
            replay = Replay(config, *run, job.settings.steps)
            self._suspects[member] = replay, memory[layout.watch].copy()

    def _run_alone(self, effort: Effort, member: int) -> None:
        job, notes = self.job, self.notes
        self.table[member] = np.nan
        try:
            config = RunConfig(model_of(job.diagram), job.params_of(member))
            clock, recording = config.prepare(job.settings.cut(effort.parts), job.record)
            run = Run(config, clock, recording, effort, job.settings.engine, job.seeds[member])
        except DiagramError as error:
            notes.failures[member] = refused(f"member {member}", error)
            return
        except SimulationError as error:
            notes.failures[member] = error
            return
        run.cancelled = self._cancelled
        try:
            run.advance(clock.steps + 1)
        except SimulationError as error:
            notes.failures[member] = error
        finally:
            run.close()
        if self.engine == "compiled" and self._compilation.is_refuted:
            raise TraceRefutedError  # the members before it ran on the same machine code
        result = run.result()
        for name, column in self.recording.signals(self.table[member]).items():
            if result[name].shape[1:] != column.shape[1:]:
                raise DiagramError(
                    f"member {member} gives {name} another shape than the first member does. "
                    "Run members of each shape as a batch of their own."
                )
            # A row at which a block stopped the run may lie between the batch's.
            rows = int((result.t == self.recording.times(len(result.t))).sum())
            column[:rows] = result[name][:rows]
        if result.events:
            notes.events[member] = result.events
        if run.stopped is not None:
            notes.stopped[member] = run.stopped
        if run.reason != self.reason:
            notes.reasons[member] = run.reason
        self._note_accuracy(member, config, run.memory, is_suspect(run))


def refused(member: str, error: DiagramError) -> SimulationError:
    """The failure of a member whose own values are at fault."""
    text = f"{member} cannot run: {error}"
    return SimulationError(Message(text, Kind.MEMBER_REFUSED, cause=str(error)))
