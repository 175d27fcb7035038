"""The rows of a file, in each of the ways in which it might be laid out."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from loopwright.compose.errors import DataError
from loopwright.compose.tables.formats import encoding_of, first_bytes, is_workbook
from loopwright.compose.tables.workbooks import sheet_names, sheet_rows

SEPARATORS = (",", ";", "\t", "|", " ")
# In characters. It keeps a file with no line breaks from filling the memory.
MAX_LINE = 100_000

Row = tuple[int, list[Any]]
"""A line's number and its cells."""


class Piece(NamedTuple):
    """Some rows of a table, by column."""

    lines: Sequence[int]
    columns: list[Sequence[Any]]

    def row(self, position: int) -> Row:
        return self.lines[position], [column[position] for column in self.columns]


def layouts(path: Path) -> list[str]:
    """The names of a workbook's sheets, or the separators that text might have."""
    return sheet_names(path) if is_workbook(path) else list(SEPARATORS)


def rows(path: Path, layout: str) -> Iterator[Row]:
    """Every row of a file in one of its `layouts`, with its line."""
    if is_workbook(path):
        yield from enumerate(sheet_rows(path, layout), 1)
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


def _lines(path: Path, file: IO[str]) -> Iterator[str]:
    while line := file.readline(MAX_LINE + 1):
        if len(line) > MAX_LINE:
            raise DataError(f"{path} has a line of over {MAX_LINE} characters. Is it a table?")
        yield line.rstrip("\x1a")
