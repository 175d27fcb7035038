"""The one rule for times with no unit: they are seconds.

They are never read as anything else. If they do not look like seconds, the reader refuses them or
warns, once, and asks for the unit.
"""

from __future__ import annotations

import warnings
from typing import NoReturn

import numpy as np

from loopwright.compose.errors import DataError
from loopwright.compose.support.arrays import Array
from loopwright.compose.tables.cells import DAY, YEAR, tidy
from loopwright.compose.tables.table import TableFile

# A spreadsheet numbers the days of 1982 to 2064 like this.
SERIAL_DAYS = (30_000, 60_000)
# In seconds. A shorter run would hardly be described in minutes.
LONG_RUN = 600.0
# Minutes that are read as seconds cover a sixtieth of the run. This leaves room for longer tables.
MIN_SHARE_OF_RUN = 1 / 20
# In seconds: the least time over which a slow quantity is worth a table.
MIN_SLOW_SPAN = 300.0


def check_bare_times(
    table: TableFile,
    name: str,
    times: Array,
    *,
    t_end: float | None = None,
    slow: bool = False,
    any_origin: bool = False,
) -> None:
    """Refuse times that are unlike seconds, and warn of those that may be minutes or hours.

    Parameters
    ----------
    table, name, times
        The column, and its finite values.
    t_end : float, optional
        The length of the run that the table is for.
    slow : bool
        What the table holds takes minutes to change, as a city's demand does.
    any_origin : bool
        Only the differences between times are used, so Unix times will do.
    """
    facts = f"runs from {times[0]:.10g} to {times[-1]:.10g}"
    if _is_serial_days(times):
        refuse_times(table, name, f"{facts}, like a spreadsheet's count of days")
    if _is_hhmm(table, name, times):
        refuse_times(table, name, f"{facts}, like a clock's hhmm")
    if (times[0] > YEAR and not any_origin) or (slow and _cannot_be_slow(times, t_end)):
        run = f" of {t_end:g} s" if t_end else ""
        refuse_times(table, name, f"{facts}, unlike the seconds of a run{run}")
    if unit := _likelier_unit(times, t_end, slow):
        warnings.warn(
            f"{table.path}: {name} {facts} with no unit. It is read as seconds, but would fit "
            f'better as {unit}. State the unit, as in "{name} (s)" or "{name} (min)".',
            stacklevel=3,
        )


def refuse_times(table: TableFile, name: str, problem: str) -> NoReturn:
    raise DataError(
        f"{table.path}: {name} {problem}. Write times like 07:30 or 2024-03-31 07:30, or state "
        f'the unit, as in "{name} (s)": ms, s, min, h, d or hhmm.'
    )


def _is_serial_days(times: Array) -> bool:
    if not (SERIAL_DAYS[0] < times[0] < SERIAL_DAYS[1] and 0 < np.ptp(times) < 400):
        return False
    # A step of days is a whole number of minutes, and so not a round decimal as it stands.
    step = np.median(np.diff(times))
    minutes, thousandths = step * DAY / 60, step * 1000
    whole_minutes = abs(minutes - round(minutes)) < 0.02
    round_decimal = abs(thousandths - round(thousandths)) <= 0.01
    return bool(np.ptp(times) < 1 or (whole_minutes and not round_decimal))


def _fits_a_clock(times: Array) -> bool:
    return bool(times.max() <= 2400 and (times % 100 < 60).all())


def _is_hhmm(table: TableFile, name: str, times: Array) -> bool:
    """Whether they are padded like 0715, or evenly spaced only when read as a clock."""
    steps = np.diff(times)
    if not (len(steps) and _fits_a_clock(times) and (times % 1 == 0).all()):
        return False
    texts = [tidy(cell) for _, cell in table.cells(name)]
    padded = all(len(text) == 4 for text in texts) and any(text[0] == "0" for text in texts)
    if padded and np.median(steps) > 1:  # a counter is padded too
        return True
    minutes = np.diff(times // 100 * 60 + times % 100) % 1440
    return len(steps) > 2 and np.ptp(minutes) == 0 and len(set(steps[steps > 0])) > 1


def _cannot_be_slow(times: Array, t_end: float | None) -> bool:
    like_hours = 0 < np.ptp(times) <= 24
    like_a_clock = _fits_a_clock(times) and times[0] >= 100
    ends_early = t_end and len(times) > 2 and 0 < times.max() < MIN_SHARE_OF_RUN * t_end
    return bool(like_hours or like_a_clock or ends_early)


def _likelier_unit(times: Array, t_end: float | None, slow: bool) -> str | None:
    span = np.ptp(times)
    if slow:
        if not span or (t_end and times.max() >= t_end / 2):
            return None
        step = np.median(np.diff(times))
        if step == 100 and _fits_a_clock(times) and span >= 2300:
            return "the hours of a day in hhmm"
        hourly_in_minutes = step == 60 and span <= 24 * 60
        return "minutes" if span < MIN_SLOW_SPAN or step < 60 or hourly_in_minutes else None
    if t_end and t_end >= LONG_RUN and len(times) > 2:
        for unit, length in (("minutes", 60), ("hours", 3600)):
            if 0.5 < span * length / t_end < 2:
                return unit
    return None
