"""Finding a table in a file: its separator or sheet, its headings, and what stands above them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from loopwright.compose.errors import DataError, suggest
from loopwright.compose.tables.cells import tidy
from loopwright.compose.tables.formats import is_undecoded, is_workbook
from loopwright.compose.tables.headings import Headings, from_words, is_unit, squashed
from loopwright.compose.tables.rows import layouts, rows

# The rows that are searched for the headings.
HEADINGS_WITHIN = 50
_VALUE = re.compile(r"[-+.,]?\d[-+\d.,:/ etz%]*|nan|", re.I)


class TableLayout(NamedTuple):
    """One way to read a file.

    Parameters
    ----------
    name : str
        The separator, or the sheet.
    line : int
        Where the headings are.
    headings : list of str
        Their text.
    matches : set of str
        The expected names among them.
    titles : list of str
        The lines before them.
    above : list of str
        The cells of the last of these lines.
    undecoded : bool
        Whether the headings are not UTF-8.
    """

    name: str
    line: int
    headings: list[str]
    matches: set[str]
    titles: list[str]
    above: list[str]
    undecoded: bool


def label(cell: object) -> str:
    """The text of a heading or a title.

    Bytes that are not UTF-8 are tried as Windows-1252. A wrong guess matches no name.
    """
    if is_undecoded(text := str(cell)):
        text = text.encode(errors="surrogateescape").decode("cp1252", "replace")
    return tidy(text)


def find_layouts(path: Path, expected: Collection[str], sheet: str | None) -> list[TableLayout]:
    """The layout with the most of the expected names, then a workbook's other sheets with any."""
    workbook, names = is_workbook(path), layouts(path)
    if sheet is not None:
        chosen = [name for name in names if workbook and name.casefold() == str(sheet).casefold()]
        if not chosen:
            advice = suggest(sheet, names if workbook else [])
            raise DataError(f"{path} has no sheet {sheet!r}. {advice}")
        names = chosen

    def merit(layout: TableLayout) -> tuple[float, int, int]:
        words = sum(not _VALUE.fullmatch(text) for text in layout.headings)
        # Spaces split any line, so another separator wins a tie.
        score = len(layout.matches) - (0.5 if layout.name == " " and not workbook else 0)
        return score, words if len(layout.headings) > 1 else 0, len(layout.headings)

    found, fault = [], DataError(f"{path} is empty. Save or export it again.")
    for name in names:
        candidates = []
        try:
            for candidate in _candidates(path, name, expected, name == " " and not workbook):
                candidates.append(candidate)  # those before a fault count
        except DataError as error:
            fault = error
        found += sorted(candidates, key=merit, reverse=True)[:1]
    if not found:
        raise fault
    best, *others = sorted(found, key=merit, reverse=True)
    others = [other for other in others if workbook and other.matches]
    if tied := [other.name for other in others if len(other.matches) == len(best.matches)]:
        raise DataError(f"{path}: the sheets {sorted([best.name, *tied])} all fit. Keep one.")
    if not best.matches:
        _check_is_a_table(path, best)
    return [best, *others]


def _candidates(
    path: Path, name: str, expected: Collection[str], spaced: bool
) -> Iterator[TableLayout]:
    titles: list[str] = []
    above: list[str] = []
    starts = tuple(map(squashed, expected))
    for line, row in islice(rows(path, name), HEADINGS_WITHIN):
        texts = list(map(label, row))
        while texts and not texts[-1]:
            texts.pop()
        if not texts:
            continue
        headings = from_words(texts) if spaced else texts
        words = [text for text in headings if squashed(text).startswith(starts)]
        words = [text for text in words if any(map(str.isalpha, text))]
        matches = set(filter(Headings(words).positions, expected)) if words else set()
        # A title splits into words at its spaces, and these are no headings.
        if headings and (not spaced or len(matches) == len(headings) or len(matches) > 1):
            undecoded = any(is_undecoded(str(cell)) for cell in row)
            yield TableLayout(name, line, headings, matches, titles, above, undecoded)
        titles = [*titles, (" " if spaced else ", ").join(filter(None, texts))]
        # Spaces align only a row that has a word for each column.
        above = headings
        if spaced and not all(map(_is_short_unit, headings)):
            above = []


def _is_short_unit(word: str) -> bool:
    return is_unit(word.strip("()[]")) or word == "-"


def _check_is_a_table(path: Path, best: TableLayout) -> None:
    start = (best.titles or best.headings)[0]
    if start.startswith(("{", "[{", "[[", "<")) or start == "[":
        kind = "XML or HTML" if start[0] == "<" else "JSON"
        raise DataError(f"{path} is {kind}, not a table. Save it as CSV or xlsx.")
    if all(map(_VALUE.fullmatch, re.split(r"[\s;|]+", " ".join(best.headings)))):
        raise DataError(
            f"{path} has numbers, but no headings. Add a first line that names each column."
        )
