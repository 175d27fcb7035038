"""Binding logs to a diagram: its inputs replay their columns, and its signals meet their times."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.names import split_element
from loopwright.compose.core.parameters import setting
from loopwright.compose.core.ports import Output, Signal, SignalType
from loopwright.compose.diagram import Diagram, model_of, with_source
from loopwright.compose.errors import DataError, DiagramError, by_name, suggest
from loopwright.compose.model.flat import Model
from loopwright.compose.results.batch import BatchResult
from loopwright.compose.results.result import Result
from loopwright.compose.support.arrays import Array, Indices, Mask
from loopwright.compose.verify.spec.operators import element_index

# A row this near an instant, in steps, is at it: logs round their times.
AT_INSTANT = 1e-4
# A longer log most likely has its times in another unit than seconds.
MAX_STEPS = 20_000_000


@dataclass(frozen=True)
class Channel:
    """One element of a signal, and the column that holds it."""

    signal: str
    element: int
    column: str
    unit: str | None
    label: str


class Logged(Block):
    """y = values[k] for times[k] ≤ t < times[k+1]"""

    times: Array
    values: Array
    kind: SignalType = setting()

    def declare(self) -> dict[str, Any]:
        return {"y": Output(self.kind.shape, unit=self.kind.unit, labels=self.kind.labels)}

    def output(self, t_mid: Signal) -> Signal:
        row = np.maximum(np.searchsorted(self.times, t_mid, side="right") - 1, 0)
        return self.values[row].reshape(self.kind.shape)

    def jumps(self, t_end: float) -> Iterable[float]:
        return self.times


class LogBinding:
    """How a diagram's inputs and signals meet the columns of its logs."""

    def __init__(self, diagram: Diagram, inputs: Any, outputs: Any) -> None:
        self.diagram = diagram
        self.sources: dict[str, tuple[SignalType, list[Channel]]] = {}
        types = diagram.signals()
        for name, columns in by_name("inputs", inputs, '{"valve": "u"}').items():
            kind = self._source_type(name, types)
            if not kind.shape and name in diagram.inputs and np.size(columns) > 1:
                kind = SignalType((np.size(columns),), kind.unit)
            self.sources[name] = kind, _channels("inputs", name, kind, columns)
        self.outputs: list[Channel] = []
        for name, columns in by_name("outputs", outputs, '{"plant.y": "level"}').items():
            signal, element = split_element(name, types.__contains__)
            if signal not in types:
                raise DiagramError(f"outputs: there is no signal {name!r}. {suggest(name, types)}")
            kind = types[signal]
            if element is not None and isinstance(columns, str):
                index = element_index(signal, element, kind)
                self.outputs.append(Channel(signal, index, columns, kind.unit, name))
            else:
                self.outputs += _channels("outputs", signal, kind, columns)
        if not self.outputs:
            raise DiagramError('name a measured signal, such as outputs={"plant.y": "level"}.')
        self.inputs = [channel for _, channels in self.sources.values() for channel in channels]

    def _source_type(self, name: str, types: Mapping[str, SignalType]) -> SignalType:
        exposed = self.diagram.flattened().inputs
        if name in exposed:
            return types[exposed[name][0]]
        nodes = model_of(self.diagram).nodes
        sources = [path for path, node in nodes.items() if len(node.outputs) == 1]
        if name not in sources:
            raise DiagramError(
                f"inputs: {name!r} is not an exposed input, nor a block with one output. "
                + suggest(name, [*exposed, *(path for path in sources if not nodes[path].inputs)])
            )
        return types[f"{name}.{next(iter(nodes[name].outputs))}"]

    def driven(self, tables: Mapping[str, tuple[Array, Array]]) -> tuple[Diagram, dict[str, str]]:
        """A flat copy with these tables as its inputs, and the block that plays each."""
        flat, paths = self.diagram.flattened(), {}
        for name, (times, values) in tables.items():
            block = Logged(times, values, self.sources[name][0])
            flat, paths[name] = with_source(flat, name, block, f"logged_{name.replace('.', '_')}")
        return flat, paths


def _channels(argument: str, name: str, kind: SignalType, columns: Any) -> list[Channel]:
    names, size = [columns] if isinstance(columns, str) else columns, math.prod(kind.shape)
    if not isinstance(names, list | tuple) or not all(isinstance(each, str) for each in names):
        raise DiagramError(f"{argument}: {name} takes a column's name, not {repr(columns)[:40]}.")
    if len(names) != size:
        one = f', or one element as "{name}[0]"' if argument == "outputs" and size > 1 else ""
        raise DiagramError(f"{argument}: {name} is {kind}. Name a column for each value{one}.")
    labels = [f"{name}[{label}]" for label in kind.labels or range(size)] if size > 1 else [name]
    return [Channel(name, i, names[i], kind.unit, labels[i]) for i in range(size)]


class Experiment:
    """One log. `measured` has a row for each of the times `t`, and a column for each output."""

    def __init__(
        self, binding: LogBinding, title: str, t: Array, rows: Array, dt: float, start: float | None
    ) -> None:
        self.binding, self.title, self.t, self._dt = binding, title, t, dt
        self.measured, applied = np.hsplit(rows, [len(binding.outputs)])
        if start is None:
            # With no inputs, the model can run from 0 up to the first row, if that comes soon.
            start = 0.0 if not binding.inputs and 0 <= t[0] <= np.ptp(t) else t[0]
        if not start <= t[0]:
            raise DataError(f"{title} begins at {t[0]:g} s, before start = {start!r}.")
        position = (t - start) / dt
        whole = np.round(position)
        self._position = np.where(abs(position - whole) < AT_INSTANT, whole, position)
        self._steps = math.ceil(self._position[-1])
        if self._steps > MAX_STEPS:
            raise DataError(
                f"{title} lasts {t[-1] - start:.3g} s, which is {self._steps:.3g} steps of dt. "
                "Check the unit of its times, or use a larger dt."
            )
        self.tables, self._changes = {}, np.empty(0)
        for name, (_, channels) in binding.sources.items():
            own, applied = np.hsplit(applied, [len(channels)])
            self.tables[name] = self._held(own, channels)
        self._weights = {held: self._interpolation(held) for held in (False, True)}

    def _held(self, values: Array, channels: Sequence[Channel]) -> tuple[Array, Array]:
        """The times at which an input changes, and its values. A gap keeps the last one."""
        known = np.isfinite(values)
        for channel, column in zip(channels, known.T, strict=True):
            if not column.any():
                raise DataError(f"{self.title} has no values under {channel.column}.")
        rows = np.where(known, np.arange(len(values))[:, None], known.argmax(axis=0))
        values = np.take_along_axis(values, np.maximum.accumulate(rows), axis=0)
        last = np.append(np.diff(self._position) > 0, True)
        position, values = self._position[last], values[last]
        changed = np.append(True, np.diff(values, axis=0).any(axis=1))
        self._changes = np.union1d(self._changes, position[changed][1:])
        return position[changed] * self._dt, values[changed]

    def _interpolation(self, held: bool) -> tuple[Indices, Array]:
        """For each time, the first of the two instants to draw a line through, and its place."""
        position = self._position
        before = np.floor(position).astype(int)
        if held:
            return before, np.zeros(len(before))

        def changes(first: np.ndarray, last: np.ndarray) -> Mask:
            upto = self._changes.searchsorted
            return upto(last, side="right") > upto(first, side="right")

        # A signal may jump with an input, so the line stays on the row's own side of that.
        after = changes(before, position) & ~changes(position, before + 2)
        prior = changes(position, before + 1) & ~changes(before - 1, position) & (before > 0)
        first = before + np.where(position == before, 0, after * 1 - prior)
        return first, position - first

    @property
    def t_end(self) -> float:
        return (self._steps + 1) * self._dt

    def interpolation_errors(self, model: Model, run: Result) -> Array:
        """For each output, about how far a line between instants is off at the logged times."""
        errors = []
        for channel in self.binding.outputs:
            rows, share = self._weights_of(model, channel)
            y = run[channel.signal].reshape(len(run.t), -1)[:, channel.element]
            bends = np.take(np.append(np.diff(y, 2), 0.0), rows, mode="clip")
            errors.append(np.mean(abs(share * (1 - share) * bends)) / 2)
        return np.array(errors)

    def _weights_of(self, model: Model, channel: Channel) -> tuple[Indices, Array]:
        node = model.nodes[model.source(channel.signal).rpartition(".")[0]]
        return self._weights[node.period is not None or isinstance(node.block, Logged)]

    def at_logged_times(self, model: Model, batch: BatchResult) -> Array:
        """The simulated outputs by member, time and channel."""
        found = np.empty((batch.size, *self.measured.shape))
        for column, channel in enumerate(self.binding.outputs):
            rows, share = self._weights_of(model, channel)
            y = batch[channel.signal].reshape(batch.size, len(batch.t), -1)[..., channel.element]
            with np.errstate(all="ignore"):
                found[..., column] = y[:, rows] + share * (y[:, rows + (share != 0)] - y[:, rows])
        return found
