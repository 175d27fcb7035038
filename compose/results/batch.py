"""The signals of many runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import SimulationError
from loopwright.compose.results.result import Result, Signals


class BatchResult(Signals):
    """Signals with a leading member axis. A member in `failures` has NaN from then on."""

    def __init__(
        self,
        t: NDArray[np.float64],
        signals: Mapping[str, NDArray[np.float64]],
        types: Mapping[str, SignalType],
        *,
        engine: str,
        engine_reason: str,
        seeds: Sequence[int],
        failures: Mapping[int, SimulationError],
        events: Mapping[int, Sequence[tuple[float, str]]],
        warnings: Mapping[int, Sequence[str]] | None = None,
        substeps: int = 1,
        stopped: Mapping[int, str] | None = None,
    ) -> None:
        super().__init__(t, signals, types)
        self.engine = engine
        self.engine_reason = engine_reason
        self.seeds = list(seeds)
        self.size = len(self.seeds)
        self.failures = dict(sorted(failures.items()))
        self._events = dict(events)
        self.warnings = {index: list(texts) for index, texts in sorted((warnings or {}).items())}
        self.substeps = substeps
        self.stopped = dict(sorted((stopped or {}).items()))

    def member(self, index: int) -> Result:
        """One member, as `simulate` gives it."""
        index = range(self.size)[index]
        return Result(
            self.t,
            {name: self[name][index] for name in self},
            self.types,
            engine=self.engine,
            engine_reason=self.engine_reason,
            seed=self.seeds[index],
            events=self._events.get(index, ()),
            warnings=self.warnings.get(index, ()),
            substeps=self.substeps,
            stopped=self.stopped.get(index),
        )

    def __repr__(self) -> str:
        return (
            f"<BatchResult: {self.size} members, {len(self.failures)} failed, {len(self.t)} rows>"
        )
