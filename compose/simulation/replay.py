"""Playing a run again, to see its states under another solver or step."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from loopwright.compose.errors import LoopwrightError, SimulationError
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.recording import Recording
from loopwright.compose.simulation.effort import Attempt, Effort
from loopwright.compose.simulation.run import Run
from loopwright.compose.support.arrays import Array

# A replay keeps at most about this many values of the states: 8 MB.
MAX_VALUES = 2**20
# It takes this many of them at a time.
STRETCH_VALUES = 2**17
# A sparse replay skips at most this many steps at a time.
MAX_SKIP = 32
# And it keeps at least this many rows.
MIN_ROWS = 100


@dataclass(frozen=True)
class Replay:
    """A run of `steps` of the user's, with the `changes` that were set at some of them.

    Under error control, it has an instant only at every `skip` of those steps.
    """

    config: RunConfig
    clock: Clock
    recording: Recording
    solver: str
    seed: int
    steps: int
    changes: Sequence[tuple[int, Mapping[str, Any]]] = ()
    skip: int = 1

    @property
    def width(self) -> int:
        return self.config.cache.layout.x.stop - self.config.cache.layout.x.start

    @property
    def stride(self) -> int:
        """The user's steps between the rows that are kept. The factor is odd, to see a zigzag."""
        return self.skip * ((self.steps * self.width // (self.skip * MAX_VALUES) + 1) | 1)

    def sparse(self) -> Replay:
        """The same with the longest `skip` that misses no tick, which makes a reference quicker."""
        layout, clock = self.config.cache.layout, self.clock
        nodes = layout.model.nodes
        ticking = [path for path, node in nodes.items() if node.randoms or "update" in node.calls]
        periods = [clock.period(path) for path in (*ticking, *layout.timed, *layout.periods)]
        common = math.gcd(*periods) // clock.substeps
        most = 1 if self.changes or layout.delays else min(MAX_SKIP, self.steps // MIN_ROWS)
        return replace(self, skip=next((k for k in range(most, 1, -1) if common % k == 0), 1))

    def with_dt(self, dt: float) -> Replay:
        """The same run in whole steps of `dt`, which must divide the present step."""
        clock, parts = self.clock, round(self.clock.grid / dt)
        finer = Clock(clock.time(clock.steps), dt, self.config.cache.layout.periods)
        changes = [(step * parts, params) for step, params in self.changes]
        return replace(self, clock=finer, steps=self.steps * parts, changes=changes, skip=1)

    def states(self, effort: Effort) -> Attempt:
        """The continuous states at every `stride` steps."""
        if effort.tolerance and self.skip > 1:
            steps, dt = self.steps // self.skip, self.clock.grid * self.skip
            clock = Clock(steps * dt, dt, self.config.cache.layout.periods)
            coarse = replace(self, clock=clock, steps=steps)
            return coarse._states(effort, self.stride // self.skip)
        return self._states(effort, self.stride)

    def _states(self, effort: Effort, stride: int) -> Attempt:
        rows = np.full((self.steps // stride + 1, self.width), np.nan, order="F")
        stretch = stride * max(1, STRETCH_VALUES // (stride * self.width))
        failure = None
        with warnings.catch_warnings(action="ignore"):
            clock = self.clock.cut(effort.parts)
            run = Run(self.config, clock, self.recording, effort, "auto", self.seed, replay=True)
            for first in range(0, self.steps + 1, stretch):
                states = np.full((min(stretch, self.steps + 1 - first), self.width), np.nan)
                try:
                    self._play(run, first, states)
                except LoopwrightError as error:
                    failure = error if isinstance(error, SimulationError) else SimulationError("")
                kept = states[::stride]
                rows[first // stride :][: len(kept)] = kept
                if failure or run.finished:
                    break
        return Attempt(rows, run.memory[run.layout.control], failure, run.memory[run.layout.watch])

    def _play(self, run: Run, first: int, states: Array) -> None:
        last, substeps = first + len(states), run.clock.substeps
        due = [(step, params) for step, params in self.changes if first <= step < last]
        for step, params in [*due, (last, None)]:
            stop = min(step * substeps, run.clock.steps + 1)
            run.advance(stop, states[run.step // substeps - first :])
            if params is not None:
                run.set(params)


def why_not_replayable(config: RunConfig) -> str | None:
    """A run cannot be played again if that would act on something outside it."""
    from loopwright.compose.compiler.program import Compilation

    for path, node in config.model.nodes.items():
        if node.opaque:
            return f"{path} {'holds a resource' if node.resources else 'is declared untraceable'}"
    Compilation.of(config, thorough=False)  # which finds the effects of every branch
    impure = sorted(path for path, node in config.model.nodes.items() if node.effect)
    return f"{impure[0]} keeps state of its own" if impure else None
