"""A table in a file: finding its headings, and reading its columns a piece at a time."""

from __future__ import annotations

import math
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.errors import DataError, suggest
from loopwright.compose.support.arrays import Array, Indices
from loopwright.compose.support.collector import collector_paused
from loopwright.compose.tables import cells, titles
from loopwright.compose.tables.dates import UnclearOrder, clock_seconds, date_order
from loopwright.compose.tables.formats import is_undecoded, is_workbook
from loopwright.compose.tables.headings import Headings, is_unit, split_unit
from loopwright.compose.tables.layout import find_layouts, label
from loopwright.compose.tables.rows import Piece, Row, rows
from loopwright.compose.tables.spellings import (
    is_percent,
)
from loopwright.compose.tables.totals import Totals

# Bounds the memory that the cells take as text.
ROWS_AT_ONCE = 20_000
PADDING = " \t\0\ufeff\u200b"
INDEX = "the first column"
"""The name of a first column with no heading, as pandas writes its index."""

Columns = dict[str, NDArray[Any]]


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    *,
    text: Collection[str] = (),
    times: Collection[str] = (),
    missing: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Columns:
    """Read named columns of a CSV or xlsx file as arrays of numbers, each in its own unit.

    Parameters
    ----------
    path : path
        The file.
    columns : sequence of str
        The columns, by their headings in any case, with or without a unit.
    text : collection of str
        Those of them that stay text.
    times : collection of str
        Those that may be clock times or dates. These become seconds from midnight, or from 1970.
    missing : bool
        An empty cell is NaN and not an error.
    decimal : {".", ","}, optional
        The decimal mark, for a file that leaves it open.
    sheet : str, optional
        A workbook's sheet. By default the one that has the columns.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "log.csv")
    ...     _ = path.write_text("Time;Flow (veh/h)\\n07:00;1,5\\n")
    ...     read_table(path, ["time", "flow"], times=["time"])
    {'time': array([25200.]), 'flow': array([1.5])}
    """
    table = TableFile(path, columns, decimal=decimal, sheet=sheet)
    return table.read(columns, text=text, times=times, missing=missing)[1]


class TableFile:
    """A table in a file.

    Parameters
    ----------
    path : path
        The file.
    expected : collection of str
        Names of columns. The headings are in the row that has the most of them.
    decimal : {".", ","}, optional
        The decimal mark, for a file that leaves it open.
    sheet : str, optional
        A workbook's sheet.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        expected: Collection[str],
        *,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise DataError(f'the decimal mark is "." or ",", not {decimal!r}.')
        self.path = Path(path)
        self.has_clock_times = False
        self._decimal = decimal
        self._is_workbook = is_workbook(self.path)
        found, *self._other_sheets = find_layouts(self.path, expected, sheet)
        self._found, self._layout, self._start = found, found.name, found.line
        self.headings = found.headings
        self._lookup = Headings(self.headings)
        self._orders: dict[int, str | None] = {}
        self._time_index: int | None = None
        self.titles = [found.name, *found.titles] if self._is_workbook else found.titles
        self.mentions = list(titles.mentions(self.titles))
        self._units = self._column_units(found.above)

    def find(self, *names: str) -> str | None:
        """The first name that is a column."""
        return next((name for name in names if self._positions(name)), None)

    def heading(self, name: str) -> str:
        """A column's heading, as it is written."""
        return self.headings[self._position(name)]

    def unit(
        self,
        name: str,
        fits: Callable[[str], object] | None = None,
        subjects: Collection[str] = (),
    ) -> str | None:
        """`written_unit` in lower case."""
        return (self.written_unit(name, fits, subjects) or "").casefold() or None

    def written_unit(
        self,
        name: str,
        fits: Callable[[str], object] | None = None,
        subjects: Collection[str] = (),
    ) -> str | None:
        """The unit in a column's heading, or else below it, above it or in a title.

        Parameters
        ----------
        name : str
            The column. A title may speak of it, as in "speed in km/h".
        fits : callable, optional
            Whether a unit is of this column's kind. With it, "Counts in veh/h" counts too.
        subjects : collection of str
            Other words for the column. With these, a title counts only if it uses one.
        """
        if own := self._units[self._position(name)]:
            return own
        words = {split_unit(self.heading(name))[0].casefold(), *subjects}
        fitting = [mention for mention in self.mentions if (fits or is_unit)(mention.unit)]
        named = [m for m in fitting if {m.subject, m.subject.removesuffix("s")} & words]
        if not named and fits and not subjects:
            named = [mention for mention in fitting if not self.find(mention.subject)]
        if len({mention.unit.casefold() for mention in named}) > 1:
            raise DataError(
                f"{self.path}: the title speaks of {' and '.join(m.unit for m in named)}. "
                f'State the unit in each heading, as in "{name} ({named[0].unit})".'
            )
        return named[0].unit if named else None

    def cells(self, name: str) -> Iterator[tuple[int, Any]]:
        """Each line of data, and its cell in one column."""
        index = self._position(name)
        return ((line, row[index]) for line, row in self._rows())

    def first_row(self) -> list[Any]:
        """The cells of the first row of data, one for each heading."""
        return next(self._rows(), (0, [""] * len(self.headings)))[1][: len(self.headings)]

    def set_time_column(self, name: str) -> None:
        """Say which column gives the rows their times.

        Its dates are accepted also if their order is unclear but the time between them is not.
        Its decimal mark is found apart, as a logger may write its values with another.
        """
        self._time_index = self._position(name)

    def read(
        self,
        columns: Sequence[str],
        *,
        text: Collection[str] = (),
        times: Collection[str] = (),
        missing: bool = False,
    ) -> tuple[Indices, Columns]:
        """The line numbers, and whole columns."""
        found = self.pieces(columns, text=text, times=times, missing=missing)
        lines, pieces = zip(*found, strict=True)
        return np.concatenate(lines), {n: np.concatenate([p[n] for p in pieces]) for n in columns}

    def pieces(
        self,
        columns: Sequence[str],
        *,
        text: Collection[str] = (),
        times: Collection[str] = (),
        missing: bool = False,
    ) -> Iterator[tuple[Indices, Columns]]:
        """Line numbers and columns, some rows at a time, so that any length fits in memory."""
        where = {name: self._position(name) for name in columns}
        self._check_sheet([name for name in columns if name not in times])
        source = self._rows()
        piece = self._next_piece(source)
        if piece is None:
            raise DataError(f"{self.path} has headings, but no rows below them. Add the data.")
        marks = self._marks(piece, [i for name, i in where.items() if name not in text])
        totals = Totals(self.headings, [i for name, i in where.items() if name in text])
        while piece is not None:
            if summary := totals.labelled(piece):
                self._refuse(
                    summary[0], f"{summary[1]!r} is a summary, not a row of data. Delete it"
                )
            found: Columns = {
                name: self._texts(piece, index)
                if name in text
                else self._numbers(piece, index, marks[index], name in times, missing)
                for name, index in where.items()
            }
            totals.add({where[name]: found[name] for name in where if name not in text})
            lines, piece = np.array(piece.lines), self._next_piece(source)
            if piece is None and (last := totals.final()):
                self._refuse(
                    last,
                    "this is a summary of the rows above. Delete it, or move it up if it is data",
                )
            yield lines, found

    @collector_paused()
    def _next_piece(self, source: Iterator[Row]) -> Piece | None:
        if not (found := list(islice(source, ROWS_AT_ONCE))):
            return None
        lines, cells_by_row = zip(*found, strict=True)
        # A row may have empty cells beyond the headings.
        return Piece(lines, list(zip(*cells_by_row, strict=False)))

    def _check_sheet(self, columns: Sequence[str]) -> None:
        """Refuse to choose between two sheets that both have the columns."""
        for other in self._other_sheets if columns else ():
            if all(map(Headings(other.headings).positions, columns)):
                names = sorted([self._layout, other.name])
                raise DataError(f"{self.path}: the sheets {names} all fit. Keep one.")
            if len(other.matches) > 1 and not other.matches <= self._found.matches:
                warnings.warn(
                    f"{self.path}: the sheet {self._layout!r} is read, and {other.name!r} is not.",
                    stacklevel=2,
                )

    def _column_units(self, above: Sequence[str]) -> list[str | None]:
        """Each column's unit. A row of units below the headings, or a rule, is skipped."""
        width = len(self.headings)
        below = None
        for line, row in islice(self._rows(), 1):
            if below := titles.units_in_row(list(map(label, row[:width]))):
                self._start = line
        own = [split_unit(heading)[1] for heading in self.headings]
        places = zip(own, below or own, titles.units_above(above, self.headings), strict=True)
        return [next(filter(None, units), None) for units in places]

    def _positions(self, name: str) -> list[int]:
        return [0] if name == INDEX and not self.headings[0] else self._lookup.positions(name)

    def _position(self, name: str) -> int:
        found = self._positions(name)
        if len(found) > 1:
            raise DataError(f"{self.path} has {len(found)} columns named {name!r}. Keep one.")
        if not found:
            known = [heading[:40] for heading in self.headings if heading]
            advice = suggest(name, known)
            if self._found.undecoded and not name.isascii():
                advice = "Its headings are not UTF-8. Save the file as UTF-8."
            raise DataError(f"{self.path} has no column {name!r}. {advice}")
        return found[0]

    def _rows(self) -> Iterator[Row]:
        """The rows of data, each as wide as the headings."""
        width, spaced = len(self.headings), self._layout == " " and not self._is_workbook
        for line, row in rows(self.path, self._layout):
            if line <= self._start or not row:
                continue
            first = str(row[0]).strip()
            if first[:1].isdigit() and len(row) == width and not spaced:  # most rows
                yield line, row
                continue
            if not first[:1].isdigit():
                texts = list(map(label, row))
                comment = first.startswith(("# ", "```")) or (first[:1] == "#" and len(row) < width)
                if (
                    comment
                    or (spaced and first == "#")
                    or not any(texts)
                    or texts[:width] == self.headings
                ):
                    continue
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

    def _marks(self, piece: Piece, numeric: Collection[int]) -> dict[int, str | None]:
        """The decimal mark of each of these columns."""
        marks: dict[int, str | None] = {}
        for is_time in (True, False):
            group = [index for index in numeric if (index == self._time_index) == is_time]
            marks |= dict.fromkeys(group, self._mark([piece.columns[index] for index in group]))
        return marks

    def _mark(self, columns: Sequence[Sequence[Any]]) -> str | None:
        """The decimal mark: the one given, or else the first that a cell proves."""
        by_row = chain.from_iterable(zip(*columns, strict=True))
        marked = (cell for cell in by_row if not str(cell).isdigit())
        proved = self._decimal or next(filter(None, map(cells.decimal_mark, marked)), None)
        if proved or self._layout in (";", "\t") or self._is_workbook:
            return proved
        return None if any("," in "".join(column) for column in columns) else "."

    def _texts(self, piece: Piece, index: int) -> NDArray[np.object_]:
        column = piece.columns[index]
        texts = [sys.intern(str(cell).strip().strip(PADDING)) for cell in column]
        for line, cell, text in zip(piece.lines, column, texts, strict=True):
            if isinstance(cell, cells.Uncalculated):
                self._refuse(
                    line, f"{text[:40]!r} is a formula with no stored result. Write its value"
                )
            if is_undecoded(text):
                self._refuse(line, "this is not UTF-8. Save the file as UTF-8")
        return np.array(texts, dtype=object)

    def _numbers(
        self, piece: Piece, index: int, mark: str | None, is_time: bool, missing: bool
    ) -> Array:
        plain = None if self._is_workbook else cells.plain_numbers(piece.columns[index], mark)
        if plain is not None and (missing or np.isfinite(plain).all()):
            return plain
        values, clocks, dated, unit = [], set(), set(), (self._units[index] or "").casefold()
        name = self.headings[index] or INDEX
        in_percent = is_percent(unit or self.unit(name))
        for line, cell in zip(piece.lines, piece.columns[index], strict=True):
            try:
                seconds = self._clock(cell, index, unit) if is_time else None
                if seconds is None:
                    value = cells.number(cell, mark, in_percent=in_percent)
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
                self._refuse(line, f"{str(cell)[:40]!r} under {name} {error}")
            values.append(value)
        self.has_clock_times |= True in clocks
        return np.array(values)

    def _clock(self, cell: object, index: int, unit: str) -> float | None:
        try:
            return clock_seconds(cell, unit, self._orders.get(index))
        except UnclearOrder:
            if index in self._orders:
                raise
        column = (row[index] for _, row in self._rows())
        self._orders[index] = date_order(column, relative=index == self._time_index)
        return self._clock(cell, index, unit)

    def _refuse(self, line: int, problem: str) -> NoReturn:
        raise DataError(f"{self.path}, line {line}: {problem}.")
