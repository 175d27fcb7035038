"""The signals that a run recorded."""

from __future__ import annotations

import csv
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import DiagramError, import_extra
from loopwright.compose.results import plotting
from loopwright.compose.results.archive import load_fields, save_result
from loopwright.compose.results.origin import Origin, Timing
from loopwright.compose.results.response import step_figures, step_time
from loopwright.compose.results.signals import Key, Signals, heading
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.atomic import atomic_path
from loopwright.compose.support.notebook import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# Bounds the memory that rows take as Python lists while they are written.
CSV_ROWS_AT_ONCE = 10_000


class Result(Signals):
    """The signals of one run, as `simulate` gives them. Most parameters are attributes too.

    `result["plant.y"]` is a signal, with a row for each time. `result["plant.y", "speed"]` and
    `result["plant.y[speed]"]` are one element of it, by label or by number.

    Parameters
    ----------
    t : ndarray
        The time of each row.
    signals : dict
        The arrays by name.
    types : dict
        Each signal's shape, unit, labels and bounds.
    engine, engine_reason : str
        Which engine ran, and why.
    seed : int
        The key of the run's noise.
    events : list of (float, str)
        The time of each event, and the block that it happened in.
    warnings : list of str
        The text of each `AccuracyWarning` of the run.
    substeps : int
        The most parts that any step took, under `rtol` or `substeps`.
    stopped : str or None
        The block that ended the run early, without an error.
    origin : optional
        The model that ran, which says which signals are held and when sources step.

    Examples
    --------
    >>> from loopwright.blocks import Ramp
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> ramp = d.add("ramp", Ramp([1.0, 2.0], labels=["slow", "fast"]))
    >>> simulate(d, 2.0, 1.0)[ramp.y["fast"]]
    array([0., 2., 4.])
    """

    def __init__(
        self,
        t: Array,
        signals: Mapping[str, Array],
        types: Mapping[str, SignalType],
        *,
        engine: str = "",
        engine_reason: str = "",
        seed: int = 0,
        events: Sequence[tuple[float, str]] = (),
        warnings: Sequence[str] = (),
        substeps: int = 1,
        stopped: str | None = None,
        origin: Origin | Timing | None = None,
    ) -> None:
        super().__init__(t, signals, types, origin)
        self.engine = engine
        self.engine_reason = engine_reason
        self.seed = seed
        self.events = list(events)
        self.warnings = list(warnings)
        self.substeps = substeps
        self.stopped = stopped

    def columns(self, *names: Key) -> dict[str, Array]:
        """One series for each element, under a heading like "plant.y[speed]".

        Parameters
        ----------
        *names : str
            Signals or elements. By default, all that were recorded.
        """
        return {
            heading(name, label): values
            for key in names or self.names
            for name, label, values in self._elements(key)
        }

    def to_csv(self, path: str | os.PathLike[str], *names: Key) -> None:
        """Write `t` and a column for each element.

        Parameters
        ----------
        path : str or Path
            The file to write.
        *names : str
            Signals or elements. By default, all that were recorded.
        """
        series = self.columns(*names)
        # A spreadsheet would run a heading that starts like a formula.
        headings = [f"'{h}" if h[0] in "=+-@\t\r" else h for h in series]
        with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["t", *("t (signal)" if h == "t" else h for h in headings)])
            for start in range(0, len(self.t), CSV_ROWS_AT_ONCE):
                rows = [c[start : start + CSV_ROWS_AT_ONCE] for c in (self.t, *series.values())]
                writer.writerows(np.column_stack(rows).tolist())

    def to_pandas(self, *names: Key) -> DataFrame:
        """The `columns` as a frame indexed by `t`. Its `attrs["units"]` has their units.

        Parameters
        ----------
        *names : str
            Signals or elements. By default, all that were recorded.
        """
        pandas = import_extra("pandas", "pandas")
        frame = pandas.DataFrame(self.columns(*names), index=pandas.Index(self.t, name="t"))
        frame.attrs["units"] = {
            heading(name, label): self.types[name].unit
            for key in names or self.names
            for name, label, _ in self._elements(key)
        }
        return frame

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an npz archive of everything here, with labels and units, for `Result.load`.

        Parameters
        ----------
        path : str or Path
            The file to write.
        """
        save_result(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Result:
        """Read what `save` wrote. No code in the file is run.

        Parameters
        ----------
        path : str or Path
            The archive.
        """
        return Result(**load_fields(path))

    def plot(
        self,
        *names: Key | Sequence[Key],
        path: str | os.PathLike[str] | None = None,
        ax: Any = None,
        label: str | None = None,
        over: Result | Sequence[Result] | Mapping[str, Result] | None = None,
        steps: bool | None = None,
    ) -> Figure:
        """Draw signals against time.

        Parameters
        ----------
        *names : str or list of str
            A panel each: a signal, an element, or a list of them that share the panel. By
            default, the first twelve signals.
        path : str or Path, optional
            A .png, .svg or .pdf file to write. The figure is then closed.
        ax : Axes, list of Axes or Figure, optional
            Where to draw: everything on one axis, or a panel on each.
        label : str, optional
            This run's name in the legend.
        over : Result, list or dict of them, optional
            Other runs to draw in the same panels. A dictionary names them.
        steps : bool, optional
            Whether to hold each value until the next row. By default, held signals are.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from loopwright.blocks import Step, TransferFunction
        >>> from loopwright.compose import Diagram, simulate
        >>> d = Diagram()
        >>> r, lag = d.series({"r": Step(1.0), "lag": TransferFunction([1], [1, 1])})
        >>> [line.get_drawstyle() for line in simulate(d, 5, 0.1).plot([r, lag]).axes[0].lines]
        ['steps-post', 'default']
        """
        listed = over if isinstance(over, list | tuple) else [] if over is None else [over]
        others: Any = {f"run {number}": run for number, run in enumerate(listed, 2)}
        others = over if isinstance(over, Mapping) else others
        if not all(isinstance(run, Result) for run in others.values()):
            raise DiagramError('over takes other results, such as {"before": result}.')
        own = str(label) if label is not None else "run 1" if others else ""
        runs = {own: self} | {str(title): run for title, run in others.items()}
        if len(runs) <= len(others):
            raise DiagramError(f"two runs are both named {own!r}. Choose another label.")
        return plotting.plot(runs, names, path, ax, steps)

    def step_info(
        self,
        name: Key,
        *,
        start: float | None = None,
        end: float | None = None,
        initial: float | None = None,
        final: float | None = None,
        settling: float = 0.02,
        rise: tuple[float, float] = (0.1, 0.9),
    ) -> dict[str, float]:
        """The figures of a step response, named and defined as in `control.step_info`.

        Times count from the step, and are those of rows. Percentages are of the step's size.

        Parameters
        ----------
        name : str
            A scalar signal, or one element.
        start : float, optional
            When the step happens. By default, the last jump of a source before the signal moves.
        end : float, optional
            Leaves out what comes later, such as a second step.
        initial : float, optional
            The level before the step. By default the signal's own, or 0 if it jumps at t = 0.
        final : float, optional
            The steady state. By default, the last value.
        settling : float
            The band that counts as settled, as a share of the step.
        rise : (float, float)
            The shares of the step between which the rise is timed.

        Returns
        -------
        dict
            RiseTime, SettlingTime, SettlingMin, SettlingMax, Overshoot, Undershoot, Peak,
            PeakTime and SteadyStateValue.

        Examples
        --------
        >>> from loopwright.blocks import Step, TransferFunction
        >>> from loopwright.compose import Diagram, simulate
        >>> d = Diagram()
        >>> r, plant = d.series({"r": Step(1.0), "plant": TransferFunction([1], [1, 1, 1])})
        >>> info = simulate(d, 30.0, 0.01).step_info(plant)
        >>> round(info["Overshoot"], 1), round(info["PeakTime"], 2)
        (16.3, 3.63)
        """
        (signal, label, y), *more = self._elements(name)
        if more:
            raise DiagramError(f"{signal} has several elements. Name one: '{signal}[{label}]'.")
        t, slack = self.t, 1e-9 * np.ptp(self.t) / len(self.t)
        start = step_time(t, y, self._timing) if start is None else start
        rows = (t >= start - slack) & (t <= (np.inf if end is None else end + slack))
        if rows.sum() < 2 or not np.isfinite(y[rows]).all():
            raise DiagramError(f"{signal} has too few values from t = {start:g} on, or has gaps.")
        if initial is None:
            first, jumps = int(np.argmax(rows)), signal in self._timing.direct
            before = y[max(first - 1, 0)] if jumps or t[first] > start + slack else y[first]
            initial = 0.0 if jumps and not first and start in (self._timing.jumps or ()) else before
        elapsed = np.maximum(t[rows] - start, 0.0)
        title = heading(signal, label)
        return step_figures(title, elapsed, y[rows], initial, final, settling, rise)

    def __repr__(self) -> str:
        return f"<Result: {len(self._signals)} signals, {len(self.t)} rows, {self.engine} engine>"

    def _repr_html_(self) -> str:
        if not len(self.t):
            return html_table("A run with no rows", (), ())
        rows = [
            (heading(name, label), self.types[name].unit, y[0], y[-1], y.min(), y.max())
            for key in self
            for name, label, y in self._elements(key)
        ]
        title = f"{len(self.t)} rows to t = {self.t[-1]:g} s"
        title += f", stopped by {self.stopped}" if self.stopped else ""
        tables: Any = [
            ("Warnings", (), [[text] for text in self.warnings]),
            (title, ("signal", "unit", "first", "last", "min", "max"), rows),
            ("Events", ("t", "event"), self.events),
        ]
        return "".join(html_table(*table) for table in tables if table[2])
