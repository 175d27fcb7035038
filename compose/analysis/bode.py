"""The Bode plot of a loop, with its margins marked."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.errors import DataError, DiagramError
from loopwright.compose.support.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from loopwright.compose.analysis.margins import Margins

FORMATS = (".png", ".svg", ".pdf")
# How far below its value at the crossovers the phase is followed, in degrees.
PHASE_RANGE = 400


def bode(
    margins: Margins, path: str | os.PathLike[str] | None, ax: Any, label: str | None
) -> Figure:
    """The gain above and the phase below. The arguments are those of `Margins.plot`."""
    if path is not None and Path(path).suffix.lower() not in FORMATS:
        raise DataError(f"cannot draw to {path}. End its name with {', '.join(FORMATS)}.")
    upper, lower = _axes(ax, offscreen=path is not None)
    w, response = _shown(margins)
    gain, phase = 20 * np.log10(abs(response)), _phase(w, response)
    (line,) = upper.semilogx(w, gain, label=label and label.replace("$", r"\$"))
    colour = line.get_color()
    lower.semilogx(w, phase, color=colour)
    edges = {-180.0}

    def mark(axes: Axes, at: float, start: float, end: float, text: str) -> None:
        axes.plot([at, at], [start, end], color=colour, marker="_", markersize=9, linewidth=2)
        # On the other side of the line from the curve.
        rise, side = (4, "bottom") if end < start else (-4, "top")
        axes.annotate(
            text,
            (at, start),
            (3, rise),
            textcoords="offset points",
            color=colour,
            ha="left",
            va=side,
        )
        for panel in (upper, lower):
            panel.axvline(at, color=colour, linestyle=":", linewidth=0.8)

    if w[0] <= margins.phase_crossover <= w[-1]:
        decibels = 20 * math.log10(margins.gain)
        mark(upper, margins.phase_crossover, 0, -decibels, f"×{margins.gain:.3g}")
    if w[0] <= margins.gain_crossover <= w[-1]:
        there = np.interp(margins.gain_crossover, w, phase)
        edges.add(edge := 360 * round((there - margins.phase + 180) / 360) - 180)
        mark(lower, margins.gain_crossover, edge, edge + margins.phase, f"{margins.phase:.3g}°")
    for panel, level in [(upper, 0.0), *((lower, edge) for edge in edges)]:
        panel.axhline(level, color="0.35", linewidth=0.8, zorder=1)
        panel.grid(True, alpha=0.3)
        panel.margins(y=0.12)
    upper.set_ylabel("gain (dB)")
    lower.set(ylabel="phase (degrees)", xlabel="frequency (rad/s)")
    title = f"Loop gain at {margins.wire}"
    if margins.stable is False:
        title += " (unstable)"
    upper.set_title("Loop gains" if upper.get_title() else title, parse_math=False)
    if label:
        upper.legend()
    figure = upper.figure
    if path is not None:
        with atomic_path(Path(path)) as scratch:
            figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=120)
    return figure


def _axes(ax: Any, offscreen: bool) -> Any:
    if ax is not None:
        if np.size(ax) != 2:
            raise DiagramError("ax takes two axes, for the gain and the phase: plt.subplots(2)[1].")
        return np.ravel(ax)
    if offscreen:
        from matplotlib.figure import Figure

        return Figure(layout="constrained").subplots(2, sharex=True)
    import matplotlib.pyplot as plt

    return plt.subplots(2, sharex=True, layout="constrained")[1]


def _shown(margins: Margins) -> tuple[np.ndarray, np.ndarray]:
    """The response on a fine grid round the crossovers, until a dead time's lag is too large."""
    w, response = margins.frequencies, margins.response
    marks = [at for at in (margins.gain_crossover, margins.phase_crossover) if 0 < at < np.inf]
    low, high = (min(marks) / 100, max(marks) * 30) if marks else (w[0] * 10, w[-1])
    phase = _phase(w, response)
    floor = np.interp(max(marks, default=low), w, phase) - PHASE_RANGE
    high = min(high, w[-1], *w[(phase < floor) & (w > max(marks, default=low))][:1])
    low = max(low, w[0])
    w = np.union1d(np.geomspace(low, high, 400), w[(w >= low) & (w <= high)])
    response = margins.response_at(w)
    drawn = np.isfinite(response) & (response != 0)
    return w[drawn], response[drawn]


def _phase(w: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Unwrapped, and starting near the 90° of lag that each integrator gives."""
    phase = np.degrees(np.unwrap(np.angle(response)))
    slope = np.log(abs(response[1] / response[0])) / np.log(w[1] / w[0])
    return phase - 360 * np.round((phase[0] - 90 * slope + 80) / 360)
