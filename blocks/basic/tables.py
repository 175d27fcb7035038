"""Values from tables of any size, by time or by input. Outside a table, its nearest edge holds."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed
from loopwright.compose import Input, Signal
from loopwright.compose.tracing.numpy.indexing import rows_at

# Added to the result of `searchsorted`, these give the indices of the two neighbouring points.
NEIGHBOURS = np.array([-1, 0])
# A table is searched this share of the way from t to t_mid, so that at a jump it takes the piece
# that the sub-step lies in.
NUDGE = 1e-4


class _Tabulated(Typed):
    def _check_values(self, *names: str) -> None:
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

    A time that is given twice is a jump, from the first of its values to the second.

    Parameters
    ----------
    times : array_like
        In order.
    values : array_like
        A number or a row for each time.
    interpolation : {"hold", "linear"}
        What happens between the times.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.

    Examples
    --------
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> _ = d.add("saw", Table([0, 2, 2, 4], [0, 1, 0, 1], "linear"))
    >>> simulate(d, 4, 1)["saw.y"].tolist()
    [0.0, 0.5, 0.0, 0.5, 1.0]
    """

    times: Numbers
    values: Numbers
    interpolation: str = "hold"

    def __post_init__(self) -> None:
        checks.choice(self, "interpolation", ("hold", "linear"))
        checks.numbers(self, "times")
        times = self.times
        if np.ndim(times) != 1:
            checks.refuse(self, "times must be a list of 1 or more numbers.")
        if np.any(falls := times[1:] < times[:-1]):
            before, after = times[np.argmax(falls)], times[np.argmax(falls) + 1]
            checks.refuse(self, f"times must increase, but {after:g} follows {before:g}.")
        if np.any(thrice := times[2:] == times[:-2]):
            time = times[np.argmax(thrice)]
            checks.refuse(self, f"the time {time:g} is given three times. A jump takes two.")
        self._check_values("times")

    def output(self, t: Signal, t_mid: Signal) -> Signal:
        if self.interpolation == "hold":
            reached = np.searchsorted(self.times, t_mid, "right")
            return rows_at(self.values, reached - 1)
        ends, share = _locate(self.times, t, t + NUDGE * (t_mid - t))
        return _blend(rows_at(self.values, ends), share)

    def jumps(self, t_end: float) -> Iterable[float]:
        return self.times


class Lookup(_Tabulated):
    """Linear interpolation of `values` over `points`, for each element of the input.

        y = values[k] + (values[k+1] − values[k]) · (u − points[k]) / (points[k+1] − points[k])

    Parameters
    ----------
    points : array_like
        Two or more, increasing.
    values : array_like
        A number or a row for each point.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.

    Examples
    --------
    >>> Lookup([0, 10], [1, 3]).output(np.array([5.0, 99.0])).tolist()
    [2.0, 3.0]
    """

    points: Numbers
    values: Numbers

    u = Input()

    def __post_init__(self) -> None:
        checks.increasing(self, "points", 2)
        self._check_values("points")

    def output(self, u: Signal) -> Signal:
        ends, share = _locate(self.points, u, u)
        if np.ndim(share):
            share = share.reshape(share.shape + (1,) * (self.values.ndim - 1))
        return _blend(rows_at(self.values, ends), share)


class Lookup2D(_Tabulated):
    """Bilinear interpolation in a table.

        y = values[i, j]   at u1 = rows[i], u2 = columns[j]

    Parameters
    ----------
    rows, columns : array_like
        The points of `u1` and of `u2`: two or more, increasing.
    values : array_like
        A number or a vector for each row and column.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.
    """

    rows: Numbers
    columns: Numbers
    values: Numbers

    u1 = Input(())
    u2 = Input(())

    def __post_init__(self) -> None:
        checks.increasing(self, "rows", 2)
        checks.increasing(self, "columns", 2)
        self._check_values("rows", "columns")

    def output(self, u1: Signal, u2: Signal) -> Signal:
        height, width, *rest = self.values.shape
        (i, down), (j, across) = _locate(self.rows, u1, u1), _locate(self.columns, u2, u2)
        i, j = np.minimum(np.maximum(i, 0), height - 1), np.minimum(np.maximum(j, 0), width - 1)
        corners = rows_at(self.values.reshape(-1, *rest), i[:, None] * width + j)
        return _blend(_blend(corners, down), across)


def _locate(grid: Signal, x: Signal, near: Signal) -> tuple[Signal, Signal]:
    """The ends of the interval that holds `near`, and the share of it that `x` has covered.

    Outside the grid one end is out of range, and stands for the other.
    """
    ends = np.add.outer(NEIGHBOURS, np.searchsorted(grid, near, "right"))
    start, end = rows_at(grid, ends)
    return ends, (x - start) / (end - start + (end == start))


def _blend(pair: Signal, share: Signal) -> Signal:
    return pair[0] + (pair[1] - pair[0]) * share
