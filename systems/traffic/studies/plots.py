"""Plots that set the controllers of a scenario side by side."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from loopwright.compose import Result
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.atomic import saved
from loopwright.systems.traffic.studies.outcomes import series

MAX_PANELS = 12
UNITS = {"tts": "veh·s", "ctc": "veh"}
# For each figure: the kind of series, any kind that is drawn dashed beside it, and the unit.
FIGURES = {
    "regions": ("total", "total_ref", "veh"),
    "accumulations": ("n", "n_ref", "veh"),
    "gates": ("u", "", ""),
    "demand": ("q", "q_nominal", "veh/s"),
    "indices": ("index", "", ""),
}


@dataclass(frozen=True)
class Panel:
    """One quantity: a solid line for each controller, and dashed ones for what it aimed at.

    `follows` gives each dashed line the name of the solid one whose colour it takes, or its own.
    """

    label: str
    unit: str
    lines: dict[str, tuple[Array, Array]]
    dashed: dict[str, tuple[Array, Array]]
    held: bool
    follows: dict[str, str]


def figures(results: Mapping[str, Result]) -> Iterator[tuple[str, list[Panel]]]:
    runs = {name: (result.t, series(result)) for name, result in results.items()}
    for figure, (kind, aim, unit) in FIGURES.items():
        # All controllers meet the same demand.
        shown = {"actual": next(iter(runs.values()))} if kind == "q" else runs
        panels = []
        for label in list(next(iter(shown.values()))[1][kind])[:MAX_PANELS]:
            lines = {name: (t, found[kind][label]) for name, (t, found) in shown.items()}
            aiming = [name for name, (_, found) in shown.items() if aim and found[aim]]
            follows = {"nominal" if kind == "q" else f"{name} reference": name for name in aiming}
            dashed = {line: (shown[n][0], shown[n][1][aim][label]) for line, n in follows.items()}
            if kind == "q":
                follows = {line: line for line in follows}
            title = label.upper() if label in UNITS else label
            panels.append(Panel(title, UNITS.get(label, unit), lines, dashed, kind == "u", follows))
        yield figure, panels


def save_plots(results: Mapping[str, Result], folder: Path) -> None:
    """Write regions.png, accumulations.png, gates.png, demand.png and indices.png."""
    from matplotlib.figure import Figure

    for name, panels in figures(results):
        columns = 2 if len(panels) <= 4 else 3
        rows = math.ceil(len(panels) / columns)
        figure = Figure(figsize=(5 * columns, 0.6 + 2.9 * rows), layout="constrained")
        legend = {}
        for number, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, number)
            colours = {line: f"C{i}" for i, line in enumerate(panel.lines)}
            for line, (t, values) in panel.lines.items():
                style = "steps-post" if panel.held else "default"
                (legend[line],) = axes.plot(t / 3600, values, colours[line], drawstyle=style)
            for line, (t, values) in panel.dashed.items():
                colour = colours.get(panel.follows[line], "k")
                (legend[line],) = axes.plot(t / 3600, values, "--", color=colour, linewidth=1)
            unit = f" ({panel.unit})" if panel.unit else ""
            axes.set(xlabel="t (h)", ylabel=panel.label + unit)
            axes.grid(alpha=0.3)
        if len(panels) == MAX_PANELS:
            figure.supxlabel(f"At most {MAX_PANELS} are shown. The CSV files have all.", size=10)
        figure.legend(legend.values(), legend, loc="outside upper center", ncols=6, frameon=False)
        saved(figure, folder / f"{name}.png")
