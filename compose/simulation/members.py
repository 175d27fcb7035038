"""Running the members of a batch in this process, in vector lanes where they allow it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, Kind, Message, SimulationError
from loopwright.compose.results.batch import BatchResult
from loopwright.compose.results.origin import Origin
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.simulation.accuracy import (
    Judge,
    RemedySearch,
    add_warnings,
    chatter,
    is_doubtful,
    suspect,
    warnings_of,
)
from loopwright.compose.simulation.lanes import LANES, MIN_FOR_LANES, Lanes
from loopwright.compose.simulation.run import PYTHON_ASKED, Run, listed_events
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.workers import cores, run_in_threads

# Between stretches of about this many slot-steps, a cancelled batch stops.
STRETCH_WORK = 4_000_000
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

    def merge(self, other: Notes, start: int) -> None:
        for name, found in vars(other).items():
            getattr(self, name).update((start + member, note) for member, note in found.items())


class Members:
    """The table of a batch, and the work of filling it."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.size = len(job.seeds)
        self._first = config = self._first_config()
        self._clock, self.recording = config.prepare(job.settings, job.record, self.size)
        self.table = np.empty((self.size, self.recording.rows, self.recording.width))
        self.notes = Notes()
        self.engine, self._reason, self._why_apart = "python", PYTHON_ASKED, ""
        self._cancelled = threading.Event()
        self._doubtful: dict[int, Callable[[RemedySearch], list[str]]] = {}
        self._calls_python, self.vectorised = True, False
        if job.settings.engine != "python":
            from loopwright.compose.compiler.program import Compilation

            self._compilation = Compilation.of(config)
            self.engine, self._reason = "compiled", self._compilation.reason
            self._calls_python = bool(self._compilation.lowering.callbacks)
            x = config.cache.layout.x
            large = (
                TABLEAUX[job.settings.solver].implicit and x.stop - x.start > MAX_IMPLICIT_STATES
            )
            self.vectorised = not (self._calls_python or large)
            if not self.vectorised:
                why = "the implicit solver's size keeps" if large else "call-backs keep"
                self._why_apart = f"; {why} members apart"

    def run(
        self, threads: int | None, finished: Callable[[int], None] = lambda count: None
    ) -> None:
        """Fill the table. `finished` is told how many more members are done."""
        width = LANES if self.vectorised else 1
        groups = [range(i, min(i + width, self.size)) for i in range(0, self.size, width)]
        # Python code gains nothing from threads, and may not be safe in them.
        threads = threads or (1 if self._calls_python else cores())
        run_in_threads(
            self._run_group, groups, threads, self._cancelled, lambda group: finished(len(group))
        )

    def judge(self, members: Iterable[int] | None = None) -> None:
        """Note the accuracy warnings of these members, or of all. This may run them again."""
        search = RemedySearch()
        # In order, so that each search starts from the same one before it on any thread count.
        for member in sorted(self._doubtful if members is None else members):
            if member in self._doubtful and (texts := self._doubtful[member](search)):
                self.notes.warnings[member] = texts
                if member in self.notes.failures:
                    add_warnings(self.notes.failures[member], texts)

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
            substeps=self.job.settings.substeps,
            stopped=notes.stopped,
            origin=Origin(model, model.blocks, varied=self.job.params),
        )

    def _full_reason(self) -> str:
        """Why the engine is what it is, also for the members whose own parameters change that."""
        others = {why: member for member, why in sorted(self.notes.reasons.items(), reverse=True)}
        by_member = "".join(f"; for member {m}, {why}" for why, m in others.items())
        return self._reason.reworded(self._reason + self._why_apart + by_member)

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
        left = self._run_lanes(group) if len(group) >= MIN_FOR_LANES else group
        for member in left:
            self._run_alone(member)

    def _run_lanes(self, group: range) -> list[int]:
        """Run a group side by side. Gives the members that must run, or run again, alone."""
        from loopwright.compose.compiler.step.loop import Variant

        job, clock, recording = self.job, self._clock, self.recording
        program = self._compilation.program(
            clock, recording.key, Variant(job.settings.solver, LANES)
        )
        cases = [(job.params_of(member), job.seeds[member]) for member in group]
        lanes = Lanes(program, self._first, clock, cases)
        if len(lanes.configs) < MIN_FOR_LANES:
            return list(group)
        every, width = recording.every, recording.width
        most_rows = min(recording.rows, max(2, MAX_BUFFERED_VALUES // (LANES * max(width, 1))))
        stretch = STRETCH_WORK // (program.cost + LANES * lanes.noise_width)
        stretch = max(1, min(stretch, (most_rows - 1) * every + (most_rows == recording.rows)))
        buffer, row = np.empty((most_rows, width, LANES)), 0
        for start in range(0, clock.steps + 1, stretch):
            if self._cancelled.is_set():
                return []
            stop = min(start + stretch, clock.steps + 1)
            lanes.run(range(start, stop), buffer, every)
            count = (recording.rows if stop > clock.steps else (stop - 1) // every + 1) - row
            found = buffer[:count, :, : len(group)].transpose(2, 0, 1)
            self.table[group.start : group.stop, row : row + count] = found
            row += count
        return self._keep_notes(group, lanes)

    def _keep_notes(self, group: range, lanes: Lanes) -> list[int]:
        layout, memory = self._first.cache.layout, lanes.memory
        failed = memory[lanes.program.failed].tolist()
        done = [lane for lane in lanes.configs if not failed[lane]]
        with np.errstate(all="ignore"):
            watch = memory[layout.watch]
            doubtful = suspect(watch) if layout.equations.states else np.zeros(LANES, bool)
        for lane in done:
            if log := lanes.execution.logs[lane]:
                self.notes.events[group[lane]] = listed_events(layout, log)
            if doubtful[lane] or memory[layout.chatter.start, lane]:
                own = memory[: layout.watch.stop, lane].copy()
                self._doubt(group[lane], lanes.configs[lane], own, bool(doubtful[lane]))
        return [member for lane, member in enumerate(group) if lane not in done]

    def _doubt(self, member: int, config: RunConfig, memory: Array, doubtful: bool) -> None:
        job, clock, layout = self.job, self._clock, config.cache.layout

        def judged(search: RemedySearch) -> list[str]:
            judge = Judge(config, clock, self.recording, job.settings.solver, job.seeds[member])
            steps = clock.steps // clock.substeps
            verdict = (
                judge.verdict(memory[layout.watch], steps, False, search) if doubtful else None
            )
            return [text for text in (chatter(layout, memory), verdict) if text]

        self._doubtful[member] = judged

    def _run_alone(self, member: int) -> None:
        job, notes = self.job, self.notes
        self.table[member] = np.nan
        try:
            config = RunConfig(model_of(job.diagram), job.params_of(member))
            clock, recording = config.prepare(job.settings, job.record)
            run = Run(
                config,
                clock,
                recording,
                job.settings.solver,
                job.settings.engine,
                job.seeds[member],
            )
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
        if run.reason != self._reason:
            notes.reasons[member] = run.reason
        if is_doubtful(run):
            run.drop_rows()
            judge = partial(Judge, config, clock, recording, job.settings.solver, run.seed)
            self._doubtful[member] = partial(warnings_of, run, judge)


def refused(member: str, error: DiagramError) -> SimulationError:
    """The failure of a member whose own values are at fault."""
    text = f"{member} cannot run: {error}"
    return SimulationError(Message(text, Kind.MEMBER_REFUSED, cause=str(error)))
