"""Tables for `_repr_html_`, which is how a notebook shows an object."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from numbers import Integral, Real
from typing import Any

MAX_ROWS = 40


def html_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A titled table. Numbers are rounded, text stays text, and a long table is cut short."""
    rows = list(rows)
    head = "".join(f"<th>{_text(heading)}</th>" for heading in headings)
    body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows[:MAX_ROWS])
    more = f"<p>… and {len(rows) - MAX_ROWS} more</p>" if len(rows) > MAX_ROWS else ""
    return (
        f"<p><b>{_text(title)}</b></p>"
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{more}"
    )


def _cell(value: Any) -> str:
    if isinstance(value, Real):
        return f"<td>{value if isinstance(value, Integral) else format(value, '.5g')}</td>"
    return f'<td style="text-align: left">{_text("" if value is None else value)}</td>'


def _text(value: Any) -> str:
    # A notebook would typeset what stands between two dollar signs.
    return escape(str(value)).replace("$", "<span>$</span>")
