"""The signals that a run recorded."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import LoopwrightError, import_extra, suggest
from loopwright.compose.results.archive import load_fields, save_result
from loopwright.compose.support.atomic import atomic_path, saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

MAX_PANELS = 12
MAX_LEGEND_ENTRIES = 12
CSV_ROWS_AT_ONCE = 10_000


class UnknownSignalError(LoopwrightError, KeyError):
    """A signal or label that the result does not hold."""

    def __str__(self) -> str:
        return str(self.args[0])


class Signals:
    """Arrays by name, with their types and the times `t` of their rows."""

    def __init__(
        self,
        t: NDArray[np.float64],
        signals: Mapping[str, NDArray[np.float64]],
        types: Mapping[str, SignalType],
    ) -> None:
        self.t = t
        self.types = dict(types)
        self._signals = signals

    @property
    def names(self) -> list[str]:
        """The recorded signals."""
        return list(self._signals)

    def __contains__(self, name: object) -> bool:
        return name in self._signals

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __getitem__(self, key: str | tuple[str, str]) -> NDArray[np.float64]:
        """A signal, as in `result["plant.y"]`, or one element: `result["plant.y", "speed"]`."""
        name, label = key if isinstance(key, tuple) else (key, None)
        if not isinstance(name, str):
            raise UnknownSignalError(f'name each signal on its own, like "plant.y", not {name!r}.')
        if name not in self._signals:
            raise UnknownSignalError(f"{name!r} was not recorded. {suggest(name, self)}")
        values, kind = self._signals[name], self.types[name]
        if label is None:
            return values
        labels = kind.labels or ()
        if label not in labels:
            raise UnknownSignalError(f"{name} has no label {label!r}. {suggest(label, labels)}")
        index: Any = (..., *np.unravel_index(labels.index(label), kind.shape))
        return values[index]


class Result(Signals):
    """The signals of one run. `engine` and `engine_reason` say which engine ran, and why."""

    def __init__(
        self,
        t: NDArray[np.float64],
        signals: Mapping[str, NDArray[np.float64]],
        types: Mapping[str, SignalType],
        *,
        engine: str = "",
        engine_reason: str = "",
        seed: int = 0,
        events: Sequence[tuple[float, str]] = (),
        warnings: Sequence[str] = (),
        substeps: int = 1,
        stopped: str | None = None,
    ) -> None:
        super().__init__(t, signals, types)
        self.engine = engine
        self.engine_reason = engine_reason
        self.seed = seed
        self.events = list(events)
        self.warnings = list(warnings)
        self.substeps = substeps
        self.stopped = stopped

    def columns(self, *names: str) -> dict[str, NDArray[np.float64]]:
        """One series for each element of these signals (by default all): "plant.y[speed]"."""
        series = {}
        for name in names or self.names:
            values, kind = self[name], self.types[name]
            if not kind.shape:
                series[name] = values
                continue
            for position, index in enumerate(np.ndindex(kind.shape)):
                label = kind.labels[position] if kind.labels else ",".join(map(str, index))
                series[f"{name}[{label}]"] = values[(..., *index)]
        return series

    def to_csv(self, path: str | os.PathLike[str], *names: str) -> None:
        """Write `t` and a column for each element of these signals (by default all)."""
        series = {"t": self.t} | self.columns(*names)
        with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            # A spreadsheet would run a heading that starts like a formula.
            writer.writerow(f"'{h}" if h[0] in "=+-@\t\r" else h for h in series)
            for start in range(0, len(self.t), CSV_ROWS_AT_ONCE):
                rows = [column[start : start + CSV_ROWS_AT_ONCE] for column in series.values()]
                writer.writerows(np.column_stack(rows).tolist())

    def to_pandas(self, *names: str) -> DataFrame:
        """The `columns` of these signals, indexed by `t`. `attrs["units"]` has their units."""
        pandas = import_extra("pandas", "pandas")
        frame = pandas.DataFrame(self.columns(*names), index=pandas.Index(self.t, name="t"))
        frame.attrs["units"] = {
            column: self.types[name].unit
            for name in names or self.names
            for column in self.columns(name)
        }
        return frame

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an npz archive of everything here, with labels and units, for `Result.load`."""
        save_result(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Result:
        """Read what `save` wrote. No code in the file is run."""
        return Result(**load_fields(path))

    def plot(self, *names: str, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw a panel for each signal (by default the first twelve), and save it if asked."""
        import matplotlib.pyplot as plt

        shown = names or self.names[:MAX_PANELS]
        if not shown:
            raise UnknownSignalError("nothing was recorded. Name signals in record=[...].")
        panels = [self.columns(name) for name in shown]
        with plt.rc_context({"text.parse_math": False}):
            figure, axes = plt.subplots(
                len(panels),
                sharex=True,
                squeeze=False,
                figsize=(8, 1 + 1.7 * len(panels)),
                layout="constrained",
            )
            for panel, name, series in zip(axes[:, 0], shown, panels, strict=True):
                lines = [panel.plot(self.t, values, linewidth=1.3)[0] for values in series.values()]
                unit = self.types[name].unit
                panel.set_ylabel(f"{name} ({unit})" if unit else name)
                panel.grid(alpha=0.3)
                if 1 < len(lines) <= MAX_LEGEND_ENTRIES:
                    labels = [heading[len(name) + 1 : -1] for heading in series]
                    panel.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1))
            axes[-1, 0].set_xlabel("t (s)")
        return saved(figure, path)

    def __repr__(self) -> str:
        return f"<Result: {len(self._signals)} signals, {len(self.t)} rows, {self.engine} engine>"
