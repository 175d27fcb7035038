"""Where each value of a run lives in one flat array, which both engines share."""

from __future__ import annotations

import ctypes
import math
from functools import cached_property
from typing import Any

import numpy as np

from loopwright.compose.core.parameters import parameters_of
from loopwright.compose.core.ports import Shape
from loopwright.compose.model.equations import BoundLoop, Equations
from loopwright.compose.model.flat import Model
from loopwright.compose.runtime import error_control
from loopwright.compose.runtime.events import crossings_of
from loopwright.compose.support.arrays import Array

# The time now, the middle of the sub-step, the step's size, and that size as a ratio.
T, T_MID, DT, NUMERATOR, DENOMINATOR = range(5)
# Long vectors start at a multiple of this many slots, so that loops over them split no cache line.
ALIGNMENT = 8
# A vector with fewer slots is not worth the padding.
MIN_ALIGNED = 24


def address_of(array: np.ndarray) -> int:
    """Where a contiguous array's data begin. `array.ctypes` takes several times as long."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0


def aligned_zeros(count: int) -> Array:
    spare = np.zeros(count + ALIGNMENT)
    start = -address_of(spare) // 8 % ALIGNMENT
    return spare[start : start + count]


class Layout:
    """Slots for states, held outputs, noise and parameters. Delay buffers come after all else."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.equations = equations = Equations(model)
        self.size = ALIGNMENT
        self.slots: dict[str, tuple[int, Shape]] = {"t": (T, ()), "t_mid": (T_MID, ())}
        nodes = model.nodes
        self.periods = {p: node.period for p, node in nodes.items() if node.period is not None}
        self.randoms = self._names("randoms")
        self.delays = self._names("delays")
        self.held = [f"{path}.{name}" for path in self.periods for name in nodes[path].outputs]
        self.free_inputs = [name for name in self._names("inputs") if name not in model.drivers]
        self.x = self._reserve_signals(equations.states)
        self.z = self._reserve_signals(equations.sampled)
        self.noise = self._reserve_signals(self.randoms)
        self._reserve_signals(self.held + self.free_inputs)
        calls = equations.outputs + [call for group in equations.methods.values() for call in group]
        self.timed = sorted({bound.call.path for bound in calls if "dt" in bound.call.reads})
        for path in self.timed:
            self._reserve(f"{path}.dt", ())
        self.between_ticks = [name for name in self.slots if name not in ("t", "t_mid")]
        start = self.size
        for path, shape in model.guard_shapes.items():
            self._reserve(f"{path}.guard", shape)
        self.guards = slice(start, self.size)
        self.crossings = crossings_of(model)
        # For each crossing: its last value, how it touches, when it last fired or held, and how
        # fast it then fell.
        self.events = self._reserve(":events", (4, len(self.crossings)))
        # The first crossing that chattered, counted from 1, and when.
        self.chatter = self._reserve(":chatter", (2,))
        # For each state: what `watch.py` says.
        self.watch = self._reserve(":watch", (5, self.x.stop - self.x.start))
        # The alarm's sum, its last change, how often it has rung, and each state's weight in it.
        self.alarm = self._reserve(":alarm", (3,))
        # What `error_control.py` keeps.
        self.control = self._reserve(":control", (error_control.SLOTS,))
        self.size += -self.size % ALIGNMENT
        self.weights = self._reserve(":weights", (self.x.stop - self.x.start,))
        loops = [step for step in equations.steps if isinstance(step, BoundLoop)]
        self.guesses = {loop: self._reserve(f"{loop.ports}:guess", (loop.size,)) for loop in loops}
        for name in self.delays:
            self._reserve(f"{name}:buffer", (2,))
            self._reserve(f"{name}:time", ())
            self._reserve(f"{name}:history", model.types[name].shape)
        # One field of all blocks of a class lies together, so that loops over them use vectors.
        fields: dict[tuple[type, str], list[tuple[str, Shape]]] = {}
        for path, block in model.blocks.items():
            for name, value in parameters_of(block).items():
                fields.setdefault((type(block), name), []).append(
                    (f"{path}:{name}", np.shape(value))
                )
        for group in fields.values():
            if sum(math.prod(shape) for _, shape in group) >= MIN_ALIGNED:
                self.size += -self.size % ALIGNMENT
            for name, shape in group:
                self._reserve(name, shape)

    @cached_property
    def in_rates(self) -> set[str]:
        """The blocks whose methods give the rates between ticks."""
        calls = self.equations.of("derivative")
        steps = self.equations.needed_for(source for bound in calls for source in bound.sources)
        members = (member for step in steps for member in getattr(step, "members", [step]))
        return {bound.call.path for bound in (*calls, *members)}

    def states_of(self, path: str) -> range:
        """A block's elements among the continuous states."""
        places = [self.where(f"{path}.{name}") for name in self.model.nodes[path].states] or [
            slice(self.x.start, self.x.start)
        ]
        return range(places[0].start - self.x.start, places[-1].stop - self.x.start)

    def state_at(self, index: int) -> str:
        """The name of the continuous state that has this element."""
        slot = self.x.start + index
        return next(name for name in self.equations.states if slot < self.where(name).stop)

    def where(self, name: str) -> slice:
        start, shape = self.slots[name]
        return slice(start, start + math.prod(shape))

    def read(self, memory: Array, name: str) -> Any:
        start, shape = self.slots[name]
        return memory[start : start + math.prod(shape)].reshape(shape) if shape else memory[start]

    def write(self, memory: Array, name: str, value: Any) -> None:
        start, shape = self.slots[name]
        if len(shape) == 1:
            memory[start : start + shape[0]] = value
        elif shape:
            self.read(memory, name)[...] = value
        else:
            memory[start] = value

    def delay_source(self, name: str) -> str:
        path, _, local = name.rpartition(".")
        return self.model.source(f"{path}.{self.model.nodes[path].delays[local].source}")

    def _names(self, kind: str) -> list[str]:
        return [f"{p}.{n}" for p, node in self.model.nodes.items() for n in getattr(node, kind)]

    def _reserve_signals(self, names: list[str]) -> slice:
        start = self.size
        for name in names:
            self._reserve(name, self.model.types[name].shape)
        return slice(start, self.size)

    def _reserve(self, name: str, shape: Shape) -> slice:
        self.slots[name] = self.size, shape
        self.size += math.prod(shape)
        return self.where(name)
