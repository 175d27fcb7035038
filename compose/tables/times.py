"""A table's column of times, in seconds. Times whose unit is in doubt are refused."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from loopwright.compose.errors import DataError
from loopwright.compose.support.arrays import Array, Indices, Mask
from loopwright.compose.tables import cells
from loopwright.compose.tables.bare_times import check_bare_times, refuse_times
from loopwright.compose.tables.cells import DAY, YEAR
from loopwright.compose.tables.dates import WEEKDAYS, UnclearOrder, clock_seconds, date_order
from loopwright.compose.tables.headings import split_unit
from loopwright.compose.tables.spellings import length_of
from loopwright.compose.tables.table import INDEX, Columns, TableFile

_NAMED_BY_UNIT = ("seconds", "minutes", "hours", "second", "minute", "hour", "sec", "secs")
TIME_COLUMNS: tuple[str, ...] = ("t", "time", "clock", "timestamp", "datetime", "start", "begin")
TIME_COLUMNS += ("start time", "time of day", "elapsed", "elapsed time", "zeit", "uhrzeit")
TIME_COLUMNS += _NAMED_BY_UNIT
DAY_COLUMNS = ("date", "day", "datum", "weekday", "day of week")
_DAY_NUMBER = re.compile(
    r"tag|jour|d[ií]a|doy|(sim\w*[ _])?day([ _]?(index|id|n[or].?|num\w*|of.*))?", re.I
)


def time_column(table: TableFile, name: str | None = None) -> str:
    """The name of the column of times: `name`, unless that is `None` or "t".

    Then it is one of `TIME_COLUMNS`, or else a column of dates. `T` may be a temperature, so it
    counts only if there is no other and it mostly rises.
    """
    if name not in (None, "t"):
        return name
    found = [name for name in TIME_COLUMNS if table.find(name)]
    capital = found[:1] == ["t"] and split_unit(table.heading("t"))[0].strip("#% ") == "T"
    if found[capital:]:
        return found[capital]
    for other in (*DAY_COLUMNS, INDEX):
        if table.find(other) and ":" in str(next(table.cells(other), (0, ""))[1]):
            return other
    if capital:
        times = table.read(["t"], times=["t"], missing=True)[1]["t"]
        steps, unit = np.diff(times[np.isfinite(times)]), table.unit("t")
        timed = table.has_clock_times or not unit or length_of(unit) or unit == "hhmm"
        if not timed or (steps <= 0).sum() > max(1, len(steps) / 10):
            raise DataError(
                f"{table.path} has no column of times: {table.heading('t')} does not look like "
                'one. Head that column "t" or "time".'
            )
        if not (unit or table.has_clock_times or times[0] == 0):
            warnings.warn(
                f'{table.path}: T is read as the time. If it is, head it "t" or "T (s)".',
                stacklevel=2,
            )
    return table.heading("t") if capital else name or "time"


class Times(NamedTuple):
    """A column of times in its own unit, with the other `columns` that were read beside it.

    `length` is the unit in seconds: `None` if none is stated, and NaN for one such as "sample".
    """

    name: str
    values: Array
    length: float | None
    lines: Indices
    columns: Columns


def read_times(
    table: TableFile, name: str | None = None, beside: Sequence[str] = (), *, missing: bool = False
) -> Times:
    """The column of times that `time_column` finds, and the columns `beside` it, in one pass.

    Clock times and dates are in seconds, with any column of days added, and go on past midnight.
    With `missing`, an empty cell is NaN and not an error.
    """
    name = time_column(table, name)
    if (durations := _durations(table, name)) is not None:
        return Times(name, durations, 1.0, *table.read(beside, missing=missing))
    table.has_clock_times = False
    table.set_time_column(name)
    lines, columns = table.read([name, *beside], times=[name], missing=missing)
    times = columns[name].copy()
    known = np.isfinite(times)
    if not known.any():
        raise DataError(f"{table.path} has no values under {name}. Fill them in, or name another.")
    unit = None if table.has_clock_times else _stated_unit(table, name)
    if unit in ("hhmm", "hmm"):
        if (times[known] % 100 >= 60).any():
            refuse_times(table, name, "is headed (hhmm), but has over 59 minutes")
        times, table.has_clock_times = times // 100 * 3600 + times % 100 * 60, True
    length = None
    if table.has_clock_times:
        length = 1.0
        if times[known][0] < YEAR:
            times[known] = _over_days(times[known], _midnights(table, name), known)
    elif unit is not None:
        length = length_of(re.sub(" (after|since|from) .*", "", unit)) or np.nan
    return Times(name, times, length, lines, columns)


def read_seconds(
    table: TableFile, name: str | None = None, *, missing: bool = False, t_end: float | None = None
) -> Array:
    """`read_times` and then `in_seconds`, for a table of which no other column is needed."""
    return in_seconds(table, read_times(table, name, missing=missing), t_end=t_end)


def in_seconds(
    table: TableFile, found: Times, *, t_end: float | None = None, slow: bool = False
) -> Array:
    """The time of each row in seconds. Clock times, dates and Unix times count from the first.

    `t_end` and `slow` are as for `check_bare_times`.
    """
    name, times, length = found.name, found.values, found.length
    known = np.isfinite(times)
    if length is None:
        check_bare_times(table, name, times[known], t_end=t_end, slow=slow)
        length = 1.0
    elif np.isnan(length):
        raise DataError(
            f"{table.path}: {name} has the unit {table.unit(name)!r}. Use ms, s, min, h or d."
        )
    first = times[known][0]
    if table.has_clock_times or first * length > YEAR:
        return (times - first) * length
    seconds = times * length
    if seconds[known].max() <= DAY and (days := _midnights(table, name)) is not None:
        if (np.diff(seconds[known]) <= 0).any():
            return seconds + days - days[0]
        warnings.warn(
            f"{table.path}: {name} is read as the time from the start, and the column "
            f"{_day_column(table, name)} is ignored. For times of the day, write them like 07:30.",
            stacklevel=2,
        )
    return seconds


def moments(texts: Iterable[object]) -> list[Hashable]:
    """Keys that are equal for all spellings of one time, such as 7:00 and 07:00:00, or 0 and 0.0.

    Examples
    --------
    >>> len(set(moments(["7:00", "07:00:00", "7:00 AM"]))), len(set(moments(["0", "0.0", "1"])))
    (1, 2)
    """
    column = list(texts)
    keys = {text: _moment(text) for text in set(column)}
    return [keys[text] for text in column]


def _moment(text: object) -> Hashable:
    # Each reading that a date has is part of its key, so that no order needs to be chosen.
    readings = []
    for order in ("dmy", "mdy"):
        with suppress(ValueError):
            readings.append(clock_seconds(text, None, order))
    if readings and readings[0] is not None:
        return readings[0] if len(set(readings)) == 1 else tuple(readings)
    with suppress(ValueError):
        if np.isfinite(value := cells.number(text, cells.decimal_mark(text) or ".")):
            return value
    return cells.tidy(text).casefold()


def _stated_unit(table: TableFile, name: str) -> str | None:
    def is_time(unit: str) -> bool:
        return unit.casefold() == "hhmm" or bool(length_of(unit) and not unit[0].isdigit())

    if unit := table.unit(name, is_time, subjects=("time", "t", "zeit", "elapsed time")):
        return unit
    if (own := name.casefold()) in _NAMED_BY_UNIT:
        if len([other for other in _NAMED_BY_UNIT if table.find(other)]) > 1:
            refuse_times(table, name, "holds only a part of the time")
        return own
    # "Travel time in minutes" may or may not speak of this column.
    for mention in table.mentions:
        if is_time(mention.unit) and length_of(mention.unit) not in (1, DAY):
            refuse_times(table, name, f"has no unit, and the title speaks of {mention.unit!r}")
    return None


def _durations(table: TableFile, name: str) -> Array | None:
    """Times that each carry a unit, as MATLAB writes them: 0.5 sec."""
    seconds = []
    for _, cell in table.cells(name):
        match = re.fullmatch(r"(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?) ?([^\W\d]+)", cells.tidy(cell))
        if not match or not (length := length_of(match[2])):
            return None
        seconds.append(float(match[1]) * length)
    return np.array(seconds) if seconds else None


def _over_days(times: Array, midnights: Array | None, known: Mask) -> Array:
    if midnights is not None:
        return times + midnights[known] - midnights[0]
    past_midnight = (np.diff(times, prepend=times[0]) < -DAY / 2) & (times < DAY)
    return times + DAY * np.cumsum(past_midnight)


def _day_column(table: TableFile, time: str) -> str | None:
    """A column with one of the usual names, or else one that plainly holds dates or days."""
    others = [heading for heading in table.headings if heading not in ("", table.heading(time))]
    if (name := table.find(*DAY_COLUMNS)) and table.heading(name) in others:
        return name
    for heading, cell in zip(table.headings, table.first_row(), strict=True):
        text = cells.tidy(cell)
        numbered = text.isdigit() and _DAY_NUMBER.fullmatch(heading)
        dated = re.fullmatch(r"\d+([-/.])\w+\1\d{2,4}( 00:00:00)?", text)
        if (numbered or (dated and not cells.decimal_mark(text))) and others.count(heading) == 1:
            return heading
    return None


def _midnights(table: TableFile, time: str) -> Array | None:
    """The start of each row's day, if a column of days has more than one."""
    if (name := _day_column(table, time)) is None:
        return None
    column = [(line, cells.tidy(cell).casefold()) for line, cell in table.cells(name)]
    texts = [text for _, text in column if text]
    if len(set(moments(texts))) < 2:
        return None
    order, starts = date_order(texts, relative=True), list[float]()
    for line, text in column:
        try:
            # Merged cells leave a day only in its first row.
            starts.append(starts[-1] if starts and not text else _day(text, order, starts))
        except ValueError as error:
            problem = error if isinstance(error, UnclearOrder) else "is no day. Write the date"
            remedy = (
                "" if isinstance(error, UnclearOrder) else " like 2024-03-31, or number the days"
            )
            raise DataError(
                f"{table.path}, line {line}: {text[:40]!r} under {name} {problem}{remedy}."
            ) from None
    return np.array(starts)


def _day(text: str, order: str | None, earlier: list[float]) -> float:
    if (weekday := WEEKDAYS.get(text.rstrip("."))) is not None:
        last = earlier[-1] if earlier else 0.0
        return last + (weekday * DAY - last) % (7 * DAY)
    text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)
    if count := re.fullmatch(r"(?:day|tag|d)? ?(\d{1,6})(?:[.,]0+)?", text):
        return int(count[1]) * DAY
    if (start := clock_seconds(text, None, order)) is None or start < YEAR:
        raise ValueError(text)
    return start - start % DAY
