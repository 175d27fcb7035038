"""Which signals a run keeps, and where."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np

from loopwright.compose.engine.clock import Clock
from loopwright.compose.engine.solvers import Vector
from loopwright.compose.errors import DiagramError
from loopwright.compose.model import Model


class Recording:
    """Which signals are kept, and their columns in the table of rows."""

    def __init__(
        self, model: Model, clock: Clock, record: Any, every: int, members: int = 1
    ) -> None:
        if not isinstance(every, int | np.integer) or every < 1:
            raise DiagramError(f"every must be a whole number of steps, 1 or more, not {every!r}.")
        if record is None:
            record = [*model.outputs(), *model.aliases]
        names = [record] if isinstance(record, str) else list(record)
        self.every = int(every)
        self.columns: dict[str, slice] = {}
        places: dict[str, slice] = {}
        self.width = 0
        self.types = {name: model.types[model.source(name)] for name in names}
        for name, kind in self.types.items():
            source = model.source(name)
            if source not in places:
                places[source] = slice(self.width, self.width + math.prod(kind.shape))
                self.width = places[source].stop
            self.columns[name] = places[source]
        self.sources = places
        self.rows = -(-clock.steps // self.every) + 1
        self._clock = clock
        needed = 8 * self.rows * (self.width * members + 1)
        if needed > 1e8 and needed > memory_budget():
            raise DiagramError(
                f"the recording needs {needed / 1e9:.3g} GB, more than this machine has free. "
                "Keep fewer signals with record=[...], or fewer rows with every=."
            )

    def times(self, rows: int) -> Vector:
        times = np.arange(rows, dtype=float)
        times *= self.every
        np.minimum(times, self._clock.steps, out=times)
        times *= self._clock.numerator
        times /= self._clock.denominator
        return times

    def signals(self, table: Vector) -> dict[str, Vector]:
        """Views of a table whose last axis holds the columns."""
        return {
            name: table[..., where].reshape(table.shape[:-1] + self.types[name].shape)
            for name, where in self.columns.items()
        }


def memory_budget() -> float:
    """The bytes that a run may take: most of the machine's memory."""
    try:
        return 0.8 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 16e9
