"""Numbers, as people write them. A cell that could mean two things is refused."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from loopwright.compose.support.arrays import Array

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


class Share(float):
    """A workbook's number that is shown as a percentage: 0.1 for 10%."""


class Uncalculated(str):
    """A workbook's formula that has no stored result."""


def tidy(cell: object) -> str:
    """A cell as plain text, with no padding or typographic signs."""
    text = unicodedata.normalize("NFKC", str(cell)).replace("−", "-").replace("–", "-")
    return text.strip(" \t\n\ufeff\u200b\u200e\u200f")


def decimal_mark(cell: object) -> str | None:
    """The decimal mark that this cell proves, if any: 1,5 does, and 1,500 does not."""
    text = tidy(cell).removesuffix("%").rstrip() if isinstance(cell, str) else ""
    fitting = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
    return fitting[0] if len(fitting) == 1 and any(map(str.isdigit, text)) else None


def number(cell: object, mark: str | None, *, in_percent: bool = False) -> float:
    """The value of a cell, or NaN if it is empty. Raises `ValueError` with the reason.

    Parameters
    ----------
    cell : object
        The cell.
    mark : {".", ",", None}
        The table's decimal mark, if it is known.
    in_percent : bool
        10% is 10, and not 0.1.
    """
    if isinstance(cell, Uncalculated):
        raise ValueError(
            "is a formula with no stored result. Write its value, or recalculate the workbook "
            "in a spreadsheet program and save it"
        )
    if isinstance(cell, Share):
        return cell * (100 if in_percent else 1)
    if type(cell) is int or type(cell) is float:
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


def plain_numbers(column: Sequence[str], mark: str | None) -> Array | None:
    """A column of text that `float` can read, which is far quicker than `number`, or else `None`.

    An empty cell is NaN.
    """
    if mark != ".":
        # `float` would take a mark that is in doubt, or a thousands mark, for a decimal point.
        if re.search("[._]" if mark else "[.,_]", "".join(column)):
            return None
        column = [cell.replace(",", ".") for cell in column]
    if "" in column:
        column = [cell or "nan" for cell in column]
    try:
        return np.fromiter(map(float, column), float, len(column))
    except ValueError:
        return None
