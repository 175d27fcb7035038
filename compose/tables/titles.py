"""The units that a table states outside its headings: in a row of their own, or in a title."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from loopwright.compose.tables.cells import MISSING
from loopwright.compose.tables.headings import Headings, is_unit, split_unit
from loopwright.compose.tables.spellings import length_of

# The characters of a line that are searched for units.
MAX_TITLE = 500
_BRACKETED = re.compile(r"[(\[](.*)[)\]]")
_RULE = re.compile(r"[-:=]*")
_MENTION = re.compile(
    r"[(\[](?:in )?(?P<bracketed>[^()\[\]]{1,30})[)\]]"
    r"|\b(?P<period>\d+[- ]?min)(?:ute)?s? (?:vehicle |traffic |trip )?(?:count|volume|total)"
    r"|(?P<rate>(?:\b(?:hundreds|thousands|millions|10+'?s) (?:of )?)?\b[^\W\d_]+(?:[·*-]k?m)?"
    r"(?:(?: ?/ ?| per )(?:\d+[- ]?)?[^\W\d_][\w^/]*|[ ·](?:s|min|h)\^?-1)|\bvph\b)"
    r"|\b(?P<elapsed>\w+s|min|h)(?= (?:after|since|from) )"
    r"|(?:\b(?:in|en|is|are) |[:=] ?)(?!in |\w+s of )"
    r"(?P<word>[^\W\d_]+|%|°\w)(?![\w·*-]| ?/| per )",
    re.I,
)
_FILLERS = {"all", "the", "is", "are", "given", "measured", "in", "en", "unit", "units", "column"}


class Mention(NamedTuple):
    """Something in a title that may be a `unit`, and the words before it, its `subject`."""

    subject: str
    unit: str


def units_in_row(row: Sequence[str]) -> list[str | None] | None:
    """The units in the row below the headings, or `None` if it is a row of data."""
    words = [text for text in row if not _RULE.fullmatch(text)]
    plain = [bool(is_unit(text) or _BRACKETED.fullmatch(text)) for text in words]
    if any(
        text.casefold() in MISSING or re.match(r"[(+-]?[.,]?\d(?!/[a-z])", text) for text in words
    ):
        return None
    if words and not any(plain):
        return None
    return [None if _RULE.fullmatch(text) else text.strip("()[]-") or None for text in row]


def units_above(row: Sequence[str], headings: Sequence[str]) -> list[str | None]:
    """The unit that each column takes from the row above the headings, unless that is a title.

    A label such as "Flow (veh/h)" reaches over the empty cells to its right, as when merged.
    """
    width, lookup = len(headings), Headings(headings)
    row = [*row, *[""] * width][:width]
    first = next((index for index, heading in enumerate(headings) if heading), 0)
    bare = units_in_row(row) if not any(" " in text and not is_unit(text) for text in row) else None
    if not any(row[first + 1 :]):
        alone = bare if bare and length_of(bare[first] or "") else None
        return alone or [None] * width
    if bare and all(row[first + 1 :]):
        return bare
    found: list[str | None] = []
    for index, text in enumerate(row):
        name, unit = split_unit(text)
        if is_unit(text.strip("()[]")):
            found.append(text.strip("()[]"))
        elif " in " in text or lookup.positions(name) not in ([], [index]):
            return [None] * width  # a sentence that was split at its commas
        elif text or not found or length_of(found[-1] or ""):
            found.append(unit if unit and is_unit(unit) else None)
        else:
            found.append(found[-1])
    return found


def mentions(lines: Iterable[str]) -> Iterator[Mention]:
    """All that may be a unit in the lines above a table. "1800 veh/h" is a quantity, not one."""
    for line in lines:
        for clause in re.split(r"[,;]|\. | and | - ", line[:MAX_TITLE]):
            start = 0
            for match in _MENTION.finditer(clause):
                before, start = clause[start : match.start()], match.end()
                quantity = re.search(r"(?<!\w)(?!20[12]\d\b)\d[\d.]+ ?$", before)
                if not (match["rate"] and quantity):
                    unit = match[match.lastgroup or 0].strip()
                    words = re.findall(r"\w+", before.casefold())
                    yield Mention(
                        " ".join(word for word in words if word not in _FILLERS),
                        re.sub(r"(?<=\d)-", " ", f"veh/{unit}" if match["period"] else unit),
                    )
