"""The cells of an xlsx workbook."""

from __future__ import annotations

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from loopwright.compose.errors import DataError, LoopwrightError, import_extra
from loopwright.compose.tables.cells import Share, Uncalculated

# A quoted or escaped % is only a label, and does not scale the number.
_PERCENT_FORMAT = re.compile(r"[0#?] ?%")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


def sheet_names(path: Path) -> list[str]:
    """The names of a workbook's sheets."""
    with _opened(path, values=True) as book:
        return [sheet.title for sheet in book.worksheets]


def sheet_rows(path: Path, name: str) -> Iterator[list[Any]]:
    """Each row of a sheet. A formula that no program has worked out is `Uncalculated`."""
    with _opened(path, values=True) as book:
        rows = _cells(book[name])
        if not _holds(path, "worksheets/", _FORMULA):
            for row in rows:
                yield [_value(cell, book.epoch) for cell in row]
            return
        # XlsxWriter stores 0 as each result, and asks for a calculation. openpyxl's own account
        # of that flag is true also where the file lacks it.
        zero_is_a_stand_in = _holds(path, "workbook.xml", _AWAITS_CALCULATION)
        with _opened(path, values=False) as source:
            for row, formulas in zip(rows, _cells(source[name]), strict=True):
                yield [
                    Uncalculated(formula.value if isinstance(formula.value, str) else "=")
                    if formula.data_type == "f" and _lacks_result(cell, zero_is_a_stand_in)
                    else _value(cell, book.epoch)
                    for cell, formula in zip(row, formulas, strict=True)
                ]


def _cells(sheet: Any) -> Iterator[Any]:
    # Some programs state a sheet's size wrongly.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _lacks_result(cell: Any, zero_is_a_stand_in: bool) -> bool:
    if cell.value is None:
        return cell.data_type != "str"  # a formula may give ""
    return zero_is_a_stand_in and cell.value in (0, datetime.time(0), datetime.timedelta(0))


def _value(cell: Any, epoch: datetime.datetime) -> Any:
    value = cell.value
    if type(value) in (int, float) and _PERCENT_FORMAT.search(cell.number_format):
        return Share(value)
    # A workbook stores 24:00 and later as the first days of its calendar.
    if isinstance(value, datetime.datetime) and value.year == max(epoch.year, 1900):
        from openpyxl.utils.datetime import to_excel

        return datetime.timedelta(seconds=round(to_excel(value, epoch) * 86_400, 3))
    return "" if value is None else value


def _holds(path: Path, part: str, pattern: re.Pattern[bytes]) -> bool:
    """Whether the XML of any member with `part` in its name has a match."""
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if part in name:
                with archive.open(name) as member:
                    text = b""
                    while more := member.read(2**20):
                        if pattern.search(text := text[-32:] + more):
                            return True
    return False


@contextmanager
def _opened(path: Path, *, values: bool) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", "xlsx")
    try:
        with path.open("rb") as file:
            # Its warnings are about styles and extensions that a saved copy would lose.
            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(file, read_only=True, data_only=values)
            with closing(book):
                yield book
    except (LoopwrightError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"{path} is not a readable xlsx workbook: {error}.") from error
