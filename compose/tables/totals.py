"""Finding the rows that sum up a table, which must never be read as data."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from loopwright.compose.support.arrays import Array
from loopwright.compose.tables.cells import tidy
from loopwright.compose.tables.rows import Piece, Row

_TOTAL = re.compile(
    r"(?:\S+ ){0,2}(?:(?:sub-?)?tota(?:le?s?|al|ux|lt)|sum|gesamt|ergebnis)"
    r"|total (?:g[eé]n[eé]ral|result)"
    r"|(?:gesamt|zwischen|tages)?summe|gesamt\w*|insgesamt|somme|suma|somma|soma|summa|razem"
    r"|toplam|celkem|yhteensä|итого|всего|合计|总计|小计|合計|總計|総計|小計|합계|σ|∑"
)
# These are also ordinary words in a column of notes or of kinds.
_STATISTIC = re.compile(
    r"(?:\S+ )?(?:mean|average|avg)|median|min(?:imum)?|max(?:imum)?|std|stdev|count|all|overall"
    r"|mittel(?:wert)?|durchschnitt|moyenne|media|promedio|gemiddelde|среднее|平均值?|ø"
)
_WITHOUT_NUMBERS = str.maketrans("", "", "0123456789+-.,:/ eE")
# The share by which a total may differ from the sum of the rounded numbers above it.
ROUNDING = 2e-3


class Totals:
    """Watches the rows of a table, a piece at a time.

    Parameters
    ----------
    headings : sequence of str
        The table's headings.
    names : collection of int
        The columns that hold names, among which "max" or "all" is just another.
    """

    def __init__(self, headings: Sequence[str], names: Collection[int]) -> None:
        self._headings, self._names = headings, names
        self._last: list[Row] = []
        self._sums: dict[int, Array] = {}
        self._latest: dict[int, float] = {}

    def labelled(self, piece: Piece) -> tuple[int, str] | None:
        """The line and the label of the first row that calls itself a summary."""
        before, count = self._last[-1:], len(piece.lines)
        self._last = [*before, *map(piece.row, range(max(count - 2, 0), count))][-2:]
        labels = set().union(*map(_labels, piece.columns))
        if not labels:
            return None
        rows = [*before, *map(piece.row, range(count))]
        # A word that stands in every row tells of the kind of data.
        varying = [i for i, cell in enumerate(rows[0][1]) if any(r[i] != cell for _, r in rows)]
        for number, (line, row) in enumerate(rows):
            for index in varying:
                if row[index] in labels:
                    neighbour = str(rows[number - 1 if number else 1][1][index])
                    leads = not any(map(str, row[:index])) and index not in self._names
                    if leads or re.search(r"\d", neighbour) or not _is_statistic(row[index]):
                        return line, tidy(row[index])
        return None

    def add(self, columns: Mapping[int, Array]) -> None:
        """Add a piece's numbers, given by the position of their column, to the running sums."""
        for index, values in columns.items():
            with np.errstate(all="ignore"):
                facts = np.array([np.nansum(values), (values > 0).sum(), (values < 0).sum()])
                self._sums[index] = self._sums.get(index, 0) + facts
            self._latest[index] = float(values[-1])

    def final(self) -> int | None:
        """The line of the last row, if all its numbers are the sums of those above them."""
        if len(self._last) < 2:
            return None
        (_, above), (line, row) = self._last
        stands_out = False
        for index, heading in enumerate(self._headings):
            text, before = tidy(row[index]), tidy(above[index])
            numbers_rows = not heading and text.isdigit()
            if numbers_rows or np.isfinite(self._latest.get(index, np.nan)):
                continue
            if re.search(r"\d", text):
                return None
            if text and not before and _is_statistic(text):
                return line
            stands_out |= bool(re.search(r"\d", before) or (before and not text))
        summed = 0
        for index, last in self._latest.items():
            total, positive, negative = self._sums[index].tolist()
            if np.isfinite(last) and (last or total):
                # 1, 2, 3 is no sum, unless the row differs from the others in some other way.
                enough = positive > 3 - stands_out and not negative
                if not (enough and abs(total - 2 * last) <= ROUNDING * last):
                    return None
                summed += 1
        return line if summed + stands_out > 1 else None


def _labels(column: Sequence[Any]) -> set[str]:
    """The cells that name a total or a statistic."""
    # Most columns hold only digits and signs, which one pass over their text shows.
    with suppress(TypeError):  # a workbook's cells need not be text
        if not "".join(column).translate(_WITHOUT_NUMBERS):
            return set()
    words = (cell for cell in set(column) if type(cell) is str and not cell[-1:].isdigit())
    return {cell for cell in words if _TOTAL.fullmatch(_word(cell)) or _is_statistic(cell)}


def _word(cell: str) -> str:
    return re.sub(r" ?[(\[].*", "", tidy(cell)[:60].casefold()).strip("*:. ")


def _is_statistic(cell: str) -> bool:
    return _STATISTIC.fullmatch(_word(cell)) is not None
