"""`loopwright advise`."""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from loopwright.cli.options import Imports, Json, Out, Seed, Sets, Target
from loopwright.cli.targets import resolve_scenario, with_randomness
from loopwright.cli.terminal import Rows, note, print_json, print_table, printable, progress
from loopwright.compose import DataError

if TYPE_CHECKING:
    from loopwright.systems.traffic import Scenario
    from loopwright.systems.traffic.studies.advice.advising import Advice

# With no terminal, a line tells of progress this often.
QUIET_SECONDS = 30.0


def advise(
    target: Target,
    out: Out = None,
    runs: Annotated[
        int, typer.Option(min=1, max=1000, metavar="N", help="The most runs of the plant.")
    ] = 60,
    controllers: Annotated[
        list[str] | None,
        typer.Option("--controller", metavar="NAME", help="Judge this one too. May be repeated."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes; by default one a core.")
    ] = None,
    seed: Seed = None,
    as_json: Json = False,
    sets: Sets = None,
    imports: Imports = None,
) -> None:
    """Find out whether gating pays in a city, and recommend a controller or open gates.

    It logs runs, builds three controllers, and judges them against open gates on fresh seeds.
    --out gets the report, the controller and every run, so the same command resumes.
    """
    from loopwright.compose.support.inputs import check_outputs
    from loopwright.systems.traffic.studies.advice import advising

    scenario = with_randomness(resolve_scenario(target, sets, imports), sets)
    if out is not None:
        check_outputs(out / "report.html")
    stages: dict[str, int] = {}
    told = time.monotonic()
    with progress("Runs", total=runs) as advance:

        def tell(stage: str, done: int) -> None:
            nonlocal told
            # A terminal has the bar. A log gets a line now and then.
            overdue = not sys.stderr.isatty() and time.monotonic() > told + QUIET_SECONDS
            if stage not in stages or overdue:
                told = time.monotonic()
                note(f"{stage} ({done} of at most {runs} runs done)")
            advance(done - max(stages.values(), default=0))
            stages[stage] = done

        try:
            advice = advising.advise(
                scenario,
                runs=runs,
                seed=seed or 0,
                controllers=controllers or (),
                folder=out and out / "runs",
                workers=workers,
                progress=tell,
            )
        except KeyboardInterrupt:
            kept = f"The finished runs are in {out}: the same command goes on from them."
            note(kept if out else "With --out, the finished runs would have been kept.")
            raise
    for text in advice.notes:
        note(f"note: {text}")
    if as_json:
        print_json(_facts(advice))
    else:
        print_table(_verdict_rows(advice), corner="controller")
        print(printable(f"\n{_conclusion(advice)}"))
    if out is not None:
        _write(scenario, advice, seed or 0, out)


def _conclusion(advice: Advice) -> str:
    choice = "open gates" if advice.recommended == "open" else advice.recommended
    return f"Recommended: {choice}. {advice.reason}"


def _verdict_rows(advice: Advice) -> Rows:
    return {
        name: {"seeds": len(found.runs), "TTS (veh·s)": found.tts}
        | ({} if name == "open" else {"gain on open": f"{found.gain:+.1%} ± {found.margin:.1%}"})
        for name, found in advice.verdicts.items()
    }


def _facts(advice: Advice) -> dict[str, Any]:
    names = ("shape", "critical", "capacity", "warnings")
    return {
        "recommended": advice.recommended,
        "reason": advice.reason,
        "runs": advice.runs,
        "controllers": {
            name: {"tts": v.tts, "gain": v.gain, "margin": v.margin, "seeds": len(v.runs)}
            for name, v in advice.verdicts.items()
        },
        "mfds": [fit and {name: getattr(fit, name) for name in names} for fit in advice.mfds],
        "notes": advice.notes,
    }


def _write(scenario: Scenario, advice: Advice, seed: int, out: Path) -> None:
    from loopwright.cli.report.page import Report
    from loopwright.systems.traffic.plants.network import regional

    report = Report(f"Advice for {scenario.name}", seed=seed)
    report.text(_conclusion(advice))
    report.table("Against open gates", _verdict_rows(advice), corner="controller")
    report.text(
        "Each gain is paired with open gates on the same seeds, and the intervals hold together "
        "at 95%. A controller that has gained nothing after the first seeds gets no more."
    )
    for text in advice.notes:
        report.text(text)
    fits = {number: fit for number, fit in enumerate(advice.mfds, 1) if fit}
    rows = {
        str(number): {
            "shape": f.shape,
            "critical (veh)": f.critical,
            "capacity (veh/s)": f.capacity,
        }
        for number, f in fits.items()
    }
    report.table("MFDs", rows, corner="region")
    for number, fit in fits.items():
        for warning in fit.warnings:
            report.text(f"Region {number}: {warning}")
        report.picture(f"The MFD of region {number}", fit.plot(out / f"mfd-{number}.png"))
    first = {name: found.runs[0] for name, found in advice.verdicts.items()}
    for region in range(scenario.network.size):
        lines = {name: (r.t, regional(r["plant.n"])[:, region]) for name, r in first.items()}
        report.plot(f"Region {region + 1}, on the first seed", lines, y_label="veh")
    for gate, label in enumerate(scenario.network.gate_labels()):
        lines = {name: (r.t, r["plant.u"][:, gate]) for name, r in first.items()}
        report.plot(f"Gate {label}", lines, steps=True)
    report.write(out / "report.html")
    try:
        advice.save(out / "controller.toml")
    except DataError as error:
        # A file from an earlier advice must not pass for this one's.
        (out / "controller.toml").unlink(missing_ok=True)
        note(f"Wrote report.html to {out}, but no controller: {error}")
    else:
        note(f"Wrote report.html and controller.toml to {out}")
