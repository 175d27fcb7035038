"""Telling which kind of measurements a file holds, and reading those that are tables."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from loopwright.compose import Result
from loopwright.compose.errors import DataError, suggest
from loopwright.compose.tables.cells import tidy
from loopwright.compose.tables.markup import is_markup
from loopwright.compose.tables.spellings import (
    is_percent,
    unit_spelled,
)
from loopwright.compose.tables.table import TableFile
from loopwright.compose.tables.times import moments
from loopwright.systems.traffic.data import sumo_output
from loopwright.systems.traffic.data.detectors import (
    FIELD_VEHICLE_LENGTH,
    SUMO_VEHICLE_LENGTH,
    Readings,
    detector_scatter,
)
from loopwright.systems.traffic.data.scatter import Lengths, Scatter, bad_values
from loopwright.systems.traffic.data.units import (
    density_factor,
    flow_factor,
    is_flow,
    per_lane,
    production_factor,
)

NAMES = {
    "accumulation": ("accumulation", "n", "vehicles"),
    "outflow": ("outflow", "G"),
    "production": ("production",),
    "completion": ("trip completion", "completion", "trip completion rate"),
    "density": ("density", "k"),
    "length": ("length",),
    "lanes": ("lanes",),
    "flow": ("flow", "interval_flow", "q"),
    "occupancy": ("occ", "occupancy", "interval_occupancy"),
    "detector": ("detid", "detector", "interval_id", "id"),
    "period": ("interval", "interval_begin", "begin", "time", "t", "timestamp"),
    "day": ("day", "date"),
    "error": ("error",),
    "city": ("city",),
}
MEASURES = ("flow", "occupancy", "density", "error", "length", "lanes")
TRIPS_ENDED = (
    "These are trips ended. Vehicles that drive on out of the region are outflow too: if there "
    "are any, the capacity comes out too low. Give a column outflow that counts both."
)


def read_scatter(
    path: str | os.PathLike[str],
    *,
    trip_length: float | None = None,
    network_length: float | None = None,
    vehicle_length: float | None = None,
    city: str | None = None,
    decimal: str | None = None,
    region: str | int | None = None,
    detectors: str | os.PathLike[str] | None = None,
) -> Scatter:
    """MFD points from a table, from detectors, from SUMO's output or from a saved run.

    Parameters
    ----------
    path : path
        The file. Its kind is told from its content.
    trip_length : float, optional
        The mean metres that a vehicle drives in the region. It turns production into outflow.
    network_length : float, optional
        The metres of all the region's lanes. It scales densities and detectors' averages.
    vehicle_length : float, optional
        The metres of a vehicle, as a detector sees it.
    city : str, optional
        One of the cities in a detector table.
    decimal : str, optional
        "." or ",", for a table that leaves it open.
    region : str or int, optional
        A region's number in a saved run, or the id of one set of SUMO's edge data.
    detectors : path, optional
        A table of each detector's `length` and `lanes`, by which to weight them.

    Returns
    -------
    Scatter
        With `accumulation`, `outflow`, `notes`, and the rows that were `dropped`.
    """
    file, part = Path(path), None if region is None else str(region)
    lengths = Lengths(
        trip_length=trip_length, network_length=network_length, vehicle_length=vehicle_length
    )
    weigh = _equal if detectors is None else _weights(Path(detectors), decimal)
    if file.suffix.lower() == ".npz":
        scatter = _saved_run(file, part)
    elif is_markup(file):
        scatter = sumo_output.read_sumo(file, lengths, part, weigh)
    else:
        scatter = _table(file, lengths, city, decimal, part, weigh)
    if scatter.dropped and not scatter.count:
        reasons = ", ".join(
            f"{why} (line {rows.lines[0]})" for why, rows in scatter.dropped.items()
        )
        raise DataError(f"{file} has no usable row, for {reasons}. Check its columns and units.")
    return scatter


def _saved_run(file: Path, region: str | None) -> Scatter:
    run, scatter = Result.load(file), Scatter(str(file))
    if "plant.outflow" not in run or "plant.total" not in run:
        raise DataError(f"{file} has no plant.total and plant.outflow. Save a simulator's run.")
    numbers = [str(number + 1) for number in range(run["plant.total"].shape[1])]
    if region not in numbers:
        raise DataError(f"{file} has the regions {', '.join(numbers)}. Choose one with --region.")
    n, outflow = (run[f"plant.{port}"][:, int(region) - 1] for port in ("total", "outflow"))
    scatter.add((n[:-1] + n[1:]) / 2, outflow[1:])
    return scatter


def _table(
    file: Path,
    lengths: Lengths,
    city: str | None,
    decimal: str | None,
    region: str | None,
    weigh: sumo_output.Weigh,
) -> Scatter:
    expected = [
        name for names in (*NAMES.values(), *sumo_output.COLUMNS.values()) for name in names
    ]
    table = TableFile(file, expected, decimal=decimal)
    if scatter := sumo_output.read_sumo_table(table, lengths, region):
        return scatter
    found = {role: name for role, names in NAMES.items() if (name := table.find(*names))}
    if "accumulation" in found and found.keys() & {"outflow", "production", "completion"}:
        return _points(table, found, lengths)
    if found.keys() >= {"flow", "detector", "period"} and found.keys() & {"occupancy", "density"}:
        return _detector_table(table, found, lengths, city, weigh)
    if found.keys() >= {"flow", "density"}:
        return _densities(table, found, lengths)
    raise DataError(
        f"{file} needs the columns accumulation and outflow (or production), or density and "
        "flow, or else a detector's interval, detid, flow and occ. "
        f"It has: {', '.join(table.headings)[:200]}"
    )


def _detector_table(
    table: TableFile,
    found: dict[str, str],
    lengths: Lengths,
    city: str | None,
    weigh: sumo_output.Weigh,
) -> Scatter:
    sumo, density = found["flow"] == "interval_flow", "occupancy" not in found
    unit = "fraction" if density else "%" if sumo else table.unit(found["occupancy"])
    # A loop of SUMO's gives its vehicles' length, which is no weight.
    unused = {"density"} if not density else set()
    unused |= {"length", "lanes"} if weigh is not _equal or table.find("nVehContrib") else set()
    used = {role: name for role, name in found.items() if role not in unused}
    scatter = detector_scatter(
        str(table.path),
        lambda: _readings(table, used, city, weigh),
        lengths,
        percent=is_percent(unit) if is_percent(unit) or unit == "fraction" else None,
        vehicle_length=SUMO_VEHICLE_LENGTH if sumo else FIELD_VEHICLE_LENGTH,
        density=density,
    )
    if weights := [role for role in ("length", "lanes") if role in used]:
        scatter.notes.append(
            f"Detectors were weighted by their {' and '.join(weights)}, with flows per lane."
        )
    return scatter


def _densities(table: TableFile, found: dict[str, str], lengths: Lengths) -> Scatter:
    """A row for each period, with the region's mean density and flow on a lane."""
    scatter, x, y = Scatter(str(table.path)), found["density"], found["flow"]
    if lengths.network_length is None and lengths.trip_length is None:
        lengths = replace(lengths, network_length=1000.0, trip_length=1000.0)
        scatter.notes.append(
            "With no --network-length and --trip-length, this is the MFD of one km of lane: read "
            "its accumulations as veh/km, and its outflows as a lane's flow."
        )
    network, trip = lengths.required(scatter.source, "network_length", "trip_length")
    for name, unit, assumed in (x, table.unit(x), "veh/km"), (y, table.unit(y, is_flow), "veh/h"):
        if unit is None:
            scatter.notes.append(f"{name} has no unit in its heading, and was read as {assumed}.")
    vehicles, rate = _density_factor(table, x) * network, _flow_factor(table, y) * network / trip
    for lines, columns in table.pieces([x, y], missing=True):
        good = scatter.screen(lines, bad_values(columns[x], columns[y]))
        scatter.add(columns[x][good] * vehicles, columns[y][good] * rate)
    return scatter


def _flow_factor(table: TableFile, name: str) -> float:
    unit = table.unit(name, is_flow) or "veh/h"
    return flow_factor(per_lane(unit), f"{table.path}: {name}")


def _density_factor(table: TableFile, name: str) -> float:
    return density_factor(per_lane(table.unit(name) or "veh/km"), f"{table.path}: {name}")


def _equal(names: object) -> float:
    return 1.0


def _weights(file: Path, decimal: str | None) -> sumo_output.Weigh:
    table = TableFile(file, [*NAMES["detector"], "length", "lanes"], decimal=decimal)
    name, sizes = table.find(*NAMES["detector"]), [x for x in ("length", "lanes") if table.find(x)]
    if name is None or not sizes:
        raise DataError(f"{file} needs the column detid, and length or lanes or both.")
    lines, columns = table.read([name, *sizes], text=[name], missing=True)
    weights: dict[str, float] = {}
    products = np.prod([columns[size] for size in sizes], axis=0)
    for line, detector, weight in zip(lines, columns[name], products.tolist(), strict=True):
        if weights.setdefault(detector, weight) != weight and weight > 0:
            raise DataError(f"{file}, line {line}: {detector!r} is listed twice. Keep one row.")
    return lambda names: np.array([weights.get(name, np.nan) for name in names])


def _points(table: TableFile, found: dict[str, str], lengths: Lengths) -> Scatter:
    scatter, x = Scatter(str(table.path)), found["accumulation"]
    if (
        "outflow" not in found
        and "completion" in found
        and not ("production" in found and lengths.trip_length)
    ):
        found = found | {"outflow": found["completion"]}
        scatter.notes.append(TRIPS_ENDED)
    y = found.get("outflow") or found["production"]
    unit = table.unit(y, is_flow) if "outflow" in found else table.unit(y)
    if table.unit(x) not in (None, "-") and unit_spelled(table.unit(x)) != "veh":
        raise DataError(f"{table.path}: {x} is in {table.unit(x)}. Give it in vehicles (veh).")
    if "outflow" in found:
        factor = flow_factor(unit or "veh/s", f"{table.path}: {y}")
    else:
        (trip,) = lengths.required(scatter.source, "trip_length")
        factor = production_factor(unit or "veh·m/s", f"{table.path}: {y}") / trip
    if unit is None:
        assumed = "veh/s" if "outflow" in found else "veh·m/s"
        scatter.notes.append(f"{y} has no unit in its heading, and was read as {assumed}.")
    for lines, columns in table.pieces([x, y], missing=True):
        good = scatter.screen(lines, bad_values(columns[x], columns[y]))
        scatter.add(columns[x][good], columns[y][good] * factor)
    return scatter


def _readings(
    table: TableFile, found: dict[str, str], city: str | None, weigh: sumo_output.Weigh
) -> Iterator[Readings]:
    text = [found[role] for role in ("detector", "period", "day", "city") if role in found]
    numbers = [found[role] for role in MEASURES if role in found]
    factor = _flow_factor(table, found["flow"])
    per_metre = _density_factor(table, found["density"]) if "density" in found else 1.0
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
        yield Readings(
            lines[chosen],
            list(
                zip(moments(rows.get("day", rows["period"])), moments(rows["period"]), strict=True)
            ),
            rows["detector"],
            rows["flow"] * factor,
            rows["occupancy"] if "occupancy" in rows else rows["density"] * per_metre,
            rows.get("error", 0) > 0,
            weigh(rows["detector"]) * rows.get("length", 1.0) * rows.get("lanes", 1.0),
        )
    if city is not None and wanted not in cities:
        raise DataError(f"{table.path} has no city {city!r}. {suggest(city, cities)}")
