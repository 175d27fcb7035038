"""Where each value of a run lives in one flat array, which both engines share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from loopwright.compose.core.parameters import parameters_of
from loopwright.compose.core.ports import Shape
from loopwright.compose.model.equations import Equations
from loopwright.compose.model.flat import Model

# The time now, the middle of the sub-step, where an unfinished step resumes, and the step size.
T, T_MID, RESUME, DT = range(4)


class Layout:
    """Slots for states, held outputs, noise and parameters. Delay buffers come after all else."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.equations = equations = Equations(model)
        self.size = 4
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
        start = self.size
        for path, shape in model.guard_shapes.items():
            self._reserve(f"{path}.guard", shape)
        self.guards = slice(start, self.size)
        wirings = equations.outputs + [w for group in equations.methods.values() for w in group]
        self.timed = sorted({w.call.path for w in wirings if "dt" in w.call.reads})
        for path in self.timed:
            self._reserve(f"{path}.dt", ())
        self.between_ticks = [name for name in self.slots if name not in ("t", "t_mid")]
        for name in self.delays:
            self._reserve(f"{name}:buffer", (3,))
            self._reserve(f"{name}:history", model.types[name].shape)
        for path, block in model.blocks.items():
            for name, value in parameters_of(block).items():
                self._reserve(f"{path}:{name}", np.shape(value))

    def where(self, name: str) -> slice:
        start, shape = self.slots[name]
        return slice(start, start + math.prod(shape))

    def read(self, memory: Any, name: str) -> Any:
        start, shape = self.slots[name]
        return memory[start : start + math.prod(shape)].reshape(shape) if shape else memory[start]

    def write(self, memory: Any, name: str, value: Any) -> None:
        start, shape = self.slots[name]
        if shape:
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

    def _reserve(self, name: str, shape: Shape) -> None:
        self.slots[name] = self.size, shape
        self.size += math.prod(shape)
