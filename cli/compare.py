"""`loopwright compare`."""

from __future__ import annotations

import math
from typing import Annotated

import typer

from loopwright.cli.options import Imports, Json, Out, Seed, Sets, Target
from loopwright.cli.run import Controllers, PolicyFile, refuse_traffic_options
from loopwright.cli.targets import resolve
from loopwright.cli.terminal import cell, note, print_json, print_table, progress
from loopwright.compose.files import ModelFile

DEFAULT_NOISE = 0.1
Seeds = Annotated[
    int, typer.Option("--seeds", min=1, max=100_000, metavar="N", help="How many seeds to run.")
]


def compare(
    target: Target,
    controllers: Controllers = None,
    seeds: Seeds = 10,
    seed: Seed = None,
    out: Out = None,
    as_json: Json = False,
    policy: PolicyFile = None,
    sets: Sets = None,
    imports: Imports = None,
) -> None:
    """Run controllers on the same random demand, and print means with 95% intervals.

    A scenario with no randomness gets 10% demand noise, unless --set noise=... says otherwise.
    """
    subject = resolve(target, sets, imports)
    if isinstance(subject, ModelFile):
        from loopwright.cli.run_model import compare_model

        refuse_traffic_options(target, controllers, policy)
        return compare_model(subject, target, seeds=seeds, seed=seed, out=out, as_json=as_json)
    from dataclasses import replace

    from loopwright.cli.lineup import HEADINGS, Lineup
    from loopwright.systems.traffic import MFDPlant, evaluate

    chosen = any(
        change.partition("=")[0].strip() in ("noise", "study.noise") for change in sets or ()
    )
    if isinstance(subject.plant, MFDPlant) and not (subject.noise or subject.disturbance or chosen):
        note(f"Demand noise is {DEFAULT_NOISE:.0%}. Change it with --set noise=...")
        subject = replace(subject, noise=DEFAULT_NOISE)
    numbers = list(range(seed or 0, (seed or 0) + seeds))
    lineup, found, results = Lineup(subject, controllers, numbers[0], policy), {}, {}
    for name, controller in lineup.controllers.items():
        with progress(f"Simulating {name}"):
            found[name], results[name] = evaluate(subject, controller, numbers)
    rows = {
        name: {
            HEADINGS[index]: cell(e.mean) + ("" if math.isnan(e.margin) else f" ± {e.margin:.3g}")
            for index, e in row.items()
        }
        for name, row in found.items()
    }
    if as_json:
        print_json(
            {
                name: {index: e.mean for index, e in row.items()}
                | {"ci95": {index: e.margin for index, e in row.items()}}
                for name, row in found.items()
            }
        )
    else:
        print_table(rows, corner="controller")
    span = f"{numbers[0]} to {numbers[-1]}; the plots and properties are of the first"
    lineup.finish(results, rows, span, out)
