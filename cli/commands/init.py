"""`loopwright init`: a file to start from."""

import os
import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.terminal import note, printable, progress
from loopwright.compose.errors import DataError
from loopwright.compose.support.atomic import atomic_path

# Above this share of the crossing trips, gates are a weak hold on a region.
LEAKY = 0.2


def init(
    path: Annotated[Path | None, typer.Argument(metavar="[FILE]")] = None,
    traffic: Annotated[bool, typer.Option("--traffic", help="Write a traffic study.")] = False,
    city: Annotated[
        Path | None,
        typer.Option("--from", metavar="CITY.sumocfg", help="Write a study of this SUMO city."),
    ] = None,
    regions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --from: your own region map.")
    ] = None,
    scale: Annotated[
        float | None, typer.Option(metavar="X", help="With --from: multiply the demand.")
    ] = None,
) -> None:
    """Write a starter file: a feedback loop, a traffic study, or a study of your SUMO city.

    --from runs the city once, proposes a region to protect, and draws it on a map.
    """
    path = path or Path("study.toml" if city else "model.toml")
    if os.path.lexists(path):
        raise DataError(f"{path} already exists. Give another name.")
    if city is not None:
        return _from_city(path, city, regions, scale)
    if regions is not None or scale is not None:
        raise DataError("--regions and --scale belong to a SUMO city. Add --from CITY.sumocfg.")
    starter = files("loopwright.cli") / "starters" / ("study.toml" if traffic else "loop.toml")
    with atomic_path(path) as scratch:
        scratch.write_bytes(starter.read_bytes())
    print(f"Wrote {path}. Next: loopwright run {shlex.quote(str(path))} --out results")


def _from_city(path: Path, city: Path, regions: Path | None, scale: float | None) -> None:
    from loopwright.systems.traffic.studies.city_study import write_city_study

    if scale is not None and not 0 < scale <= 100:
        raise DataError(f"--scale must be above 0 and at most 100, not {scale:g}.")
    options = [] if scale is None else ["--scale", f"{scale:g}"]
    with progress("Running the city with no gates"):
        study = write_city_study(path, city, regions, options)
    run, boundary = study.run, study.boundary
    trips = sum(run.starts.values())
    print(f"A plain run: {trips} trips in {run.duration:g} s, with {run.teleports} teleports.")
    shares = zip(boundary.length, boundary.delay, boundary.held, strict=True)
    for number, (length, delay, held) in enumerate(shares, 1):
        print(
            f"Region {number} has {length:.0%} of the lanes and {delay:.0%} of the time lost. "
            f"{held:.0%} of its traffic enters through a gate."
        )
    print(
        f"Trips cross between regions {boundary.crossings} times. {boundary.ungated:.0%} of that "
        "crossing flow meets no signal, so no gate can hold it."
    )
    if boundary.ungated > LEAKY:
        note("warning: much traffic passes no gate. Move the boundary onto signals, or add some.")
    print(printable(f"Wrote {', '.join(map(str, study.files))}."))
    print(printable(f"Next: loopwright advise {shlex.quote(str(path))} --out advice"))
