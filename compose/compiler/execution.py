"""A program at work on one memory: its counters, its arrays and its calls back to Python."""

from __future__ import annotations

import ctypes
import math
import weakref
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.llvm.machine import PythonCall
from loopwright.compose.compiler.llvm.renderer import CALLBACK_OK, PYTHON
from loopwright.compose.compiler.lowering import Callback
from loopwright.compose.compiler.program import Program
from loopwright.compose.compiler.step.crossings import EMPTY_LOG, LOG_LENGTH
from loopwright.compose.compiler.step.frame import Status
from loopwright.compose.core.block import Block
from loopwright.compose.core.ports import Shape, Signal
from loopwright.compose.model.equations import BoundCall, BoundLoop
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import Timetable
from loopwright.compose.runtime.faults import BlockFault, guarded
from loopwright.compose.runtime.layout import address_of
from loopwright.compose.runtime.loops import run_loop
from loopwright.compose.runtime.watch import NEVER
from loopwright.compose.support.arrays import Array


@dataclass(frozen=True)
class PythonSide:
    """What call-backs use. `previewed` has the results of ticks that a `read` has already taken."""

    blocks: Mapping[str, Block]
    resources: Mapping[str, object]
    previewed: dict[BoundCall, list[Signal]]


class Execution:
    """`logs` has a list for each lane, of the time and the crossing of each event.

    After `Status.CALLBACK`, `raised` is what Python raised.
    """

    def __init__(
        self, program: Program, memory: Array, clock: Clock, python: PythonSide | None = None
    ) -> None:
        self.program, self.memory, self._clock, self._python = program, memory, clock, python
        self.logs: list[list[tuple[float, int]]] = [[] for _ in range(program.lanes)]
        self.raised: BaseException | None = None
        self._places = program.counters
        self._counters = program.counter_array()
        self._address = address_of(memory)
        self._arrays: dict[str, np.ndarray] = {}
        self.set(last=clock.steps, substeps=clock.substeps)
        if PYTHON in self._places:
            # Weakly, so that a run's memory is freed as soon as the run is dropped.
            call = weakref.WeakMethod(self._call)
            self._caller = PythonCall(lambda _, number: call()(number))  # type: ignore[misc]
            self.set(**{PYTHON: ctypes.cast(self._caller, ctypes.c_void_p).value or 0})
        if ir.EVENTS in self._places:
            self.use(ir.EVENTS, np.empty((LOG_LENGTH, 2, program.lanes)))

    def set(self, **counters: int) -> None:
        for name, value in counters.items():
            if name in self._places:
                self._counters[self._places[name]] = value

    def get(self, counter: str) -> int:
        return self._counters[self._places[counter]]

    def use(self, name: str, array: np.ndarray) -> None:
        if name in self._places and self._arrays.get(name) is not array:
            self._arrays[name] = array
            self._counters[self._places[name]] = address_of(array)

    def run(
        self,
        steps: range,
        timetable: Timetable,
        noise: Array,
        rows: Array | None,
        every: int = 1,
        states: Array | None = None,
        entry: str = "run",
    ) -> Status:
        """Take these steps. `rows` is where the next row goes, and `states` the next state."""
        first, clock = steps.start, self._clock
        tick, part = divmod(first, clock.substeps)
        row_step = NEVER if rows is None else min(-(-first // every) * every, clock.steps)
        arrays = (ir.JUMPS, timetable.jumps), (ir.CHECKS, timetable.checks), (ir.NOISE, noise)
        for name, array in (*arrays, (ir.ROWS, rows), (ir.STATES, states)):
            if array is not None:
                self.use(name, array)
        self.set(
            step=first,
            tick=tick,
            part=part,
            until=steps.stop,
            every=every,
            row_step=row_step,
            next_row=0,
            next_noise=0,
            next_check=first and int(timetable.checks.searchsorted(first)),
            next_state=-1 if states is None else 0,
        )
        status = self.enter(entry)
        if ir.EVENTS in self._places:
            self._empty_log()
        return status

    def enter(self, entry: str) -> Status:
        return Status(self.program.entries[entry](self._address, self._counters))

    def _empty_log(self) -> None:
        entries = self._arrays[ir.EVENTS][: self.get("logged")]
        self.set(logged=0)
        for lane, log in enumerate(self.logs if len(entries) else ()):
            times, crossings = entries[entries[:, 0, lane] >= 0, :, lane].T
            log += zip(times.tolist(), crossings.astype(int).tolist(), strict=True)

    def _call(self, number: int) -> int:
        try:
            if number == EMPTY_LOG:
                self._empty_log()
            else:
                self._call_back(self.program.lowering.callbacks[number])
        except BaseException as error:  # nothing may unwind through machine code
            self.raised = error
            return 0
        return CALLBACK_OK

    def _call_back(self, callback: Callback) -> None:
        memory, python, step = self.memory, self._python, callback.step
        assert python is not None

        def argument(place: tuple[int, Shape] | str) -> object:
            if isinstance(place, str):
                return python.resources[place]
            slot, shape = place
            return memory[slot : slot + math.prod(shape)].reshape(shape) if shape else memory[slot]

        def due(path: str) -> bool:
            return path in callback.due and bool(memory[callback.due[path]])

        arguments = list(map(argument, callback.arguments))
        try:
            if isinstance(step, BoundLoop):
                guess = memory[self.program.lowering.layout.guesses[step]]
                results = run_loop(step, python.blocks, arguments, guess, due)
            else:
                results = python.previewed.pop(step, []) or guarded(step, python.blocks, arguments)
        except BlockFault:
            if self.program.trying is None or not memory[self.program.trying]:
                raise
            # The step that is being tried has left the block's domain, so it is rejected.
            results = [np.full(shape, np.nan) for shape in step.shapes]
        for slot, value in zip(callback.results, results, strict=True):
            memory[slot : slot + value.size] = value.ravel()
