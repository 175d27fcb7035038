"""A picture of a SUMO network's regions, its gates and its congestion."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from loopwright.systems.traffic.simulators.sumo.partition import Streets

COLOURS = ("0.62", "C1", "C0", "C2", "C4", "C5", "C6", "C8", "C9")


def draw_regions(net: Any, streets: Streets, region: Mapping[str, int]) -> Figure:
    """Edges in their region's colour, wider where a plain run loses more time on each metre."""
    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.subplots()
    density = {edge: lost / max(streets.length[edge], 20.0) for edge, lost in streets.delay.items()}
    top = max(*density.values(), 1e-9)
    for index in range(max(region.values()) + 1):
        edges = [edge for edge in net.getEdges() if region[edge.getID()] == index]
        lines = LineCollection(
            [edge.getShape() for edge in edges],
            linewidths=[0.7 + 5 * np.sqrt(density[edge.getID()] / top) for edge in edges],
            color=COLOURS[index % len(COLOURS)],
            label=f"region {index + 1}",
        )
        axes.add_collection(lines)
    for gated, marker, label in (True, "ko", "gate"), (False, "rX", "crossing with no signal"):
        places = {
            net.getEdge(a).getToNode().getCoord()[:2]
            for a, b, _, held in streets.turns
            if region[a] != region[b] and held == gated
        }
        if places:
            axes.plot(*zip(*sorted(places), strict=True), marker, markersize=7, label=label)
    axes.autoscale()
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.set_title("Regions. A wider street loses more time in a plain run.", fontsize=11)
    legend = figure.legend(loc="outside lower center", ncols=4, frameon=False)
    for handle in legend.get_lines():
        handle.set_linewidth(3)
    return figure
