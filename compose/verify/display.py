"""How verdicts show, as text and in a notebook."""

from __future__ import annotations

from collections.abc import Iterable

from loopwright.compose.support import notebook


def html_table(title: str, rows: Iterable[tuple[str, object]], notes: Iterable[str] = ()) -> str:
    """A table of names and values, with the notes first, where a long table cannot cut them."""
    return notebook.html_table(title, (), [*(("note", note) for note in notes), *rows])


def with_notes(text: str, notes: Iterable[str]) -> str:
    """The text, and a line for each note."""
    return text + "".join(f"\n  Note: {note}" for note in notes)


def counted(count: int, noun: str = "case") -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
