"""The signals of many runs."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import DiagramError, SimulationError
from loopwright.compose.results import plotting
from loopwright.compose.results.origin import Origin, Timing
from loopwright.compose.results.result import Result
from loopwright.compose.results.signals import Key, Signals, heading
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.notebook import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BatchResult(Signals):
    """The signals of many runs, as `simulate_batch` gives them: each has a leading member axis.

    A member that fails, or is stopped, has NaN from then on. `size` counts the members.

    Parameters
    ----------
    t, signals, types, engine, engine_reason, substeps, origin
        As in `Result`.
    seeds : list of int
        Each member's seed.
    failures : dict
        The `SimulationError` of each member that failed, by its index.
    events : dict
        Each member's events, which `member` gives.
    warnings : dict
        The accuracy warnings of each member that has any.
    stopped : dict
        The block that ended a member's run early, without an error.
    """

    def __init__(
        self,
        t: Array,
        signals: Mapping[str, Array],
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
        origin: Origin | Timing | None = None,
    ) -> None:
        super().__init__(t, signals, types, origin)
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
        """One member, as `simulate` gives it.

        Parameters
        ----------
        index : int
            Its position in the batch.
        """
        index = range(self.size)[index]
        signals = {name: self[name][index] for name in self}
        rows = len(self.t)
        if index in self.stopped and signals:
            first = next(iter(signals.values())).reshape(rows, -1)
            rows = int((~np.isnan(first).all(axis=1)).sum())
        return Result(
            self.t[:rows],
            {name: values[:rows] for name, values in signals.items()},
            self.types,
            engine=self.engine,
            engine_reason=self.engine_reason,
            seed=self.seeds[index],
            events=self._events.get(index, ()),
            warnings=self.warnings.get(index, ()),
            substeps=self.substeps,
            stopped=self.stopped.get(index),
            origin=self._origin,
        )

    def plot(
        self,
        *names: Key | Sequence[Key],
        path: str | os.PathLike[str] | None = None,
        ax: Any = None,
        label: str | None = None,
        band: tuple[float, float] = (5.0, 95.0),
        steps: bool | None = None,
    ) -> Figure:
        """Draw the median of the members, in a band. Each counts until it fails or stops.

        Parameters
        ----------
        *names, path, ax, steps
            As in `Result.plot`.
        label : str, optional
            This batch's name in the legend.
        band : (float, float)
            The percentiles at the band's edges. (0, 100) covers every member.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if np.shape(band) != (2,) or not 0 <= band[0] <= 50 <= band[1] <= 100:
            raise DiagramError(f"band takes two percentiles, such as (5, 95), not {band!r}.")
        title = f"median, {band[0]:g} to {band[1]:g}%" if label is None else str(label)
        if self.failures:
            title += f" ({len(self.failures)} of {self.size} failed)"
        return plotting.plot({title: self}, names, path, ax, steps, band)

    def __repr__(self) -> str:
        return (
            f"<BatchResult: {self.size} members, {len(self.failures)} failed, {len(self.t)} rows>"
        )

    def _repr_html_(self) -> str:
        rows = []
        for name, label, values in (element for key in self for element in self._elements(key)):
            last = values[:, -1][~np.isnan(values[:, -1])]
            spread = np.percentile(last, [0, 50, 100]) if last.size else [None] * 3
            rows.append((heading(name, label), self.types[name].unit, *spread))
        title = f"{self.size} members, at t = {self.t[-1]:g} s"
        warnings = [(index, text) for index, own in self.warnings.items() for text in own]
        tables: Any = [
            ("Warnings", ("member", "warning"), warnings),
            (title, ("signal", "unit", "min", "median", "max"), rows),
            ("Failures", ("member", "cause"), list(self.failures.items())),
            ("Stopped early", ("member", "by"), list(self.stopped.items())),
        ]
        return "".join(html_table(*table) for table in tables if table[2])
