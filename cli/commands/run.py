"""`loopwright run`."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from loopwright.cli.options import Imports, Json, Out, Rtol, Seed, Sets, Target
from loopwright.cli.targets import resolve_with_rtol
from loopwright.cli.terminal import print_json, print_table, printable, progress
from loopwright.compose import DiagramError
from loopwright.compose.files import ModelFile
from loopwright.compose.support.inputs import mark_input


def _read(path: Path | None) -> Path | None:
    if path is not None:
        mark_input(path)
    return path


Controllers = Annotated[
    list[str] | None,
    typer.Option("--controller", metavar="NAME", help="A controller to run. May be repeated."),
]
PolicyFile = Annotated[
    Path | None,
    typer.Option(
        "--policy",
        metavar="FILE",
        callback=_read,
        help="Use this saved policy instead of learning.",
    ),
]


def run(
    target: Target,
    controllers: Controllers = None,
    seed: Seed = None,
    out: Out = None,
    as_json: Json = False,
    policy: PolicyFile = None,
    sets: Sets = None,
    imports: Imports = None,
    rtol: Rtol = None,
) -> None:
    """Simulate a scenario or a model file, and print its indices."""
    from loopwright.cli.run_model import note_substeps, run_diagram

    subject, accuracy = resolve_with_rtol(target, sets, imports, rtol)
    if isinstance(subject, ModelFile):
        refuse_traffic_options(target, controllers, policy)
        return run_diagram(subject, target, seed=seed, out=out, as_json=as_json)
    from loopwright.cli.lineup import HEADINGS, Lineup
    from loopwright.systems.traffic import indices

    lineup, results = Lineup(subject, controllers, seed or 0, policy, out), {}
    for name, controller in lineup.controllers.items():
        with progress(f"Simulating {name}"):
            results[name] = subject.run(controller, seed=seed or 0, **accuracy)
        if accuracy:
            note_substeps(accuracy["rtol"], subject.dt, results[name].substeps, f"{name}: ")
    found = {name: indices(result) for name, result in results.items()}
    rows = {name: {HEADINGS[k]: v for k, v in row.items()} for name, row in found.items()}
    for name, row in subject.published.items():
        if name in rows:
            rows[name] |= {f"paper's {index.upper()}": value for index, value in row.items()}
    if as_json:
        print_json(found)
    else:
        print_table(rows, corner="controller")
        if {"tpc", "spc"} <= found.keys():
            paper = f" (paper: {_change(subject.published)})" if subject.published else ""
            print(f"\ntpc against spc: {_change(found)}{paper}")
        if subject.description:
            print(f"\n{printable(subject.description)}")
    lineup.finish(results, rows, seed or 0, out)


def refuse_traffic_options(target: str, controllers: Any, policy: Any) -> None:
    """Refuse the options that a block diagram has no use for."""
    if controllers or policy:
        raise DiagramError(
            f"{target} is a block diagram; --controller and --policy are for traffic scenarios. "
            "Change a block with --set."
        )


def _change(found: Mapping[str, Mapping[str, float]]) -> str:
    tpc, spc = found["tpc"], found["spc"]
    return ", ".join(f"{k.upper()} {tpc[k] / spc[k] - 1:+.2%}" for k in ("tts", "ctc") if spc[k])
