"""Turning a diagram, its settings and `params` into the blocks and memory of one run."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import (
    parameters_of,
    runs_user_code,
    same_structure,
    with_fields,
)
from loopwright.compose.core.protocol import computed_attributes, has_jumps
from loopwright.compose.diagram import model_with
from loopwright.compose.errors import DiagramError, by_name
from loopwright.compose.model.equations import Values
from loopwright.compose.model.flat import Model
from loopwright.compose.model.node import field_value
from loopwright.compose.runtime import delays
from loopwright.compose.runtime.clock import SAME_INSTANT, Clock
from loopwright.compose.runtime.events import STARTING
from loopwright.compose.runtime.layout import DENOMINATOR, DT, Layout, aligned_zeros
from loopwright.compose.runtime.recording import Recording
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.runtime.targets import Target, bad_parameter, follow_fields, target_of
from loopwright.compose.runtime.watch import check_steps
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.collector import collector_paused
from loopwright.compose.support.memory import memory_budget

# A model keeps the timetables of this many clocks, as a search uses a few step sizes.
MAX_TIMETABLES = 4


@dataclass(frozen=True)
class Timetable:
    """The `jumps` inside steps, ending with infinity, and the steps that a run `checks`."""

    jumps: Array
    checks: NDArray[np.int64]


class ModelCache:
    """What all runs of one model share."""

    @collector_paused()
    def __init__(self, model: Model) -> None:
        self.model = model
        self.layout = Layout(model)
        # Each engine keeps its own work here.
        self.compilation: Any = None
        self.schedule: Any = None
        self.jumping = [p for p, b in model.blocks.items() if has_jumps(b)]
        self.with_free_inputs = {name.rpartition(".")[0] for name in self.layout.free_inputs}
        self._starting = self.with_free_inputs | {
            path for path, node in model.nodes.items() if node.states or node.sampled
        }
        self._starts: dict[str, Values] = {}
        self._last_clock: tuple[tuple[float, float, int], Clock] | None = None
        self._targets: dict[str, Target] = {}
        self.resourceful = [path for path, node in model.nodes.items() if node.resources]
        self.defaults = np.zeros(self.layout.size)
        for path, block in model.blocks.items():
            self.write_block(self.defaults, path, block, initial=True)
        previous, touching, last, _ = self.defaults[self.layout.events].reshape(4, -1)
        previous[:] = [crossing.armed_at_start for crossing in self.layout.crossings]
        touching[:] = [STARTING * crossing.touches_at_start for crossing in self.layout.crossings]
        last[:] = -np.inf
        self.defaults[self.layout.watch].reshape(5, -1)[3:] = [[np.inf], [-np.inf]]
        self.delaying = {name.rpartition(".")[0] for name in self.layout.delays}
        self.timing_blocks = self.delaying.union(self.jumping)
        self.timetables: dict[tuple[int, float, int], Timetable] = {}
        # What `member_slots.py` has traced, by a block and the fields that a batch varies.
        self.derivations: dict[tuple[str, ...], Any] = {}

    @staticmethod
    def of(model: Model) -> ModelCache:
        if model.cache is None:
            model.cache = ModelCache(model)
        return model.cache

    def specialized(self, path: str, block: Block) -> Block:
        if type(block).specialize is Block.specialize:
            return block
        types = self.model.types
        return block.specialize(
            {name: types[f"{path}.{name}"] for name in self.model.nodes[path].inputs}
        )

    def clock(self, settings: RunSettings) -> Clock:
        """A clock for this model. A sweep asks for the same one each time."""
        key, last = (settings.t_end, settings.dt, settings.substeps), self._last_clock
        if last is None or last[0] != key:
            clock = Clock(settings.t_end, settings.dt, self.layout.periods, settings.substeps)
            last = self._last_clock = key, clock
        return last[1]

    def target(self, name: str) -> Target:
        if name not in self._targets:
            self._targets[name] = target_of(self.model, name)
        return self._targets[name]

    @cached_property
    def delayed_at_once(self) -> set[str]:
        """The blocks that switch by time and reach a delay with no state in between."""
        layout = self.layout
        feeding = layout.equations.needed_for(map(layout.delay_source, layout.delays))
        return {bound.call.path for bound in feeding if "t_mid" in bound.call.reads}

    def write_block(
        self, memory: Array, path: str, block: Block, initial: bool, over: Block | None = None
    ) -> None:
        """Write a block's values. `over` is the block whose parameters the memory holds now."""
        for name, value in parameters_of(block, beside=over).items():
            self.layout.write(memory, f"{path}:{name}", value)
        if initial and path in self._starting:
            starts = self.layout.equations.initial_of(path, block)
            written = self._starts.setdefault(path, starts)
            for name, value in starts.items():
                if over is None or value is not written[name]:
                    self.layout.write(memory, name, value)


class RunConfig:
    """A model with `params` applied: its blocks, and values for states and open inputs."""

    def __init__(
        self, model: Model, params: Mapping[str, Any] | None, checked: bool = True
    ) -> None:
        self.params: Mapping[str, Any]
        self.params = by_name("params", params, '{"k.gain": 3.0}') if checked else params or {}
        self.model, self.cache = model, ModelCache.of(model)
        self.values: dict[str, Any] = {}
        self.changed: dict[str, Block] = {}
        fields: dict[str, list[tuple[list[str], Any]]] = {}
        for name, value in self.params.items():
            path, field, signals = self.cache.target(name)
            if field:
                fields.setdefault(path, []).append((field, value))
            for signal in signals:
                self.values[signal] = value
        built = {}
        for path, changes in fields.items():
            old = model.nodes[path].block
            built[path] = block = with_fields(old, changes, path)
            attributes = computed_attributes(block), computed_attributes(old)
            if same_structure(block, old) and same_structure(*attributes, tunable=False):
                block = self.cache.specialized(path, block)
                if not model.loops or model.keeps_its_order(path, block):
                    self.changed[path] = block
        if len(self.changed) < len(built):
            self.model, self.changed = model_with(model, built), {}
            self.cache = ModelCache.of(self.model)

    @cached_property
    def blocks(self) -> Mapping[str, Block]:
        return self.model.blocks | self.changed if self.changed else self.model.blocks

    def prepare(
        self, settings: RunSettings, record: Sequence[str] | None, members: int = 1
    ) -> tuple[Clock, Recording]:
        """The clock and the recording of a run, once it is known that the run can start."""
        self.check_inputs()
        clock = self.cache.clock(settings)
        return clock, Recording(self.model, clock, record, settings.every, members)

    def owner_of(self, name: str) -> str:
        """The block that a name in `params` belongs to, or the name if it is an exposed input."""
        return self.cache.target(name).path

    def field_value(self, name: str) -> Any:
        """The value of the field that a name stands for, or `None` if it is no field."""
        target = self.cache.target(name)
        return follow_fields(self.blocks[target.path], target.field)[1] if target.field else None

    def memory(self, clock: Clock, scratch: int) -> Array:
        """The memory at t = 0: the layout, `scratch` slots for the compiled engine, the delays."""
        memory = aligned_zeros(self.memory_size(clock, scratch))
        self.write_defaults(memory, clock)
        self.write_delays(memory, clock, scratch)
        self.write(memory, initial=True)
        return memory

    def memory_size(self, clock: Clock, scratch: int) -> int:
        size = self.cache.layout.size + scratch + sum(slots for *_, slots in self._buffers(clock))
        if size > 1e7 and size * 8 > memory_budget():
            raise DiagramError(
                "the delays are too many steps long to keep, or the implicit solver has too many "
                "states. Use a larger dt, give each `Delayed` its `longest` time, or change solver."
            )
        return size

    def write_defaults(self, memory: Array, clock: Clock) -> None:
        """What does not depend on `params`."""
        layout = self.cache.layout
        memory[: layout.size] = self.cache.defaults
        memory[DT : DENOMINATOR + 1] = clock.dt, clock.numerator, clock.denominator
        for path in layout.timed:
            layout.write(memory, f"{path}.dt", float(layout.periods.get(path, clock.grid)))

    def write_delays(self, memory: Array, clock: Clock, scratch: int) -> None:
        layout = self.cache.layout
        start = layout.size + scratch
        for name, lag, history, length, slots in self._buffers(clock):
            layout.write(memory, f"{name}:buffer", (start, length))
            layout.write(memory, f"{name}:time", lag)
            layout.write(memory, f"{name}:history", history)
            start += slots

    def _buffers(self, clock: Clock) -> Iterator[tuple[str, float, Any, int, int]]:
        for name, lag, history, fixed in self.delays():
            if not lag >= clock.dt * (1 - SAME_INSTANT) or (fixed and not math.isfinite(lag)):
                raise DiagramError(
                    f"{name.rpartition('.')[0]}: a delay of {lag:g} is shorter than one step "
                    f"(dt = {clock.dt:g}), or not finite. Use a dt of {lag:g} or less."
                )
            length = delays.buffer_steps(lag, clock.dt, clock.steps)
            yield name, lag, history, length, 2 * length * math.prod(self.model.types[name].shape)

    def write(self, memory: Array, initial: bool) -> None:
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
                raise bad_parameter(name, f"{name} is {kind}, so it cannot be {value!r}.") from None
            self.cache.layout.write(memory, name, fitted)

    def timetable(self, clock: Clock) -> Timetable:
        cache = self.cache
        key = clock.steps, clock.dt, clock.substeps
        as_modelled = cache.timing_blocks.isdisjoint(self.changed)
        if as_modelled and (known := cache.timetables.get(key)):
            return known
        times, smeared = self.jump_times(clock)
        timetable = Timetable(clock.inside_steps(times), check_steps(clock, times))
        for path in smeared:
            warnings.warn(
                f"{path} jumps between instants, and the delay that it feeds will smear that "
                "over a whole step. Choose a dt that divides the times of its jumps.",
                RuntimeWarning,
                stacklevel=2,
            )
        # A user's `jumps` may read anything.
        if (
            as_modelled
            and not smeared
            and not any(runs_user_code(self.blocks[p]) for p in cache.jumping)
        ):
            cache.timetables = dict([*cache.timetables.items(), (key, timetable)][-MAX_TIMETABLES:])
        return timetable

    def jump_times(self, clock: Clock) -> tuple[Array, list[str]]:
        """The times of all jumps, and the blocks whose jumps a delay smears."""
        cache, t_end = self.cache, clock.time(clock.steps)
        times = {p: np.ravel(_listed(self.blocks[p].jumps(t_end))) for p in cache.jumping}
        # A block that has a guard too, as `PWM` has, also jumps at times that it cannot list.
        smeared = [
            p
            for p in times
            if p in cache.delayed_at_once
            and (p in self.model.guard_shapes or clock.inside_steps(times[p]).size > 1)
        ]
        own = np.concatenate([[0.0], *times.values()]).astype(float)
        later = (own + lag for _, lag, _, fixed in self.delays() if fixed)
        return np.concatenate([own, *later]), smeared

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

    def delays(self) -> Iterator[tuple[str, float, Any, bool]]:
        """Each delayed signal, its time or longest time, its history, and whether that is fixed."""
        for name in self.cache.layout.delays:
            path, _, local = name.rpartition(".")
            block, node = self.blocks[path], self.model.nodes[path]
            delay = block.declare()[local]
            fixed = not any(call.reads for call in node.delay_calls if local in call.gives)
            lag = field_value(block, delay.time if fixed else delay.longest)
            if not (isinstance(lag, numbers.Real) or (lag is None and not fixed)):
                raise DiagramError(f"{path}: the time of {local} must be one number, not {lag!r}.")
            yield (
                name,
                math.inf if lag is None else float(lag),
                field_value(block, delay.history),
                fixed,
            )


def _listed(times: Iterable[float]) -> Array | list[float]:
    return times if isinstance(times, np.ndarray) else list(times)
