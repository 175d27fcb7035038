"""`loopwright fit`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from loopwright.cli import calibration
from loopwright.cli.calibration import Model, NewFile, Params, Plot, by_element, parse_ranges
from loopwright.cli.options import Imports, Json, Sets
from loopwright.cli.terminal import print_json, print_table
from loopwright.compose import DataError
from loopwright.compose.support.inputs import check_outputs, mark_input


def fit(
    target: Model,
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="A table for each experiment.")
    ],
    outputs: Annotated[
        list[str],
        typer.Option("--output", metavar="SIGNAL=COLUMN", help="A measurement. May be repeated."),
    ],
    params: Params,
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", metavar="BLOCK=COLUMN", help="A logged source. May be repeated."),
    ] = None,
    time: Annotated[
        str | None, typer.Option("--time", metavar="COLUMN", help="The time column.")
    ] = None,
    start: Annotated[
        float | None, typer.Option("--start", metavar="T", help="The log's time at the start.")
    ] = None,
    keep_outliers: Annotated[
        bool, typer.Option("--keep-outliers", help="Use plain least squares.")
    ] = False,
    decimal: Annotated[
        str | None, typer.Option("--decimal", metavar="MARK", help="'.' or ','.")
    ] = None,
    out: NewFile = None,
    plot: Plot = None,
    as_json: Json = False,
    sets: Sets = None,
    imports: Imports = None,
) -> None:
    """Calibrate a model file to logs, and write NAME-fitted.toml.

    It prints each estimate with its 95% interval. For a vector, give columns with commas between.
    """
    from loopwright.compose.tuning.fit import fit as fitted

    model, out = calibration.opened(target, sets, imports, out, plot, "fitted")
    for log in logs:
        mark_input(log)
    check_outputs(out, plot)
    found = fitted(
        model.diagram,
        logs,
        inputs=_columns("--input", inputs or ()),
        outputs=_columns("--output", outputs),
        params=parse_ranges("--param", params),
        dt=model.dt,
        time=time,
        start=start,
        robust=not keep_outliers,
        solver=model.solver,
        rtol=model.rtol,
        decimal=decimal,
    )
    calibration.write_model(model, found.diagram, found.params, out, imports)
    if plot is not None:
        found.plot(plot)
    if as_json:
        names = ("params", "intervals", "noise", "outliers", "warnings")
        each = [{"log": x.title, "params": x.params, "intervals": x.intervals} for x in found.logs]
        print_json({name: getattr(found, name) for name in names} | {"logs": each})
        return
    rows: dict[str, dict[str, float]] = {}
    for number, each_log in enumerate(found.logs):
        low, high = (by_element({n: e[i] for n, e in each_log.intervals.items()}) for i in (0, 1))
        for name, value in by_element(each_log.params).items():
            if not number or value != rows[name]["estimate"]:
                label = f"{name} of {each_log.title}" if number else name
                rows[label] = {"estimate": value, "95% from": low[name], "to": high[name]}
    print_table(rows, corner="parameter")
    print()
    left = {n: sum(int(log.outliers[n].sum()) for log in found.logs) for n in found.noise}
    print_table({n: {"residual": x, "outliers": left[n]} for n, x in found.noise.items()}, "signal")


def _columns(option: str, texts: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for text in texts:
        name, _, columns = (part.strip() for part in text.partition("="))
        if not (name and columns):
            raise DataError(f"{option} takes NAME=COLUMN, such as plant.y=level, not {text!r}.")
        found[name] = [x.strip() for x in columns.split(",")] if "," in columns else columns
    return found
