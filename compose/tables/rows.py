"""The rows of a file, in each of the ways in which it might be laid out."""

from __future__ import annotations

import codecs
import csv
import os
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, Any

from loopwright.compose.errors import DataError, LoopwrightError, import_extra
from loopwright.compose.support.inputs import mark_input
from loopwright.compose.tables.cells import Share

SEPARATORS = (",", ";", "\t", "|", " ")
MAX_LINE = 100_000
GZIP = b"\x1f\x8b"
# A quoted or escaped % is only a label, and does not scale the number.
_PERCENT_FORMAT = re.compile(r"[0#?] ?%")

Row = tuple[int, list[Any]]
"""A line's number and its cells."""


def encoding_of(start: bytes) -> str:
    """The Unicode encoding that a file's first bytes show, or else UTF-8."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def first_bytes(path: Path, count: int) -> bytes:
    if not os.path.isfile(path):
        raise DataError(f"there is no file {path}.")
    mark_input(path)
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}.") from error


def is_workbook(path: Path) -> bool:
    start = first_bytes(path, 4)
    if start == b"\xd0\xcf\x11\xe0" or start.startswith(GZIP):
        raise DataError(f"{path} is an old or compressed format. Save it as CSV or xlsx.")
    return start == b"PK\x03\x04"


def layouts(path: Path) -> list[str]:
    """The names of a workbook's sheets, or the separators that text might have."""
    if not is_workbook(path):
        return list(SEPARATORS)
    with _workbook(path) as book:
        return [sheet.title for sheet in book.worksheets]


def rows(path: Path, layout: str) -> Iterator[Row]:
    if is_workbook(path):
        with _workbook(path) as book:
            # Some programs state a sheet's size wrongly.
            book[layout].reset_dimensions()
            for number, cells in enumerate(book[layout].iter_rows(), 1):
                yield number, [_value(cell) for cell in cells]
        return
    # Numbers are the same in every code page, so other bytes matter only in a text column.
    encoding = encoding_of(first_bytes(path, 4))
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    with path.open(encoding=encoding, errors=errors) as file:
        reader = csv.reader(_lines(path, file), delimiter=layout, skipinitialspace=True)
        try:
            line = 1
            for cells in reader:
                if reader.line_num > line and any(layout in c and "\n" in c for c in cells[-1:]):
                    raise DataError(f"{path}, line {line}: a quotation mark is not closed.")
                yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise DataError(f"{path}, line {line}: {error}. Check its quotation marks.") from None


def _value(cell: Any) -> Any:
    if type(cell.value) in (int, float) and _PERCENT_FORMAT.search(cell.number_format):
        return Share(cell.value)
    return "" if cell.value is None else cell.value


def _lines(path: Path, file: IO[str]) -> Iterator[str]:
    while line := file.readline(MAX_LINE + 1):
        if len(line) > MAX_LINE:
            raise DataError(f"{path} has a line of over {MAX_LINE} characters. Is it a table?")
        yield line.rstrip("\x1a")


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", "xlsx")
    try:
        with (
            path.open("rb") as file,
            closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
        ):
            yield book
    except LoopwrightError:
        raise
    except Exception as error:
        raise DataError(f"{path} is not a readable xlsx workbook: {error}.") from error
