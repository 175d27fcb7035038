"""`loopwright verify`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from loopwright.cli.options import Imports, Json, Out, Seed, Sets, Target
from loopwright.cli.run import Controllers, PolicyFile, refuse_traffic_options
from loopwright.cli.targets import resolve
from loopwright.cli.terminal import print_json, printable, progress
from loopwright.compose import DataError, Diagram
from loopwright.compose.files import ModelFile

if TYPE_CHECKING:
    from loopwright.systems.traffic import Scenario

Cases = Annotated[int, typer.Option("--cases", min=1, metavar="N", help="Runs for each property.")]
Claim = tuple[str, Diagram, str, dict[str, Any]]


def verify(
    target: Target,
    controllers: Controllers = None,
    cases: Cases = 200,
    seed: Seed = None,
    out: Out = None,
    as_json: Json = False,
    policy: PolicyFile = None,
    sets: Sets = None,
    imports: Imports = None,
) -> None:
    """Search for a case that breaks a property. Exits with 1 if it finds one.

    A file's own properties are tried over its ranges. A scenario's standard ones are tried from
    any start, and under any demand up to twice its peak.
    --out saves and plots each counterexample.
    """
    from loopwright.compose.verify import search

    subject = resolve(target, sets, imports)
    if isinstance(subject, ModelFile):
        refuse_traffic_options(target, controllers, policy)
        claims = _file_claims(subject, target, seed)
    else:
        claims = _scenario_claims(subject, controllers, seed or 0, policy)
    rows = {}
    for name, diagram, spec, options in claims:
        with progress(f"Checking {name}"):
            verdict = search(diagram, spec, **{"cases": cases} | options)
        found = verdict.counterexample
        rows[name] = {
            "holds": verdict.holds,
            "cases": verdict.cases,
            "robustness": verdict.robustness,
        }
        if found is not None:
            rows[name] |= {"time": found.time, "signal": found.signal, "params": found.params}  # type: ignore[dict-item]
            if out is not None:
                stem = re.sub(r"\W+", "-", f"{len(rows)} {name}")[:80]
                found.save(out / f"{stem}.json")
                found.plot(out / f"{stem}.png")
        if not as_json:
            print(printable(f"{'FAIL' if found else 'pass'}  {name}: {verdict}"))
    if as_json:
        print_json(rows)
    if not all(row["holds"] for row in rows.values()):
        raise typer.Exit(1)


def _file_claims(model: ModelFile, target: str, seed: int | None) -> Iterator[Claim]:
    if not model.properties:
        raise DataError(f"{target} states nothing to verify. Add a [properties] table to it.")
    options = model.settings | {"params": model.ranges} | ({} if seed is None else {"seed": seed})
    del options["record"], options["every"]
    for name, spec in model.properties.items():
        yield name, model.diagram, spec, options


def _scenario_claims(
    scenario: Scenario, controllers: Sequence[str] | None, seed: int, policy: Path | None
) -> Iterator[Claim]:
    from loopwright.cli.lineup import Lineup
    from loopwright.systems.traffic.studies.properties import loop_properties, search_options

    for name, controller in Lineup(scenario, controllers, seed, policy).controllers.items():
        diagram = scenario.diagram(controller)
        for title, spec in loop_properties(scenario, diagram.signals()).items():
            yield (
                f"{name}: {title}",
                diagram,
                spec,
                search_options(scenario, title) | {"seed": seed},
            )
