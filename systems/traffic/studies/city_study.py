"""Starting a study from a city's own SUMO configuration."""

from __future__ import annotations

import csv
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from loopwright.compose import DataError
from loopwright.compose.support.atomic import atomic_path, saved
from loopwright.systems.traffic.simulators.regions import region_indices
from loopwright.systems.traffic.simulators.sumo.city import PlainRun, run_plainly
from loopwright.systems.traffic.simulators.sumo.network import edge_regions, read_network
from loopwright.systems.traffic.simulators.sumo.partition import Boundary, Streets
from loopwright.systems.traffic.simulators.sumo.region_map import draw_regions
from loopwright.systems.traffic.studies.simulated import sumo_settings

PERIOD = 60
STUDY = """\
# Perimeter control of a city in SUMO. Times are in seconds from the configuration's begin.
version = 1

[study]
t_end = {t_end:g}
period = {period:g}
limits = [0.1, 1.0]

[simulator]
type = "sumo"
config = {config}
# Each edge's region. You may edit it, or name a table or TAZ file of your own.
regions = {regions}
# More options for SUMO, such as ["--scale", "1.5", "--time-to-teleport", "-1"].
options = {options}
# Whether a gate gives more of its green to the approaches with the longer queues.
balance = false
"""


@dataclass(frozen=True)
class CityStudy:
    """What `write_city_study` found, and the files that it wrote."""

    run: PlainRun
    boundary: Boundary
    files: tuple[Path, ...]


def write_city_study(
    path: Path,
    config: Path,
    regions: Path | None = None,
    options: Sequence[str] = (),
) -> CityStudy:
    """Write a study, a picture of its regions, and their table unless `regions` gives one."""
    table, picture = (path.with_name(f"{path.stem}-regions.{end}") for end in ("csv", "png"))
    files = (path, picture) if regions else (path, table, picture)
    for file in files:
        if os.path.lexists(file):
            raise DataError(f"{file} already exists. Give the study another name.")
    values = sumo_settings(config, options, path.parent)
    net = read_network(Path(values["net-file"]))
    region = edge_regions(net, region_indices(regions)) if regions else None
    run = run_plainly(values)
    if not run.starts:
        raise DataError(f"no vehicle departs in {config}. Check its route files, begin and end.")
    streets = Streets(net, run)
    if region is None:
        region = streets.propose()
        _write_table(table, region)
    saved(draw_regions(net, streets, region), picture)
    # A period is a whole number of SUMO's steps.
    step = float(values.get("step-length", 1))
    period = round(step * max(1, round(PERIOD / step)), 6)
    text = STUDY.format(
        t_end=period * max(1, math.ceil(run.duration / period - 1e-9)),
        period=period,
        config=_quoted(config, path.parent),
        regions=_quoted(regions or table, path.parent),
        options=json.dumps(list(options), ensure_ascii=False),
    )
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
    return CityStudy(run, streets.boundary(region), files)


def _write_table(path: Path, region: Mapping[str, int]) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        # Quoted, since an edge's name may look like a number or a comment.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows([("id", "region"), *((edge, i + 1) for edge, i in region.items())])


def _quoted(file: Path, folder: Path) -> str:
    """A path as TOML text: from the study's folder if that is near, so both can move together."""
    target, start = file.parent.resolve() / file.name, folder.resolve()
    near = target.is_relative_to(start) or (len(start.parts) > 2 and start.parent in target.parents)
    name = Path(os.path.relpath(target, start)) if near else target
    return json.dumps(name.as_posix(), ensure_ascii=False)
