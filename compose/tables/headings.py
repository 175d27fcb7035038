"""Finding a column by its name, whatever its case, spacing and unit."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from loopwright.compose.tables.cells import tidy

_WITH_UNIT = re.compile(r"(.+?)(?:[(\[](.*)[)\]]|[ _]((?:veh\w*[/_ ])?(?:s|sec|min|h|hr)|veh))")


def split_unit(heading: str) -> tuple[str, str | None]:
    """The parts of "flow (veh/h)", "flow [veh/h]" or "flow_veh_h"."""
    match = _WITH_UNIT.fullmatch(tidy(heading).casefold()[:200])
    return (match[1], match[2] or match[3]) if match else (heading, None)


def from_words(words: Sequence[str]) -> list[str]:
    """The headings in a line split at its spaces, where a unit or NumPy's "#" is no column."""
    headings: list[str] = []
    for word in words[1:] if words[0] in ("#", "%") else words:
        if headings and word.startswith(("(", "[")):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def _squashed(name: str) -> str:
    return re.sub(r"[\W_]", "", tidy(name).casefold())


def positions(headings: Sequence[str], name: str) -> list[int]:
    """The columns with this name, by the strictest comparison that finds any."""
    forms: list[tuple[Callable[[str], str], str]] = [
        (tidy, name),
        (lambda heading: tidy(split_unit(heading)[0]).casefold(), name.casefold()),
        (_squashed, _squashed(name)),
        (lambda heading: _squashed(split_unit(heading)[0]), _squashed(name)),
    ]
    for form, wanted in forms:
        if wanted and (found := [i for i, text in enumerate(headings) if form(text) == wanted]):
            return found
    return []
