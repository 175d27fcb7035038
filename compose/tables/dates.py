"""Clock times and dates, as people and programs write them."""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise

from loopwright.compose.tables.cells import DAY, decimal_mark, tidy

ORDERS = ("dmy", "mdy", "ymd")
# Longer text is no time, and is not searched for one.
MAX_LENGTH = 60
_MONTHS = "january february march april may june july august september october november december"
_GERMAN_MONTHS = (
    "januar februar märz april mai juni juli august september oktober november dezember"
)
MONTHS = {
    name[:length]: number
    for names in (_MONTHS, _GERMAN_MONTHS)
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, None)
}
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_GERMAN_WEEKDAYS = "montag dienstag mittwoch donnerstag freitag samstag sonntag"
WEEKDAYS = {
    name[:length]: number
    for names in (_WEEKDAYS, _GERMAN_WEEKDAYS)
    for number, name in enumerate(names.split())
    for length in (2, 3, 4, None)
}
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?(?P<part>[.,]\d+)?"
    r"(?: ?(?P<half>[ap])\.? ?m\b\.?| uhr)?"
    r"(?: ?(?:z|utc|gmt)\b)?(?: ?(?P<sign>[+-])(?P<east>[01]\d):?(?P<more>[0-5]\d)?)?"
)
_EPOCH = datetime.datetime(1970, 1, 1)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,6})?")
_PERIOD = re.compile(r"(\d\d?:\d\d(?::\d\d)?)(?: ?- ?| to )(\d\d?:\d\d(?::\d\d)?)")
_PACKED = re.compile(r"(\d{4})(\d\d)(\d\d)[t _](\d\d):?(\d\d):?(\d\d)?(z|[+-].*)?")
_DAYS = re.compile(r"(-?\d+) ?(?:days?|d),? ?\+?")
_THREE_NUMBERS = re.compile(r"(\d{1,4})(?:([-/.]) ?|年)(\d\d?)(?:\2 ?|月)(\d{1,4})[.日]?")


class UnclearOrder(ValueError):
    """A date whose day, month and year could stand in more than one order."""

    def __init__(self) -> None:
        super().__init__("has a date whose order is unclear. Write the date like 2024-03-31 07:30")


def clock_seconds(cell: object, unit: str | None = None, order: str | None = None) -> float | None:
    """Seconds from midnight, or from 1970 with a date. `None` if the cell is not such a time.

    Raises `ValueError` with the reason for one that is impossible or unclear.

    Parameters
    ----------
    cell : object
        Text, or a workbook's time.
    unit : str, optional
        The column's unit. Under "mm:ss", 15:30 is minutes and seconds.
    order : {"dmy", "mdy", "ymd"}, optional
        How to read a date such as 01/02/2024.

    Examples
    --------
    >>> clock_seconds("7:30 pm"), clock_seconds("1 day, 0:00:05"), clock_seconds("2 Jan 1970")
    (70200.0, 86405.0, 86400.0)
    """
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if not isinstance(cell, str):
        unit = None
    elif _ISO.fullmatch(cell):
        with suppress(ValueError):
            return (datetime.datetime.fromisoformat(cell) - _EPOCH).total_seconds()
    date, clock = _split(cell)
    if (unit or "").startswith(("mm:ss", "m:ss", "min:s")) and clock and not clock["seconds"]:
        return None if date else _in_minutes(clock)
    if clock and not clock["seconds"] and unit in ("min", "mins", "minutes"):
        raise ValueError("could be hours or minutes. Head the column (hh:mm) or (mm:ss)")
    if clock and clock["sign"] == "-" and not clock["seconds"] and "t" not in clock.string:
        raise ValueError("could end with a time zone, or be a period. Write only its start")
    midnight = _midnight(date, order) if date else 0.0
    if midnight is None or not (date or clock):
        return None
    return midnight + (_time_of_day(clock) if clock else 0.0)


def date_order(cells: Iterable[object], *, relative: bool = False) -> str | None:
    """The one order of day, month and year in which all of a column's dates can be read.

    Parameters
    ----------
    cells : iterable
        The column.
    relative : bool
        Only the time between the dates matters, so orders that agree on that count as one.
    """
    dates = [date for date in dict.fromkeys(_split(cell)[0] for cell in cells) if date]
    readings = {}
    for order in ORDERS:
        try:
            days = [day for date in dates if (day := _midnight(date, order)) is not None]
        except ValueError:
            continue
        readings[order] = tuple(day - (days[0] if relative else 0.0) for day in days)
    # With years of two digits, another order turns each new day into a new year.
    likely = {
        order: days
        for order, days in readings.items()
        if all(abs(later - earlier) < 365 * DAY for earlier, later in pairwise(days))
    } or readings
    return next(iter(likely)) if len(set(likely.values())) == 1 else None


def _split(cell: object) -> tuple[str, re.Match[str] | None]:
    """The text of a cell's date, and the parts of its clock time."""
    text = tidy(cell).casefold().removeprefix("'")
    if len(text) > MAX_LENGTH or decimal_mark(text):
        return "", None
    if (period := _PERIOD.fullmatch(text)) and len(period[1]) <= len(period[2]) + 1:
        text = period[1]
    if packed := _PACKED.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*packed.groups("00")[:6]) + (packed[7] or "")
    if clock := _CLOCK.search(text):
        before = re.sub(r"(?<=\d)[t_]$", "", text[: clock.start()])
        text = f"{before} {text[clock.end() :]}"
    return text.strip(" ,"), clock


def _in_minutes(clock: re.Match[str]) -> float:
    return int(clock["hours"]) * 60 + int(clock["minutes"]) + _fraction(clock)


def _fraction(clock: re.Match[str]) -> float:
    return float((clock["part"] or "0").replace(",", "."))


def _time_of_day(clock: re.Match[str]) -> float:
    if clock["part"] and not clock["seconds"]:  # a stopwatch's 15:30.5
        return _in_minutes(clock)
    hours, minutes = int(clock["hours"]), int(clock["minutes"])
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"] == "p")
    if clock["sign"]:
        minutes -= int(f"{clock['sign']}1") * (int(clock["east"]) * 60 + int(clock["more"] or 0))
    return hours * 3600 + minutes * 60 + int(clock["seconds"] or 0) + _fraction(clock)


@functools.lru_cache(maxsize=1024)
def _midnight(date: str, order: str | None) -> float | None:
    """The start of a day, in seconds from 1970, or `None` if the text is no date."""
    if days := _DAYS.fullmatch(date):
        return int(days[1]) * DAY
    weekday, *rest = re.split(r"[ ,.]+", date, maxsplit=1)
    if rest and weekday in WEEKDAYS:
        date = rest[0]
    if match := _THREE_NUMBERS.fullmatch(date):
        numbers = match[1], match[3], match[4]
        orders = ["ymd"] if len(numbers[0]) > 2 else [order] if order else ORDERS
        readings = [dict(zip(letters, numbers, strict=True)) for letters in orders]
    else:
        words = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", date))
        digits = [word for word in words if word.isdecimal()]
        months = [str(MONTHS[word]) for word in words if word in MONTHS]
        if (len(words), len(digits), len(months)) != (3, 2, 1):
            return None
        day, year = digits[::-1] if len(digits[0]) > 2 else digits
        readings = [{"d": day, "m": months[0], "y": year}]
    starts = {start for reading in readings if (start := _start(**reading)) is not None}
    if not starts:
        raise ValueError("is no date, or not in the order of the others. Write it like 2024-03-31")
    if len(starts) > 1:
        raise UnclearOrder
    return starts.pop()


def _start(d: str, m: str, y: str) -> float | None:
    if len(y) not in (2, 4) or len(d) > 2:
        return None
    year = int(y) + (0 if len(y) == 4 else 2000 if int(y) < 69 else 1900)
    try:
        return (datetime.date(year, int(m), int(d)) - _EPOCH.date()).days * DAY
    except ValueError:
        return None
