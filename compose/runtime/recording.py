"""Which signals a run keeps, and where."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from loopwright.compose.core.names import Handle, split_element
from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.flat import Model
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.settings import check_whole
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.memory import memory_budget

# A model keeps the columns of this many different lists of signals.
MAX_KEPT = 16
# A user's `record=`. `None` stands for every output.
Record: TypeAlias = str | Handle | Iterable[str | Handle] | None


class Recording:
    """Which signals are kept, and their columns in the table of rows."""

    def __init__(
        self, model: Model, clock: Clock, record: Record, every: int, members: int = 1
    ) -> None:
        check_whole("every", every)
        if isinstance(record, str | Handle):
            record = [record]
        names = None if record is None else tuple(record)
        if names not in model.recordings:
            if len(model.recordings) >= MAX_KEPT:
                model.recordings.clear()
            columns = _columns(model, names)
            model.recordings[names] = (*columns, tuple(columns[2]))
        self.types, self.columns, self.sources, self.width, self.key = model.recordings[names]
        self.every = int(every) * clock.substeps
        self.rows = -(-clock.steps // self.every) + 1
        self._clock = clock
        needed = 8 * self.rows * (self.width * members + 1)
        if needed > 1e8 and needed > memory_budget():
            raise DiagramError(
                f"the recording needs {needed / 1e9:.3g} GB, more than this machine has free. "
                "Keep fewer signals with record=[...], or fewer rows with every=."
            )

    def times(self, rows: int) -> Array:
        times = np.arange(0, rows * self.every, self.every, dtype=float)
        if rows == self.rows:
            times[-1] = self._clock.steps
        times *= self._clock.numerator
        times /= self._clock.denominator
        return times

    def signals(self, table: Array) -> Mapping[str, Array]:
        return TableViews(table, self.columns, self.types)


class TableViews(Mapping[str, Array]):
    """The signals in a table whose last axis holds the columns. Views are made on demand."""

    def __init__(
        self, table: Array, columns: Mapping[str, slice], types: Mapping[str, SignalType]
    ) -> None:
        self._table, self._columns, self._types = table, columns, types

    def __getitem__(self, name: str) -> Array:
        view = self._table[..., self._columns[name]]
        return view.reshape(view.shape[:-1] + self._types[name].shape)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def _signals(name: str | Handle, outputs: Sequence[str]) -> list[str]:
    """A block's handle stands for its outputs."""
    if not isinstance(name, Handle):
        return [name]
    return [output for output in outputs if output.rpartition(".")[0] == name._name] or [name._name]


def _columns(
    model: Model, names: Sequence[str | Handle] | None
) -> tuple[dict[str, SignalType], dict[str, slice], dict[str, slice], int]:
    """The type and columns of each name, the columns of each signal behind them, and the width."""
    types, columns, sources, width = {}, {}, dict[str, slice](), 0
    outputs = [*model.outputs(), *model.aliases]
    wanted = outputs if names is None else [s for name in names for s in _signals(name, outputs)]
    known = {*model.types, *model.aliases, *model.input_aliases}
    for name in wanted:
        name = split_element(name, known.__contains__)[0]
        source = model.source(name)
        kind = model.types.get(model.input_aliases.get(name, name), model.types[source])
        types[name] = kind if kind.shape == model.types[source].shape else model.types[source]
        if source not in sources:
            sources[source] = slice(width, width + math.prod(types[name].shape))
            width = sources[source].stop
        columns[name] = sources[source]
    return types, columns, sources, width
