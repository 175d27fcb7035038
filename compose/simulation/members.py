"""Running the members of a batch in this process, in vector lanes where they allow it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, SimulationError
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.noise import NoiseStreams
from loopwright.compose.runtime.recording import Recording
from loopwright.compose.runtime.solvers import EXPLICIT, Vector
from loopwright.compose.simulation.single import Simulation

if TYPE_CHECKING:
    from loopwright.compose.compiler.program import Program

# Several vector registers wide, so that independent operations hide each other's latency.
LANES = 16
MIN_FOR_LANES = 4
# Between stretches of about this many slot-steps, a cancelled batch stops.
STRETCH_WORK = 4_000_000


@dataclass(frozen=True)
class Job:
    """The arguments of `simulate_batch`, in a form that can be split and sent elsewhere."""

    diagram: Diagram
    t_end: float
    dt: float
    solver: str
    engine: str
    seeds: Sequence[int]
    params: Mapping[str, Any]
    record: Sequence[str] | None
    every: int

    def part(self, where: slice) -> Job:
        params = {name: values[where] for name, values in self.params.items()}
        return replace(self, seeds=self.seeds[where], params=params)

    def params_of(self, member: int) -> dict[str, Any]:
        return {name: values[member] for name, values in self.params.items()}


class Members:
    """The table of a batch, and the work of filling it."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.size = len(job.seeds)
        self._first = config = self._first_config()
        config.check_inputs()
        self._clock = Clock(job.t_end, job.dt, config.cache.layout.periods)
        self.recording = Recording(config.model, self._clock, job.record, job.every, self.size)
        self.table = np.empty((self.size, self.recording.rows, self.recording.width))
        self.failures: dict[int, SimulationError] = {}
        self.events: dict[int, list[tuple[float, str]]] = {}
        self.engine, self.reason = "python", 'engine="python" was asked for'
        self._cancelled = threading.Event()
        self._calls_python, self.vectorised = True, False
        if job.engine != "python":
            from loopwright.compose.compiler.program import Compilation

            self._compilation = Compilation.of(config, self._clock, self.recording)
            self.engine, self.reason = "compiled", self._compilation.reason
            self._calls_python = bool(self._compilation.lowering.callbacks)
            layout = config.cache.layout
            branches = self._calls_python or layout.delays or config.model.guard_shapes
            self.vectorised = not branches and job.solver in EXPLICIT
            if not self.vectorised:
                self.reason += "; call-backs, delays, events or the solver keep members apart"

    def run(self, threads: int | None, finished: Callable[[int], None]) -> None:
        width = LANES if self.vectorised else 1
        groups = [range(i, min(i + width, self.size)) for i in range(0, self.size, width)]
        if self.engine == "compiled":
            lanes = width if len(groups[0]) >= MIN_FOR_LANES else 1
            self._compilation.program(self.job.solver, lanes)
        # Python code gains nothing from threads, and may not be safe in them.
        threads = min(threads or (1 if self._calls_python else _cores()), len(groups))
        if threads == 1:
            for group in groups:
                finished(self._run_group(group))
            return
        pool = ThreadPoolExecutor(threads)
        try:
            for count in pool.map(self._run_group, groups):
                finished(count)
        finally:
            self._cancelled.set()
            pool.shutdown(cancel_futures=True)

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

    def _run_group(self, group: range) -> int:
        left = list(group)
        if len(group) >= MIN_FOR_LANES:
            left = self._run_lanes(group)
        for member in left:
            self._run_alone(member)
        return len(group)

    def _pack_lanes(self, group: range, program: Program) -> tuple[Vector, Any, list[int]]:
        """The memory of a group's lanes, the jumps that they share, and the lanes in use."""
        clock, model = self._clock, self._first.model
        memory = _aligned(self._first.cache.layout.size + program.scratch.size)
        jumps, active_lanes = None, []
        for lane, member in enumerate(group):
            try:
                config = RunConfig(model, self.job.params_of(member))
                if config.model is not model or not self._compilation.lowering.methods.fits(
                    config.blocks
                ):
                    continue
                own = config.jumps(clock)
                jumps = own if jumps is None else jumps
                if np.array_equal(own, jumps):
                    memory[:, lane] = config.memory(clock, program.scratch)
                    active_lanes.append(lane)
            except DiagramError:
                continue
        return memory, jumps, active_lanes

    def _run_lanes(self, group: range) -> list[int]:
        """Run a group side by side. Gives the members that must run, or run again, alone."""
        clock, layout = self._clock, self._first.cache.layout
        program = self._compilation.program(self.job.solver, LANES)
        memory, jumps, active_lanes = self._pack_lanes(group, program)
        if len(active_lanes) < MIN_FOR_LANES:
            return list(group)
        idle = [lane for lane in range(LANES) if lane not in active_lanes]
        memory[:, idle] = memory[:, active_lanes[:1]]
        seeds = [self.job.seeds[member] for member in group] if layout.randoms else []
        noises = [NoiseStreams(layout, clock, seed) for seed in seeds]
        stretch = max(1, STRETCH_WORK // (len(memory) + LANES * (noises[0].width if noises else 0)))
        for start in range(0, clock.steps + 1, stretch):
            if self._cancelled.is_set():
                return []
            steps = range(start, min(start + stretch, clock.steps + 1))
            noise = np.zeros((len(steps) + 1, noises[0].width if noises else 0, LANES))
            for lane, stream in enumerate(noises):
                noise[:, :, lane] = stream.rows(steps.start, steps.stop)
            table = self.table[group.start : group.stop]
            program.run(memory, table, noise, jumps, steps, clock, self.recording.every)
        failed = np.isnan(memory[program.failed])
        return [member for lane, member in enumerate(group) if failed[lane] or lane in idle]

    def _run_alone(self, member: int) -> None:
        job, result = self.job, None
        self.table[member] = np.nan
        try:
            with Simulation(
                job.diagram,
                job.t_end,
                job.dt,
                solver=job.solver,
                engine=job.engine,
                seed=job.seeds[member],
                params=job.params_of(member),
                record=job.record,
                every=job.every,
            ) as run:
                run._cancelled = self._cancelled
                run.advance()
                result = run.result()
        except SimulationError as error:
            self.failures[member], result = error, error.result
        except DiagramError as error:
            self.failures[member] = SimulationError(f"member {member} cannot run: {error}")
        if result is None:
            return
        for name, column in self.recording.signals(self.table[member]).items():
            if result[name].shape[1:] != column.shape[1:]:
                raise DiagramError(
                    f"member {member} gives {name} another shape than the first member does. "
                    "Run members of each shape as a batch of their own."
                )
            column[: len(result.t)] = result[name]
        if result.events:
            self.events[member] = result.events


def _aligned(slots: int) -> np.ndarray:
    """Memory for all lanes, with no vector across two cache lines."""
    spare = np.zeros(slots * LANES + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + slots * LANES].reshape(slots, LANES)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
