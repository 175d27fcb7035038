"""Building the report, one section after another."""

from __future__ import annotations

import base64
import hashlib
import io
import json
import os
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from loopwright.cli import invocation
from loopwright.cli.report.series import MAX_POINTS, points
from loopwright.cli.terminal import Rows, as_grid
from loopwright.compose import Diagram, Result
from loopwright.compose.support.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What a page shows at most, so that it stays small and readable.
MAX_SIGNALS = 24
MAX_LINES = 16  # in one plot
MAX_EVENTS = 40
MAX_OPENED_BLOCKS = 60
# A table's cell of more characters may wrap.
MAX_UNBROKEN = 24
ZOOM_HINT = "Drag across a plot to zoom, double-click to zoom out, click a name to hide its line."


def property_rows(properties: Mapping[str, tuple[str, float]]) -> Rows:
    """A table's rows for properties, each given as its specification and its robustness."""
    return {
        name: {
            "specification": text,
            "robustness": float(robustness),
            "result": "holds" if robustness >= 0 else "violated",
        }
        for name, (text, robustness) in properties.items()
    }


class Report:
    """A page of tables, pictures and plots, in the order in which they are added."""

    def __init__(self, title: str, *, seed: int | str) -> None:
        self._title = title
        self._seed = seed
        self._sections: list[str] = []
        self._warnings: list[str] = []
        self._plots: list[dict[str, object]] = []

    def text(self, sentence: str) -> None:
        self._sections.append(f"<p>{escape(sentence)}</p>")

    def warn(self, *sentences: str) -> None:
        """Put these at the top of the page, each once."""
        self._warnings += [text for text in dict.fromkeys(sentences) if text not in self._warnings]

    def table(self, title: str, rows: Rows, *, corner: str = "") -> None:
        headings, *body = as_grid(rows, corner)
        head = "".join(f'<th scope="col">{escape(text)}</th>' for text in headings)
        lines = "".join(
            f'<tr><th scope="row">{escape(name)}</th>{"".join(map(_cell, cells))}</tr>'
            for name, *cells in body
        )
        self._section(title, f"<table><thead><tr>{head}</tr></thead><tbody>{lines}</tbody></table>")

    def properties(self, properties: Mapping[str, tuple[str, float]]) -> None:
        if properties:
            self.table("Properties", property_rows(properties), corner="property")

    def diagram(self, diagram: Diagram, *, title: str = "Diagram") -> None:
        """Add its picture, with the subsystems opened unless that would be too much to read."""
        opened = len(diagram.flattened().blocks) <= MAX_OPENED_BLOCKS
        self._section(title, diagram.to_svg(opened))

    def picture(self, title: str, figure: Figure) -> None:
        """Add a Matplotlib figure, as an image inside the page."""
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
        self._section(title, f'<img alt="{escape(title)}" src="{source}" style="max-width: 100%">')

    def plot(
        self,
        title: str,
        series: Mapping[str, tuple[ArrayLike, ArrayLike]],
        *,
        x_label: str = "t (s)",
        y_label: str = "",
        log: bool = False,
        steps: bool = False,
        dashed: Mapping[str, str] | None = None,
    ) -> None:
        """Add lines, each given as (x, y). Plots with the same `x_label` zoom together.

        `dashed` names, for each dashed line, the line whose colour it takes.
        """
        if not self._plots:
            self._sections.append(f'<h2>Plots</h2><p class="aside">{ZOOM_HINT}</p>')
        order = {name: index for index, name in enumerate(series)}
        dashed = dashed or {}
        lines = [
            {"name": n, "dashed": n in dashed, "hue": order.get(dashed.get(n, n), order[n])}
            | points(*xy)
            for n, xy in series.items()
        ]
        caption = escape(f"{title} ({y_label})" if y_label else title)
        if any(np.size(x) > MAX_POINTS for x, _ in series.values()):
            caption += f' <span class="aside">thinned to {MAX_POINTS} points, peaks kept</span>'
        self._sections.append(f"<figure><figcaption>{caption}</figcaption></figure>")
        self._plots.append({"xLabel": x_label, "log": log, "steps": steps, "lines": lines})

    def signals(self, result: Result, names: Sequence[str] | None = None) -> None:
        """Add a plot for each of these signals, by default all that were recorded."""
        names = result.names if names is None else names
        self.warn(*result.warnings)
        if result.substeps > 1:
            self.text(f"To meet the tolerance, steps were cut into up to {result.substeps} parts.")
        if result.stopped:
            self.text(f"{result.stopped} ended the run at t = {result.t[-1]:g} s.")
        for name in names[:MAX_SIGNALS]:
            columns = list(result.columns(name).items())
            self.plot(
                name if len(columns) <= MAX_LINES else f"{name}, first {MAX_LINES} elements",
                {
                    heading[len(name) + 1 : -1] or name: (result.t, values)
                    for heading, values in columns[:MAX_LINES]
                },
                y_label=result.types[name].unit or "",
                steps=all(result._is_held(name, values) for _, values in columns[:MAX_LINES]),
            )
        if len(names) > MAX_SIGNALS:
            self.text(f"{len(names) - MAX_SIGNALS} more signals were recorded, but not plotted.")
        if events := result.events[:MAX_EVENTS]:
            rows: Rows = {
                str(n): {"t (s)": t, "event": text} for n, (t, text) in enumerate(events, 1)
            }
            title = "Events"
            if len(result.events) > MAX_EVENTS:
                title += f", the first {MAX_EVENTS} of {len(result.events)}"
            self.table(title, rows)

    def write(self, path: str | os.PathLike[str]) -> None:
        with atomic_path(path) as scratch:
            scratch.write_text(self._html(), encoding="utf-8", errors="replace")

    def _section(self, title: str, markup: str) -> None:
        self._sections.append(f'<h2>{escape(title)}</h2><div class="wide">{markup}</div>')

    def _html(self) -> str:
        script, style = (
            files(__package__).joinpath(name).read_text(encoding="utf-8")
            for name in ("plots.js", "style.css")
        )
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
        policy += f"; script-src 'sha256-{digest}'"
        # With no "<" in the data, no name can end its element.
        plots = json.dumps(self._plots, separators=(",", ":")).replace("<", "\\u003c")
        facts = {"command": invocation.command_line(), "seed": self._seed} | invocation.versions()
        repeat = "".join(f"<dt>{k}</dt><dd>{escape(str(v))}</dd>" for k, v in facts.items())
        return "\n".join(
            [
                '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
                f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{escape(self._title)}</title>\n<style>{style}</style>",
                f"<main>\n<h1>{escape(self._title)}</h1>",
                *(f'<p class="warning" role="alert">{escape(text)}</p>' for text in self._warnings),
                *self._sections,
                f"<h2>To repeat this run</h2><dl>{repeat}</dl>\n</main>",
                f'<script type="application/json" id="plots">{plots}</script>',
                f"<script>{script}</script>\n</html>\n",
            ]
        )


def _cell(text: str) -> str:
    mark = f' class="{text}"' if text in ("holds", "violated") else ""
    mark = ' class="long"' if len(text) > MAX_UNBROKEN else mark
    return f"<td{mark}>{escape(text)}</td>"
