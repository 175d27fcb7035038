"""Finding a column by its name, whatever its case, spacing and unit."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from loopwright.compose.tables.cells import tidy
from loopwright.compose.tables.spellings import (
    SECONDS,
    SPELLINGS,
    pattern_for,
)

_TIME_UNIT = pattern_for(SECONDS)
_AMOUNT = r"[^\W\d_][^\W_]{0,8}(?:[·*. -][km]{1,2})?"
_RATE = rf"{_AMOUNT}(?: ?/ ?| per )\d* ?(?:{_TIME_UNIT})(?:\^?2|/\w+)?"
_UNIT = rf"{_RATE}|1/\d* ?\w+|{pattern_for(SPELLINGS)}|°\w"
_SUFFIX = rf"veh[a-z]*_(?:per_)?\d*(?:{_TIME_UNIT})|km_h|{_UNIT}|hhmm"
_WITH_UNIT = re.compile(
    rf"(.+?)(?: ?[(\[](.*)[)\]]|(?:[ _]in[ _]|, ?| ?/ ?|[ _])({_SUFFIX}))", re.I
)


def is_unit(text: str) -> bool:
    """Whether text is one of the units that are common in tables."""
    pattern = rf"{_UNIT}|hh:?mm.*|mm:ss"
    return len(text) < 40 and re.fullmatch(pattern, text, re.I) is not None


def split_unit(heading: str) -> tuple[str, str | None]:
    """The name and unit, as written, of "flow (veh/h)", "flow_veh_h" or "time in min"."""
    match = _WITH_UNIT.fullmatch(" ".join(tidy(heading)[:200].split()))
    return (match[1], (match[2] or match[3] or "").strip() or None) if match else (heading, None)


def from_words(words: Sequence[str]) -> list[str]:
    """The headings in a line split at its spaces, where a unit or NumPy's "#" is no column."""
    headings: list[str] = []
    for word in words[1:] if words[0] in ("#", "%") else words:
        if headings and word.startswith(("(", "[")):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def squashed(name: str) -> str:
    """A name's letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", tidy(name).casefold())


def _bare(heading: str) -> str:
    return tidy(split_unit(heading)[0])


class Headings:
    """A row of headings, in which a name is found by the strictest comparison that finds any."""

    def __init__(self, texts: Sequence[str]) -> None:
        whole, bare = list(map(tidy, texts)), list(map(_bare, texts))
        forms: list[tuple[Callable[[str], str], list[str]]] = [
            (tidy, whole),
            (tidy, bare),
            (lambda text: tidy(text).casefold(), bare),
            (squashed, whole),
            (squashed, bare),
        ]
        self._forms: list[tuple[Callable[[str], str], dict[str, list[int]]]] = []
        for form, names in forms:
            self._forms.append((form, {}))
            for index, name in enumerate(names):
                self._forms[-1][1].setdefault(form(name), []).append(index)

    def positions(self, name: str) -> list[int]:
        """The columns that have a name."""
        found = (known.get(key) for form, known in self._forms if (key := form(name)))
        return next(filter(None, found), [])
