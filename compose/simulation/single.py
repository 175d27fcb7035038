"""Running a diagram, to its end or a few steps at a time."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from types import TracebackType
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.core.parameters import same_structure
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, SimulationError
from loopwright.compose.interpreter.evaluator import Interpreter, Schedule
from loopwright.compose.interpreter.stepper import Stepper
from loopwright.compose.results.result import Result
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig, check_choices
from loopwright.compose.runtime.faults import BlockFault, not_finite
from loopwright.compose.runtime.layout import RESUME
from loopwright.compose.runtime.noise import NoiseStreams, stream_key
from loopwright.compose.runtime.recording import Recording
from loopwright.compose.runtime.solvers import Vector

if TYPE_CHECKING:
    from loopwright.compose.compiler.program import Program

# Machine code returns to Python about this often, in seconds, so that Ctrl-C is seen.
STRETCH_SECONDS = 0.05
FIRST_STRETCH = 512
MAX_NOISE_VALUES = 2**19


def simulate(
    diagram: Diagram,
    t_end: float,
    dt: float,
    *,
    solver: str = "rk4",
    engine: str = "auto",
    seed: int = 0,
    params: Mapping[str, Any] | None = None,
    record: Sequence[str] | None = None,
    every: int = 1,
) -> Result:
    """Run a diagram from t = 0 to `t_end` in steps of `dt`.

    `solver` is "euler", "heun", "rk4" or "implicit". `engine` is "auto", "compiled" or "python".
    `params` overrides parameters and initial states: `{"k.gain": 3.0, "plant.x0": 1.0}`.
    `record` lists the signals to keep (by default every output), and `every` keeps each n-th
    step, and the last. Raises `DiagramError` before the run and `SimulationError` during it.
    """
    with Simulation(
        diagram,
        t_end,
        dt,
        solver=solver,
        engine=engine,
        seed=seed,
        params=params,
        record=record,
        every=every,
    ) as run:
        run.advance()
        return run.result()


class Simulation:
    """A run that the caller steps. It takes the arguments of `simulate`; use it in a `with`."""

    def __init__(
        self,
        diagram: Diagram,
        t_end: float,
        dt: float,
        *,
        solver: str = "rk4",
        engine: str = "auto",
        seed: int = 0,
        params: Mapping[str, Any] | None = None,
        record: Sequence[str] | None = None,
        every: int = 1,
    ) -> None:
        check_choices(solver, engine, seed)
        self._config = config = RunConfig(model_of(diagram), params)
        config.check_inputs()
        self._layout = layout = config.cache.layout
        self._clock = clock = Clock(t_end, dt, layout.periods)
        self._recording = Recording(config.model, clock, record, every)
        self._solver, self._seed = solver, int(seed)
        self._blocks = dict(config.blocks)
        self._program: Program | None = None
        self._reason = 'engine="python" was asked for'
        if engine != "python":
            from loopwright.compose.compiler.program import Compilation

            compilation = Compilation.of(config, clock, self._recording)
            self._program, self._reason = compilation.program(solver), compilation.reason
        self._memory = config.memory(clock, self._program.scratch if self._program else np.empty(0))
        self._jumps = config.jumps(clock)
        self._noise = NoiseStreams(layout, clock, self._seed)
        self._table = np.empty((self._recording.rows, self._recording.width))
        self._events: list[tuple[float, str]] = []
        self._step = 0
        self._recorded = -1
        self._failed = False
        self._cancelled: threading.Event | None = None
        self._resources: dict[str, Any] = {}
        self._previewed: dict[Any, list[Any]] = {}
        self._cleanup = ExitStack()
        self._start_resources()

    @property
    def t(self) -> float:
        """The time that the run has reached."""
        return float(self._clock.time(min(self._step, self._clock.steps)))

    def advance(self, steps: int | None = None) -> None:
        """Take this many steps, or all that are left. The run ends when it reaches `t_end`."""
        if self._failed:
            raise SimulationError("this run has failed. Start a new one.")
        last = self._clock.steps
        stop = last + 1 if steps is None or self._step + steps >= last else self._step + steps
        longest = max(1, MAX_NOISE_VALUES // self._noise.width) if self._noise.width else 2**40
        stretch = FIRST_STRETCH
        try:
            with np.errstate(all="ignore"):
                while self._step < stop and not (self._cancelled and self._cancelled.is_set()):
                    began = time.perf_counter()
                    end = min(stop, self._step + min(stretch, longest))
                    noise = self._noise.rows(self._step, end)
                    (self._run_compiled if self._program else self._run_python)(end, noise)
                    rate = STRETCH_SECONDS / (time.perf_counter() - began + 1e-6)
                    stretch = max(1, int(min(stretch, longest) * min(rate, 64)))
        except BlockFault as fault:
            self._failed = True
            self.close()
            raise self._error(*fault.args) from fault.__cause__

    def set(self, params: Mapping[str, Any]) -> None:
        """Change parameters, states or exposed inputs from now on. If it fails, nothing changes."""
        before, layout = self._config, self._layout
        touched = RunConfig(before.model, params)
        earlier = {n: v for n, v in before.params.items() if n not in touched.params}
        config = RunConfig(before.model, earlier | touched.params)
        fixed = self._program.frozen if self._program else ()
        if (
            config.model is not before.model
            or any(path in fixed for path in touched.changed)
            or not same_structure([*config.delays()], [*before.delays()], tunable=False)
        ):
            raise DiagramError(
                f"{', '.join(params)} cannot change during a run, as the diagram's structure "
                "depends on it. Pass it in params= instead."
            )
        for path in touched.changed:
            node = before.model.nodes[path]
            if f"{path}.x0" in params and (states := node.states | node.sampled):
                names = ", ".join(f"{path}.{state}" for state in states)
                raise DiagramError(f"{path}.x0 is only where a run starts. Set the state: {names}.")
        config.values = touched.values
        memory = self._memory[: layout.size].copy()
        config.write(memory, initial=False)
        if any(path in config.cache.jumping for path in touched.changed):
            self._jumps = config.jumps(self._clock)
        self._memory[: layout.size], self._config = memory, config
        if touched.changed:
            self._blocks.update(config.changed)
            self._interpreter.blocks_changed()
        # What `read` previewed is out of date. A resource cannot take its tick again.
        stale = {*touched.changed, *(name.rpartition(".")[0] for name in touched.values)}
        for bound in list(self._previewed):
            if bound.call.path in stale and not config.model.nodes[bound.call.path].resources:
                del self._previewed[bound]

    def read(self, name: str) -> Any:
        """A signal's value now. An untraceable sampled block's, if from inputs, is a tick old."""
        source = self._config.model.source(name)
        step = min(self._step, self._clock.steps)
        if self._noise.width and not self._failed and self._step == step:
            self._memory[self._layout.noise] = self._noise.rows(step, step)[0]
        due = step if step == self._step else None
        self._interpreter.load()
        try:
            with np.errstate(all="ignore"):
                values = self._interpreter.settle(self.t, self._middle(step), due, preview=True)
        except BlockFault as fault:
            raise self._error(*fault.args) from fault.__cause__
        return values[source].copy()

    def result(self) -> Result:
        """The rows recorded so far."""
        recording = self._recording
        complete = self._recorded == self._clock.steps
        rows = recording.rows if complete else self._recorded // recording.every + 1
        return Result(
            recording.times(rows),
            recording.signals(self._table[:rows]),
            recording.types,
            engine="compiled" if self._program else "python",
            engine_reason=self._reason,
            seed=self._seed,
            events=self._events,
        )

    def close(self) -> None:
        """Release the blocks' resources."""
        self._cleanup.close()

    def __enter__(self) -> Simulation:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    @cached_property
    def _interpreter(self) -> Interpreter:
        schedule, periods = Schedule.of(self._config.cache), self._clock.periods
        return Interpreter(
            self._layout,
            schedule,
            self._memory,
            self._blocks,
            periods,
            self._resources,
            self._previewed,
        )

    @cached_property
    def _stepper(self) -> Stepper:
        program = self._program
        rates = program.rates_on(self._memory) if program else None
        return Stepper(
            self._interpreter, self._solver, self._clock.dt, self._events, self._jump_after, rates
        )

    def _start_resources(self) -> None:
        with ExitStack() as started:
            for path, node in self._config.model.nodes.items():
                if node.resources:
                    seed = int(stream_key(self._seed, path).generate_state(1)[0] >> 1)
                    block: Any = self._blocks[path]
                    try:
                        resource = started.enter_context(block.start(seed))
                    except ImportError:
                        raise
                    except Exception as error:
                        raise self._error(path, f"it could not start: {error}") from error
                    self._resources |= {f"{path}.{name}": resource for name in node.resources}
            self._cleanup = started.pop_all()

    def _error(self, path: str, reason: str) -> SimulationError:
        message = f"{path} stopped the run at t = {self.t:g}: {reason.rstrip('.')}."
        return SimulationError(message, path, self.t, self.result())

    def _middle(self, step: int) -> float:
        """The middle of the first sub-step after an instant."""
        start = self._clock.time(step)
        return 0.5 * (start + min(self._jump_after(start), self._clock.time(step + 1)))

    def _jump_after(self, t: float) -> float:
        return float(self._jumps[self._jumps.searchsorted(t, side="right")])

    def _run_python(self, end: int, noise: Vector) -> None:
        interpreter, recording, clock = self._interpreter, self._recording, self._clock
        first, stepper, jump = self._step, self._stepper, -np.inf
        stop = clock.time(first)
        methods = self._layout.equations.methods
        requires, remembers = "require" in methods, "update" in methods or self._layout.delays
        interpreter.load()
        for step in range(first, end):
            start, stop = stop, clock.time(step + 1)
            if jump <= start:
                jump = self._jump_after(start)
            if noise.size:
                self._memory[self._layout.noise] = noise[step - first]
                interpreter.load()
            values = interpreter.settle(start, 0.5 * (start + min(jump, stop)), step)
            interpreter.check_outputs()
            if step % recording.every == 0 or step == clock.steps:
                row = self._table[-(-step // recording.every)]
                for source, where in recording.sources.items():
                    value = values[source]
                    row[where] = value if value.ndim < 2 else value.ravel()
            self._recorded = step
            if requires:
                interpreter.check_requirements(step)
            if step < clock.steps:
                settled = not (remembers and interpreter.update(step))
                stepper.integrate(start, stop, jump, settled)
            self._step = step + 1

    def _run_compiled(self, end: int, noise: Vector) -> None:
        from loopwright.compose.compiler.loop import Stop

        assert self._program is not None
        first = self._step
        while self._step < end:
            stop, self._step, error = self._program.run(
                self._memory,
                self._table,
                noise[self._step - first :],
                self._jumps,
                range(self._step, end),
                self._clock,
                self._recording.every,
                (self._blocks, self._resources, self._previewed),
            )
            self._recorded = self._step - (stop in (Stop.DONE, Stop.OUTPUT))
            if error is not None:
                raise error
            if stop == Stop.STEP:
                # An event, a failure or an implicit step: the interpreter's business.
                self._interpreter.load()
                start, after = float(self._memory[RESUME]), self._clock.time(self._step + 1)
                self._stepper.integrate(start, after, self._jump_after(start))
                self._step += 1
            elif stop != Stop.DONE:
                self._explain()

    def _explain(self) -> None:
        """Raise the fault that made the compiled engine stop at this instant."""
        for name in self._layout.equations.sampled:
            value = self._layout.read(self._memory, name)
            if not np.isfinite(value).all():
                path, _, local = name.rpartition(".")
                raise BlockFault(path, not_finite("`update` gave", local, value))
        self._interpreter.load()
        self._interpreter.settle(self.t, self._middle(self._step), None)
        self._interpreter.check_outputs()
        self._interpreter.check_requirements(self._step)
        raise BlockFault(
            "a block",
            'a check failed in compiled code but not in Python. Run it with engine="python"',
        )
