"""A log: columns of numbers over time, with gaps, from a table or from a mapping of columns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from loopwright.compose.errors import DataError, suggest
from loopwright.compose.support.arrays import Array, Indices, Mask
from loopwright.compose.tables.bare_times import check_bare_times
from loopwright.compose.tables.table import TableFile
from loopwright.compose.tables.times import TIME_COLUMNS, Times, in_seconds, read_times
from loopwright.compose.tables.units import in_unit

# A row that is late by up to this share of the log's length was delayed on its way. One that is
# later shows a clock that has started again.
MAX_LATENESS = 0.25


class Log(NamedTuple):
    """Each row's time, its `values` with NaN in gaps, and its line or index in the source."""

    t: Array
    values: Array
    lines: Indices

    def rows(self, chosen: Indices | Mask | slice) -> Log:
        return Log(self.t[chosen], self.values[chosen], self.lines[chosen])


def read_rows(
    source: str | os.PathLike[str] | TableFile | Mapping[str, Any],
    columns: Sequence[str],
    *,
    units: Sequence[str | None] | None = None,
    time: str | None = None,
    decimal: str | None = None,
    title: str = "the log",
    times_in: Literal["seconds", "own unit"] = "seconds",
    empty_columns: Literal["refuse", "allow"] = "refuse",
    falling_times: Literal["keep", "sort"] = "keep",
    drop_repeats_of: Sequence[str] = (),
) -> Log:
    """A log's times, and a column of values for each name.

    Parameters
    ----------
    source : path, TableFile or mapping
        A table, or anything with `keys()` and a column for each, such as a DataFrame or a Result.
    columns : sequence of str
        The columns to read. One may be named twice, for two units.
    units : sequence, optional
        For each, the unit to give it in if a table states another, or `None`.
    time : str, optional
        The column of times. By default `t`, `time` or the like.
    decimal : {".", ","}, optional
        The decimal mark, for a path that leaves it open.
    title : str
        What messages call a mapping. A file goes by its path.
    times_in : {"seconds", "own unit"}
        Whether a table's times are converted, or stay as they are with a warning.
    empty_columns : {"refuse", "allow"}
        What to do about a column with no value at all.
    falling_times : {"keep", "sort"}
        "keep" leaves the rows as they are, for a caller that cuts the log there. "sort" puts them
        in order, drops those with no time, and refuses a clock that starts again.
    drop_repeats_of : sequence of str
        Drop a row that has the time of the one before it, and its values in these columns.
    """
    if isinstance(source, str | os.PathLike):
        source = TableFile(source, [*([time] if time else TIME_COLUMNS), *columns], decimal=decimal)
    if isinstance(source, TableFile):
        title, place = str(source.path), "line"
        log = _from_table(source, columns, units or [None] * len(columns), time, times_in)
    elif hasattr(source, "keys"):
        log, place = _from_mapping(source, columns, time, title), "row"
    else:
        raise DataError(
            f"a log is a table's path or a mapping of columns, not {type(source).__name__}."
        )
    known = np.isfinite(log.values)
    log.values[~known] = np.nan
    if empty_columns == "refuse" and not (filled := known.any(axis=0)).all():
        name = columns[int(filled.argmin())]
        raise DataError(f"{title} has no values under {name}. Fill them in, or name another.")
    if falling_times == "sort":
        log = _sorted(log, title, place)
    if drop_repeats_of:
        compared = np.column_stack([log.t, log.values[:, np.isin(columns, drop_repeats_of)]])
        log = log.rows(np.append(True, (np.diff(compared, axis=0) != 0).any(axis=1)))
    return log


def _sorted(log: Log, title: str, place: str) -> Log:
    log = log.rows(np.isfinite(log.t))
    if len(log.t) < 2 or not np.ptp(log.t):
        raise DataError(f"{title} needs rows at two or more times.")
    if (np.diff(log.t) <= 0).all():  # newest first
        log = log.rows(slice(None, None, -1))
    t = log.t
    if (restarts := np.maximum.accumulate(t) - t > MAX_LATENESS * np.ptp(t)).any():
        row = restarts.argmax()
        raise DataError(
            f"{title}, {place} {log.lines[row]}: the time goes back from {t[row - 1]:g} to "
            f"{t[row]:g} s. Give each experiment as a log of its own, or sort the rows."
        )
    return log.rows(np.argsort(t, kind="stable"))


def _from_table(
    table: TableFile,
    columns: Sequence[str],
    units: Sequence[str | None],
    time: str | None,
    times_in: str,
) -> Log:
    found = read_times(table, time, columns, missing=True)
    t = in_seconds(table, found) if times_in == "seconds" else _in_own_unit(table, found)
    values = [
        in_unit(table, name, found.columns[name], unit)
        for name, unit in zip(columns, units, strict=True)
    ]
    return Log(t, np.column_stack(values), found.lines)


def _in_own_unit(table: TableFile, found: Times) -> Array:
    t = found.values
    if found.length is None:
        check_bare_times(table, found.name, t[np.isfinite(t)], any_origin=True)
    elif found.length != 1.0:
        warnings.warn(
            f"{table.path}: the times stay in {table.unit(found.name) or found.name}, so every "
            "duration, rate and value that goes with them is in that unit too, and not in seconds.",
            stacklevel=5,
        )
    return t


def _from_mapping(source: Any, columns: Sequence[str], time: str | None, title: str) -> Log:
    headings = [key for key in source.keys() if isinstance(key, str)]  # noqa: SIM118

    def numbers(name: str) -> Array:
        if name not in headings:
            raise DataError(f"{title} has no column {name!r}. {suggest(name, headings)}")
        try:
            column = np.array(source[name], dtype=float)
            return column.reshape(len(column))
        except (TypeError, ValueError):
            raise DataError(
                f"{title}: {name} must be a list of numbers, with NaN in gaps."
            ) from None

    # A capital T is a temperature.
    usual = (h for name in TIME_COLUMNS for h in headings if h.lower() == name and h != "T")
    time = time or next(usual, None)
    if time is None:
        t = getattr(source, "t", None)  # a Result keeps its times apart
        if not isinstance(t, np.ndarray):
            raise DataError(
                f'{title} has no column "t" or "time". Name its time column with time=.'
            )
    elif time in headings and (stamps := np.asarray(source[time])).dtype.kind in "mM":
        t = (stamps - stamps[~np.isnat(stamps)].min()) / np.timedelta64(1, "s")
    else:
        t = numbers(time)
    values = [numbers(name) for name in columns]
    for name, column in zip(columns, values, strict=True):
        if len(column) != len(t):
            raise DataError(f"{title} has {len(t)} times, but {len(column)} values of {name}.")
    return Log(t, np.column_stack(values), np.arange(len(t)))
