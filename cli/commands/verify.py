"""`loopwright verify`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from loopwright.cli.options import (
    Controllers,
    Imports,
    Json,
    Out,
    PolicyFile,
    Seed,
    Sets,
    Target,
    refuse_traffic_options,
)
from loopwright.cli.targets import resolve
from loopwright.cli.terminal import note, print_json, printable, progress
from loopwright.compose import DataError, Diagram
from loopwright.compose.files import ModelFile

if TYPE_CHECKING:
    from loopwright.compose.verify import Counterexample
    from loopwright.systems.traffic import Scenario

Cases = Annotated[int, typer.Option("--cases", min=1, metavar="N", help="Runs for each property.")]
Prove = Annotated[
    bool, typer.Option("--prove", help="Try to prove each property first. Search the others.")
]
Claim = tuple[str, Diagram, str, dict[str, Any]]
PROOF_SECONDS = 20.0
WORDS = {"proved": "proved", "searched": "pass", "unknown": "unknown", "refuted": "FAIL"}
SECTIONS = {
    "refuted": "Refuted: a run breaks these",
    "unknown": "Unknown: no proof, and the search saw too little",
    "searched": "Searched: no violation was found, which is evidence and not a proof",
    "proved": "Proved: for all time, and for every case in the ranges",
}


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
    prove: Prove = False,
) -> None:
    """Search for a case that breaks a property. Exits with 1 if it finds one.

    A file's own properties are tried over its ranges. A scenario's standard ones are tried from
    any legal start, and under any demand up to twice its peak.
    --out writes a report, and saves and plots each counterexample.
    """
    subject = resolve(target, sets, imports)
    if isinstance(subject, ModelFile):
        refuse_traffic_options(target, controllers, policy)
        claims = _file_claims(subject, target, seed)
    else:
        claims = _scenario_claims(subject, controllers, seed or 0, policy)
    rows, found = {}, {}
    for name, diagram, spec, options in claims:
        with progress(f"Checking {name}"):
            row, text, case = _judge(diagram, spec, {"cases": cases} | options, prove)
        rows[name] = row
        if case is not None:
            found[name] = case
        if not as_json:
            print(printable(f"{WORDS[row['status']]}  {name}: {text}"))
    if as_json:
        print_json(rows)
    elif prove:
        print(f"\n{_summary(rows)}")
    if out is not None:
        _write_report(out, target, seed or 0, rows, found)
    if found:
        raise typer.Exit(1)


def _judge(
    diagram: Diagram, spec: str, options: dict[str, Any], prove: bool
) -> tuple[dict[str, Any], str, Counterexample | None]:
    """A property's row, its text, and its counterexample."""
    from loopwright.compose.verify import search
    from loopwright.compose.verify.proof.prove import Attempt

    row: dict[str, Any] = {"specification": spec}
    if prove:
        attempt = Attempt(diagram, spec, options.get("params"), options.get("inputs"))
        proof = attempt.prove(PROOF_SECONDS)
        row |= {"proof": proof.status, "reason": proof.reason}
        if proof:
            return {"status": "proved", "holds": True, "cases": 0} | row, f"{proof.reason}.", None
    verdict = search(diagram, spec, **options)
    case, text = verdict.counterexample, str(verdict)
    status = "refuted" if case else "searched" if verdict.conclusive else "unknown"
    row = {"status": status, "holds": verdict.holds, "cases": verdict.cases} | row
    row |= {"robustness": verdict.robustness, "notes": list(verdict.notes)}
    if case is not None:
        row |= {"time": case.time, "signal": case.signal, "params": case.params, "seed": case.seed}
        row |= {"proof": "refuted", "reason": "a run breaks it"} if prove else {}
        row["notes"] = [*verdict.notes, *case.notes]
    elif prove:
        text += f"\n  Proof: unknown, as {row['reason']}."
    return row, text, case


def _summary(rows: Mapping[str, Mapping[str, Any]]) -> str:
    from loopwright.compose.verify.proof.prove import CAVEAT

    statuses = [row["status"] for row in rows.values()]
    counts = ", ".join(f"{statuses.count(status)} {status}" for status in WORDS)
    return f"{counts}. {CAVEAT}" if "proved" in statuses else f"{counts}."


def _write_report(
    out: Path,
    target: str,
    seed: int,
    rows: Mapping[str, Mapping[str, Any]],
    found: Mapping[str, Counterexample],
) -> None:
    from loopwright.cli.report.page import Report

    report = Report(f"Verification of {target}", seed=seed)
    report.text(_summary(rows))
    for status, title in SECTIONS.items():
        table = {name: _cells(row) for name, row in rows.items() if row["status"] == status}
        if table:
            report.table(title, table, corner="property")
    for name, case in found.items():
        stem = re.sub(r"\W+", "-", f"{list(rows).index(name) + 1} {name}")[:80]
        case.save(out / f"{stem}.json")
        report.picture(name, case.plot(out / f"{stem}.png"))
        report.text(str(case))
    report.write(out / "report.html")
    note(f"Wrote report.html{' and each counterexample' if found else ''} to {out}")


def _cells(row: Mapping[str, Any]) -> dict[str, Any]:
    cells = {"specification": row["specification"]}
    if row["status"] == "proved":
        return cells | {"how": row["reason"]}
    cells |= {"cases": row["cases"], "least margin": row["robustness"]}
    if row.get("proof") == "unknown":
        cells["why there is no proof"] = row["reason"]
    return cells | ({"notes": " ".join(row["notes"])} if row["notes"] else {})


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
