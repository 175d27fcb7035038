"""Printing: results go to stdout, everything else to stderr."""

from __future__ import annotations

import codecs
import io
import json
import math
import re
import sys
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import numpy as np

from loopwright.compose.support.progress import counting, showing

Rows = Mapping[str, Mapping[str, Any]]

SPELLED = "loopwright.spelled"
_SPELLINGS = dict(zip("−–—‘’“”·×⁄′", "---''\"\"*x/'", strict=True))
_SPELLINGS |= {"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "→": "->", "←": "<-"}
_SPELLINGS |= {"∞": "inf", "√": "sqrt", "∫": "integral ", "∑": "sum ", "∂": "d", "°": "deg"}
_SPELLINGS |= {"‖": "||", "∈": "in", "\u0307": "'", "\u0308": "", "\u0302": "^", "ß": "ss"}


def _spelled(character: str) -> str:
    """A character in ASCII: its usual spelling, or else its escape."""
    if character.isascii() or character in _SPELLINGS:
        return _SPELLINGS.get(character, character)
    name = unicodedata.name(character, "")
    if (parts := unicodedata.normalize("NFKD", character)) != character:
        raised = "^" if unicodedata.decomposition(character).startswith("<super>") else ""
        return raised + "".join(map(_spelled, parts))
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        letter = greek[2].replace("LAMDA", "LAMBDA")
        return letter.lower() if greek[1] == "SMALL" else letter.title()
    return "" if unicodedata.combining(character) else ascii(character)[1:-1]


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    spelled = "".join(map(_spelled, error.object[error.start : error.end]))
    return re.sub(r"(\^[-\d])((?:\^\d)+)", lambda m: m[1] + m[2][1::2], spelled), error.end


codecs.register_error(SPELLED, _spell_out)


@contextmanager
def any_encoding() -> Iterator[None]:
    """Spell out in ASCII whatever the encodings of stdout and stderr lack."""
    streams = {s: s.errors for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)}
    for stream in streams:
        stream.reconfigure(errors=SPELLED)
    try:
        yield
    finally:
        for stream, errors in streams.items():
            with suppress(OSError, ValueError):  # the reader of a pipe may have left
                stream.reconfigure(errors=errors)


def printable(text: str) -> str:
    """Control characters as question marks, so that text from a file cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)


def note(text: str) -> None:
    """Print a message on stderr."""
    print(printable(text), file=sys.stderr, flush=True)


def cell(value: object) -> str:
    """A table's entry as text, with five significant digits for a number."""
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e6 else f"{value:.5g}"
    return "" if value is None else str(value)


def as_grid(rows: Rows, corner: str) -> list[list[str]]:
    """The cells of a table, headings first."""
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    body = [[name, *(cell(row.get(column)) for column in columns)] for name, row in rows.items()]
    return [[corner, *columns], *body]


def print_table(rows: Rows, corner: str = "") -> None:
    """Print aligned columns. No cell is cut short, however narrow the terminal."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    grid = [
        [text.encode(encoding, SPELLED).decode(encoding) for text in row]
        for row in as_grid(rows, corner)
    ]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    for name, *cells in grid:
        padded = (text.rjust(width) for text, width in zip(cells, widths[1:], strict=True))
        print(printable("  ".join([name.ljust(widths[0]), *padded]).rstrip()))


def print_json(value: object) -> None:
    """Print strict JSON: a number that is not finite becomes null."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False))


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def progress(label: str, total: int | None = None) -> AbstractContextManager[Callable[..., None]]:
    """Show a bar on stderr, if that is a terminal. Gives the function that counts steps."""
    return counting(printable(label), total, sys.stderr.isatty(), transient=True)


@contextmanager
def share_progress(label: str) -> Iterator[Callable[[float], object]]:
    """As `progress`. Gives the function that is told the share that is done."""
    with showing(sys.stderr.isatty(), transient=True) as show:
        show(0.0, text := printable(label))
        yield lambda share: show(share, text)
