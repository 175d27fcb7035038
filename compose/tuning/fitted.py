"""What `fit` gives back."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.diagram import Diagram
from loopwright.compose.support.arrays import Array, Mask
from loopwright.compose.support.atomic import saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The columns of a plot that stay readable.
MAX_LOGS_SHOWN = 4
# The pairs of rows that do.
MAX_SIGNALS_SHOWN = 6


@dataclass(frozen=True, eq=False)
class FittedLog:
    """One log beside the fitted model.

    Parameters
    ----------
    title : str
        Its file, or its place in the list.
    params, intervals : dict
        The estimates that hold for this log, with its own initial states.
    t : array
        The times of its rows, in seconds.
    measured, fitted, outliers : dict
        For each signal: the logged values (NaN in a gap), the model's, and which were left out.
    """

    title: str
    params: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    t: Array = field(repr=False)
    measured: dict[str, Array] = field(repr=False)
    fitted: dict[str, Array] = field(repr=False)
    outliers: dict[str, Mask] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model calibrated to logs.

    Parameters
    ----------
    params : dict
        The estimates by name. An initial state is that of the first log.
    intervals : dict
        The 95% interval (low, high) of each. It is infinite if the data cannot fix the value.
    diagram : Diagram
        The diagram with the fitted fields, and its own sources.
    noise : dict
        The root mean square of each signal's residuals, without the outliers.
    logs : list of FittedLog
        Each log's initial states, rows and outliers.
    warnings : list of str
        The reasons to doubt the fit, which were also raised as warnings.
    """

    params: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    diagram: Diagram
    noise: dict[str, float]
    logs: list[FittedLog] = field(repr=False)
    warnings: list[str]

    @property
    def outliers(self) -> int:
        """How many logged values were left out."""
        return sum(int(marks.sum()) for log in self.logs for marks in log.outliers.values())

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The logs with the fit, and the residuals below, for up to 4 logs and 6 signals.

        Parameters
        ----------
        path : path, optional
            A .png, .svg or .pdf file to write.
        """
        import matplotlib.pyplot as plt

        logs, names = self.logs[:MAX_LOGS_SHOWN], list(self.noise)[:MAX_SIGNALS_SHOWN]
        figure, grid = plt.subplots(
            2 * len(names),
            len(logs),
            figsize=(2.5 + 4.5 * len(logs), 0.6 + 3.4 * len(names)),
            height_ratios=[2, 1] * len(names),
            sharex="col",
            squeeze=False,
            layout="constrained",
        )
        legend = {}
        for log, column in zip(logs, grid.T, strict=True):
            column[0].set_title(log.title, size=10, parse_math=False)
            column[-1].set_xlabel("t (s)")
            for name, above, below in zip(names, column[::2], column[1::2], strict=True):
                out, measured, fitted = log.outliers[name], log.measured[name], log.fitted[name]
                (legend["log"],) = above.plot(log.t[~out], measured[~out], ".", color="0.55", ms=4)
                (legend["fit"],) = above.plot(log.t, fitted, "C0")
                if out.any():
                    # At the edge, or one wild value would flatten the rest.
                    shown = np.clip(measured[out], *above.get_ylim())
                    (legend["left out"],) = above.plot(log.t[out], shown, "C3x", ms=5)
                below.plot(log.t[~out], (measured - fitted)[~out], ".", color="0.55", ms=4)
                below.axhline(0, color="C0", linewidth=1)
                above.set_ylabel(name, parse_math=False)
                below.set_ylabel("log − fit")
        figure.legend(legend.values(), legend, loc="outside upper center", ncols=3, frameon=False)
        return saved(figure, path)

    def __str__(self) -> str:
        def text(value: Array | float) -> str:
            return np.array2string(np.asarray(value), precision=6, threshold=12, edgeitems=2)

        lines = [
            f"{name} = {text(value)}, within {' and '.join(map(text, self.intervals[name]))}"
            for name, value in self.params.items()
        ]
        lines += [f"residuals of {name}: {size:.3g}" for name, size in self.noise.items()]
        if self.outliers:
            lines.append(f"outliers left out: {self.outliers}")
        return "\n".join(lines + self.warnings)
