"""MFD points from SUMO's summary, edge and detector output."""

from __future__ import annotations

import gzip
import math
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

import numpy as np

from loopwright.compose.errors import DataError
from loopwright.compose.tables.rows import first_bytes
from loopwright.compose.tables.table import ROWS_AT_ONCE
from loopwright.systems.traffic.data.detectors import (
    SUMO_VEHICLE_LENGTH,
    Readings,
    detector_scatter,
)
from loopwright.systems.traffic.data.scatter import Lengths, Scatter, bad_values

GZIP = b"\x1f\x8b"
# Over a shorter time, the count of arrivals is mostly rounding.
SHORTEST_PERIOD = 60.0


class Element(NamedTuple):
    path: Path
    line: int
    tag: str
    attributes: dict[str, str]

    def number(self, name: str) -> float:
        """An attribute's value, or NaN if it is absent. Times may be written as [d:]h:m:s."""
        text = self.attributes.get(name) or "nan"
        try:
            parts = zip(text.split(":")[::-1], (1, 60, 3600, 86_400), strict=False)
            return sum(float(part) * seconds for part, seconds in parts)
        except ValueError:
            problem = f'{name}="{text[:40]}" is not a number'
            raise DataError(f"{self.path}, line {self.line}: {problem}.") from None


def read_sumo(path: Path, lengths: Lengths) -> Scatter:
    elements = _elements(path)
    root = next(elements).tag
    if root == "summary":
        return _summary(path, elements)
    if root == "meandata":
        return _edges(path, elements, *lengths.required(str(path), "trip_length"))
    if root == "detector":
        return detector_scatter(
            str(path),
            lambda: _readings(path),
            lengths,
            percent=True,
            vehicle_length=SUMO_VEHICLE_LENGTH,
        )
    raise DataError(f"{path} holds <{root}>. Give SUMO's summary, edge or loop detector output.")


def _elements(path: Path) -> Iterator[Element]:
    parser, found = expat.ParserCreate(), []

    def start(tag: str, attributes: dict[str, str]) -> None:
        found.append(Element(path, parser.CurrentLineNumber, tag, attributes))

    def refuse_entity(*_: object) -> NoReturn:
        raise DataError(f"{path} declares XML entities, which SUMO's output never does.")

    parser.StartElementHandler, parser.EntityDeclHandler = start, refuse_entity
    try:
        with gzip.open(path) if first_bytes(path, 2) == GZIP else path.open("rb") as file:
            while data := file.read(2**16):
                parser.Parse(data)
                yield from found
                found.clear()
            parser.Parse(b"", True)
            yield from found
    except DataError:
        raise
    except (expat.ExpatError, OSError, EOFError, zlib.error, LookupError, ValueError) as error:
        raise DataError(f"{path} is not complete XML ({error}). Did SUMO finish?") from error


def _summary(path: Path, elements: Iterator[Element]) -> Scatter:
    """The mean of `running`, and the growth of `arrived`, over each period."""
    scatter, points = Scatter(str(path)), []
    first = last = None
    area = 0.0
    for step in (element for element in elements if element.tag == "step"):
        time, running, arrived = now = [step.number(k) for k in ("time", "running", "arrived")]
        if not all(0 <= value < math.inf for value in now):
            scatter.screen([step.line], bad_values(*([value] for value in now)))
            continue
        if first is None or last is None or time <= last[0] or arrived < last[2]:
            first, area = now, 0.0
        else:
            area += (time - last[0]) * (running + last[1]) / 2
            if (period := time - first[0]) >= SHORTEST_PERIOD:
                points.append((area / period, (arrived - first[2]) / period))
                first, area = now, 0.0
        last = now
    scatter.add(*np.reshape(points, (-1, 2)).T)
    return scatter


def _edges(path: Path, elements: Iterator[Element], trip_length: float) -> Scatter:
    """The time spent and the distance covered on all edges or lanes, in each interval."""
    scatter, intervals = Scatter(str(path)), []
    for element in elements:
        if element.tag == "interval":
            period = element.number("end") - element.number("begin")
            intervals.append([element.line, period, 0.0, 0.0])
        elif intervals and "sampledSeconds" in element.attributes:
            seconds = element.number("sampledSeconds")
            intervals[-1][2] += seconds
            intervals[-1][3] += seconds * element.number("speed") if seconds else 0.0
    lines, periods, spent, covered = np.reshape(intervals, (-1, 4)).T
    faults = bad_values(periods, spent, covered) | {"an interval of no length": periods == 0}
    good = scatter.screen(lines.astype(int), faults)
    scatter.add(spent[good] / periods[good], covered[good] / periods[good] / trip_length)
    return scatter


def _readings(path: Path) -> Iterator[Readings]:
    intervals = (element for element in _elements(path) if element.tag == "interval")
    while piece := list(islice(intervals, ROWS_AT_ONCE)):
        yield Readings(
            [element.line for element in piece],
            [element.attributes.get("begin") for element in piece],
            np.array([element.attributes.get("id") for element in piece], dtype=object),
            np.array([element.number("flow") for element in piece]) / 3600,
            np.array([element.number("occupancy") for element in piece]),
        )
