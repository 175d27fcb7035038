"""Printing: results go to stdout, everything else to stderr."""

from __future__ import annotations

import json
import math
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

Rows = Mapping[str, Mapping[str, Any]]


def printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def cell(value: Any) -> str:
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
    grid = as_grid(rows, corner)
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    for name, *cells in grid:
        padded = (text.rjust(width) for text, width in zip(cells, widths[1:], strict=True))
        print(printable("  ".join([name.ljust(widths[0]), *padded]).rstrip()))


def print_json(value: Any) -> None:
    """Print strict JSON: a number that is not finite becomes null."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Show a bar on stderr, if that is a terminal. Gives the function that advances it."""
    if not sys.stderr.isatty():
        yield lambda steps=1: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(printable(label)), total=total)
        yield lambda steps=1: bar.advance(task, steps)
