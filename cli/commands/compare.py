"""`loopwright compare`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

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
from loopwright.cli.targets import resolve_with_rtol, with_randomness
from loopwright.cli.terminal import cell, print_json, print_table, progress, share_progress
from loopwright.compose.errors import DiagramError, suggest
from loopwright.compose.files import ModelFile
from loopwright.compose.support.estimate import Estimate

if TYPE_CHECKING:
    from loopwright.systems.traffic.studies.comparison import Runs

HINDSIGHT = "hindsight"
Seeds = Annotated[
    int, typer.Option("--seeds", min=1, max=100_000, metavar="N", help="How many seeds to run.")
]
Against = Annotated[
    str | None,
    typer.Option("--against", metavar="NAME", help="The baseline of the paired differences."),
]
Hindsight = Annotated[
    bool, typer.Option("--hindsight", help="Add the best gates for each day, known in advance.")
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
    against: Against = None,
    hindsight: Hindsight = False,
    rtol: Rtol = None,
) -> None:
    """Run controllers on the same random days, and print means with 95% intervals.

    A second table gives each one's TTS less the first one's, day by day. A scenario with no
    randomness gets 10% demand noise, unless --set noise=... says otherwise.
    """
    subject, accuracy = resolve_with_rtol(target, sets, imports, rtol)
    if isinstance(subject, ModelFile):
        from loopwright.cli.run_model import compare_model

        refuse_traffic_options(target, controllers, policy)
        if against or hindsight:
            raise DiagramError(
                f"{target} is a block diagram; --against and --hindsight are for traffic scenarios."
            )
        return compare_model(subject, target, seeds=seeds, seed=seed, out=out, as_json=as_json)
    from loopwright.cli.lineup import HEADINGS, Lineup
    from loopwright.systems import traffic
    from loopwright.systems.traffic.studies.hindsight import check_hindsight

    if accuracy and hindsight:
        raise DiagramError("--hindsight plans in whole steps, so it takes no rtol. Leave one out.")
    subject = with_randomness(subject, sets)
    names = list(controllers or subject.defaults)
    if hindsight:
        names.append(HINDSIGHT)
        check_hindsight(subject)
    if against is not None and against not in names:
        raise DiagramError(f"--against must name a controller that runs. {suggest(against, names)}")
    numbers = list(range(seed or 0, (seed or 0) + seeds))
    lineup, runs = Lineup(subject, controllers, numbers[0], policy, out), {}
    for name, controller in lineup.controllers.items():
        with progress(f"Simulating {name}"):
            runs[name] = traffic.run_seeds(subject, controller, numbers, **accuracy)
    if hindsight:
        with share_progress("Planning each day with hindsight") as tell:
            runs[HINDSIGHT] = traffic.hindsight(subject, numbers, runs.values(), progress=tell)
    found = {name: each.estimates() for name, each in runs.items()}
    rows = {
        name: {HEADINGS[index]: _cell(e) for index, e in row.items() if not math.isnan(e.mean)}
        for name, row in found.items()
    }
    baseline = against or names[0]
    paired = _paired(runs, baseline)
    if as_json:
        print_json(
            {
                name: {index: e.mean for index, e in row.items()}
                | {"ci95": {index: e.margin for index, e in row.items()}}
                | ({"paired": paired[name]} if name in paired else {})
                for name, row in found.items()
            }
        )
    else:
        print_table(rows, corner="controller")
        if paired:
            print()
            print_table({n: _verdict(p, seeds) for n, p in paired.items()}, f"against {baseline}")
    for name, difference in paired.items():
        rows[name] |= {f"TTS against {baseline}": _verdict(difference, seeds)["share"]}
    span = f"{numbers[0]} to {numbers[-1]}; the plots and properties are of the first"
    lineup.finish({name: each.first for name, each in runs.items()}, rows, span, out)


def _cell(estimate: Estimate) -> str:
    margin = "" if math.isnan(estimate.margin) else f" ± {estimate.margin:.3g}"
    return cell(estimate.mean) + margin


def _paired(runs: Mapping[str, Runs], baseline: str) -> dict[str, dict[str, Any]]:
    """Each other controller's TTS less the baseline's."""
    theirs, found = runs[baseline].samples["tts"], {}
    for name in (name for name in runs if name != baseline):
        ours = runs[name].samples["tts"]
        difference, whole = Estimate.difference(ours, theirs), theirs.mean() or math.nan
        found[name] = {
            "against": baseline,
            "tts": difference.mean,
            "ci95": difference.margin,
            "share": difference.mean / whole,
            "share_ci95": difference.margin / whole,
            "better_on": int((ours < theirs).sum()),
        }
    return found


def _verdict(paired: Mapping[str, Any], seeds: int) -> dict[str, str]:
    clear = abs(paired["tts"]) > paired["ci95"]
    margin = "" if math.isnan(paired["share_ci95"]) else f" ± {paired['share_ci95']:.2%}"
    return {
        "TTS difference (veh·s)": _cell(Estimate(paired["tts"], paired["ci95"])),
        "share": f"{paired['share']:+.2%}{margin}",
        "better on": f"{paired['better_on']} of {seeds}",
        "verdict": ("better" if paired["tts"] < 0 else "worse") if clear else "not told apart",
    }
