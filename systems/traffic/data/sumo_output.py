"""MFD points from SUMO's summary, edge and detector output."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.errors import DataError, suggest
from loopwright.compose.support.arrays import Array
from loopwright.compose.tables.markup import XmlElement, elements
from loopwright.compose.tables.table import ROWS_AT_ONCE, TableFile
from loopwright.systems.traffic.data.detectors import (
    SUMO_VEHICLE_LENGTH,
    Readings,
    detector_scatter,
)
from loopwright.systems.traffic.data.scatter import Lengths, Scatter, bad_values

# Over a shorter time, the count of arrivals is mostly rounding.
MIN_PERIOD = 60.0
# In a CSV file, SUMO heads an attribute with its element's tag, or else alone.
COLUMNS = {
    **{name: (f"step_{name}", name) for name in ("time", "running", "arrived")},
    **{name: (f"interval_{name}", name) for name in ("begin", "end", "id")},
    **{name: (f"edge_{name}", f"lane_{name}", name) for name in ("sampledSeconds", "speed")},
}
TEXT = ("time", "begin", "end", "id")
Weigh = Callable[[NDArray[np.object_]], Array | float]
"""From detectors' names to their weights."""


def sumo_seconds(text: str) -> float:
    """A time as SUMO writes it: seconds, or [d:]h:m:s. Raises `ValueError` for other text."""
    parts = text.split(":")[::-1]
    lengths = (1, 60, 3600, 86_400)[: len(parts)]
    return sum(float(part) * length for part, length in zip(parts, lengths, strict=True))


def _number(element: XmlElement, name: str) -> float:
    """An attribute's value, which may be a time, or NaN if it is absent."""
    text = element.attributes.get(name) or "nan"
    try:
        return sumo_seconds(text)
    except ValueError:
        element.refuse(f'{name}="{text[:40]}" is not a number. Write one like 12.5')


def read_sumo(path: Path, lengths: Lengths, region: str | None, weigh: Weigh) -> Scatter:
    inside = elements(path)
    root = next(inside).tag
    if root == "summary":
        return _summary(path, inside)
    if root == "meandata":
        return _edges(path, inside, lengths, region)
    if root == "detector":
        return detector_scatter(
            str(path),
            lambda: _readings(path, weigh),
            lengths,
            percent=True,
            vehicle_length=SUMO_VEHICLE_LENGTH,
        )
    raise DataError(f"{path} holds <{root}>. Give SUMO's summary, edge or loop detector output.")


def read_sumo_table(table: TableFile, lengths: Lengths, region: str | None) -> Scatter | None:
    """The points of SUMO's summary or edge output as CSV, or None for any other table."""
    found = {role: name for role, names in COLUMNS.items() if (name := _column(table, names))}
    if found.keys() >= {"time", "running", "arrived"}:
        rows = _rows(table, {role: found[role] for role in ("time", "running", "arrived")})
        return _summary(
            table.path, (XmlElement(table.path, line, "step", row) for line, row in rows)
        )
    if found.keys() >= {"begin", "end", "sampledSeconds", "speed"}:
        roles = found.keys() - {"time", "running", "arrived"}
        return _edges(table.path, _intervals(table, {r: found[r] for r in roles}), lengths, region)
    return None


def _column(table: TableFile, names: tuple[str, ...]) -> str | None:
    # With plain headings, `id` stands for both the interval's and the edge's.
    name = table.find(*names)
    return None if name == "id" and table.headings.count("id") > 1 else name


def _rows(table: TableFile, found: dict[str, str]) -> Iterator[tuple[int, dict[str, str]]]:
    text = [name for role, name in found.items() if role in TEXT]
    for lines, columns in table.pieces(list(found.values()), text=text, missing=True):
        for index, line in enumerate(lines.tolist()):
            row = {role: str(columns[name][index]) for role, name in found.items()}
            # A spreadsheet may have given the times a decimal comma.
            yield line, {k: v if k == "id" else v.replace(",", ".") for k, v in row.items()}


def _intervals(table: TableFile, found: dict[str, str]) -> Iterator[XmlElement]:
    """The rows as the elements that the same output has in XML."""
    for line, row in _rows(table, found):
        interval = XmlElement(table.path, line, "interval", row)
        if not math.isfinite(_number(interval, "begin") + _number(interval, "end")):
            interval.refuse("this row has no begin or no end. Give both in every row")
        yield interval
        if row["sampledSeconds"] != "nan":
            yield XmlElement(table.path, line, "edge", row)


def _summary(path: Path, inside: Iterator[XmlElement]) -> Scatter:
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


def _edges(
    path: Path, inside: Iterator[XmlElement], lengths: Lengths, region: str | None
) -> Scatter:
    """The time spent and the distance covered on all edges or lanes, in each interval."""
    (trip_length,) = lengths.required(str(path), "trip_length")
    scatter, sums = Scatter(str(path)), None
    sets: dict[str, dict[tuple[float, float], list[float]]] = {}
    for element in inside:
        if element.tag == "interval":
            begin, end = _number(element, "begin"), _number(element, "end")
            known = sets.setdefault(element.attributes.get("id", ""), {})
            sums = known.setdefault((begin, end), [element.line, end - begin, 0.0, 0.0])
        elif sums and "sampledSeconds" in element.attributes:
            seconds = _number(element, "sampledSeconds")
            sums[2] += seconds
            sums[3] += seconds * _number(element, "speed") if seconds else 0.0
    if region is not None and region not in sets:
        raise DataError(f"{path} has no edge data {region!r}. {suggest(region, sets)}")
    # Names that differ from one interval to the next only label the times.
    spans = sorted((*span, name) for name in sets for span in sets[name])
    if region is None and any(b[0] < a[1] and a[2] != b[2] for a, b in pairwise(spans)):
        raise DataError(
            f"{path} holds several sets of edge data ({', '.join([*sets][:8])}). "
            "Choose one with --region."
        )
    intervals = [s for name in sets if region in (None, name) for s in sets[name].values()]
    lines, periods, spent, covered = np.reshape(intervals, (-1, 4)).T
    faults = bad_values(periods, spent, covered) | {"an interval of no length": periods == 0}
    good = scatter.screen(lines.astype(int), faults)
    scatter.add(spent[good] / periods[good], covered[good] / periods[good] / trip_length)
    return scatter


def _readings(path: Path, weigh: Weigh) -> Iterator[Readings]:
    intervals = (element for element in elements(path) if element.tag == "interval")
    while piece := list(islice(intervals, ROWS_AT_ONCE)):
        if not any("flow" in element.attributes for element in piece):
            piece[0].refuse("this detector gives no flow. Use the output of induction loops (E1)")
        names = np.array([element.attributes.get("id") for element in piece], dtype=object)
        yield Readings(
            [element.line for element in piece],
            [element.attributes.get("begin") for element in piece],
            names,
            np.array([_number(element, "flow") for element in piece]) / 3600,
            np.array([_number(element, "occupancy") for element in piece]),
            weight=weigh(names),
        )
