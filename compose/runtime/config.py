"""Turning a diagram, its settings and `params` into the blocks and memory of one run."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import parameters_of, same_structure, with_fields
from loopwright.compose.diagram import model_of
from loopwright.compose.errors import DiagramError, by_name, suggest
from loopwright.compose.model.flat import Model
from loopwright.compose.model.node import field_value
from loopwright.compose.runtime import delays
from loopwright.compose.runtime.clock import SAME_INSTANT, Clock
from loopwright.compose.runtime.layout import DT, Layout
from loopwright.compose.runtime.solvers import SOLVERS, Vector
from loopwright.compose.support.collector import collector_paused
from loopwright.compose.support.memory import memory_budget

ENGINES = ("auto", "compiled", "python")


class ModelCache:
    """What all runs of one model share."""

    @collector_paused()
    def __init__(self, model: Model) -> None:
        self.model = model
        self.layout = Layout(model)
        # Each engine keeps its own work here.
        self.compilations: dict[Any, Any] = {}
        self.schedule: Any = None
        self.jumping = [p for p, b in model.blocks.items() if type(b).jumps is not Block.jumps]
        self.defaults = np.zeros(self.layout.size)
        for path, block in model.blocks.items():
            self.write_block(self.defaults, path, block, initial=True)

    @staticmethod
    def of(model: Model) -> ModelCache:
        if model.cache is None:
            model.cache = ModelCache(model)
        return model.cache

    @cached_property
    def delayed_at_once(self) -> set[str]:
        """The blocks that switch by time and reach a delay with no state in between."""
        layout = self.layout
        feeding = layout.equations.needed_for(map(layout.delay_source, layout.delays))
        return {bound.call.path for bound in feeding if "t_mid" in bound.call.reads}

    def write_block(
        self, memory: Vector, path: str, block: Block, initial: bool, over: Block | None = None
    ) -> None:
        """Write a block's values. `over` is the block whose parameters the memory holds now."""
        for name, value in parameters_of(block, beside=over).items():
            self.layout.write(memory, f"{path}:{name}", value)
        if initial:
            for name, value in self.layout.equations.initial_of(path, block).items():
                self.layout.write(memory, name, value)


class RunConfig:
    """A model with `params` applied: its blocks, and values for states and open inputs."""

    def __init__(self, model: Model, params: Mapping[str, Any] | None) -> None:
        self.params = by_name("params", params, '{"k.gain": 3.0}')
        self.values: dict[str, Any] = {}
        fields: dict[str, list[tuple[list[str], Any]]] = {}
        for name, value in self.params.items():
            self._sort(model, name, value, fields)
        changed = {p: with_fields(model.nodes[p].block, f, p) for p, f in fields.items()}
        if not all(same_structure(block, model.nodes[p].block) for p, block in changed.items()):
            diagram = model.diagram.copy()
            diagram._blocks.update(changed)
            aliases, model, changed = model.aliases, model_of(diagram), {}
            model.aliases = aliases
        self.model = model
        self.cache = ModelCache.of(model)
        self.changed = {
            path: block.specialize(
                {n: model.types[f"{path}.{n}"] for n in model.nodes[path].inputs}
            )
            for path, block in changed.items()
        }
        self.blocks = model.blocks | self.changed if changed else model.blocks

    def _sort(self, model: Model, name: str, value: Any, fields: dict[str, Any]) -> None:
        if name in model.diagram.inputs:
            self.values |= dict.fromkeys(model.diagram.inputs[name], value)
            return
        parts = name.split(".")
        for length in range(len(parts) - 1, 0, -1):
            if node := model.nodes.get(".".join(parts[:length])):
                break
        else:
            known = [*model.diagram.parameters(), *model.diagram.inputs]
            raise DiagramError(f"params: there is no parameter {name!r}. {suggest(name, known)}")
        local = ".".join(parts[length:])
        states = node.states | node.sampled
        own = [n for n, field in node.block.__dataclass_fields__.items() if field.init]
        if parts[length] in own:
            fields.setdefault(node.path, []).append((parts[length:], value))
        elif local in states or (local == "x0" and len(states) == 1):
            self.values[f"{node.path}.{local if local in states else next(iter(states))}"] = value
        else:
            remedy = suggest(local, [*own, *states])
            if isinstance(getattr(type(node.block), local, None), numbers.Real):
                remedy = f"To make it one, annotate it in the class: `{local}: float = ...`."
            raise DiagramError(f"params: {node.path} has no parameter or state {local!r}. {remedy}")

    def memory(self, clock: Clock, scratch: Vector) -> Vector:
        """The memory at t = 0, with `scratch` slots for the compiled engine."""
        layout = self.cache.layout
        size = layout.size + scratch.size
        buffers = []
        for name, lag, history in self.delays():
            if not lag >= clock.dt * (1 - SAME_INSTANT) or not math.isfinite(lag):
                raise DiagramError(
                    f"{name.rpartition('.')[0]}: a delay of {lag:g} is shorter than one step "
                    f"(dt = {clock.dt:g}), or not finite. Use a dt of {lag:g} or less."
                )
            length = delays.buffer_steps(lag, clock.dt, clock.steps)
            buffers.append((name, (size, length, lag), history))
            size += 2 * length * math.prod(self.model.types[name].shape)
        if size * 8 > memory_budget():
            raise DiagramError("the delays are too many steps long to keep. Use a larger dt.")
        memory = np.zeros(size)
        memory[: layout.size] = self.cache.defaults
        memory[layout.size : layout.size + scratch.size] = scratch
        memory[DT] = clock.dt
        for name, buffer, history in buffers:
            layout.write(memory, f"{name}:buffer", buffer)
            layout.write(memory, f"{name}:history", history)
        for path in layout.timed:
            layout.write(memory, f"{path}.dt", float(layout.periods.get(path, clock.dt)))
        self.write(memory, initial=True)
        return memory

    def write(self, memory: Vector, initial: bool) -> None:
        for path, block in self.changed.items():
            over = self.model.blocks[path] if initial else None
            self.cache.write_block(memory, path, block, initial, over)
        for name, value in self.values.items():
            kind = self.model.types[name]
            try:
                array = np.asarray(value, dtype=float)
                fitted = array.reshape(kind.shape) if array.size == 1 and not kind.shape else array
                if fitted.shape not in ((), kind.shape):
                    raise ValueError(fitted.shape)
            except (ValueError, TypeError):
                raise DiagramError(
                    f"params: {name} is {kind}, so it cannot be {value!r}."
                ) from None
            self.cache.layout.write(memory, name, fitted)

    def jumps(self, clock: Clock) -> Vector:
        """The jumps that fall inside steps, ending with infinity."""
        t_end = clock.time(clock.steps)
        times = [np.ravel(_listed(self.blocks[p].jumps(t_end))) for p in self.cache.jumping]
        if not times and not self.cache.layout.delays:
            return np.array([np.inf])
        for path, own in zip(self.cache.jumping, times, strict=True):
            if path in self.cache.delayed_at_once and clock.inside_steps(own).size > 1:
                warnings.warn(
                    f"{path} jumps between instants, and the delay that it feeds will smear that "
                    "over a whole step. Choose a dt that divides the times of its jumps.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        own = np.concatenate([[0.0], *times]).astype(float)
        return clock.inside_steps(np.concatenate([own, *(own + d[1] for d in self.delays())]))

    def check_inputs(self) -> None:
        """Refuse a diagram whose exposed inputs have no values."""
        missing = {}
        for target, name in self.model.open_inputs.items():
            path, _, port = target.rpartition(".")
            if target not in self.values and self.model.nodes[path].inputs[port].default is None:
                missing[name] = (
                    f"the exposed input {name} is not connected. Wire it in a larger diagram, "
                    f"or give it a value: params={{{name!r}: 0.0}}."
                )
        if missing:
            raise DiagramError(*missing.values())

    def delays(self) -> Iterable[tuple[str, float, Any]]:
        """Each delayed signal, with its time and its history."""
        for name in self.cache.layout.delays:
            path, _, local = name.rpartition(".")
            block = self.blocks[path]
            delay = block.declare()[local]
            yield name, float(field_value(block, delay.time)), field_value(block, delay.history)


def check_choices(solver: str, engine: str, seed: Any) -> None:
    for kind, name, known in (("solver", solver, SOLVERS), ("engine", engine, ENGINES)):
        if name not in known:
            raise DiagramError(f"there is no {kind} {name!r}. {suggest(name, known)}")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise DiagramError(f"seed must be a whole number, 0 or more, not {seed!r}.")


def _listed(times: Iterable[float]) -> Any:
    return times if isinstance(times, np.ndarray) else list(times)
