"""A reverse sweep over a whole run, in bounded memory."""

from __future__ import annotations

import itertools
import threading
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.noise import Mark
from loopwright.compose.simulation.lanes import Lanes
from loopwright.compose.support.arrays import Array

if TYPE_CHECKING:
    from loopwright.compose.compiler.program import AdjointProgram

# The values on a tape: 16 MB.
TAPE_VALUES = 2**21
# The values in all checkpoints of one level of the recursion.
CHECKPOINT_VALUES = 2**22
# The random values drawn for one stretch.
NOISE_VALUES = 2**19
# Each level has at least this many checkpoints, so that the recursion stays shallow.
MIN_CHECKPOINTS = 4
# And at most this many, as each is a copy made in Python.
MAX_CHECKPOINTS = 1000
# Between stretches of about this many operations, Ctrl-C is seen.
STRETCH_WORK = 50_000_000
_kept = threading.local()
# The memory of all lanes, and the place of each stream of noise.
Checkpoint: TypeAlias = tuple[Array, list[Mark]]


class ReverseSweep:
    """`values` has each lane's result, or NaN, and `adjoints` its derivative by each slot at t = 0.

    A part of the run that fits on the tape is taped and reversed. A longer one is first run with
    checkpoints, and each piece between them is then treated alike, the last first. So the memory
    grows with the logarithm of the number of steps.
    """

    def __init__(
        self, program: AdjointProgram, lanes: Lanes, clock: Clock, cancelled: threading.Event
    ) -> None:
        self._program, self._lanes, self._cancelled = program, lanes, cancelled
        self._end = clock.steps + 1
        self._watch = program.lowering.layout.watch
        self.values = np.full(program.lanes, np.nan)
        self.watch = lanes.memory[self._watch]
        self.adjoints = lanes.whole[len(lanes.memory) - program.offset : len(lanes.memory)]
        self._longest = max(
            1,
            min(
                STRETCH_WORK // program.cost,
                NOISE_VALUES // (lanes.noise_width * program.lanes + 1),
            ),
        )
        self._make_tape(max(TAPE_VALUES // program.lanes, 4 * program.step_size))
        self._taped_steps = min(self._longest, self._room // program.step_size)
        self._reverse(0, self._end)

    def _make_tape(self, length: int) -> None:
        from loopwright.compose.compiler import ir

        values = length * self._program.lanes
        # Fresh pages cost more than the sweep itself, so a thread keeps its tape.
        tape, trail = getattr(_kept, "arrays", (np.empty(0), np.empty(0)))
        if len(tape) < values or len(trail) < length:
            tape, trail = (
                np.empty(max(values, TAPE_VALUES)),
                np.empty(max(length, TAPE_VALUES), np.int64),
            )
            if values <= TAPE_VALUES:
                _kept.arrays = tape, trail
        execution, self._room = self._lanes.execution, length - self._program.step_size
        execution.use(ir.TAPE, tape)
        execution.use(ir.TRAIL, trail)
        execution.set(room=self._room)

    def _checkpoint(self) -> Checkpoint:
        return self._lanes.memory.copy(), [stream.mark() for stream in self._lanes.streams.values()]

    def _restore(self, checkpoint: Checkpoint) -> None:
        self._lanes.memory[:], marks = checkpoint
        for stream, mark in zip(self._lanes.streams.values(), marks, strict=True):
            stream.go_back(mark)

    def _reverse(self, first: int, stop: int) -> bool:
        """Take the adjoints from `stop` back to `first`, where the memory is, or give False."""
        from loopwright.compose.compiler.step.frame import Status

        lanes = self._lanes
        while stop - first <= self._taped_steps:
            saved = self._checkpoint()
            lanes.execution.set(top=0, marks=0)
            status = lanes.run(range(first, stop), None, entry="taped")
            if status == Status.DONE and not self._cancelled.is_set():
                if stop == self._end:
                    self._begin()
                lanes.execution.enter("reverse")
                return True
            if status != Status.TAPE_FULL:
                return False
            self._restore(saved)
            if stop - first > 1:
                self._taped_steps = (stop - first) // 2
            else:
                self._make_tape(4 * self._room)
        most = int(
            np.clip(CHECKPOINT_VALUES // lanes.memory.size, MIN_CHECKPOINTS, MAX_CHECKPOINTS)
        )
        count = min(-(-(stop - first) // self._taped_steps), most)
        edges = [first + (stop - first) * piece // count for piece in range(count + 1)]
        checkpoints = [self._checkpoint()]
        for start, end in itertools.pairwise(edges[:-1]):
            for step in range(start, end, self._longest):
                if lanes.run(range(step, min(step + self._longest, end)), None) != Status.DONE:
                    return False
                if self._cancelled.is_set():
                    return False
            checkpoints.append(self._checkpoint())
        while checkpoints:
            self._restore(checkpoints.pop())
            if not self._reverse(*edges[len(checkpoints) :][:2]):
                return False
        return True

    def _begin(self) -> None:
        """At the last row: keep the result, whose adjoint is 1."""
        program, memory = self._program, self._lanes.memory
        self.values = np.where(memory[program.failed] == 0, memory[program.result], np.nan)
        self.watch = memory[self._watch].copy()
        self.adjoints[program.result] = 1.0
