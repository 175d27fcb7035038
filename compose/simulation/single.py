"""Running a diagram, to its end or a few steps at a time."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Mapping, Sequence
from types import TracebackType
from typing import Any

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import AccuracyWarning, Message, SimulationError, TraceRefutedError
from loopwright.compose.results.result import Result
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.settings import RunSettings, check_seed
from loopwright.compose.simulation.accuracy import (
    add_warnings,
    chatter,
    from_checks,
    is_suspect,
    too_long,
)
from loopwright.compose.simulation.effort import Attempt, Effort
from loopwright.compose.simulation.replay import Replay
from loopwright.compose.simulation.run import Run
from loopwright.compose.simulation.tolerance import Refinement, is_all_compiled
from loopwright.compose.support import cpython

# A run that was changed more often is not played again to judge it.
MAX_CHANGES = 20_000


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
    rtol: float | None = None,
    substeps: int = 1,
) -> Result:
    """Run a diagram from t = 0 to `t_end` in steps of `dt`.

    Parameters
    ----------
    diagram : Diagram
        What to run.
    t_end, dt : float
        The length of the run and of a step, in seconds. `dt` must divide `t_end` and each period.
    solver : {"rk4", "euler", "heun", "implicit"}
        The method for continuous states. "implicit" is for stiff plants.
    engine : {"auto", "compiled", "python"}
        "python" calls the blocks' methods one by one, for debugging.
    seed : int
        The seed of all noise.
    params : mapping, optional
        Parameters, initial states and exposed inputs: `{"k.gain": 3.0, "plant.x0": 1.0}`.
    record : sequence of str, optional
        The signals to keep. By default, every output.
    every : int
        Keep each n-th step, and the last.
    rtol : float, optional
        Vary the steps between instants, so that no recorded element is off by more than this
        share of its largest size. `Result.substeps` is the most parts that any step took.
    substeps : int
        Cut each step into this many parts, or with `rtol` at least this many. Rows, ticks and
        noise stay on the grid of `dt`.

    Returns
    -------
    Result

    Raises
    ------
    DiagramError
        Before the run, if the diagram or a setting is at fault.
    SimulationError
        If a block fails during the run, or `rtol` cannot be met.

    Warns
    -----
    AccuracyWarning
        If the step is unstable or grossly inaccurate for some state, or a switch chatters.

    Examples
    --------
    >>> from loopwright.blocks import ODE
    >>> d = Diagram()
    >>> decay = d.add("decay", ODE(lambda x: -x, 1.0))
    >>> print(simulate(d, t_end=1.0, dt=0.5, rtol=1e-8)[decay.y][-1].round(8))
    0.36787944
    """
    options: dict[str, Any] = {
        "solver": solver,
        "engine": engine,
        "seed": seed,
        "params": params,
        "record": record,
        "every": every,
    }
    if rtol is None:
        with Simulation(diagram, t_end, dt, substeps=substeps, **options) as run:
            run.advance()
            return run.result()
    settings = RunSettings(t_end, dt, solver, engine, every, substeps, rtol)
    check_seed(seed)
    while True:
        with contextlib.suppress(TraceRefutedError):
            return _within_rtol(RunConfig(model_of(diagram), params), settings, record, seed)


def _within_rtol(
    config: RunConfig, settings: RunSettings, record: Sequence[str] | None, seed: int
) -> Result:
    layout, compiled = config.cache.layout, is_all_compiled(config, settings)
    refinement = Refinement(settings, layout, config.prepare(settings, record)[1], compiled)
    while True:
        effort, failure = refinement.effort, None
        clock, recording = config.prepare(settings.cut(effort.parts), record)
        run = Run(config, clock, recording, effort, settings.engine, seed)
        try:
            run.advance(clock.steps + 1)
        except SimulationError as error:
            failure = error
        finally:
            run.close()
        if refinement.ends_with(Attempt(run.rows(), run.memory[layout.control], failure)):
            break
    if refinement.failure:
        raise refinement.failure
    result = run.result()
    result.warnings = chatter(layout, run.memory)
    warn(result.warnings)
    return result


class Simulation:
    """A run that the caller steps. Use it in a `with`, which releases its resources.

    Parameters
    ----------
    diagram, t_end, dt, solver, engine, seed, params, record, every, substeps
        As for `simulate`.

    Examples
    --------
    >>> from loopwright.blocks import Integrator
    >>> d = Diagram()
    >>> d.expose_input("u", d.add("tank", Integrator()).u)
    >>> with Simulation(d, t_end=2.0, dt=0.5, params={"u": 1.0}) as run:
    ...     run.advance(2)
    ...     run.set({"u": -3.0})
    ...     run.advance()
    ...     print(run.read("tank.y").round(6))
    -2.0
    """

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
        substeps: int = 1,
    ) -> None:
        settings = RunSettings(t_end, dt, solver, engine, every, substeps)
        check_seed(seed)
        self._arguments = diagram, params, settings, record, seed
        self._start()
        self._changes: list[tuple[int, Mapping[str, Any]]] = []
        self._warnings: list[str] = []
        self._judged_at = 0

    def _start(self) -> None:
        diagram, params, settings, record, seed = self._arguments
        self._config = config = RunConfig(model_of(diagram), params)
        clock, recording = config.prepare(settings, record)
        self._run = Run(config, clock, recording, Effort(settings.solver), settings.engine, seed)

    @property
    def t(self) -> float:
        """The time that the run has reached."""
        return self._run.t

    def advance(self, steps: int | None = None) -> None:
        """Take some steps. The run ends when it reaches `t_end`.

        Parameters
        ----------
        steps : int, optional
            How many. By default, all that are left.
        """
        run = self._run
        if run.failed:
            raise SimulationError("this run has failed. Start a new one.")
        last = run.clock.steps
        stop = last if steps is None else run.step + steps * run.clock.substeps
        try:
            run.advance(last + 1 if stop >= last else stop)
        except TraceRefutedError:
            self._start()
            for _, params in self._changes:
                self._run.set(params)
            self.advance(steps)
            return
        except SimulationError as error:
            self._warnings = self._warnings or self._judged()
            self._judged_at = run.step
            add_warnings(error, self._warnings)
            raise
        if run.finished:
            self._judge(at_end=True)

    def set(self, params: Mapping[str, Any]) -> None:
        """Change values from now on. If it fails, nothing changes.

        Parameters
        ----------
        params : mapping
            Parameters, states or exposed inputs, by name.
        """
        self._run.set(params)
        if len(self._changes) <= MAX_CHANGES:
            values = {name: copy.copy(value) for name, value in params.items()}
            self._changes.append((self._run.step // self._run.clock.substeps, values))

    def read(self, name: str) -> Any:
        """A signal's value now. An untraceable sampled block's, if from inputs, is a tick old.

        Parameters
        ----------
        name : str
            An output, input or state.
        """
        return self._run.read(name)

    def result(self) -> Result:
        """The rows recorded so far."""
        self._judge(at_end=False)
        result = self._run.result()
        result.warnings = list(self._warnings)
        return result

    def close(self) -> None:
        """Release the blocks' resources."""
        self._run.close()

    def __enter__(self) -> Simulation:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
        if kind is None:
            self._judge(at_end=True)

    def _judge(self, at_end: bool) -> None:
        """Warn once. A caller that asks at every step has the run judged as its length doubles."""
        step = self._run.step
        if not self._warnings and step > self._judged_at * (1 if at_end else 2):
            self._judged_at, self._warnings = step, self._judged()
            warn(self._warnings)

    def _judged(self) -> list[str]:
        run = self._run
        found = chatter(run.layout, run.memory)
        if not is_suspect(run):
            return found
        if run.state_watch:
            run.state_watch.note_changes()
        # A step that works must get past a failure.
        steps = run.clock.steps if run.failed else min(run.step, run.clock.steps)
        settings = run.clock, run.recording, run.solver, run.seed, steps // run.clock.substeps
        replay = Replay(self._config, *settings, self._changes)
        watch = run.memory[run.layout.watch]
        if len(self._changes) > MAX_CHANGES:
            return found + from_checks(replay, watch, "the run was changed too often to repeat")
        if run.checks and run.checks.saw_new_code:
            return found + from_checks(replay, watch, "its code was changed on the way")
        return found + too_long(replay, watch, run.failed)


def warn(texts: Sequence[str]) -> None:
    """One warning, of the kind of the last text, at the first line outside this project."""
    if texts:
        level = cpython.stacklevel_outside("loopwright")
        warnings.warn(
            Message.of(texts[-1]).reworded(" ".join(texts)), AccuracyWarning, stacklevel=level
        )
