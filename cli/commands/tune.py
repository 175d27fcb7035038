"""`loopwright tune`."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import typer

from loopwright.cli import calibration
from loopwright.cli.calibration import Model, NewFile, Params, Plot, by_element, parse_ranges
from loopwright.cli.options import Imports, Json, Seed, Sets
from loopwright.cli.terminal import note, print_json, print_table, printable


def tune(
    target: Model,
    cost: Annotated[
        str, typer.Option("--cost", metavar="FORMULA", help="Such as 'integral(abs(e.y))'.")
    ],
    params: Params,
    over: Annotated[
        list[str] | None,
        typer.Option(
            "--over", metavar="PATH=LOW:HIGH", help="An uncertain value. May be repeated."
        ),
    ] = None,
    subject_to: Annotated[
        list[str] | None,
        typer.Option("--subject-to", metavar="SPEC", help="What must hold. May be repeated."),
    ] = None,
    nominal: Annotated[
        bool, typer.Option("--nominal", help="Leave out the file's ranges and properties.")
    ] = False,
    steps: Annotated[
        int, typer.Option("--steps", min=1, metavar="N", help="The most iterations of a search.")
    ] = 500,
    out: NewFile = None,
    plot: Plot = None,
    seed: Seed = None,
    as_json: Json = False,
    sets: Sets = None,
    imports: Imports = None,
) -> None:
    """Choose a model file's parameters for the least cost, and write NAME-tuned.toml.

    The cost is the mean over the file's ranges, and the file's properties must hold. It exits with
    1 if no candidate keeps them. Ctrl-C writes the best so far.
    """
    from loopwright.compose.tuning.box import current_value
    from loopwright.compose.tuning.tune import tune as tuned
    from loopwright.compose.tuning.tuned import TuningError
    from loopwright.compose.verify.spec.formula import parse

    model, out = calibration.opened(target, sets, imports, out, plot, "tuned")
    if model.rtol is not None:
        note(f"The search takes whole steps of dt = {model.dt:g}. The new file keeps its rtol.")
    chosen = parse_ranges("--param", params)
    ranges = {name: ends for name, ends in model.ranges.items() if name not in chosen}
    uncertain = ({} if nominal else ranges) | parse_ranges("--over", over or ())
    specs = [*(() if nominal else model.properties.values()), *(subject_to or ())]
    for spec in specs:
        parse(spec)
    if not nominal and (taken := [*ranges, *model.properties]):
        note(f"With the file's ranges and properties: {', '.join(taken)}. --nominal drops them.")
    try:
        best = tuned(
            model.diagram,
            cost,
            chosen,
            t_end=model.t_end,
            dt=model.dt,
            over=uncertain,
            subject_to=specs[0]
            if len(specs) == 1
            else " and ".join(f"({s})" for s in specs) or None,
            seed=model.seed if seed is None else seed,
            solver=model.solver,
            steps=steps,
        )
    except TuningError as error:
        note(f"error: {error}")
        raise typer.Exit(1) from None
    calibration.write_model(replace(model, ranges=ranges), best.diagram, chosen, out, imports)
    if plot is not None:
        best.plot(plot)
    if as_json:
        print_json({"params": best.params, "interrupted": best.interrupted} | best.summary())
    else:
        before = by_element({name: current_value(model.diagram, name)[0] for name in chosen})
        rows = {n: {"start": before[n], "tuned": v} for n, v in by_element(best.params).items()}
        print_table(rows | {"cost": {"start": best.start_cost, "tuned": best.cost}})
        print(printable(f"\n{best.runs} runs, by {best.method}."))
        if best.verdict is not None:
            print(printable(f"The specification: {best.verdict}"))
    if best.interrupted:
        raise typer.Exit(130)
