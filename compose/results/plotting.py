"""Plots of a run, of several runs, and of a batch."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from loopwright.compose.errors import DiagramError
from loopwright.compose.results.signals import Signals, UnknownSignalError, heading
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.atomic import saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With no names given, only this many signals are drawn.
MAX_PANELS = 12
# A panel with more lines has no legend, which would be taller than it.
MAX_LEGEND_ENTRIES = 12
# The line style of each run in turn.
DASHES = ("-", "--", ":", "-.")


class _Line(NamedTuple):
    """One element of one run's signal. `title` is the run's name in the legend."""

    title: str
    name: str
    label: str
    values: Array


def plot(
    runs: Mapping[str, Signals],
    names: Sequence[Any],
    path: str | os.PathLike[str] | None,
    ax: Any,
    steps: bool | None,
    band: tuple[float, float] | None = None,
) -> Figure:
    """Draw the runs, by their names in the legend. The first one decides the panels."""
    import matplotlib.pyplot as plt

    first = next(iter(runs.values()))
    panels = [_keys(first, name) for name in names or first.names[:MAX_PANELS]]
    if not panels or not all(panels):
        raise UnknownSignalError("there is nothing to plot. Name signals in record=[...].")
    if isinstance(ax, plt.Axes):
        panels = [[key for keys in panels for key in keys]]
    # Every name is looked up first, so that a mistake leaves no empty figure behind.
    lines = [list(_lines(runs, keys, lenient=not names)) for keys in panels]
    with plt.rc_context({"text.parse_math": False}):
        axes = _axes(ax, len(panels))
        for panel, own in zip(axes, lines, strict=True):
            _draw(panel, own, runs, steps, band)
        if not axes[-1].get_xlabel():
            axes[-1].set_xlabel("t (s)")
    figure: Any = axes[0].figure.figure
    return saved(figure, path)


def _keys(run: Signals, entry: Any) -> list[Any]:
    """The keys of one panel. A pair is one element, unless its second part names a signal."""
    pair = isinstance(entry, tuple) and len(entry) == 2
    if pair and (_succeeds(run._find, entry) or not _succeeds(run._find, entry[1])):
        return [entry]
    return list(entry) if isinstance(entry, list | tuple) else [entry]


def _succeeds(find: Callable[[Any], Any], key: Any) -> bool:
    try:
        find(key)
    except UnknownSignalError:
        return False
    return True


def _lines(runs: Mapping[str, Signals], keys: list[Any], lenient: bool) -> Iterator[_Line]:
    """The lines of one panel. A run may lack some of the signals."""
    for title, run in runs.items():
        found = [key for key in keys if _succeeds(run._find, key)]
        strict = run is next(iter(runs.values())) or not (found or lenient)
        for key in keys if strict else found:
            yield from (_Line(title, *element) for element in run._elements(key))


def _axes(ax: Any, count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    if ax is None:
        size = 8, max(3.4, 1 + 1.7 * count)
        _, ax = plt.subplots(count, sharex=True, figsize=size, layout="constrained")
    axes = list(ax.axes if isinstance(ax, plt.Figure) else np.ravel(ax))
    if len(axes) != count or not all(isinstance(panel, plt.Axes) for panel in axes):
        raise DiagramError(f"ax takes one Matplotlib axis, or one for each of the {count} panels.")
    return axes


def _draw(
    panel: Axes,
    lines: list[_Line],
    runs: Mapping[str, Signals],
    steps: bool | None,
    band: tuple[float, float] | None,
) -> None:
    units = {name: runs[title].types[name].unit for title, name, _, _ in lines}
    several_lines = len({(line.name, line.label) for line in lines}) > 1
    colours: dict[tuple[str, str], Any] = {}
    for title, name, label, values in lines:
        run = runs[title]
        held = run._is_held(name, values) if steps is None else steps
        text = label if len(units) == 1 and several_lines else heading(name, label)
        if len(set(units.values()) - {None, ""}) > 1 and units[name]:
            text += f" ({units[name]})"
        if title:
            text = f"{text}, {title}" if several_lines else title
        # One signal in several runs keeps its colour, unless it is alone in its panel.
        style: dict[str, Any] = {"drawstyle": "steps-post" if held else "default", "label": text}
        if several_lines:
            style |= {"linestyle": DASHES[list(runs).index(title) % len(DASHES)]}
            style |= {"color": colours[name, label]} if (name, label) in colours else {}
        low, middle, high = (None, values, None) if band is None else _spread(values, band)
        colour = colours[name, label] = panel.plot(run.t, middle, lw=1.3, **style)[0].get_color()
        if band is not None:
            step: Any = "post" if held else None
            panel.fill_between(run.t, low, high, color=colour, alpha=0.22, lw=0, step=step)  # type: ignore[arg-type]
    shared = set(units.values()) - {None, ""}
    if several_lines:
        what = next(iter(units)) if len(units) == 1 else ""
    else:
        what = heading(lines[0].name, lines[0].label)
    unit = shared.pop() if len(shared) == 1 else None
    _name_axis(panel, f"{what} ({unit})" if what and unit else what or unit or "")
    panel.grid(True, alpha=0.3)
    # Matplotlib's own names for lines without one start like this.
    named = [line for line in panel.lines if not str(line.get_label()).startswith("_child")]
    if (len(named) > 1 or any(runs)) and len(named) <= MAX_LEGEND_ENTRIES:
        texts = [str(line.get_label()) for line in named]
        outside = panel.figure.figure.get_layout_engine() is not None
        where: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
        panel.legend(named, texts, **where)


def _name_axis(panel: Axes, text: str) -> None:
    """Label an axis, unless its user has. Our own label goes once other signals join its lines."""
    label = panel.yaxis.label  # its id remembers the text that we gave it
    if label.get_gid() == label.get_text() != text:
        label.set_text("")
    elif not label.get_text() and label.get_gid() is None:
        panel.set_ylabel(text, gid=text)


def _spread(values: Array, band: tuple[float, float]) -> Array:
    """The band's edges and the median at each row, over the members that are still running."""
    levels = band[0], 50, band[1]
    spread = np.percentile(values, levels, axis=0)
    thinned = np.isnan(spread[1]) & ~np.isnan(values).all(axis=0)
    if thinned.any():
        spread[:, thinned] = np.nanpercentile(values[:, thinned], levels, axis=0)
    return spread
