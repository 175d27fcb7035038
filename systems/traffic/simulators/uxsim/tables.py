"""A UXsim world from tables of nodes, links and demand, with UXsim's own column names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.compose.errors import DataError, import_extra, suggest
from loopwright.compose.tables.table import TableFile
from loopwright.compose.tables.units import in_unit

# More shows a demand in veh/h, and would fill the memory.
MAX_VEHICLES = 5_000_000
Row = Mapping[str, Any]
UNITS = {"length": "m", "u": "m/s", "kappa": "1/m", "start_t": "s", "end_t": "s", "q": "veh/s"}
TEXT = ("name", "start", "end", "orig", "dest", "signal")
POSITIVE = ("length", "u", "kappa", "lanes", "merge_priority")
LINK_OPTIONS = {
    "u": "free_flow_speed",
    "kappa": "jam_density",
    "merge_priority": "merge_priority",
    "lanes": "number_of_lanes",
    "signal_group": "signal_group",
}


@dataclass(frozen=True)
class TabledWorld:
    """Builds a new world for each seed. It lasts `tmax` seconds, in platoons of `deltan`."""

    nodes: Sequence[Row]
    links: Sequence[Row]
    demand: Sequence[Row]
    tmax: float
    deltan: int

    def __call__(self, seed: int) -> Any:
        world = import_extra("uxsim", "uxsim").World(
            cpp=True,
            deltan=self.deltan,
            tmax=self.tmax,
            random_seed=seed,
            print_mode=0,
            save_mode=0,
            vehicle_logging_timestep_interval=0,
        )
        for node in self.nodes:
            world.addNode(node["name"], node["x"], node["y"], signal=node.get("signal", [0]))
        for link in self.links:
            options = {LINK_OPTIONS[key]: link[key] for key in LINK_OPTIONS if key in link}
            world.addLink(link["name"], link["start"], link["end"], link["length"], **options)
        for row in self.demand:
            world.adddemand(row["orig"], row["dest"], row["start_t"], row["end_t"], row["q"])
        return world


def read_world(
    nodes: Path, links: Path, demand: Path | None, tmax: float, deltan: int
) -> TabledWorld:
    places = _rows(nodes, ["name", "x", "y"], ["signal"], None)
    names = {row["name"] for row in places}
    roads = _rows(links, ["name", "start", "end", "length"], [*LINK_OPTIONS], names)
    trips = _rows(demand, ["orig", "dest", "start_t", "end_t", "q"], [], names) if demand else []
    if sum((row["end_t"] - row["start_t"]) * row["q"] for row in trips) > MAX_VEHICLES:
        raise DataError(f"{demand} asks for over {MAX_VEHICLES} vehicles. Is q in veh/s?")
    return TabledWorld(places, roads, trips, tmax, deltan)


def _rows(path: Path, needed: list[str], optional: list[str], nodes: set[str] | None) -> list[Row]:
    table = TableFile(path, needed + optional)
    names = needed + [name for name in optional if table.find(name)]
    lines, columns = table.read(names, text=TEXT, missing=True)
    for name in UNITS.keys() & columns.keys():
        columns[name] = in_unit(table, name, columns[name], UNITS[name])
    rows: dict[Any, Row] = {}
    for index, line in enumerate(lines):
        cells = {name: columns[name][index] for name in names}
        try:
            row = {k: _cell(k, v, nodes) for k, v in cells.items() if k in needed or _filled(v)}
            if rows.setdefault(row.get("name", line), row) is not row:
                raise ValueError(f"the name {row['name']!r} is used twice. Rename one.")
        except ValueError as error:
            raise DataError(f"{path}, line {line}: {error}") from None
    return list(rows.values())


def _filled(value: str | float) -> bool:
    return bool(value) if isinstance(value, str) else not np.isnan(value)


def _cell(name: str, value: Any, nodes: set[str] | None) -> Any:
    if not _filled(value):
        raise ValueError(f"{name} is empty. Fill it in.")
    if name == "signal":
        if not re.fullmatch(r"\d+(\.\d+)?( +\d+(\.\d+)?)*", value):
            raise ValueError(f"signal is {value!r}. Give each phase's seconds, like 30 30.")
        return [float(part) for part in value.split()]
    if name in TEXT:
        if name != "name" and nodes is not None and value not in nodes:
            raise ValueError(f"there is no node {value!r}. {suggest(value, nodes)}")
        return str(value)
    least = 1e-9 if name in POSITIVE else -np.inf if name in ("x", "y") else 0.0
    if not (np.isfinite(value) and value >= least):
        raise ValueError(f"{name} cannot be {value:g}. Give a positive number.")
    return round(value) if name in ("lanes", "signal_group") else float(value)
