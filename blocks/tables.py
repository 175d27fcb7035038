"""Values from tables, by time or by input. Outside a table, its nearest edge holds.

A table of more than 256 values is searched in Python, called back from the compiled loop.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed
from loopwright.compose import Input, Signal

# Compiled code visits every entry, and the time to compile it grows faster than the table.
MAX_COMPILED_ENTRIES = 256


class _Tabulated(Typed):
    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return np.size(vars(self)["values"]) <= MAX_COMPILED_ENTRIES

    def _check_grids(self, *names: str, least: int) -> None:
        for name in names:
            checks.increasing(self, name, least)
        checks.numbers(self, "values")
        wanted = tuple(len(getattr(self, name)) for name in names)
        if (found := np.shape(vars(self)["values"]))[: len(names)] != wanted:
            checks.refuse(
                self, f"values has the shape {found}, but {' by '.join(names)} needs {wanted}."
            )


class Table(_Tabulated):
    """A profile in time, with one value or one row of `values` for each of `times`.

    y = values[k]                    for times[k] ≤ t < times[k+1], if "hold"
    y = the line to values[k+1]      if "linear"
    """

    times: Numbers
    values: Numbers
    interpolation: str = "hold"

    def __post_init__(self) -> None:
        checks.choice(self, "interpolation", ("hold", "linear"))
        self._check_grids("times", least=1)

    def output(self, t: Signal, t_mid: Signal) -> Signal:
        if self.interpolation == "hold" or len(self.times) == 1:
            return _rows_at(t_mid, self.times, self.values)[0]
        return _interpolate(t, self.times, self.values)

    def jumps(self, t_end: float) -> Iterable[float]:
        return self.times


class Lookup(_Tabulated):
    """Linear interpolation of `values` over `points`, for each element of the input.

    y = values[k] + (values[k+1] − values[k]) · (u − points[k]) / (points[k+1] − points[k])
    """

    points: Numbers
    values: Numbers

    u = Input()

    def __post_init__(self) -> None:
        self._check_grids("points", least=2)

    def output(self, u: Signal) -> Signal:
        found = [_interpolate(element, self.points, self.values) for element in np.ravel(u)]
        return np.array(found).reshape(np.shape(u) + self.values.shape[1:])


class Lookup2D(_Tabulated):
    """Bilinear interpolation in a table.

    y = values[i, j]   at u1 = rows[i], u2 = columns[j]
    """

    rows: Numbers
    columns: Numbers
    values: Numbers

    u1 = Input(())
    u2 = Input(())

    def __post_init__(self) -> None:
        self._check_grids("rows", "columns", least=2)

    def output(self, u1: Signal, u2: Signal) -> Signal:
        return _interpolate(u2, self.columns, _interpolate(u1, self.rows, self.values))


def _interpolate(x: Signal, grid: Any, values: Any) -> Signal:
    start, end, first, last = _rows_at(x, grid[:-1], grid[:-1], grid[1:], values[:-1], values[1:])
    return first + (last - first) * np.clip((x - start) / (end - start), 0.0, 1.0)


def _rows_at(x: Signal, starts: Any, *columns: Any) -> list[Signal]:
    """The row of each column for the last start that `x` has reached, or else the first row."""
    if isinstance(x, float) and starts.dtype == float:
        index = max(starts.searchsorted(x, side="right") - 1, 0)
        return [column[index] for column in columns]
    # A traced value cannot be an index, so each row in turn replaces the one before.
    rows = [column[0] for column in columns]
    for index in range(1, len(starts)):
        reached = x >= starts[index]
        rows = [np.where(reached, c[index], row) for c, row in zip(columns, rows, strict=True)]
    return rows
