"""A table in a file: finding its headings, and reading its columns a piece at a time."""

from __future__ import annotations

import math
import os
import re
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.errors import DataError, suggest
from loopwright.compose.tables import cells
from loopwright.compose.tables.headings import from_words, positions, split_unit
from loopwright.compose.tables.rows import Row, is_workbook, layouts, rows

HEADINGS_WITHIN = 50
ROWS_AT_ONCE = 20_000
SUMMARIES = {"total", "totals", "sum", "mean", "average", "grand total", "subtotal"}
UNIT_OR_RULE = re.compile(
    r"[(\[].*[)\]]|[-:]*|(1|[a-z]+)/\d* ?[a-z/]+|vph|m?s|sec|min|h|m|km|veh|%|hh:mm.*|mm:ss"
)
PERCENT = ("%", "percent")
PADDING = " \t\0\ufeff\u200b"

Columns = dict[str, NDArray[Any]]


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    *,
    text: Collection[str] = (),
    times: Collection[str] = (),
    missing: bool = False,
    decimal: str | None = None,
) -> Columns:
    """Read named columns of a CSV or xlsx file as arrays of numbers.

    Those also named in `text` stay text, and those in `times` may be clock times. With `missing`,
    an empty cell is NaN and not an error. `decimal` is "." or ",", for a file that leaves it open.
    """
    table = TableFile(path, columns, decimal=decimal)
    return table.read(columns, text=text, times=times, missing=missing)[1]


class TableFile:
    """A table whose headings are in the row that has the most of the `expected` names."""

    def __init__(
        self, path: str | os.PathLike[str], expected: Collection[str], *, decimal: str | None = None
    ) -> None:
        if decimal not in (None, ".", ","):
            raise DataError(f'the decimal mark is "." or ",", not {decimal!r}.')
        self.path = Path(path)
        self.has_clock_times = False
        self._decimal = decimal
        self._is_workbook = is_workbook(self.path)
        self._layout, self._start, self.headings = self._find_headings(expected)
        self._units = [split_unit(heading)[1] for heading in self.headings]
        self._take_units()

    def find(self, *names: str) -> str | None:
        """The first of these names that is a column."""
        return next((name for name in names if positions(self.headings, name)), None)

    def unit(self, name: str) -> str | None:
        """The unit in a column's heading, or in the row below it, in lower case."""
        return self._units[self._position(name)]

    def read(self, columns: Sequence[str], **options: Any) -> tuple[NDArray[np.int_], Columns]:
        """All that `pieces` gives, joined."""
        lines, pieces = zip(*self.pieces(columns, **options), strict=True)
        return np.concatenate(lines), {n: np.concatenate([p[n] for p in pieces]) for n in columns}

    def pieces(
        self,
        columns: Sequence[str],
        *,
        text: Collection[str] = (),
        times: Collection[str] = (),
        missing: bool = False,
    ) -> Iterator[tuple[NDArray[np.int_], Columns]]:
        """Line numbers and columns, some rows at a time, so that any length fits in memory."""
        where = {name: self._position(name) for name in columns}
        source = self._rows()
        piece = list(islice(source, ROWS_AT_ONCE))
        if not piece:
            raise DataError(f"{self.path} has headings, but no rows below them. Add the data.")
        mark = self._mark(piece, [i for name, i in where.items() if name not in text])
        while piece:
            yield (
                np.array([line for line, _ in piece]),
                {
                    name: self._texts(piece, index)
                    if name in text
                    else self._numbers(piece, index, mark, name in times, missing)
                    for name, index in where.items()
                },
            )
            piece = list(islice(source, ROWS_AT_ONCE))

    def _find_headings(self, expected: Collection[str]) -> tuple[str, int, list[str]]:
        candidates, fault = [], DataError(f"{self.path} is empty. Save or export it again.")
        for layout in layouts(self.path):
            try:
                for line, row in islice(rows(self.path, layout), HEADINGS_WITHIN):
                    texts = [cells.tidy(cell) for cell in row]
                    while texts and not texts[-1]:
                        texts.pop()
                    if texts and layout == " " and not self._is_workbook:
                        texts = from_words(texts)
                    words = [text for text in texts if any(map(str.isalpha, text))]
                    found = sum(bool(positions(words, name)) for name in expected) if words else 0
                    # A title splits into words at its spaces, and these are no headings.
                    if texts and (layout != " " or found == len(texts) or found > 1):
                        score = found - (layout == " ") / 2
                        candidates.append((score, len(words), layout, line, texts))
            except DataError as error:
                fault = error
        if not candidates:
            raise fault
        best = max(candidates, key=lambda candidate: candidate[:2])
        sheets = {c[2] for c in candidates if c[0] == best[0] > 0} if self._is_workbook else ()
        if len(sheets) > 1:
            raise DataError(f"{self.path}: the sheets {sorted(sheets)} all fit. Keep one.")
        return best[2:]

    def _take_units(self) -> None:
        """Skip a row of units, or a rule, if that is what follows the headings."""
        for line, row in islice(self._rows(), 1):
            texts = [cells.tidy(cell).casefold() for cell in row[: len(self.headings)]]
            if all(map(UNIT_OR_RULE.fullmatch, texts)):
                self._start = line
                below = [text.strip("()[]-:") or None for text in texts]
                self._units = [own or unit for own, unit in zip(self._units, below, strict=True)]

    def _position(self, name: str) -> int:
        found = positions(self.headings, name)
        if len(found) > 1:
            raise DataError(f"{self.path} has {len(found)} columns named {name!r}. Keep one.")
        if not found:
            known = [heading[:40] for heading in self.headings if heading]
            raise DataError(f"{self.path} has no column {name!r}. {suggest(name, known)}")
        return found[0]

    def _rows(self) -> Iterator[Row]:
        """The rows of data, each as wide as the headings."""
        width, spaced = len(self.headings), self._layout == " " and not self._is_workbook
        for line, row in rows(self.path, self._layout):
            if line <= self._start or not row:
                continue
            first = str(row[0]).strip()
            if not first[:1].isdigit():
                texts = [cells.tidy(cell) for cell in row]
                comment = first.startswith(("# ", "```")) or (first[:1] == "#" and len(row) < width)
                if (
                    comment
                    or (spaced and first == "#")
                    or not any(texts)
                    or texts[:width] == self.headings
                ):
                    continue
                if first.casefold().rstrip(":") in SUMMARIES:
                    self._refuse(line, f"{first!r} is a summary, not a row of data. Delete it")
            if len(row) > width and any(map(cells.tidy, row[width:])):
                self._refuse(
                    line,
                    f"it has {len(row)} cells under {width} headings. "
                    "Look for a stray separator, a decimal comma or a missing heading",
                )
            if spaced and (len(row) < width or not row[width - 1]):
                self._refuse(
                    line,
                    f"it has fewer cells than the {width} headings, and spaces do not show which "
                    "is empty. Write nan there, or separate the columns with commas",
                )
            yield line, row if len(row) >= width else row + [""] * (width - len(row))

    def _mark(self, piece: list[Row], numeric: list[int]) -> str | None:
        """The decimal mark: the one given, or else the first that a cell proves."""
        marked = (row[i] for _, row in piece for i in numeric if not str(row[i]).isdigit())
        proved = self._decimal or next(filter(None, map(cells.decimal_mark, marked)), None)
        if proved or self._layout in (";", "\t") or self._is_workbook:
            return proved
        return None if any("," in row[i] for _, row in piece for i in numeric) else "."

    def _texts(self, piece: list[Row], index: int) -> NDArray[Any]:
        texts = [sys.intern(str(row[index]).strip().strip(PADDING)) for _, row in piece]
        for (line, _), text in zip(piece, texts, strict=True):
            if not text.isascii() and any("\udc80" <= c <= "\udcff" for c in text):
                self._refuse(line, "this is not UTF-8. Save the file as UTF-8")
        return np.array(texts, dtype=object)

    def _numbers(
        self, piece: list[Row], index: int, mark: str | None, is_time: bool, missing: bool
    ) -> NDArray[np.float64]:
        if mark == "." and not self._is_workbook:
            with suppress(ValueError):
                plain = np.array([float(row[index] or "nan") for _, row in piece])
                if missing or np.isfinite(plain).all():
                    return plain
        values, clocks, dated, unit = [], set(), set(), self._units[index]
        in_percent = unit in PERCENT
        for line, row in piece:
            try:
                seconds = cells.clock_seconds(row[index], unit) if is_time else None
                if seconds is None:
                    value = cells.number(row[index], mark, in_percent=in_percent)
                else:
                    value = seconds
                    dated.add(seconds > cells.YEAR)
                if math.isfinite(value):
                    clocks.add(seconds is not None)
                elif not missing:
                    raise ValueError("gives no value. Fill it in")
                if len(clocks) > 1:
                    raise ValueError("mixes clock times with plain numbers. Use one or the other")
                if len(dated) > 1:
                    raise ValueError("mixes times with and without a date. Give each its date")
            except ValueError as error:
                self._refuse(line, f"{str(row[index])[:40]!r} under {self.headings[index]} {error}")
            values.append(value)
        self.has_clock_times |= True in clocks
        return np.array(values)

    def _refuse(self, line: int, problem: str) -> NoReturn:
        raise DataError(f"{self.path}, line {line}: {problem}.")
