"""MFD points from SUMO's summary, edge and detector output."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from loopwright.compose.errors import DataError
from loopwright.compose.tables.markup import Element, elements
from loopwright.compose.tables.table import ROWS_AT_ONCE
from loopwright.systems.traffic.data.detectors import (
    SUMO_VEHICLE_LENGTH,
    Readings,
    detector_scatter,
)
from loopwright.systems.traffic.data.scatter import Lengths, Scatter, bad_values

# Over a shorter time, the count of arrivals is mostly rounding.
MIN_PERIOD = 60.0


def _number(element: Element, name: str) -> float:
    """An attribute's value, or NaN if it is absent. Times may be written as [d:]h:m:s."""
    text = element.attributes.get(name) or "nan"
    try:
        parts = zip(text.split(":")[::-1], (1, 60, 3600, 86_400), strict=False)
        return sum(float(part) * seconds for part, seconds in parts)
    except ValueError:
        element.refuse(f'{name}="{text[:40]}" is not a number. Write one like 12.5')


def read_sumo(path: Path, lengths: Lengths) -> Scatter:
    inside = elements(path)
    root = next(inside).tag
    if root == "summary":
        return _summary(path, inside)
    if root == "meandata":
        return _edges(path, inside, *lengths.required(str(path), "trip_length"))
    if root == "detector":
        return detector_scatter(
            str(path),
            lambda: _readings(path),
            lengths,
            percent=True,
            vehicle_length=SUMO_VEHICLE_LENGTH,
        )
    raise DataError(f"{path} holds <{root}>. Give SUMO's summary, edge or loop detector output.")


def _summary(path: Path, inside: Iterator[Element]) -> Scatter:
    """The mean of `running`, and the growth of `arrived`, over each period."""
    scatter, points = Scatter(str(path)), []
    first = last = None
    area = 0.0
    for step in (element for element in inside if element.tag == "step"):
        time, running, arrived = now = [_number(step, k) for k in ("time", "running", "arrived")]
        if not all(0 <= value < math.inf for value in now):
            scatter.screen([step.line], bad_values(*([value] for value in now)))
            continue
        if first is None or last is None or time <= last[0] or arrived < last[2]:
            first, area = now, 0.0
        else:
            area += (time - last[0]) * (running + last[1]) / 2
            if (period := time - first[0]) >= MIN_PERIOD:
                points.append((area / period, (arrived - first[2]) / period))
                first, area = now, 0.0
        last = now
    scatter.add(*np.reshape(points, (-1, 2)).T)
    return scatter


def _edges(path: Path, inside: Iterator[Element], trip_length: float) -> Scatter:
    """The time spent and the distance covered on all edges or lanes, in each interval."""
    scatter, intervals = Scatter(str(path)), []
    for element in inside:
        if element.tag == "interval":
            period = _number(element, "end") - _number(element, "begin")
            intervals.append([element.line, period, 0.0, 0.0])
        elif intervals and "sampledSeconds" in element.attributes:
            seconds = _number(element, "sampledSeconds")
            intervals[-1][2] += seconds
            intervals[-1][3] += seconds * _number(element, "speed") if seconds else 0.0
    lines, periods, spent, covered = np.reshape(intervals, (-1, 4)).T
    faults = bad_values(periods, spent, covered) | {"an interval of no length": periods == 0}
    good = scatter.screen(lines.astype(int), faults)
    scatter.add(spent[good] / periods[good], covered[good] / periods[good] / trip_length)
    return scatter


def _readings(path: Path) -> Iterator[Readings]:
    intervals = (element for element in elements(path) if element.tag == "interval")
    while piece := list(islice(intervals, ROWS_AT_ONCE)):
        if not any("flow" in element.attributes for element in piece):
            piece[0].refuse("this detector gives no flow. Use the output of induction loops (E1)")
        yield Readings(
            [element.line for element in piece],
            [element.attributes.get("begin") for element in piece],
            np.array([element.attributes.get("id") for element in piece], dtype=object),
            np.array([_number(element, "flow") for element in piece]) / 3600,
            np.array([_number(element, "occupancy") for element in piece]),
        )
