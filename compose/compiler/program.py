"""A compiled model, and the choice of whether to use one."""

from __future__ import annotations

import copy
import ctypes
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from loopwright.compose.compiler.assembly import IRBuilder
from loopwright.compose.compiler.kernels import CALLBACK_OK, emit_kernels
from loopwright.compose.compiler.loop import Loop, Stop
from loopwright.compose.compiler.lowering import Lowering
from loopwright.compose.compiler.machine import PythonCall, machine_code
from loopwright.compose.core.block import Block
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.faults import guarded
from loopwright.compose.runtime.layout import T_MID, T
from loopwright.compose.runtime.recording import Recording
from loopwright.compose.runtime.solvers import Rates, Vector
from loopwright.compose.support.collector import collector_paused

MAX_KEPT_PER_DIAGRAM = 8


class Program:
    """Machine code for one model, solver and recording, on `lanes` runs at once."""

    @collector_paused()
    def __init__(self, lowering: Lowering, solver: str, lanes: int) -> None:
        self._lowering = lowering = copy.copy(lowering)
        assembler = IRBuilder(lanes)
        constants = emit_kernels(assembler, lowering)
        self.failed = Loop(assembler, lowering, solver).failed
        self._code = machine_code(assembler.text())
        self.frozen = lowering.methods.frozen
        self.scratch = np.zeros(lowering.size - lowering.layout.size)
        for slot, value in constants.items():
            self.scratch[slot - lowering.layout.size] = value

    def run(
        self,
        memory: Vector,
        table: Vector,
        noise: Vector,
        jumps: Vector,
        steps: range,
        clock: Clock,
        every: int,
        python: tuple[Mapping[str, Block], Mapping[str, Any], dict[Any, Any]] | None = None,
    ) -> tuple[Stop, int, BaseException | None]:
        """Run these steps. Gives why it stopped, at which step, and what a call-back raised."""
        raised: list[BaseException] = []
        callback = None
        if python is not None and self._lowering.callbacks:
            callback = PythonCall(self._caller(memory, *python, raised))
        jump = jumps.searchsorted(clock.time(steps.start), side="right")
        counts = (ctypes.c_int64 * 2)(steps.start, int(jump))
        stop = self._code.run(
            *(array.ctypes.data for array in (memory, table, noise, jumps)),
            counts,
            callback,
            steps.stop,
            clock.steps,
            every,
            len(table),
            table.strides[0] // 8,
            clock.numerator,
            clock.denominator,
        )
        return Stop(stop), counts[0], raised[0] if raised else None

    def rates_on(self, memory: Vector) -> Rates | None:
        """The compiled derivative as a function, unless it has to call Python anyway."""
        lowering, code, address = self._lowering, self._code, memory.ctypes.data
        if any(section.callback is not None for section in lowering.kernels["rates"]):
            return None
        state = memory[lowering.layout.x]
        result = memory[lowering.rates : lowering.rates + lowering.states]

        def rates(t: float, t_mid: float, x: Vector) -> Vector:
            memory[T], memory[T_MID], state[:] = t, t_mid, x
            code.rates(address, 0, None)
            return result.copy()

        return rates

    def _caller(
        self,
        memory: Vector,
        blocks: Mapping[str, Block],
        resources: Mapping[str, Any],
        previewed: dict[Any, Any],
        raised: list[BaseException],
    ) -> Callable[[int], int]:
        def argument(place: Any) -> Any:
            if isinstance(place, str):
                return resources[place]
            slot, shape = place
            return memory[slot : slot + math.prod(shape)].reshape(shape) if shape else memory[slot]

        def call(index: int) -> int:
            try:
                callback = self._lowering.callbacks[index]
                results = previewed.pop(callback.bound, None) or guarded(
                    callback.bound, blocks, list(map(argument, callback.arguments))
                )
                for slot, value in zip(callback.results, results, strict=True):
                    memory[slot : slot + value.size] = value.ravel()
                return CALLBACK_OK
            except BaseException as error:  # nothing may unwind through machine code
                raised.append(error)
                return 0

        return call


class Compilation:
    """A traced model, and its programs by solver and number of lanes."""

    def __init__(self, lowering: Lowering) -> None:
        self.lowering = lowering
        self._programs: dict[tuple[str, int], Program] = {}
        called = "; ".join(f"{path} ({why})" for path, why in lowering.reasons.items())
        self.reason = f"called back in Python: {called}" if called else "every block was traced"

    @staticmethod
    def of(config: RunConfig, clock: Clock, recording: Recording) -> Compilation:
        kept = config.cache.compilations
        key = (tuple(clock.periods.values()), tuple(recording.sources))
        found = kept.pop(key, None)
        if found is None or not found.lowering.methods.still_holds(config.blocks):
            layout = config.cache.layout
            found = Compilation(Lowering(layout, config.blocks, clock.periods, recording.sources))
        kept[key] = found
        for old in list(kept)[:-MAX_KEPT_PER_DIAGRAM]:
            kept.pop(old, None)
        return found

    def program(self, solver: str, lanes: int = 1) -> Program:
        if (solver, lanes) not in self._programs:
            self._programs[solver, lanes] = Program(self.lowering, solver, lanes)
        return self._programs[solver, lanes]
