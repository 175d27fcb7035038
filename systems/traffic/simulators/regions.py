"""Region maps: which region each node or link of a simulator's network is in."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree import ElementTree

from loopwright.compose.errors import DataError, DiagramError, suggest
from loopwright.compose.tables import read_table

RegionMap: TypeAlias = Mapping[str, int] | str | os.PathLike[str]


def region_indices(regions: RegionMap) -> dict[str, int]:
    """Each name's region, counted from 0, from a mapping or a file that counts from 1."""
    if isinstance(regions, Mapping):
        where, rows = "the region map", [(str(name), n) for name, n in regions.items()]
    elif isinstance(regions, str | os.PathLike):
        path = Path(regions)
        where, rows = str(path), _zones(path) if path.suffix.lower() == ".xml" else _table(path)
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


def _zones(path: Path) -> list[tuple[str, Any]]:
    """The edges of a SUMO TAZ file. Its zones are the regions, in the order of the file."""
    try:
        zones = list(ElementTree.parse(path).iter("taz"))
    except (OSError, ElementTree.ParseError) as error:
        raise DataError(f"cannot read the zones of {path}: {error}.") from None
    return [
        (edge, number)
        for number, zone in enumerate(zones, 1)
        for edge in [
            *zone.get("edges", "").split(),
            *(part.attrib["id"] for part in zone if "id" in part.attrib),
        ]
    ]


def _table(path: Path) -> list[tuple[str, Any]]:
    columns = read_table(path, ["id", "region"], text=["id"])
    return list(zip(columns["id"], columns["region"].tolist(), strict=True))
