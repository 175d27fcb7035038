"""How verdicts show in a notebook."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape


def html_table(title: str, rows: Iterable[tuple[str, object]], notes: Iterable[str] = ()) -> str:
    """A table of headings and values. All text is escaped, and none is typeset as mathematics."""
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{escape(heading)}</th><td {left}>{escape(str(value))}</td></tr>"
        for heading, value in [*rows, *(("note", note) for note in notes)]
    )
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f'<thead><tr><th colspan="2" {left}>{escape(title)}</th></tr></thead>'
        f"<tbody>{body}</tbody></table>"
    )


def with_notes(text: str, notes: Iterable[str]) -> str:
    """The text, and a line for each note."""
    return text + "".join(f"\n  Note: {note}" for note in notes)


def counted(count: int, noun: str = "case") -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
