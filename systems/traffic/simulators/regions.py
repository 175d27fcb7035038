"""Region maps: which region each node or link of a simulator's network is in."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from loopwright.compose.errors import DataError, DiagramError, suggest
from loopwright.compose.tables.markup import elements, is_markup
from loopwright.compose.tables.table import TableFile

RegionMap: TypeAlias = Mapping[str, int] | str | os.PathLike[str]


def region_indices(regions: RegionMap) -> dict[str, int]:
    """Each name's region, counted from 0, from a mapping or a file that counts from 1."""
    rows: list[tuple[str, float]]
    if isinstance(regions, Mapping):
        where, rows = "the region map", [(str(name), n) for name, n in regions.items()]
    elif isinstance(regions, str | os.PathLike):
        path = Path(regions)
        where, rows = str(path), _zones(path) if is_markup(path) else _table(path)
    else:
        raise DiagramError("regions must map names to region numbers, or be the path of a file.")
    indices: dict[str, int] = {}
    for name, number in rows:
        if indices.setdefault(name, index := _index(number, name, where)) != index:
            raise DataError(f"{where} puts {name!r} in two regions. Keep one.")
    used = sorted(set(indices.values()))
    if len(used) < 2 or used != list(range(len(used))):
        raise DataError(
            f"{where} has the regions {[i + 1 for i in used[:12]]}. "
            "Number two or more regions from 1, with no gap."
        )
    return indices


def check_names(regions: Iterable[str], known: Collection[str], kind: str) -> None:
    """Refuse a map that names something which the network lacks."""
    names = set(known)
    for name in regions:
        if name not in names:
            raise DataError(
                f"the region map names {name!r}, but the network has no such {kind}. "
                + suggest(name, known)
            )


def check_covered(missing: list[str], kind: str) -> None:
    """Refuse a map that leaves these out."""
    if missing:
        listed = ", ".join(missing[:5]) + (", ..." if len(missing) > 5 else "")
        raise DataError(f"the region map leaves out {len(missing)} {kind} ({listed}). Add them.")


def _index(number: Any, name: str, where: str) -> int:
    try:
        if float(number).is_integer():
            return int(float(number)) - 1
    except (TypeError, ValueError):
        pass
    raise DataError(f"{where} puts {name!r} in region {number!r}. Number the regions 1, 2, ...")


def _zones(path: Path) -> list[tuple[str, float]]:
    """The edges of a SUMO TAZ file. Its zones are the regions, in the order of the file."""
    zones: list[str] = []
    rows: list[tuple[str, float]] = []
    for element in elements(path):
        if element.tag == "taz":
            zones.append(element.attributes.get("id", ""))
            edges = element.attributes.get("edges", "")
        elif zones and element.tag in ("tazSource", "tazSink"):
            edges = element.attributes.get("id", "")
        else:
            continue
        if "\ufffd" in edges:
            element.refuse("a name is not in the file's encoding. Save the file as UTF-8")
        rows += [(edge, len(zones)) for edge in edges.split()]
    if not zones:
        raise DataError(f"{path} has no <taz>. Give a TAZ file, or a table of id and region.")
    numbers = [str(number) for number in range(1, len(zones) + 1)]
    if zones != numbers and set(zones) == set(numbers):
        raise DataError(
            f"{path} lists its zones as {', '.join(zones[:12])}, but regions are numbered in the "
            "order of the file. Sort the zones."
        )
    return rows


def _table(path: Path) -> list[tuple[str, float]]:
    names = ["id", "region"]
    lines, columns = TableFile(path, names).read(names, text=["id"])
    if (blank := columns["id"] == "").any():
        raise DataError(f"{path}, line {lines[blank.argmax()]}: the id is empty. Fill it in.")
    return list(zip(columns["id"], columns["region"].tolist(), strict=True))
