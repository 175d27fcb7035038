"""Numbers and times, as people write them. A cell that could mean two things is refused."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from typing import Any

MISSING = {"", "-", "--", "—", "na", "n/a", "#n/a", "nan", "null", "none", "#div/0!", "\\n"}
MISSING |= {"#value!", "#num!", "#ref!", "#name?", "#null!"}
DAY = 86_400.0
YEAR = 365 * DAY

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\.?)?", re.I)


class Share(float):
    """A workbook's number that is shown as a percentage: 0.1 for 10%."""


def tidy(cell: Any) -> str:
    text = unicodedata.normalize("NFKC", str(cell)).replace("−", "-").replace("–", "-")
    return text.strip(" \t\n\ufeff\u200b\u200e\u200f")


def decimal_mark(cell: Any) -> str | None:
    """The decimal mark that this cell proves, if any: 1,5 does, and 1,500 does not."""
    text = tidy(cell).removesuffix("%").rstrip() if isinstance(cell, str) else ""
    fitting = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
    return fitting[0] if len(fitting) == 1 and any(map(str.isdigit, text)) else None


def number(cell: Any, mark: str | None, *, in_percent: bool = False) -> float:
    """The value of a cell, or NaN if it is empty. Raises `ValueError` with the reason.

    10% is 0.1, or 10 in a column that is `in_percent`.
    """
    if isinstance(cell, Share):
        return cell * (100 if in_percent else 1)
    if type(cell) in (int, float):
        return float(cell)
    text = tidy(cell).removeprefix("'")
    if text.casefold() in MISSING:
        return math.nan
    if text.casefold().lstrip("+-") in ("inf", "infinity"):
        return float(text)
    digits = text.removesuffix("%").rstrip()
    if mark is None and _EITHER.fullmatch(digits):
        raise ValueError("could have a decimal mark or a thousands mark. Give the decimal option")
    mark = mark or decimal_mark(digits) or "."
    if not re.match(r"[+-]?[.,]?\d", digits) or not _NUMBERS[mark].fullmatch(digits):
        if decimal_mark(digits) not in (None, mark):
            raise ValueError(f"does not have the decimal mark {mark!r}. Use one mark throughout")
        raise ValueError("is not a number. Write one like -12.5, with any unit in the heading")
    plain = re.sub(rf"[^\d{mark}eE+-]", "", digits).replace(",", ".")
    return float(plain) / (1 if digits == text or in_percent else 100)


def clock_seconds(cell: Any, unit: str | None = None) -> float | None:
    """Seconds from midnight, or from 1970 with a date. `None` if the cell is not such a time."""
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if isinstance(cell, datetime.datetime) and cell.year == 1900:
        # A workbook stores 24:00 and later as the first days of its calendar.
        return (cell - datetime.datetime(1899, 12, 31)).total_seconds()
    text = tidy(cell)
    if (unit or "").startswith(("mm:ss", "m:ss", "min:s")) and text.count(":") == 1:
        minutes, _, seconds = text.partition(":")
        rest = clock_seconds(f"0:00:{seconds}")
        return int(minutes) * 60 + rest if minutes.isdecimal() and rest is not None else None
    if match := _CLOCK.fullmatch(text):
        hours = int(match[1])
        if match[4]:
            hours = hours % 12 + 12 * (match[4].lower() == "p")
        return hours * 3600 + int(match[2]) * 60 + float((match[3] or "0").replace(",", "."))
    if re.match(r"\d{4}[-/]\d\d[-/]\d\d", text):
        moment = datetime.datetime.fromisoformat(text.replace("/", "-"))
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    if re.match(r"\d+[-/.]\d+[-/.]\d{2,4}( |$)", text) and not decimal_mark(text):
        raise ValueError("has a date whose order is unclear. Write it like 2024-03-31 07:30")
    return None
