"""`loopwright fit-mfd`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from loopwright.cli.options import Json, Out, Seed
from loopwright.cli.terminal import note, print_json, print_table, progress
from loopwright.compose import DataError


def _metres(meaning: str) -> Any:
    return typer.Option(metavar="METRES", help=meaning)


def fit_mfd(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    shape: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="auto, cubic, parabolic, triangular, trapezoidal or exponential."
        ),
    ] = "cubic",
    trip_length: Annotated[float | None, _metres("The mean trip in the region.")] = None,
    network_length: Annotated[float | None, _metres("The length of all its lanes.")] = None,
    vehicle_length: Annotated[float | None, _metres("A vehicle, as a detector sees it.")] = None,
    city: Annotated[str | None, typer.Option(metavar="NAME", help="One of a file's.")] = None,
    decimal: Annotated[str | None, typer.Option(metavar="MARK", help="'.' or ','.")] = None,
    seed: Seed = None,
    out: Out = None,
    as_json: Json = False,
    region: Annotated[
        str | None, typer.Option(metavar="NAME", help="One of a saved run's, or of edge data.")
    ] = None,
    detectors: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Their lengths and lanes, as weights.")
    ] = None,
) -> None:
    """Fit an MFD to a table, to detector data or to SUMO's output.

    --out writes the plot mfd.png, and mfd.toml for a study file.
    """
    from loopwright.systems.traffic import data

    with progress("Reading"):
        scatter = data.read_scatter(
            file,
            trip_length=trip_length,
            network_length=network_length,
            vehicle_length=vehicle_length,
            city=city,
            decimal=decimal,
            region=region,
            detectors=detectors,
        )
    for text in scatter.notes:
        note(text)
    for reason, rows in scatter.dropped.items():
        lines = ", ".join(map(str, rows.lines)) + (", ..." if rows.count > len(rows.lines) else "")
        note(f"Rows dropped for {reason}: {rows.count} (line {lines})")
    try:
        with progress("Fitting"):
            fit = data.fit_mfd(scatter.accumulation, scatter.outflow, shape=shape, seed=seed or 0)
    except DataError as error:
        raise DataError(f"cannot fit {file}: {error}") from error
    used = len(scatter.accumulation)
    if as_json:
        names = ("critical", "capacity", "jam", "critical_interval", "capacity_interval")
        facts = {
            "shape": fit.shape,
            "points": used,
            "warnings": fit.warnings,
            "notes": scatter.notes,
        }
        dropped = {reason: vars(rows) for reason, rows in scatter.dropped.items()}
        print_json({name: getattr(fit, name) for name in names} | facts | {"dropped": dropped})
    else:
        sample = f", a random sample of {scatter.count}" if scatter.count > used else ""
        article = "An" if fit.shape[0] in "aeiou" else "A"
        print(f"{article} {fit.shape} MFD from {used} points{sample}\n")
        table = {
            "critical (veh)": (fit.critical, *fit.critical_interval),
            "capacity (veh/s)": (fit.capacity, *fit.capacity_interval),
            "jam (veh)": (fit.jam,),
        }
        headings = ("estimate", "95% from", "to")
        print_table({name: dict(zip(headings, row, strict=False)) for name, row in table.items()})
    for warning in fit.warnings:
        note(f"warning: {warning}")
    if out is not None:
        fit.save(out / "mfd.toml")
        fit.plot(out / "mfd.png")
        note(f"Wrote mfd.toml and mfd.png to {out}")
