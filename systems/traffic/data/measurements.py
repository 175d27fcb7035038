"""Telling which kind of measurements a file holds, and reading those that are tables."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from loopwright.compose.errors import DataError, suggest
from loopwright.compose.tables.cells import tidy
from loopwright.compose.tables.markup import is_markup
from loopwright.compose.tables.table import PERCENT, TableFile
from loopwright.systems.traffic.data import detectors
from loopwright.systems.traffic.data.scatter import Lengths, Scatter, bad_values
from loopwright.systems.traffic.data.sumo_output import read_sumo
from loopwright.systems.traffic.data.units import flow_factor

NAMES = {
    "accumulation": ("accumulation", "n", "vehicles"),
    "outflow": ("outflow", "trip completion", "completion", "trip completion rate", "G"),
    "production": ("production",),
    "flow": ("flow", "interval_flow"),
    "occupancy": ("occ", "occupancy", "interval_occupancy"),
    "detector": ("detid", "detector", "interval_id", "id"),
    "period": ("interval", "interval_begin", "begin", "time", "t", "timestamp"),
    "day": ("day", "date"),
    "error": ("error",),
    "city": ("city",),
}
PRODUCTION_UNITS = {"vehm/s": 1.0, "vehkm/h": 1 / 3.6}


def read_scatter(
    path: str | os.PathLike[str],
    *,
    trip_length: float | None = None,
    network_length: float | None = None,
    vehicle_length: float | None = None,
    city: str | None = None,
    decimal: str | None = None,
) -> Scatter:
    """MFD points from a table of accumulation and outflow, a detector table, or SUMO's output.

    Lengths are in metres, and `network_length` counts every lane.
    """
    file = Path(path)
    lengths = Lengths(
        trip_length=trip_length, network_length=network_length, vehicle_length=vehicle_length
    )
    scatter = read_sumo(file, lengths) if is_markup(file) else _table(file, lengths, city, decimal)
    if scatter.dropped and not scatter.count:
        reasons = ", ".join(
            f"{why} (line {rows.lines[0]})" for why, rows in scatter.dropped.items()
        )
        raise DataError(f"{file} has no usable row, for {reasons}. Check its columns and units.")
    return scatter


def _table(file: Path, lengths: Lengths, city: str | None, decimal: str | None) -> Scatter:
    table = TableFile(file, [name for names in NAMES.values() for name in names], decimal=decimal)
    found = {role: name for role, names in NAMES.items() if (name := table.find(*names))}
    if "accumulation" in found and found.keys() & {"outflow", "production"}:
        return _points(table, found, lengths)
    if found.keys() >= {"flow", "occupancy", "detector", "period"}:
        sumo = found["flow"] == "interval_flow"
        unit = "%" if sumo else table.unit(found["occupancy"])
        return detectors.detector_scatter(
            str(file),
            lambda: _readings(table, found, city),
            lengths,
            percent=unit in PERCENT if unit in (*PERCENT, "fraction") else None,
            vehicle_length=detectors.SUMO_VEHICLE_LENGTH
            if sumo
            else detectors.FIELD_VEHICLE_LENGTH,
        )
    raise DataError(
        f"{file} needs the columns accumulation and outflow (or production), or else a "
        f"detector's interval, detid, flow and occ. It has: {', '.join(table.headings)[:200]}"
    )


def _points(table: TableFile, found: dict[str, str], lengths: Lengths) -> Scatter:
    scatter, x = Scatter(str(table.path)), found["accumulation"]
    y = found.get("outflow") or found["production"]
    unit = table.unit(y)
    if table.unit(x) not in (None, "veh", "vehs", "vehicles", "-"):
        raise DataError(f"{table.path}: {x} is in {table.unit(x)}. Give it in vehicles (veh).")
    if "outflow" in found:
        factor = flow_factor(unit or "veh/s", f"{table.path}: {y}")
    else:
        (trip,) = lengths.required(scatter.source, "trip_length")
        plain = re.sub(r"[^a-z/]", "", unit or "vehm/s")
        if plain not in PRODUCTION_UNITS:
            raise DataError(f"{table.path}: {y} is in {unit}. Use veh·m/s or veh·km/h.")
        factor = PRODUCTION_UNITS[plain] / trip
    if unit is None:
        assumed = "veh/s" if "outflow" in found else "veh·m/s"
        scatter.notes.append(f"{y} has no unit in its heading, and was read as {assumed}.")
    for lines, columns in table.pieces([x, y], missing=True):
        good = scatter.screen(lines, bad_values(columns[x], columns[y]))
        scatter.add(columns[x][good], columns[y][good] * factor)
    return scatter


def _readings(
    table: TableFile, found: dict[str, str], city: str | None
) -> Iterator[detectors.Readings]:
    text = [found[role] for role in ("detector", "period", "day", "city") if role in found]
    numbers = [found[role] for role in ("flow", "occupancy", "error") if role in found]
    unit = (table.unit(found["flow"]) or "veh/h").removesuffix("/lane").removesuffix("/ln")
    factor = flow_factor(unit, f"{table.path}: flow")
    cities: set[str] = set()
    wanted = tidy(city or "").casefold()
    for lines, columns in table.pieces(text + numbers, text=text, missing=True):
        for name in text:
            blank = columns[name] == ""
            if blank.any() and (name == found["period"] or not blank.all()):
                raise DataError(
                    f"{table.path}, line {lines[blank.argmax()]}: {name} is empty. "
                    "Give it in every row, with no merged cells."
                )
        here = columns["city"] if "city" in found else np.full(len(lines), "")
        keys = {name: tidy(name).casefold() for name in set(here)}
        cities.update(filter(None, keys.values()))
        if city is None and len(cities) > 1:
            raise DataError(
                f"{table.path} has {', '.join(sorted(cities))}. Choose one with --city."
            )
        chosen = np.array([city is None or keys[name] == wanted for name in here])
        if not chosen.any():
            continue
        rows = {role: columns[name][chosen] for role, name in found.items() if name in columns}
        yield detectors.Readings(
            lines[chosen],
            list(zip(rows.get("day", rows["period"]), rows["period"], strict=True)),
            rows["detector"],
            rows["flow"] * factor,
            rows["occupancy"],
            rows.get("error", 0) > 0,
        )
    if city is not None and wanted not in cities:
        raise DataError(f"{table.path} has no city {city!r}. {suggest(city, cities)}")
