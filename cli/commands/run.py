"""`loopwright run`."""

from __future__ import annotations

from collections.abc import Mapping

from loopwright.cli.options import (
    Controllers,
    Imports,
    Json,
    Out,
    PolicyFile,
    Rtol,
    Seed,
    Sets,
    Target,
    refuse_traffic_options,
)
from loopwright.cli.targets import resolve_with_rtol
from loopwright.cli.terminal import print_json, print_table, printable, progress
from loopwright.compose.files import ModelFile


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
            note_substeps(accuracy["rtol"], results[name].substeps, f"{name}: ")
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


def _change(found: Mapping[str, Mapping[str, float]]) -> str:
    tpc, spc = found["tpc"], found["spc"]
    return ", ".join(f"{k.upper()} {tpc[k] / spc[k] - 1:+.2%}" for k in ("tts", "ctc") if spc[k])
